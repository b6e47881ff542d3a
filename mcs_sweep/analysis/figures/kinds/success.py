"""Share of instances recovered. The bars under the curves show the α at which half are recovered."""

import numpy as np

from mcs_sweep.analysis.figures.along_axis import by_seed, draw_points, success_panels
from mcs_sweep.analysis.figures.kinds import Kind
from mcs_sweep.analysis.figures.panel import Curve, Panel
from mcs_sweep.analysis.figures.scales import places
from mcs_sweep.analysis.figures.sheet import Sheet
from mcs_sweep.analysis.reading.selection import is_averaged
from mcs_sweep.model.arrays import Array

# Under the curves, each has a row for the interval of its 50% point.
_FIRST_ROW = -0.09
_ROW_HEIGHT = 0.04
_Z_95 = 1.959964  # 95% of a normal distribution lie within so many standard deviations


def draw(sheet: Sheet) -> None:
    """Draw the share of runs that succeed and, along α, the interval of the 50% point."""
    rows = 0
    for panel in success_panels(sheet):
        for curve in panel.curves:
            _draw_shares(sheet, panel, curve)
            if sheet.x == "alpha" and _draw_crossing(sheet, curve):
                rows = max(rows, curve.number + 1)
        if panel.data.amp_success.isnull().all():
            panel.say("no finished runs")

    for ax in sheet.axes:
        ax.set(ylabel=f"share recovered{sheet.rule}", yticks=np.linspace(0, 1, 5), ylim=(-0.04, 1.04))
        if rows:
            ax.set_ylim(bottom=_FIRST_ROW - rows * _ROW_HEIGHT)
            ax.axhspan(-1, _FIRST_ROW + _ROW_HEIGHT, facecolor="white", edgecolor="0.5", linewidth=0.5, zorder=1.5)


def _draw_shares(sheet: Sheet, panel: Panel, curve: Curve) -> None:
    """Draw one success curve, with Wilson's 95% intervals where they help."""
    success = by_seed(curve, "amp_success", sheet.x)
    runs = np.isfinite(success).sum(axis=1)
    successes = np.nansum(success, axis=1)
    shares = successes / np.where(runs > 0, runs, np.nan)
    curve.line = draw_points(sheet, curve, shares, runs, label="solver", linewidth=1.2, markersize=3.5)
    if is_averaged(success):  # the numbers of runs are lost
        return

    xs = places(curve.data[sheet.x])
    is_crowded = len(panel.curves) > 4 or xs.size * len(panel.curves) > 250
    has_bar = (runs > 0) & (not is_crowded)
    few = sheet.note_few_runs(runs)
    if few.any():  # their long intervals matter only where a run goes against the curve
        many = (runs > 0) & ~few
        expected = np.interp(xs, xs[many], shares[many]).round()
        has_bar[few] = shares[few] != expected[few]
    if has_bar.any():
        low, high = _wilson_interval(shares[has_bar], runs[has_bar])
        bars = curve.ax.vlines(xs[has_bar], low, high, color=curve.color, linewidth=0.8, alpha=0.45)
        bars.set_transform(panel.sideways(curve, 1.2))
        sheet.key("95% interval of a share", "0.45", marker="|", markersize=9, linestyle="")


def _wilson_interval(shares: Array, runs: Array) -> tuple[Array, Array]:
    """The ends of the 95% interval of each share. SciPy takes longer to import its own than the figure to draw."""
    weight = _Z_95**2 / runs
    middle = (shares + weight / 2) / (1 + weight)
    half_width = np.sqrt(weight * shares * (1 - shares) + weight**2 / 4) / (1 + weight)
    return middle - half_width, middle + half_width


def _draw_crossing(sheet: Sheet, curve: Curve) -> bool:
    """Draw the 50% point and its interval in the curve's own row. Return whether there is such a point."""
    line = sheet.fit_line(curve)
    if not np.isfinite(line.alpha_amp):
        return False
    height = _FIRST_ROW - curve.number * _ROW_HEIGHT
    ends = np.clip([line.alpha_amp_low, line.alpha_amp_high], *curve.ax.get_xlim())
    curve.ax.plot(ends, [height, height], color=curve.color, linewidth=1.5, solid_capstyle="butt")
    curve.ax.plot(line.alpha_amp, height, markersize=3.5, **curve.look)
    sheet.key(r"below 0: $\alpha_\mathrm{amp}$, 95% interval", marker="o", markersize=3.5)
    return True


KIND = Kind(draw, needs=("amp_success",))
