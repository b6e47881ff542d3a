"""Finite-size scaling of the solver's transition."""

import math

import numpy as np
import xarray as xr

from mcs_sweep.analysis.figures.kinds import Kind
from mcs_sweep.analysis.figures.panel import Curve, Panel
from mcs_sweep.analysis.figures.scales import plain_log_ticks, ticks_at
from mcs_sweep.analysis.figures.sheet import Sheet
from mcs_sweep.analysis.figures.slicing import compared_axes, spread
from mcs_sweep.analysis.figures.style import LINE_STYLES, Look
from mcs_sweep.analysis.figures.text import small
from mcs_sweep.analysis.reading.wording import axis_title
from mcs_sweep.analysis.results.boundaries import solver_line
from mcs_sweep.analysis.results.scaling import Scaling, along_size, has_enough_sizes, lines_at_largest_size
from mcs_sweep.model.arrays import Array

# What a panel may show against the size, and the label of its axis.
_QUANTITIES = {
    "alpha_amp": r"$\alpha$ of 50% success, $\alpha_\mathrm{amp}$",
    "alpha_amp_width": r"width in $\alpha$, 25% to 75% success",
}


def draw(sheet: Sheet) -> None:
    """Draw two panels for each model, less those that would be empty. A user's own axes get the first alone."""
    sheet.dataset = along_size(sheet.dataset)
    compared = compared_axes(sheet.dataset, "size")
    is_one_column = sheet.width is not None and sheet.width < 4.4
    models = sheet.slices("alpha", "size", *compared, most=2 if is_one_column else 4)
    wanted = ["alpha_amp"] if sheet.users_axes else list(_QUANTITIES)

    slices = []
    quantities = []
    for title, data in models:
        line = solver_line(data, notes=False)
        for quantity in wanted:
            if line[quantity].count():
                slices.append((title, data))
                quantities.append(quantity)
    is_unresolved = not slices
    if is_unresolved:
        slices = models[:1]
        quantities = ["alpha_amp"]
    elif len(slices) < len(models) * len(wanted):
        sheet.notes.append("Panels are left out where the α grid does not resolve the line or its width.")
    if len(slices) == 1:  # a lone panel has no title, so the heading must name its model
        _, sheet.dataset = slices[0]

    panels = sheet.make_panels("size", "alpha", compared=compared, slices=slices, in_pairs=True)
    for panel, (title, _), quantity in zip(panels, slices, quantities, strict=True):
        _draw_panel(sheet, panel, title, quantity)
        if is_unresolved:
            panel.say("the α grid does not resolve this")


def _draw_panel(sheet: Sheet, panel: Panel, title: str, quantity: str) -> None:
    """Draw one quantity against the size for each curve, with its fit. A lone curve has the fit's numbers beside it."""
    sizes = panel.data["size"].values
    span = np.geomspace(sizes[0] / 1.3, sizes[-1] * 3, 30)  # the sizes at which a fit is drawn
    remarks = []
    for curve in panel.curves:
        line = sheet.fit_line(curve, notes=True)
        fit = Scaling.fit(line)
        if quantity == "alpha_amp":
            _draw_measured(curve, line, quantity, *curve.data.alpha.values[[0, -1]])
            remarks = _draw_limit(sheet, curve, fit, span) + _draw_theory(curve)
        elif line[quantity].count():
            _draw_measured(curve, line, quantity, 0, 3 * line[quantity].max().item())
            remarks = _draw_power_law(curve, fit, span)
        if fit.reason:
            whose = ", ".join(filter(None, [curve.name, title]))
            sheet.notes.append(f"Limit for {whose}: {fit.reason}." if whose else f"Limit: {fit.reason}.")

    panel.ax.set(xscale="log", xlabel=axis_title("size"), xlim=span[[0, -1]], ylabel=_QUANTITIES[quantity])
    ticks_at(panel.ax.xaxis, sizes[spread(sizes.size, 6)])
    if remarks and panel.is_lone:
        _write_above_curve(panel, "\n".join(remarks))


def _draw_measured(curve: Curve, line: xr.Dataset, name: str, lowest: float, highest: float) -> None:
    """Draw a variable of `line` at each size, with its interval as far as that lies within the bounds."""
    values = line[name].values
    ends = np.clip([line[f"{name}_low"], line[f"{name}_high"]], lowest, highest)
    curve.ax.errorbar(line["size"].values, values, abs(ends - values), ls="", markersize=4, capsize=2, **curve.look)
    label = "solver, measured and fitted, 95% intervals"
    (curve.line,) = curve.ax.plot([], [], markersize=4, linewidth=1, label=label, **curve.look)


def _draw_limit(sheet: Sheet, curve: Curve, fit: Scaling, span: Array) -> list[str]:
    """Draw the fitted 50% line and its limit for large sizes, each with its band. Return the limit in words."""
    if fit.shift is None:
        return []
    ax = curve.ax
    middle, low, high = np.transpose([fit.shift.at(size) for size in span])
    ax.plot(span, middle, color=curve.color, linewidth=1)
    ax.fill_between(span, low, high, color=curve.color, alpha=0.15, linewidth=0)

    limit, lowest, highest = fit.shift.at(math.inf)
    ax.axhline(limit, color=curve.color, label="_limit", linestyle="--", linewidth=1.2)
    ax.axhspan(lowest, highest, color=curve.color, alpha=0.1, linewidth=0)
    sheet.key(r"limit for $M \to \infty$, with its band", linestyle="--", linewidth=1.2)
    return [f"limit {limit:.4f} ({lowest:.4f} to {highest:.4f})"]


def _draw_theory(curve: Curve) -> list[str]:
    """Draw the limit that state evolution predicts, and return it in words."""
    lines = lines_at_largest_size(curve.data)
    remarks = []
    for name, symbol in (("alpha_easy", r"$\alpha_\mathrm{easy}$"), ("alpha_crossover", "crossover")):
        if curve.draws_theory and math.isfinite(lines[name]):
            look: Look = LINE_STYLES[name] | {"label": f"state evolution, {symbol}", "lw": 1.2}
            curve.theory_lines.append(curve.ax.axhline(lines[name], **look))
            remarks.append(f"{symbol} = {lines[name]:.4f}")
    return remarks


def _draw_power_law(curve: Curve, fit: Scaling, span: Array) -> list[str]:
    """Draw the power law that was fitted to the widths, on a log scale, and return it in words."""
    curve.ax.set_yscale("log")
    plain_log_ticks(curve.ax.yaxis)
    exponent, low, high = fit.width_exponent
    if not math.isfinite(exponent):
        return []
    curve.ax.plot(span, fit.width_factor * span**-exponent, color=curve.color, linewidth=1)
    return [rf"$\propto M^{{-\nu}}$, $\nu$ = {exponent:.2f} ({low:.2f} to {high:.2f})"]


def _write_above_curve(panel: Panel, text: str) -> None:
    """Make room at the top of the panel, and write there."""
    ax = panel.ax
    scale = ax.yaxis.get_transform()
    bottom, top = scale.transform(ax.get_ylim())
    ax.set_ylim(*scale.inverted().transform([bottom, top + 0.3 * (top - bottom)]), auto=None)
    panel.while_alone.append(ax.text(0.97, 0.97, text, transform=ax.transAxes, ha="right", va="top", size=small()))


KIND = Kind(draw, needs=("amp_success",), takes_x=False, is_reported=has_enough_sizes)
