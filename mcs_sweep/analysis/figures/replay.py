"""One run: its error at each iteration, and its estimate against the truth."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mcs_sweep.analysis.figures import style
from mcs_sweep.analysis.selection import parameters
from mcs_sweep.analysis.wording import describe

_LEAST_ERROR = 1e-32


def draw_replay(path: xr.Dataset, selection: xr.Dataset) -> Figure:
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    errors, entries = figure.subplots(1, 2, width_ratios=[3, 2])
    figure.suptitle(style.literal(describe(parameters(selection))), fontsize="medium")

    start = f", start {path.start} of {path.starts}" if path.starts > 1 else ""
    label = style.literal(f"{path.attrs['solver']}{start}: {path.status.replace('_', ' ')}")
    errors.plot(path.iteration, path.nmse.clip(_LEAST_ERROR), color=style.BLUE, marker=".", markevery=[-1], label=label)
    reference = "" if path.attrs["ensemble"] in ("gaussian", "fast") else ", Gaussian operator"
    reference += "" if path.attrs["problem"] == "standard" else ",\nas a reference: independent factors of a known rank"
    floor = float(path.nmse.clip(_LEAST_ERROR).min()) / 100
    theory = f"state evolution of P-BiG-AMP, damping {path.damping:.2g}{reference}"
    errors.plot(path.iteration, path.se_nmse.clip(_LEAST_ERROR), color="black", linestyle="--", label=theory)
    least = max(min(floor, float(path.se_nmse.fillna(1).min()) / 2), floor * 1e-12)
    errors.set(xlabel="iteration", ylabel="nMSE", yscale="log", ylim=(least, 2))
    errors.set_title("(a)", loc="left", fontsize="medium")
    errors.legend(fontsize="small", frameon=False)

    for name, colour, marker in (("u", style.BLUE, "o"), ("v", style.VERMILION, "x")):
        truth, estimate = path[f"{name}_true"].values, np.nan_to_num(path[name].values, posinf=0, neginf=0)
        # The factors are defined only up to an R × R matrix.
        aligned = estimate @ np.linalg.lstsq(estimate, truth, rcond=None)[0]
        entries.scatter(truth, aligned, 12, color=colour, marker=marker, alpha=0.6, label=name.upper(), rasterized=True)
    entries.axline((0, 0), slope=1, color="0.6", linewidth=0.8, zorder=0)
    entries.set(xlabel="true entry", ylabel="estimate, in the best basis")
    entries.set_title("(b)", loc="left", fontsize="medium")
    entries.legend(fontsize="small", frameon=False)
    return figure
