"""The solver's time for each instance that it recovers."""

import numpy as np

from mcs_sweep.analysis.figures import style
from mcs_sweep.analysis.figures.frame import by_seed, choose_axis, draw_points, rate_panels
from mcs_sweep.analysis.figures.kinds import Kind
from mcs_sweep.analysis.figures.sheet import RULE, Sheet, say_empty

_COSTS = {
    "amp_seconds": ("time", " (s)"),
    "amp_cpu_seconds": ("processor time", " (s)"),
    "amp_products": ("products with A", ""),
    "amp_iterations": ("iterations", ""),
}


def draw(sheet: Sheet) -> None:
    """The cost of all runs at a point, failures included, over the number of successes."""
    x, shown, (cost_name, unit) = choose_axis(sheet), [], _COSTS.get(sheet.y, (sheet.y, ""))
    for panel in rate_panels(sheet, x):
        for curve in panel.curves:
            success, spent = (by_seed(curve, name, x) for name in ("amp_success", sheet.y))
            ran = np.isfinite(success + spent)
            if (np.isfinite(success) & ~ran).any():
                sheet.notes.append(f"Runs with no {sheet.y} are left out.")
            wins, places = np.sum(success, axis=1, where=ran), style.places(curve.data[x])
            cost = np.sum(spent, axis=1, where=ran) / np.where(wins > 0, wins, np.nan)
            runs = ran.sum(axis=1)
            is_rare = (wins > 0) & (2 * wins < runs) & ~sheet.are_few(runs)
            line = draw_points(sheet, panel.ax, curve, x, cost, runs, markersize=4.5, linewidth=1.2)
            curve.named.append((line, "solver"))
            if is_rare.any():
                hollow: style.Look = {"markerfacecolor": "white", "linestyle": ""}
                panel.ax.plot(places[is_rare], cost[is_rare], markersize=4.5, **curve.look, **hollow)
                sheet.key("under half recovered", marker="o", **hollow)
            shown += cost[cost > 0].tolist()
        if not (panel.data.amp_success > 0).any():
            say_empty(panel.ax, "no instance is recovered")
    sheet.notes.append(f"The {cost_name} of all runs, failures included, over the number recovered{RULE}.")
    for ax in sheet.axes:
        ax.set(
            ylabel=style.literal(f"{cost_name} per recovered instance{unit}"),
            ylim=(min(shown, default=1) / 2, 2 * max(shown, default=1)),
        )
        ax.set_yscale("log")


KIND = Kind(draw, needs=("amp_success",), takes_log=True, y="amp_seconds")
