"""The error as a map. nMSE is the normalised mean squared error: 0 is exact, and 1 is a mere guess."""

import numpy as np
from matplotlib.collections import QuadMesh

from mcs_sweep.analysis.figures.kinds import Kind
from mcs_sweep.analysis.figures.layout import inches
from mcs_sweep.analysis.figures.plane import Plane, choose_axes
from mcs_sweep.analysis.figures.sheet import Sheet
from mcs_sweep.analysis.figures.slicing import compared_axes, on_dimensions_of
from mcs_sweep.analysis.figures.style import ERROR_COLOURS, LEAST_ERROR
from mcs_sweep.analysis.reading.selection import error_name, median_error, require
from mcs_sweep.analysis.reading.tidy import shares_theory
from mcs_sweep.model.arrays import Array


def draw(sheet: Sheet) -> None:
    """Draw state evolution's error, or the solver's where no theory is stored, under the lines."""
    is_theory = "se_nmse" in sheet.dataset or "amp_nmse" not in sheet.dataset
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

    # One scale would leave a noisy panel in one colour beside a noiseless one. Narrow panels have no room for more.
    least_errors = [np.nanmin(errors, initial=1) for errors in maps]
    has_one_scale = max(least_errors) < 100 * min(least_errors) or inches(sheet.axes[0])[0] < 1.7
    name = error_name(sheet.dataset)
    label = f"{name} in state evolution" if is_theory else f"solver's median {name}"
    for plane, errors, least in zip(planes, maps, least_errors, strict=True):
        if has_one_scale:
            least = min(least_errors)
        cells = _draw_map(plane, errors, least)
        if not has_one_scale or plane is planes[-1]:
            beside = sheet.axes if has_one_scale else [plane.ax]
            sheet.colour_bar(cells, beside, label, extend="min" if least == LEAST_ERROR else "neither")


def _draw_map(plane: Plane, errors: Array, least: float) -> QuadMesh:
    """Colour the cells by their errors, on a scale that reaches down to `least`, and draw the lines over them."""
    is_log = plane.sheet.log or least < 0.03
    cells = plane.ax.pcolormesh(
        plane.x_edges,
        plane.y_edges,
        errors,
        cmap=ERROR_COLOURS,
        norm="log" if is_log else "linear",
        vmin=min(least, 0.1) if is_log else 0,
        vmax=1,
        zorder=0,
        rasterized=True,
    )
    if np.isnan(errors).all():
        plane.panel.say("no results yet")
    elif np.isnan(errors).any():
        plane.sheet.notes.append("White cells have no result.")
    for curve in plane.panel.curves:
        plane.draw_theory(curve, is_brief=True)
        plane.draw_solver(curve)
    return cells


KIND = Kind(draw, needs_alpha=True, takes_log=True)
