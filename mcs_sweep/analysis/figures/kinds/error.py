"""The error as a map. nMSE is the normalised mean squared error: 0 is exact, and 1 is a mere guess."""

import numpy as np
from matplotlib.collections import QuadMesh

from mcs_sweep.analysis.figures.kinds import Kind
from mcs_sweep.analysis.figures.layout import inches
from mcs_sweep.analysis.figures.plane import Plane, choose_axes
from mcs_sweep.analysis.figures.sheet import Sheet
from mcs_sweep.analysis.figures.slicing import compared_axes, on_dimensions_of
from mcs_sweep.analysis.figures.style import ERROR_COLOURS, LEAST_ERROR, WORST_GUESS
from mcs_sweep.analysis.reading.models import lacks_theory
from mcs_sweep.analysis.reading.selection import error_name, median_error, require
from mcs_sweep.analysis.reading.tidy import shares_theory
from mcs_sweep.model.arrays import Array


def draw(sheet: Sheet) -> None:
    """Draw state evolution's error, or the solver's where there is no theory at all, under the lines."""
    has_theory = "se_nmse" in sheet.dataset and not lacks_theory(sheet.dataset).all()
    is_theory = has_theory or "amp_nmse" not in sheet.dataset
    variable = "se_nmse" if is_theory else "amp_nmse"
    require(sheet.dataset, variable, "The error figure")
    sheet.dataset = on_dimensions_of(sheet.dataset, variable, "amp_success")
    y = choose_axes(sheet)
    compared = []
    if is_theory and y == "alpha":  # curves can share a panel only if they share its map
        compared = [dim for dim in compared_axes(sheet.dataset, sheet.x) if shares_theory(sheet.dataset, dim)]

    planes = [Plane(sheet, panel, y) for panel in sheet.make_panels(sheet.x, y, "seed", compared=compared)]
    maps = []
    for plane in planes:
        data = plane.panel.curves[0].data
        maps.append(plane.on_grid(data.se_nmse if is_theory else median_error(data)).clip(LEAST_ERROR))

    name = error_name(sheet.dataset)
    label = f"{name} in state evolution" if is_theory else f"solver's median {name}"
    # One scale would leave a noisy panel in one colour beside a noiseless one. Tiny panels have no room for more.
    ranges = np.array([_range_of(errors) for errors in maps])
    are_alike = (ranges.max(axis=0) < 100 * ranges.min(axis=0)).all()
    has_one_scale = are_alike or inches(sheet.axes[0])[0] < 1.4
    if has_one_scale:
        ranges[:] = ranges.min(), ranges.max()
    elif sheet.width is not None:  # in print, a label on each bar would take the panels' room
        sheet.notes.append(f"Colours: {label}, on a scale for each panel.")
        label = ""

    for plane, errors, (least, most) in zip(planes, maps, ranges, strict=True):
        cells = _draw_map(plane, errors, least, most)
        _explain_blanks(plane, errors, is_theory)
        if not has_one_scale or plane is planes[-1]:
            beside = sheet.axes if has_one_scale else [plane.ax]
            sheet.colour_bar(cells, beside, label, extend="min" if least == LEAST_ERROR else "neither")


def _range_of(errors: Array) -> tuple[float, float]:
    """The ends of a colour scale for these errors. It ends at 1, unless some are worse than any guess."""
    finite = errors[np.isfinite(errors)]
    most = finite.max(initial=1)
    return finite.min(initial=1), most if most > WORST_GUESS else 1


def _draw_map(plane: Plane, errors: Array, least: float, most: float) -> QuadMesh:
    """Colour the cells by their errors, on a scale from `least` to `most`, and draw the lines over them."""
    is_log = plane.sheet.log or least < 0.03 * most
    cells = plane.ax.pcolormesh(
        plane.x_edges,
        plane.y_edges,
        errors,
        cmap=ERROR_COLOURS,
        norm="log" if is_log else "linear",
        vmin=min(least, 0.1) if is_log else 0,
        vmax=most,
        zorder=0,
        rasterized=True,
    )
    for curve in plane.panel.curves:
        plane.draw_theory(curve, is_brief=True)
        plane.draw_solver(curve)
    return cells


def _explain_blanks(plane: Plane, errors: Array, is_theory: bool) -> None:
    """Tell the cells that no theory describes from those whose error is still missing."""
    is_missing = np.isnan(errors)
    if is_theory:
        plane.hatch_without_theory()
        is_missing &= ~plane.on_grid(lacks_theory(plane.panel.curves[0].data))
    if is_missing.all():
        plane.panel.say("no results yet")
    elif is_missing.any():
        plane.sheet.notes.append("White cells have no result.")


KIND = Kind(draw, needs_alpha=True, takes_log=True)
