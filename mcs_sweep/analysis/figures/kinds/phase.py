"""Phase diagram. Recovery is easy where a random start achieves it, and hard where it is only possible.

An informed start is one near the truth. Its line often coincides with that of the uninformed, random start.
"""

from typing import TypeVar

import numpy as np
from matplotlib.collections import PathCollection, PolyCollection
from matplotlib.colors import ListedColormap

from mcs_sweep.analysis.figures import style
from mcs_sweep.analysis.figures.kinds import Kind
from mcs_sweep.analysis.figures.layout import inches
from mcs_sweep.analysis.figures.lines import Lines
from mcs_sweep.analysis.figures.overlay import Curve
from mcs_sweep.analysis.figures.plane import Plane, choose_axes
from mcs_sweep.analysis.figures.sheet import Sheet, say_empty
from mcs_sweep.analysis.selection import DOUBTED_SPEC, MARKS, outcomes, spec_table
from mcs_sweep.analysis.wording import written
from mcs_sweep.model.arrays import Array

P = TypeVar("P", bound=Plane)


def draw(sheet: Sheet) -> None:
    sheet.keep("phase", "amp_success", *MARKS)
    draw_planes(sheet, *choose_axes(sheet), Plane)


def draw_planes(sheet: Sheet, x: str, y: str, plane_type: type[P]) -> list[P]:
    dots = None
    # With no α axis there are no lines to compare, only cells.
    panels = sheet.each_panel(x, y, series=sheet.compared(x) if y == "alpha" else (), untitled=("seed",))
    planes = [plane_type(sheet, panel, x, y) for panel in panels]
    for plane, panel in zip(planes, panels, strict=True):
        has_dots = "amp_success" in panel.data and (panel.is_lone or y != "alpha")
        for curve in panel.curves:
            if curve.leads:
                _shade(plane, curve)
            plane.draw_theory(curve)
            if has_dots:
                dots = _draw_shares(plane, curve)
            plane.draw_solver(curve, has_dots)
        if not any(curve.shading or curve.theory_lines for curve in panel.curves):
            if "amp_success" not in panel.data:
                say_empty(panel.ax, "no phase lines")
            elif DOUBTED_SPEC in panel.data.attrs:
                sheet.notes.append("No theory is drawn: the spec attribute does not describe all of these results.")
    if dots is not None:
        bar = sheet.colour_key(dots, sheet.axes, f"share recovered{sheet.rule}", ticks=[0, 0.5, 1])
        panels[0].curves[0].while_alone.append(bar)
    return planes


def _shade(plane: Plane, curve: Curve) -> None:
    """From the lines where they give the stored phases, and otherwise cell by cell."""
    ax, one, lines = plane.panel.ax, curve.data, plane.lines.get(curve.theory)
    codes = plane.grid(one.phase) if "phase" in one and np.isfinite(plane.ys).all() else None
    has_lines = lines is not None and not np.isnan(lines.divider("alpha_it")).all()
    if lines is not None and has_lines and (codes is None or _gives(lines, plane, codes)):
        bottom = plane.bottom if ax.get_yscale() == "log" else 0  # past the limits, which a later call may widen
        borders = [0 * lines.places + bottom, *map(lines.divider, ("alpha_it", "alpha_easy")), lines.places + np.inf]
        heights = np.minimum(borders, 10 * plane.top)
        # At a break each side keeps its own height: no slope leads from one transition to the other.
        gaps = np.searchsorted(lines.places, lines.breaks)
        places = np.insert(lines.places, np.repeat(gaps, 2), np.repeat(lines.breaks, 2))
        heights = np.insert(heights, np.repeat(gaps, 2), heights[:, np.ravel([gaps - 1, gaps], order="F")], axis=1)
        for k, colour in enumerate(style.PHASE_COLOURS):
            # The outline's sides have many points, since `at` may bend them.
            low, high = np.where(np.isnan(heights[k : k + 2]).any(axis=0), bottom, heights[k : k + 2])
            starts, stops = np.maximum([[low[-1], high[0]], [high[-1], low[0]]], 1e-9)
            right, left = np.geomspace(starts, stops, 200).T
            across = np.concatenate([places, 0 * right + places[-1], places[::-1], 0 * left + places[0]])
            outline = plane.at(across, np.concatenate([low, right, high[::-1], left]))
            curve.shading.append(
                ax.add_collection(PolyCollection([np.transpose(outline)], color=colour, lw=0, zorder=0.5))
            )
    elif codes is not None:
        look: style.Look = {"cmap": ListedColormap(style.PHASE_COLOURS), "vmin": -0.5, "vmax": 2.5, "zorder": 0}
        shown = np.where(codes >= 0, codes, np.nan)
        corners = plane.at(*np.meshgrid(plane.x_edges, plane.y_edges))
        curve.shading.append(ax.pcolormesh(*corners, shown, rasterized=True, **look))
        if np.isnan(shown).any():
            plane.sheet.notes.append("White cells have no phase: not computed, or state evolution did not converge.")
        own = spec_table(one, "se").get("threshold") if one.attrs.get("format_version") != 1 else None
        if isinstance(target := one.phase.attrs.get("target"), float):
            plane.sheet.notes.append(f"The phases are those for reaching nMSE < {written(target)}.")
        elif isinstance(own, float):
            plane.sheet.notes.append(f"Where there is no transition, the phases are those for nMSE < {written(own)}.")


def _gives(lines: Lines, plane: Plane, codes: Array) -> bool:
    """Whether the stored phases are those of the lines. A user may have replaced them, or set `se.threshold`."""
    if "target" in plane.panel.data.phase.attrs or (lines.breaks.size and not lines.is_dense):
        return False
    before = np.clip(np.searchsorted(lines.places, plane.xs, side="right") - 1, 0, lines.places.size - 1)
    after = np.minimum(before + 1, lines.places.size - 1)
    alphas, is_wrong = plane.ys[:, None], np.zeros(codes.shape, bool)
    for code, name in ((1, "alpha_it"), (2, "alpha_easy")):
        ends = lines.divider(name)[[before, after]]
        if np.isnan(ends[0]).any():
            return False
        # The lines are known at places beside the grid's, so a cell very near one may lie on either side.
        is_wrong |= (codes >= code) & (alphas < 0.97 * np.fmin(*ends) - 0.01)
        is_wrong |= (codes >= 0) & (codes < code) & (alphas > 1.03 * np.fmax(*ends) + 0.01)
    return not is_wrong.any()


def _draw_shares(plane: Plane, curve: Curve) -> PathCollection:
    ax, rate = plane.panel.ax, plane.grid(outcomes(curve.data).mean("seed"))
    xs, ys = plane.run_places()
    ran, runs = np.isfinite(rate), plane.grid(outcomes(curve.data).count("seed"))
    diameter = float(np.clip(0.6 * 72 * inches(ax)[1] / max(rate.shape), 2, 6))
    areas = diameter**2 * np.where(plane.sheet.are_few(runs), 0.3, 1)
    look: style.Look = {"cmap": "Greys", "vmin": 0, "vmax": 1, "edgecolors": "0.3", "linewidths": diameter / 12}
    dots = ax.scatter(xs[ran], ys[ran], areas[ran], rate[ran], zorder=3, rasterized=ran.sum() > 5000, **look)
    dots.set(clip_on=False, in_layout=False)
    curve.while_alone.append(dots)
    return dots


KIND = Kind(draw)
