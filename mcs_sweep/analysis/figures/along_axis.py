"""What the figures of curves along one axis share: that axis, the phases behind it, and theory's errors."""

from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from mcs_sweep.analysis.figures import style
from mcs_sweep.analysis.figures.panel import Curve, Panel
from mcs_sweep.analysis.figures.scales import alpha_limit, cell_edges, label_axis, places
from mcs_sweep.analysis.figures.sheet import Sheet
from mcs_sweep.analysis.figures.slicing import compared_axes, numeric_axes
from mcs_sweep.analysis.figures.theory_lines import nuclear_line
from mcs_sweep.analysis.reading.models import exact_lines, optimal_model
from mcs_sweep.analysis.reading.selection import as_array, error_name, is_numeric, varying
from mcs_sweep.analysis.single_point.theory_functions import branches
from mcs_sweep.model.arrays import Array

_STORED_ERRORS: dict[str, style.Look] = {
    "se_nmse": {"label": "uninformed start", "color": "black", "linestyle": "-", "marker": "."},
    "se_nmse_informed": {"label": "informed start", "color": "0.35", "linestyle": "--", "marker": "x"},
    "se_nmse_optimal": {"label": "highest free entropy", "color": "0.35", "linestyle": ":", "marker": "+"},
}


def choose_x(sheet: Sheet) -> None:
    """Put α across if it varies, or else another number, or else names."""
    choices = [*numeric_axes(sheet.dataset), *varying(sheet.dataset)]
    sheet.choose_x("alpha" if "alpha" in choices or not choices else choices[0])


def error_panels(sheet: Sheet) -> list[Panel]:
    """Make the panels of a figure of errors, with their horizontal axis and the phases."""
    for panel in sheet.make_panels(sheet.x, compared=compared_axes(sheet.dataset, sheet.x)):
        _draw_background(panel, sheet.x, marks_lines=False)
    return sheet.panels


def success_panels(sheet: Sheet) -> list[Panel]:
    """Make the panels of a figure about successes, with their horizontal axis, the phases and theory's lines."""
    choose_x(sheet)
    compared = compared_axes(sheet.dataset, sheet.x)
    if not compared:  # the sizes share a panel, or else the values of the last axis
        others = varying(sheet.dataset, but=[sheet.x])
        compared = ["size"] if "size" in others else others[-1:]
    for panel in sheet.make_panels(sheet.x, compared=compared):
        _draw_background(panel, sheet.x, marks_lines=True)
    return sheet.panels


def _draw_background(panel: Panel, x: str, marks_lines: bool) -> None:
    """Label the horizontal axis and, if it is α, shade the phases. `marks_lines` adds α_easy and the nuclear norm's."""
    ax = panel.ax
    label_axis(ax.xaxis, panel.data[x])
    if x != "alpha":
        return

    alphas = panel.data.alpha
    theories = [(curve, exact_lines(curve.data)) for curve in panel.curves if curve.draws_theory]
    if alphas.size > 1:
        left, *_, right = cell_edges(ax.xaxis, alphas)
    else:
        left = 0
        right = alpha_limit(alphas, *(list(lines.values()) for _, lines in theories))
    ax.set_xlim(max(left, 0), right)

    if marks_lines:
        for curve in panel.curves:
            (nuclear,) = nuclear_line(curve, x, alphas.values[:1])
            if left < nuclear < right:
                curve.theory_lines.append(ax.axvline(nuclear, zorder=1, **style.NUCLEAR))
    for curve, lines in theories:
        _shade_phases(curve, lines, marks_lines)


