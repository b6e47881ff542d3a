"""One run: its error at each iteration, and its estimate against the truth."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mcs_sweep.analysis.figures import layout, style
from mcs_sweep.analysis.selection import parameters
from mcs_sweep.analysis.wording import describe, value_name
from mcs_sweep.model.arrays import Array

_LEAST_ERROR = 1e-32
# Rows and columns of X whose entries are drawn.
_MOST_SHOWN = 50


def draw_replay(path: xr.Dataset, selection: xr.Dataset, width: float | None = None, bare: bool = False) -> Figure:
    columns, size = layout.grid(2, None, width)
    figure = Figure(figsize=size, layout="constrained")
    errors, entries = axes = list(figure.subplots(2 // columns, columns))
    layout.name_panels(axes, ["", ""])

    start = f", start {path.start} of {path.starts}" if path.starts > 1 else ""
    label = style.literal(f"{value_name('solver', path.attrs['solver'])}{start}: {path.status.replace('_', ' ')}")
    on_x = "se_nmse_x" in path
    measured, predicted = (path[name + "_x" * on_x].clip(_LEAST_ERROR) for name in ("nmse", "se_nmse"))
    errors.plot(path.iteration, measured, color=style.BLUE, marker=".", markevery=[-1], label=label)
    reference = "" if path.attrs["ensemble"] in ("gaussian", "fast") else ", Gaussian operator"
    reference += "" if path.attrs["problem"] == "standard" else ", as a reference: independent factors of a known rank"
    floor = float(measured.min()) / 100
    theory = f"state evolution of {'GAMP-RIE' if on_x else 'P-BiG-AMP'}, damping {path.damping:.2g}{reference}"
    errors.plot(path.iteration, predicted, color="black", linestyle="--", label=theory)
    least = max(min(floor, float(predicted.fillna(1).min()) / 2), floor * 1e-12)
    errors.set(xlabel="iteration", ylabel="nMSE of X" if on_x else "nMSE", yscale="log", ylim=(least, 2))

    pairs, styles = _entries(path, on_x), [(style.BLUE, "o"), (style.VERMILION, "x")]
    for (name, pair), (colour, marker) in zip(pairs.items(), styles, strict=False):
        entries.scatter(*pair, 12, color=colour, marker=marker, alpha=0.6, label=name, rasterized=True)
    entries.axline((0, 0), slope=1, color="0.6", linewidth=0.8, zorder=0)
    entries.set(xlabel="true entry", ylabel="estimate" if "X" in pairs else "estimate, in the best basis")
    heading, _ = layout.captions(figure, describe(parameters(selection)), [], bare)
    handles = [handle for ax in axes for handle in ax.get_legend_handles_labels()[0]]
    layout.finish(figure, axes, heading, [], handles, width is not None)
    return figure


def _entries(path: xr.Dataset, on_x: bool) -> dict[str, tuple[Array, Array]]:
    """True and estimated ones. Factors that are too wide could be turned to fit anything, so X stands in."""
    true_u, true_v, u, v = (np.nan_to_num(path[n].values, posinf=0, neginf=0) for n in ("u_true", "v_true", "u", "v"))
    if on_x or u.shape[1] > true_u.shape[1]:
        x, estimate = (left[:_MOST_SHOWN] @ right[:_MOST_SHOWN].T for left, right in ((true_u, true_v), (u, v)))
        estimate = path.x.values[:_MOST_SHOWN, :_MOST_SHOWN] if "x" in path else estimate
        return {"X": (x, np.copysign(1, np.vdot(x, estimate)) * estimate)}
    # The factors are defined only up to an R × R matrix.
    pairs = {"U": (true_u, u), "V": (true_v, v)}
    return {name: (true, found @ np.linalg.lstsq(found, true)[0]) for name, (true, found) in pairs.items()}
