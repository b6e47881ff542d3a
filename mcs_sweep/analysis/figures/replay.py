"""The figure of one run: its error at each iteration, and its estimate against the truth."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mcs_sweep.analysis.figures.file_figure import FileFigure
from mcs_sweep.analysis.figures.layout import Page
from mcs_sweep.analysis.figures.sheet import captions
from mcs_sweep.analysis.figures.style import COLOURS
from mcs_sweep.analysis.figures.text import fonts, literal
from mcs_sweep.analysis.reading.configurations import parameters
from mcs_sweep.analysis.reading.wording import describe, value_name

_LEAST_ERROR = 1e-32
_MOST_SHOWN = 50  # rows and columns of X whose entries are drawn


def draw_replay(path: xr.Dataset, selection: xr.Dataset, width: float | None = None, bare: bool = False) -> Figure:
    """Draw the `path` that `selection.mcs.replay()` gives. `width` and `bare` are as in `plot`."""
    on_x = "se_nmse_x" in path  # theory predicts the error of X, and not that of the factors
    with fonts(in_print=width is not None):
        page = Page(["", ""], width, FileFigure)
        _draw_errors(page.axes[0], path, on_x)
        _draw_entries(page.axes[1], path, on_x)
        heading, notes = captions(page.figure, describe(parameters(selection)), [], bare)
        page.finish(heading, notes, [handle for ax in page.axes for handle in ax.get_legend_handles_labels()[0]])
    return page.figure


def _draw_errors(ax: Axes, path: xr.Dataset, on_x: bool) -> None:
    """Draw the run's error at each iteration, and state evolution's."""
    name = "nmse_x" if on_x else "nmse"
    measured = path[name].clip(_LEAST_ERROR)
    run = value_name("solver", path.attrs["solver"])
    if path.starts > 1:
        run += f", start {path.start} of {path.starts}"
    run += f": {path.status.replace('_', ' ')}"
    ax.plot(path.iteration, measured, color=COLOURS[0], marker=".", markevery=[-1], label=literal(run))

    predicted = path[f"se_{name}"].clip(_LEAST_ERROR)
    theory = f"state evolution of {'GAMP-RIE' if on_x else 'P-BiG-AMP'}, damping {path.damping:.2g}"
    if predicted.count():
        ax.plot(path.iteration, predicted, color="black", linestyle="--", label=theory)

    # The view follows theory below the run, but not so far that the run is squeezed.
    below_run = measured.min() / 100
    bottom = np.clip(predicted.fillna(1).min() / 2, 1e-12 * below_run, below_run)
    ax.set(xlabel="iteration", ylabel="nMSE of X" if on_x else "nMSE", yscale="log", ylim=(bottom, 2))


def _draw_entries(ax: Axes, path: xr.Dataset, on_x: bool) -> None:
    """Draw the estimated entries of the factors, or of X, against the true ones."""
    true_u, true_v, u, v = (np.nan_to_num(path[name], posinf=0, neginf=0) for name in ("u_true", "v_true", "u", "v"))
    # Factors with more columns than the true ones could be turned to fit anything.
    if on_x or u.shape[1] > true_u.shape[1]:
        part = slice(_MOST_SHOWN)
        x = true_u[part] @ true_v[part].T
        estimate = path.x.values[part, part] if "x" in path else u[part] @ v[part].T
        sign = np.copysign(1, np.vdot(x, estimate))  # some channels cannot tell X from -X
        ax.scatter(x, sign * estimate, 12, color=COLOURS[0], alpha=0.6, label="X", rasterized=True)
        ax.set_ylabel("estimate")
    else:
        # A factor is defined only up to an R × R matrix, so take the one that fits the truth best.
        u = u @ np.linalg.lstsq(u, true_u)[0]
        v = v @ np.linalg.lstsq(v, true_v)[0]
        ax.scatter(true_u, u, 12, color=COLOURS[0], alpha=0.6, label="U", rasterized=True)
        ax.scatter(true_v, v, 12, color=COLOURS[1], alpha=0.6, label="V", rasterized=True, marker="x")
        ax.set_ylabel("estimate, in the best basis")
    ax.axline((0, 0), slope=1, color="0.6", linewidth=0.8, zorder=0)
    ax.set_xlabel("true entry")
