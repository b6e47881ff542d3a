"""What the figures along one axis share: that axis, α as a rule, and the phases behind it."""

import numpy as np

from mcs_sweep.analysis.figures import style
from mcs_sweep.analysis.figures.overlay import Curve
from mcs_sweep.analysis.figures.sheet import Panel, Sheet
from mcs_sweep.analysis.models import exact_lines
from mcs_sweep.analysis.selection import is_numeric, outcomes, varying
from mcs_sweep.model.arrays import Array


def choose_axis(sheet: Sheet) -> str:
    axes = [*sheet.numeric_axes(), *varying(sheet.dataset)]
    return sheet.horizontal("alpha" if "alpha" in axes or not axes else axes[0])


def rate_panels(sheet: Sheet, x: str) -> list[Panel]:
    """With nothing else to compare, the sizes share a panel, or else the values of the last axis."""
    others = varying(sheet.dataset, but=[x])
    panels = sheet.each_panel(x, series=sheet.compared(x) or (["size"] if "size" in others else others[-1:]))
    for panel in panels:
        frame(panel, x, marks_easy=True)
    return panels


def frame(panel: Panel, x: str, marks_easy: bool = False) -> None:
    """With `marks_easy`, a line stands at α_easy, and remains where several models leave no room for phases."""
    ax, values = panel.ax, panel.data[x].values
    style.label_axis(ax, "x", x, values)
    if x != "alpha":
        return
    leaders = [(curve, exact_lines(curve.data)) for curve in panel.curves if curve.leads]
    if values.size > 1:
        left, right = style.cell_edges(ax.xaxis, values)[[0, -1]]
    else:
        known = np.array([1.0, *values, *(value for _, lines in leaders for value in lines.values())])
        left, right = 0, 1.1 * known[np.isfinite(known)].max()
    ax.set_xlim(max(left, 0), right)
    for curve, lines in leaders:
        name = "alpha_crossover" if np.isnan(lines["alpha_it"]) else "alpha_easy"
        if np.isnan(easy := lines[name]):
            continue
        borders = np.clip([0, np.fmin(lines["alpha_it"], easy), easy, np.inf], left / 10, 10 * right)
        for k, colour in enumerate(style.PHASE_COLOURS):
            curve.shading.append(ax.axvspan(borders[k], borders[k + 1], color=colour, linewidth=0, zorder=0))
        if np.isfinite(easy) and (marks_easy or name == "alpha_crossover"):
            curve.theory_lines.append(line := ax.axvline(easy, zorder=1, **style.LINE_STYLES[name]))
            if name == "alpha_easy":
                line.set(linewidth=0.9, linestyle="--")


def by_seed(curve: Curve, name: str, x: str) -> Array:
    """A solver's variable, indexed [x, seed]."""
    return outcomes(curve.data, name).broadcast_like(curve.data[x]).transpose(x, "seed").values.astype(float)


def joined(curve: Curve, x: str) -> str:
    """The line style between points: names have nothing between them."""
    return "-" if is_numeric(curve.data[x]) else ""
