"""Phase diagram. Recovery is easy where a random start achieves it, and hard where it is only possible.

An informed start is one near the truth. Its line often coincides with that of the uninformed, random start.
"""

import numpy as np
from matplotlib.collections import PathCollection

from mcs_sweep.analysis.figures.kinds import Kind
from mcs_sweep.analysis.figures.layout import inches
from mcs_sweep.analysis.figures.panel import Curve
from mcs_sweep.analysis.figures.plane import Plane, choose_axes
from mcs_sweep.analysis.figures.shading import shade_phases
from mcs_sweep.analysis.figures.sheet import Sheet
from mcs_sweep.analysis.figures.slicing import compared_axes, on_dimensions_of
from mcs_sweep.analysis.figures.style import MOST_VECTOR_DOTS
from mcs_sweep.analysis.reading.configurations import DOUBTED
from mcs_sweep.analysis.reading.models import lacks_theory
from mcs_sweep.analysis.reading.selection import MARKS, outcomes


def draw(sheet: Sheet) -> None:
    """Draw the phase diagram over α and a parameter of the model."""
    sheet.dataset = on_dimensions_of(sheet.dataset, "phase", "amp_success", *MARKS)
    draw_diagrams(sheet, choose_axes(sheet), Plane)


def draw_diagrams(sheet: Sheet, y: str, plane_type: type[Plane]) -> None:
    """Draw the phases, theory's lines and the solvers' results, on a plane of this type for each slice."""
    # Without an axis of α there are no lines to compare, only cells.
    compared = compared_axes(sheet.dataset, sheet.x) if y == "alpha" else []
    has_runs = "amp_success" in sheet.dataset
    dots = None
    for panel in sheet.make_panels(sheet.x, y, "seed", compared=compared):
        plane = plane_type(sheet, panel, y)
        plane.hatch_without_theory()
        has_dots = has_runs and (panel.is_lone or y != "alpha")
        for curve in panel.curves:
            if curve.draws_theory:
                shade_phases(plane, curve)
            plane.draw_theory(curve)
            if has_dots:
                dots = _draw_shares(plane, curve)
            plane.draw_solver(curve, has_dots)
        plane.crop()

        if not any(curve.shows_theory for curve in panel.curves):
            if not has_runs:
                panel.say("no theory" if lacks_theory(panel.data).all() else "no phase lines")
            elif DOUBTED in sheet.dataset.attrs:
                sheet.notes.append("No theory is drawn: the spec attribute does not describe all of these results.")
    if dots is not None:
        bar = sheet.colour_bar(dots, sheet.axes, f"share recovered{sheet.rule}", ticks=[0, 0.5, 1])
        sheet.panels[0].while_alone.append(bar)


def _draw_shares(plane: Plane, curve: Curve) -> PathCollection:
    """Put a dot in each cell that has runs. It is the darker, the more of them succeed."""
    shares = plane.on_grid(outcomes(curve.data).mean("seed"))
    ran = np.isfinite(shares)
    xs, ys = plane.cell_positions()
    points_per_cell = 72 * inches(plane.ax)[1] / max(shares.shape)
    diameter = np.clip(0.6 * points_per_cell, 2, 6)
    areas = diameter**2 * np.where(plane.sheet.note_few_runs(plane.run_counts(curve)), 0.3, 1)
    dots = plane.ax.scatter(xs[ran], ys[ran], areas[ran], shares[ran], cmap="Greys", vmin=0, vmax=1, edgecolors="0.3")
    dots.set(linewidth=diameter / 12, zorder=3, rasterized=ran.sum() > MOST_VECTOR_DOTS, clip_on=False, in_layout=False)
    plane.panel.while_alone.append(dots)
    return dots


KIND = Kind(draw)