def _shade_phases(curve: Curve, lines: dict[str, float], marks_easy: bool) -> None:
    """Shade one model's phases along α. Where it has no transition, a dotted line marks the crossover."""
    ax = curve.ax
    easy = lines["alpha_easy"]
    if np.isnan(easy):
        easy = lines["alpha_crossover"]
        if np.isnan(easy):
            return
        curve.theory_lines.append(ax.axvline(easy, zorder=1, **style.LINE_STYLES["alpha_crossover"]))
    elif marks_easy and np.isfinite(easy):
        thin: style.Look = style.LINE_STYLES["alpha_easy"] | {"lw": 0.9, "ls": "--"}
        curve.theory_lines.append(ax.axvline(easy, zorder=1, **thin))

    # The shading reaches past the limits, which a later call on the same axes may widen.
    left, right = ax.get_xlim()
    borders = np.clip([0, np.fmin(lines["alpha_it"], easy), easy, np.inf], left / 10, 10 * right)
    for k, colour in enumerate(style.PHASE_COLOURS):
        curve.shading.append(ax.axvspan(borders[k], borders[k + 1], color=colour, linewidth=0, zorder=0))


def by_seed(curve: Curve, name: str, x: str) -> Array:
    """One of the solver's variables, indexed [x, seed], with NaN where it has no result."""
    return as_array(curve.data, name, x, "seed").astype(float)


def draw_points(sheet: Sheet, curve: Curve, values: Array, runs: Array, **look: Any) -> Line2D:
    """Draw a curve's values wherever it has runs. Points with few runs stay small and off the line, which they jerk."""
    coordinate = curve.data[sheet.x]
    xs = places(coordinate)
    few = sheet.note_few_runs(runs)
    if few.any():
        curve.ax.plot(xs[few], values[few], linestyle="", markersize=2, markeredgewidth=0.5, **curve.look)
    # The line passes over points that were not run, as in a refined sweep. It breaks where all runs gave nothing.
    was_tried = "amp_status" in curve.data and (by_seed(curve, "amp_status", sheet.x) >= 0).any(axis=1)
    on_line = ((runs > 0) | was_tried) & ~few
    dashes = "-" if is_numeric(coordinate) else ""  # nothing lies between names
    return curve.ax.plot(xs[on_line], values[on_line], linestyle=dashes, **curve.look, **look)[0]


def draw_theory(sheet: Sheet, curve: Curve) -> None:
    """Draw state evolution's errors: every branch of fixed points if the model has them, or else the stored errors."""
    ax = curve.ax
    model = optimal_model(curve.data) if sheet.x == "alpha" else None
    if model:
        for _, branch in branches(model, alpha_max=float(ax.get_xlim()[1])).groupby("branch"):
            (line,) = ax.plot(branch.alpha.values, visible(branch.nmse.values, sheet.log))
            if branch.stable[0]:
                line.set(label="stable fixed point", color="black", linestyle="-", linewidth=1.7)
            else:
                line.set(label="unstable fixed point", color="0.4", linestyle="--", linewidth=1.2)
            curve.theory_lines.append(line)
        return

    coordinate = curve.data[sheet.x]
    for name, look in _STORED_ERRORS.items():
        if name in curve.data and curve.data[name].count():
            errors = visible(curve.data[name].broadcast_like(coordinate).values, sheet.log)
            (line,) = ax.plot(places(coordinate), errors, lw=1.2, markersize=5 if errors.size < 60 else 0, **look)
            if not is_numeric(coordinate):
                line.set_linestyle("")
            curve.theory_lines.append(line)


def visible(errors: Array, log: bool) -> Array:
    """Raise the errors that a log axis could not show to the least that it does."""
    return np.maximum(errors, style.LEAST_ERROR) if log else errors


def label_errors(sheet: Sheet) -> None:
    """Label the vertical axes as errors, and give them all one range."""
    least = np.clip(min(ax.dataLim.minposy for ax in sheet.axes), style.LEAST_ERROR, 0.1)
    for ax in sheet.axes:
        ax.set_ylabel(error_name(sheet.dataset))
        if sheet.log:
            ax.set(yscale="log", ylim=(least / 3, 3))
        else:
            ax.set_ylim(-0.04, 1.04)
