"""What the figures along one axis share: that axis, α as a rule, the phases behind it, and theory's errors."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from mcs_sweep.analysis.exploration import branches
from mcs_sweep.analysis.figures import style
from mcs_sweep.analysis.figures.lines import nuclear_line
from mcs_sweep.analysis.figures.overlay import Curve
from mcs_sweep.analysis.figures.sheet import Panel, Sheet
from mcs_sweep.analysis.models import exact_lines, optimal_model
from mcs_sweep.analysis.selection import SE_ERRORS, error_name, is_numeric, outcomes, varying
from mcs_sweep.model.arrays import Array

_STABLE: style.Look = {"label": "stable fixed point", "color": "black", "linestyle": "-", "linewidth": 1.7}
_UNSTABLE: style.Look = {"label": "unstable fixed point", "color": "0.4", "linestyle": "--", "linewidth": 1.2}
_STORED_ERRORS: dict[str, style.Look] = {
    "se_nmse": {"label": "uninformed start", "color": "black", "linestyle": "-", "marker": "."},
    "se_nmse_informed": {"label": "informed start", "color": "0.35", "linestyle": "--", "marker": "x"},
    "se_nmse_optimal": {"label": "highest free entropy", "color": "0.35", "linestyle": ":", "marker": "+"},
}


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
    for curve in panel.curves if marks_easy else ():
        if left < (nuclear := nuclear_line(curve, x, values[:1])[0]) < right:
            curve.theory_lines.append(ax.axvline(nuclear, zorder=1, **style.NUCLEAR))
    for curve, lines in leaders:
        name = "alpha_crossover" if np.isnan(lines["alpha_easy"]) else "alpha_easy"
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


def draw_points(sheet: Sheet, ax: Axes, curve: Curve, x: str, values: Array, runs: Array, **look: Any) -> Line2D:
    """A curve's value wherever it has runs. Those with few runs stay small and off the line, which they would jerk."""
    places, few = style.places(curve.data[x]), sheet.are_few(runs)
    if few.any():
        ax.plot(places[few], values[few], linestyle="", markersize=2, markeredgewidth=0.5, **curve.look)
    many, dashes = (runs > 0) & ~few, "-" if is_numeric(curve.data[x]) else ""  # names have nothing between them
    return ax.plot(places[many], values[many], linestyle=dashes, **curve.look, **look)[0]


def draw_theory(ax: Axes, curve: Curve, x: str, log: bool) -> bool:
    """All branches if the model has them, or else the stored errors. False if there is nothing to draw."""
    one = curve.data
    if x == "alpha" and (model := optimal_model(one)):
        for _, branch in branches(model, alpha_max=float(ax.get_xlim()[1])).groupby("branch"):
            look = _STABLE if branch.stable[0] else _UNSTABLE
            curve.theory_lines += ax.plot(branch.alpha.values, visible(branch.nmse.values, log), **look)
        return True
    names = [name for name in SE_ERRORS if name in one and one[name].notnull().any()]
    for name in names:
        values = visible(one[name].broadcast_like(one[x]).values, log)
        look = {**_STORED_ERRORS[name], **({} if is_numeric(one[x]) else {"linestyle": ""})}
        curve.theory_lines += ax.plot(style.places(one[x]), values, lw=1.2, markersize=5 * (values.size < 60), **look)
    return bool(names)


def visible(errors: Array, log: bool) -> Array:
    return np.maximum(errors, style.LEAST_ERROR) if log else errors


def error_axes(sheet: Sheet) -> None:
    """All panels get one range."""
    least, name = min(ax.dataLim.minposy for ax in sheet.axes), error_name(sheet.dataset)
    for ax in sheet.axes:
        if sheet.log:
            ax.set(ylabel=name, yscale="log", ylim=(np.clip(least, style.LEAST_ERROR, 0.1) / 3, 3))
        else:
            ax.set(ylabel=name, ylim=(-0.04, 1.04))
