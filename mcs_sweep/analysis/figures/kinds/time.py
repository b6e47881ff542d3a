"""The solver's time for each instance that it recovers."""

import numpy as np

from mcs_sweep.analysis.figures.along_axis import by_seed, draw_points, success_panels
from mcs_sweep.analysis.figures.kinds import Kind
from mcs_sweep.analysis.figures.panel import Curve
from mcs_sweep.analysis.figures.scales import places
from mcs_sweep.analysis.figures.sheet import RULE, Sheet
from mcs_sweep.analysis.figures.text import literal

_COST_NAMES = {
    "amp_seconds": "time",
    "amp_cpu_seconds": "processor time",
    "amp_products": "products with A",
    "amp_iterations": "iterations",
}


def draw(sheet: Sheet) -> None:
    """Draw the cost of all runs at a point, failures included, over the number of successes."""
    costs = []
    for panel in success_panels(sheet):
        for curve in panel.curves:
            costs += _draw_costs(sheet, curve)
        if not (panel.data.amp_success > 0).any():
            panel.say("no instance is recovered")

    name = _COST_NAMES.get(sheet.y, sheet.y)
    unit = " (s)" if name.endswith("time") else ""
    sheet.notes.append(f"The {name} of all runs, failures included, over the number recovered{RULE}.")
    for ax in sheet.axes:
        ax.set_ylabel(literal(f"{name} per recovered instance{unit}"))
        ax.set_ylim(min(costs, default=1) / 2, 2 * max(costs, default=1))
        ax.set_yscale("log")


def _draw_costs(sheet: Sheet, curve: Curve) -> list[float]:
    """Draw one curve, with hollow markers where most runs fail. Return the costs that a log axis can show."""
    success = by_seed(curve, "amp_success", sheet.x)
    spent = by_seed(curve, sheet.y, sheet.x)
    is_counted = np.isfinite(success + spent)
    if np.isnan(spent[np.isfinite(success)]).any():
        sheet.notes.append(f"Runs with no {sheet.y} are left out.")

    runs = is_counted.sum(axis=1)
    successes = success.sum(axis=1, where=is_counted)
    successes[successes == 0] = np.nan
    costs = spent.sum(axis=1, where=is_counted) / successes
    curve.line = draw_points(sheet, curve, costs, runs, label="solver", markersize=4.5, linewidth=1.2)

    is_rare = (successes < runs / 2) & ~sheet.note_few_runs(runs)
    if is_rare.any():
        xs = places(curve.data[sheet.x])
        curve.ax.plot(xs[is_rare], costs[is_rare], markersize=4.5, markerfacecolor="white", linestyle="", **curve.look)
        sheet.key("under half recovered", marker="o", markerfacecolor="white", linestyle="")
    return costs[costs > 0].tolist()


KIND = Kind(draw, needs=("amp_success",), takes_log=True, y=lambda _: "amp_seconds")
