"""The error as a map. nMSE is the normalised mean squared error: 0 is exact, and 1 is a mere guess."""

import numpy as np
from matplotlib.colors import LogNorm, Normalize

from mcs_sweep.analysis.figures import style
from mcs_sweep.analysis.figures.kinds import Kind
from mcs_sweep.analysis.figures.layout import inches
from mcs_sweep.analysis.figures.plane import Plane, choose_axes
from mcs_sweep.analysis.figures.sheet import Sheet, say_empty
from mcs_sweep.analysis.selection import error_name, median_error, require, shares_theory


def draw(sheet: Sheet) -> None:
    """State evolution's error, or the solver's where no theory is stored."""
    is_theory = "se_nmse" in sheet.dataset or "amp_nmse" not in sheet.dataset
    require(sheet.dataset, "se_nmse" if is_theory else "amp_nmse", "The error figure")
    sheet.keep("se_nmse" if is_theory else "amp_nmse", "amp_success")
    x, y = choose_axes(sheet)
    series = [dim for dim in sheet.compared(x) if is_theory and y == "alpha" and shares_theory(sheet.dataset, dim)]
    panels = sheet.each_panel(x, y, series=series, untitled=("seed",))
    planes = [Plane(sheet, panel, x, y) for panel in panels]
    error_of = (lambda one: one.se_nmse) if is_theory else median_error
    maps = [plane.grid(error_of(plane.panel.curves[0].data)) for plane in planes]
    leasts = [max(np.fmin.reduce(errors, axis=None, initial=1), style.LEAST_ERROR) for errors in maps]
    # One scale would leave a noisy panel in one colour beside a noiseless one. Narrow panels have no room for more.
    is_shared = max(leasts) < 100 * min(leasts) or inches(panels[0].ax)[0] < 1.7
    for plane, errors, own_least in zip(planes, maps, leasts, strict=True):
        ax, shown = plane.panel.ax, np.maximum(errors, style.LEAST_ERROR)
        least = min(leasts) if is_shared else own_least
        norm = LogNorm(min(least, 0.1), 1) if sheet.log or least < 0.03 else Normalize(0, 1)
        look: style.Look = {"cmap": style.ERROR_COLOURS, "norm": norm, "zorder": 0, "rasterized": True}
        cells = ax.pcolormesh(plane.x_edges, plane.y_edges, shown, **look)
        if np.isnan(errors).all():
            say_empty(ax, "no results yet")
        elif np.isnan(errors).any():
            sheet.notes.append("White cells have no result.")
        for curve in plane.panel.curves:
            plane.draw_theory(curve, is_brief=True)
            plane.draw_solver(curve)
        if not is_shared or plane is planes[-1]:
            extend = "min" if least == style.LEAST_ERROR else "neither"
            name = error_name(sheet.dataset)
            label = f"{name} in state evolution" if is_theory else f"solver's median {name}"
            sheet.colour_key(cells, sheet.axes if is_shared else [ax], label, extend=extend)


KIND = Kind(draw, needs_alpha=True, takes_log=True)
