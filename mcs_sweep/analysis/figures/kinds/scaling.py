"""Finite-size scaling of the solver's transition."""

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.text import Text

from mcs_sweep.analysis.boundaries import solver_line
from mcs_sweep.analysis.figures import style
from mcs_sweep.analysis.figures.kinds import Kind
from mcs_sweep.analysis.figures.overlay import Curve
from mcs_sweep.analysis.figures.sheet import Panel, Sheet, say_empty, spread
from mcs_sweep.analysis.models import exact_lines
from mcs_sweep.analysis.scaling import Scaling, along_size, has_enough_sizes
from mcs_sweep.analysis.validity import BELOW_FLOOR, FLOOR_NOTE
from mcs_sweep.analysis.wording import axis_title
from mcs_sweep.model.arrays import Array

_LIMIT: style.Look = {"linestyle": "--", "linewidth": 1.2}


def draw(sheet: Sheet) -> None:
    """Two panels for each model, less those that would be empty. A user's own axes get the first alone."""
    sheet.dataset = along_size(sheet.dataset)
    series = sheet.compared("size")
    slices = sheet.slices("alpha", "size", *series, most=2 if sheet.width and sheet.width < 4.4 else 4)
    drawers = {"alpha_amp": _draw_shift} | ({} if sheet.given_axes else {"alpha_amp_width": _draw_width})
    wanted = [(title, one, name) for title, one in slices for name in drawers]
    shown = [(title, one, name) for title, one, name in wanted if solver_line(one)[name].notnull().any()]
    if len(shown) == 1:  # a lone panel has no title, so the heading must name it
        sheet.dataset = shown[0][1]
    if 0 < len(shown) < len(wanted):
        sheet.notes.append("Panels are left out where the α grid does not resolve the line or its width.")
    titles = [title for title, _, _ in shown or wanted[:1]]
    for ax, (title, one, name) in zip(sheet.panels(titles, "size", "alpha", columns=2), shown or wanted, strict=False):
        sizes = one["size"].values
        span = np.geomspace(sizes[0] / 1.3, sizes[-1] * 3, 30)
        panel, remarks = Panel(ax, one, sheet.curves(ax, one, series, ["size"])), []
        for curve in panel.curves:
            line = solver_line(curve.data)
            fit = Scaling.fit(line)
            remarks += drawers[name](ax, curve, line, fit, span)
            if fit.reason:
                whose = ", ".join(filter(None, [curve.name, title]))
                sheet.notes.append(f"Limit{f' for {whose}' * bool(whose)}: {fit.reason}.")
            if fit.shift is not None:
                sheet.key(r"limit for $M \to \infty$, with its band", **_LIMIT)
            if line.alpha_amp_reason.str.contains(BELOW_FLOOR).any():
                sheet.notes.append(FLOOR_NOTE)
        if not shown:
            say_empty(ax, "the α grid does not resolve this")
        if panel.is_lone:
            panel.curves[0].while_alone += _remark(ax, remarks)
        ax.set(xscale="log", xlabel=axis_title("size"), xlim=span[[0, -1]])
        style.ticks_at(ax.xaxis, sizes[spread(sizes.size, 6)])


def _draw_shift(ax: Axes, curve: Curve, line: xr.Dataset, fit: Scaling, span: Array) -> list[str]:
    _draw_measured(ax, curve, line, "alpha_amp", curve.data.alpha.values[[0, -1]])
    remarks = []
    if fit.shift is not None:
        middle, low, high = np.transpose([fit.shift.at(size) for size in span])
        ax.plot(span, middle, color=curve.color, linewidth=1)
        ax.fill_between(span, low, high, color=curve.color, alpha=0.15, linewidth=0)
        limit, lowest, highest = fit.shift.at(math.inf)
        ax.axhline(limit, color=curve.color, label="_limit", **_LIMIT)
        ax.axhspan(lowest, highest, color=curve.color, alpha=0.1, linewidth=0)
        remarks.append(f"limit {limit:.4f} ({lowest:.4f} to {highest:.4f})")
    marks = exact_lines(curve.data)
    for name, symbol in (("alpha_easy", r"$\alpha_\mathrm{easy}$"), ("alpha_crossover", "crossover")):
        if curve.leads and math.isfinite(marks[name]):
            look: style.Look = {**style.LINE_STYLES[name], "label": f"state evolution, {symbol}", "lw": 1.2}
            curve.theory_lines.append(ax.axhline(marks[name], **look))
            remarks.append(f"{symbol} = {marks[name]:.4f}")
    ax.set_ylabel(rf"$\alpha$ of 50% success, {style.ALPHA_AMP}")
    return remarks


def _draw_width(ax: Axes, curve: Curve, line: xr.Dataset, fit: Scaling, span: Array) -> list[str]:
    ax.set_ylabel(r"width in $\alpha$, 25% to 75% success")
    if line.alpha_amp_width.isnull().all():
        return []
    _draw_measured(ax, curve, line, "alpha_amp_width", np.array([0, 3 * line.alpha_amp_width.max().item()]))
    ax.set_yscale("log")
    style.plain_log_ticks(ax.yaxis)
    exponent, low, high = fit.width_exponent
    if not math.isfinite(exponent):
        return []
    ax.plot(span, fit.width_factor * span**-exponent, color=curve.color, linewidth=1)
    return [rf"$\propto M^{{-\nu}}$, $\nu$ = {exponent:.2f} ({low:.2f} to {high:.2f})"]


def _draw_measured(ax: Axes, curve: Curve, line: xr.Dataset, name: str, bounds: Array) -> None:
    sizes, values = line["size"].values, line[name].values
    ends = np.clip([line[f"{name}_low"].values, line[f"{name}_high"].values], bounds[0], bounds[1])
    ax.errorbar(sizes, values, abs(ends - values), linestyle="", markersize=4, capsize=2, **curve.look)
    (key,) = ax.plot([], [], markersize=4, linewidth=1, **curve.look)
    curve.named.append((key, "solver, measured and fitted, 95% intervals"))


def _remark(ax: Axes, lines: list[str]) -> list[Text]:
    if not lines:
        return []
    bottom, top = ax.get_ylim()
    raised = top * (top / bottom) ** 0.18 if ax.get_yscale() == "log" else top + 0.35 * (top - bottom)
    ax.set_ylim(bottom, raised, auto=None)
    return [ax.text(0.97, 0.97, "\n".join(lines), transform=ax.transAxes, ha="right", va="top", fontsize="small")]


KIND = Kind(draw, needs=("amp_success",), takes_x=False, is_reported=has_enough_sizes)
