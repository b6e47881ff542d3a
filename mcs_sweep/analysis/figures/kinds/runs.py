"""The solver's error on each instance, over the fixed points of state evolution."""

import numpy as np

from mcs_sweep.analysis.figures import style
from mcs_sweep.analysis.figures.frame import by_seed, choose_axis, draw_points, draw_theory, error_axes, frame, visible
from mcs_sweep.analysis.figures.kinds import Kind
from mcs_sweep.analysis.figures.overlay import Curve
from mcs_sweep.analysis.figures.sheet import Panel, Sheet, say_empty
from mcs_sweep.analysis.selection import values_of
from mcs_sweep.model.arrays import Array

_SWARM_BINS = 40
_ERRORS = {"amp_nmse": "nMSE", "amp_nmse_x": "nMSE of X"}


def draw(sheet: Sheet) -> None:
    x, y = choose_axis(sheet), sheet.y
    is_error = y in _ERRORS
    # Theory's errors are those of X with `rank_ratio`, and otherwise those of the factors.
    has_theory = y == ("amp_nmse_x" if values_of(sheet.dataset, "rank_ratio") else "amp_nmse")
    for panel in sheet.each_panel(x, series=sheet.compared(x)):
        frame(panel, x)
        for curve in panel.curves:
            if curve.leads and has_theory:
                draw_theory(panel.ax, curve, x, sheet.log)
            _draw_runs(sheet, panel, curve, x, is_error)
        if panel.data[y].isnull().all():
            say_empty(panel.ax, "no finished runs")
    sheet.key("one instance", "0.45", marker="o", markersize=3, markeredgewidth=0, linestyle="")
    if not panel.is_lone:
        sheet.key("median", marker="o", markerfacecolor="white")
    if is_error:
        error_axes(sheet)
    for ax in sheet.axes:
        ax.set(ylabel=_ERRORS.get(y) or style.literal(y), yscale="log" if sheet.log else "linear")


def _draw_runs(sheet: Sheet, panel: Panel, curve: Curve, x: str, is_error: bool) -> None:
    """Equal errors stand side by side, so that a hundred successes do not look like one."""
    ax, one, log = panel.ax, curve.data, sheet.log
    values = visible(by_seed(curve, sheet.y, x), log and is_error)
    if log:
        values = np.where(values > 0, values, np.nan)
    if not (ran := np.isfinite(values)).any():
        return
    scale, lanes = ax.xaxis.get_transform(), len(panel.curves)
    middles = scale.transform(style.places(one[x]).astype(float))
    room = (np.diff(middles).min() if middles.size > 1 else 0.1 * np.ptp(scale.transform(ax.get_xlim()))) * 0.7 / lanes
    middles = middles + room * (curve.slot - panel.curves[0].slot - (lanes - 1) / 2)
    heights = np.log(values) if log else values
    heights = heights / ((np.log(style.LEAST_ERROR) if log else 1) if is_error else np.ptp(heights[ran]) or 1)
    places = middles[:, None] + room * np.array([_side_by_side(row) for row in heights])
    opacity = float(np.clip(4 / np.sqrt(ran.sum(axis=1).max()), 0.2, 0.8))
    look = {"color": curve.color, "linewidths": 0, "rasterized": ran.sum() > 5000, "zorder": 3, "alpha": opacity}
    ax.scatter(scale.inverted().transform(places[ran]), values[ran], 9 if lanes == 1 else 6, **look)
    medians = np.ma.median(np.ma.masked_invalid(values), axis=1).filled(np.nan)
    line = draw_points(sheet, ax, curve, x, medians, ran.sum(axis=1), mfc="white", markersize=4.5, lw=1, zorder=4)
    curve.named.append((line, "solver, median"))


def _side_by_side(heights: Array) -> Array:
    """Offsets within ±½. Runs of about one height form a row, which is the wider the more of them there are."""
    offsets, bins = np.zeros(heights.size), np.round(heights * _SWARM_BINS)
    total = np.isfinite(heights).sum()
    for value in np.unique(bins[np.isfinite(bins)]):
        count = np.sum(row := bins == value)
        offsets[row] = ((np.arange(count) + 0.5) / count - 0.5) * np.sqrt(count / total)
    return offsets


KIND = Kind(draw, takes_log=True, y="amp_nmse", shows_success=False)
