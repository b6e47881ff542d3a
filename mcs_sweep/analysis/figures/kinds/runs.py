"""The solver's error on each instance, over the fixed points of state evolution."""

import numpy as np
import xarray as xr

from mcs_sweep.analysis.figures import along_axis
from mcs_sweep.analysis.figures.kinds import Kind
from mcs_sweep.analysis.figures.panel import Curve, Panel
from mcs_sweep.analysis.figures.scales import places
from mcs_sweep.analysis.figures.sheet import Sheet
from mcs_sweep.analysis.figures.style import LEAST_ERROR, MOST_VECTOR_DOTS
from mcs_sweep.analysis.figures.text import literal
from mcs_sweep.analysis.reading.selection import has_rank_ratio, is_numeric
from mcs_sweep.model.arrays import Array

_ROWS_OF_DOTS = 40  # over the height of a panel
_FILLED = 0.7  # of the room between two values of x
_MOST_SHIFT = 0.1  # of its own x, so that a dot still reads as that value
_ERROR_NAMES = {"amp_nmse": "nMSE", "amp_nmse_x": "nMSE of X"}


def draw(sheet: Sheet) -> None:
    """Draw a dot for each run and a line through their medians. Theory is drawn if it predicts the same error."""
    along_axis.choose_x(sheet)
    predicted = "amp_nmse_x" if has_rank_ratio(sheet.dataset) else "amp_nmse"
    for panel in along_axis.error_panels(sheet):
        for curve in panel.curves:
            if curve.draws_theory and sheet.y == predicted:
                along_axis.draw_theory(sheet, curve)
            _draw_runs(sheet, panel, curve)
        if panel.data[sheet.y].isnull().all():
            panel.say("no finished runs")

    sheet.key("one instance", "0.45", marker="o", markersize=3, markeredgewidth=0, linestyle="")
    if not sheet.panels[0].is_lone:
        sheet.key("median", marker="o", markerfacecolor="white")
    if sheet.y in _ERROR_NAMES:
        along_axis.label_errors(sheet)
        top = sheet.axes[0].get_ylim()[1]
        if any((panel.data[sheet.y] > top).any() for panel in sheet.panels):
            sheet.notes.append(f"Runs with an error above {top:g} lie outside the view.")
    for ax in sheet.axes:
        ax.set(ylabel=literal(_ERROR_NAMES.get(sheet.y, sheet.y)), yscale="log" if sheet.log else "linear")


def _draw_runs(sheet: Sheet, panel: Panel, curve: Curve) -> None:
    """Draw one curve's runs. Equal values stand side by side, so that a hundred successes do not look like one."""
    is_error = sheet.y in _ERROR_NAMES
    values = along_axis.visible(along_axis.by_seed(curve, sheet.y, sheet.x), sheet.log and is_error)
    if sheet.log:
        values[values <= 0] = np.nan
    ran = np.isfinite(values)
    if not ran.any():
        return

    heights = np.log(values) if sheet.log else values
    # The range of heights that the panel shows.
    if not is_error:
        span = np.ptp(heights[ran]) or 1
    elif sheet.log:
        span = -np.log(LEAST_ERROR)
    else:
        span = 1
    offsets = np.array([_side_by_side(at_one_x) for at_one_x in heights / span])
    xs = _in_lane(panel, curve, sheet.x, offsets)
    runs = ran.sum(axis=1)
    panel.ax.scatter(
        xs[ran],
        values[ran],
        s=9 if len(panel.curves) == 1 else 6,
        color=curve.color,
        alpha=np.clip(4 / np.sqrt(runs.max()), 0.2, 0.8),
        linewidths=0,
        rasterized=runs.sum() > MOST_VECTOR_DOTS,
        zorder=3,
    )
    medians = np.ma.median(np.ma.masked_invalid(values), axis=1).filled(np.nan)
    curve.line = along_axis.draw_points(sheet, curve, medians, runs, mfc="white", markersize=4.5, lw=1, zorder=4)
    curve.line.set_label("solver, median")


def _side_by_side(heights: Array) -> Array:
    """Offsets within ±½ for the runs at one x. Those of about one height form a row, the wider the more they are."""
    rows = np.round(heights * _ROWS_OF_DOTS)
    drawn = rows[np.isfinite(rows)]
    offsets = np.zeros(heights.size)
    for row, count in zip(*np.unique(drawn, return_counts=True), strict=True):
        evenly_spaced = (np.arange(count) + 0.5) / count - 0.5
        offsets[rows == row] = evenly_spaced * np.sqrt(count / drawn.size)
    return offsets


def _in_lane(panel: Panel, curve: Curve, x: str, offsets: Array) -> Array:
    """Turn offsets within ±½, indexed [x, seed], into places on the axis. Each curve has its own lane at each x."""
    middles = places(curve.data[x]).astype(float)
    widths = np.full(middles.size, _FILLED)
    if is_numeric(curve.data[x]):
        gaps = np.pad(np.diff(middles), 1, constant_values=np.inf)
        to_neighbour = np.minimum(gaps[:-1], gaps[1:])
        sizes = np.abs(middles)
        sizes[sizes == 0] = min(sizes[sizes > 0], default=1)
        widths = np.minimum(_FILLED * to_neighbour, 2 * _MOST_SHIFT * sizes)
    lanes = len(panel.curves)
    lane = curve.number - panel.curves[0].number - (lanes - 1) / 2
    return middles[:, None] + widths[:, None] * (lane + offsets) / lanes


def _judged_error(dataset: xr.Dataset) -> str:
    """The name of the error by which the runs count as successes."""
    return "amp_nmse_x" if np.all(dataset.get("amp_on_x", False)) else "amp_nmse"


KIND = Kind(draw, takes_log=True, y=_judged_error, shows_success=False)
