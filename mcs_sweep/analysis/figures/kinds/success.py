"""Share of instances recovered. The bars under the curves show the α at which half are recovered."""

import numpy as np
from matplotlib.axes import Axes

from mcs_sweep.analysis.boundaries import solver_line
from mcs_sweep.analysis.figures import style
from mcs_sweep.analysis.figures.frame import by_seed, choose_axis, draw_points, rate_panels
from mcs_sweep.analysis.figures.kinds import Kind
from mcs_sweep.analysis.figures.overlay import Curve
from mcs_sweep.analysis.figures.sheet import Panel, Sheet, say_empty
from mcs_sweep.analysis.selection import is_averaged
from mcs_sweep.analysis.validity import BELOW_FLOOR, FLOOR_NOTE
from mcs_sweep.model.arrays import Array

# Under the curves, each has a row for the interval of its alpha_amp.
_FIRST_ROW, _ROW_HEIGHT = -0.09, 0.04


def draw(sheet: Sheet) -> None:
    x, rows = choose_axis(sheet), 0
    for panel in rate_panels(sheet, x):
        crowded = len(panel.curves) > 4 or panel.data.sizes[x] * len(panel.curves) > 250
        for curve in panel.curves:
            _draw_rates(sheet, panel, curve, x, crowded)
            if x == "alpha" and _draw_crossing(sheet, panel.ax, curve):
                rows = max(rows, curve.slot + 1)
        if panel.data.amp_success.isnull().all():
            say_empty(panel.ax, "no finished runs")
    for ax in sheet.axes:
        ax.set(yticks=np.linspace(0, 1, 5), ylim=(_FIRST_ROW - rows * _ROW_HEIGHT if rows else -0.04, 1.04))
        ax.set_ylabel("share recovered" + (sheet.rule if len(sheet.rule) < 20 else f"\n{sheet.rule.strip()}"))
        if rows:
            ax.axhspan(-1, _FIRST_ROW + _ROW_HEIGHT, facecolor="white", edgecolor="0.5", linewidth=0.5, zorder=1.5)


def _draw_rates(sheet: Sheet, panel: Panel, curve: Curve, x: str, crowded: bool) -> None:
    ax, success = panel.ax, by_seed(curve, "amp_success", x)
    runs = np.isfinite(success).sum(axis=1)
    places, rate = style.places(curve.data[x]), np.nansum(success, axis=1) / np.where(runs > 0, runs, np.nan)
    line = draw_points(sheet, ax, curve, x, rate, runs, linewidth=1.2, markersize=3.5)
    curve.named.append((line, "solver"))
    barred = (runs > 0) & (not crowded)
    if (few := sheet.are_few(runs)).any():  # their long intervals matter only where a run goes against the line
        many = (runs > 0) & ~few
        barred[few] = (rate != np.interp(places, places[many], rate[many]).round())[few]
    if barred.any() and not is_averaged(success):
        ends = wilson_interval(rate[barred], runs[barred])
        bars = ax.vlines(places[barred], *ends, color=curve.color, linewidth=0.8, alpha=0.45)
        bars.set_transform(style.shifted(ax, 1.2 * (curve.slot - (len(panel.curves) - 1) / 2)))
        sheet.key("95% interval of a share", "0.45", marker="|", ms=9, ls="")


def _draw_crossing(sheet: Sheet, ax: Axes, curve: Curve) -> bool:
    line = solver_line(curve.data)
    if BELOW_FLOOR in line.alpha_amp_reason.item():
        sheet.notes.append(FLOOR_NOTE)
    if not np.isfinite(middle := line.alpha_amp.item()):
        return False
    height = _FIRST_ROW - curve.slot * _ROW_HEIGHT
    ends = np.clip([line.alpha_amp_low.item(), line.alpha_amp_high.item()], *ax.get_xlim())
    ax.plot(ends, [height, height], color=curve.color, linewidth=1.5, solid_capstyle="butt")
    ax.plot([middle], [height], markersize=3.5, **curve.look)
    sheet.key(f"below 0: {style.ALPHA_AMP}, 95% interval", marker="o", markersize=3.5)
    return True


def wilson_interval(rate: Array, runs: Array) -> tuple[Array, Array]:
    """The 95% interval of a binomial rate."""
    pull = 1.96**2 / runs
    reach = np.sqrt(pull * rate * (1 - rate) + pull**2 / 4)
    return (rate + pull / 2 - reach) / (1 + pull), (rate + pull / 2 + reach) / (1 + pull)


KIND = Kind(draw, needs=("amp_success",))
