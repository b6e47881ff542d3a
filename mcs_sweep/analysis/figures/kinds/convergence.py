"""Error against cost: what the runs had spent when they first got below each target."""

import numpy as np

from mcs_sweep.analysis.figures.kinds import Kind
from mcs_sweep.analysis.figures.panel import Curve
from mcs_sweep.analysis.figures.scales import plain_log_ticks
from mcs_sweep.analysis.figures.sheet import Sheet
from mcs_sweep.analysis.figures.slicing import compared_axes
from mcs_sweep.analysis.reading.selection import varying
from mcs_sweep.analysis.reading.thresholds import mixes_errors
from mcs_sweep.analysis.results.cost import COST_NAMES, check_has_costs, cost_of_prepared, stored_targets
from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array

_MARGIN = 1.5  # the factor by which the axes reach beyond the data


def draw(sheet: Sheet) -> None:
    """Draw each curve's median cost at each target, in a band between the quartiles."""
    check_has_costs(sheet.dataset)
    sheet.x = _chosen_cost(sheet)
    compared = compared_axes(sheet.dataset) or varying(sheet.dataset)[-1:]
    panels = sheet.make_panels(compared=compared)

    shown = np.concatenate([_draw_curve(sheet, curve) for panel in panels for curve in panel.curves])
    left = shown.min() / _MARGIN if shown.size else 1
    right = shown.max() * _MARGIN if shown.size else 10
    targets = stored_targets(sheet.dataset)
    for panel in panels:
        if not any(np.isfinite(line.get_xdata()).any() for line in panel.ax.lines):
            panel.say("no median to show")
        panel.ax.set(xscale="log", xlim=(left, right), xlabel=COST_NAMES[sheet.x])
        if right / left < 100:  # Matplotlib's own labels would overlap
            plain_log_ticks(panel.ax.xaxis)
        panel.ax.set(yscale="log", ylim=(min(targets) / 3, max(targets) * 3), ylabel=_error_name(sheet))
    sheet.notes.insert(
        0,
        "Points are medians over the seeds, and bands lie between the quartiles. A run that never got there counts "
        "as infinite, so a curve ends where half of the runs fail, and its band opens where a quarter do.",
    )


def _chosen_cost(sheet: Sheet) -> str:
    """The cost that the user has named. By default it is the products, or the time if some solver's are not counted."""
    if not sheet.x:
        found = cost_of_prepared(sheet.dataset)
        are_products_known = (found.products.notnull() | (found.runs == 0)).all()
        return "products" if are_products_known else "cpu_seconds"
    name = str(sheet.x).removeprefix("amp_")
    if name not in COST_NAMES:
        raise InputError(f"{sheet.x!r} cannot be this figure's horizontal axis. x can be {' or '.join(COST_NAMES)}.")
    return name


def _draw_curve(sheet: Sheet, curve: Curve) -> Array:
    """Draw one curve and its band. Return the costs that the axis must have room for."""
    found = cost_of_prepared(curve.data)
    for reasons in found.reason.values:
        sheet.notes += [f"Note: {reason}." for reason in filter(None, reasons.split("; "))]
    found = found.isel(target=found.runs.values > 0)

    # A log axis can show neither infinity nor the zero of a start that has used no product yet.
    median, low, high = (found[sheet.x + ending].values for ending in ("", "_low", "_high"))
    is_shown = np.isfinite(median) & (median > 0)
    targets = found.target.values[is_shown]
    costs = np.concatenate([median[is_shown], low[is_shown], high[is_shown]])
    costs = costs[np.isfinite(costs) & (costs > 0)]

    (curve.line,) = curve.ax.plot(median[is_shown], targets, label="solver", markersize=4.5, lw=1.2, **curve.look)
    if is_shown.any():
        low, high = np.clip([low[is_shown], high[is_shown]], costs.min() / 1e6, costs.max() * 1e6)
        curve.ax.fill_betweenx(targets, low, high, color=curve.color, alpha=0.18, linewidth=0)
    return costs


def _error_name(sheet: Sheet) -> str:
    """What to call the error that the targets are for."""
    if mixes_errors(sheet.dataset):
        return "nMSE of X or of the factors, as each point is judged"
    return "nMSE of X" if sheet.dataset.amp_on_x.all() else "nMSE"


KIND = Kind(draw, takes_log=True, shows_success=False, is_reported=lambda dataset: bool(stored_targets(dataset)))
