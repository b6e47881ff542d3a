"""Shade the phases of a diagram: between theory's lines where those agree with the store, or else cell by cell."""

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap

from mcs_sweep.analysis.figures.panel import Curve
from mcs_sweep.analysis.figures.plane import Plane
from mcs_sweep.analysis.figures.style import PHASE_COLOURS
from mcs_sweep.analysis.figures.theory_lines import Lines
from mcs_sweep.analysis.reading.configurations import claimed_spec, is_described
from mcs_sweep.analysis.reading.models import lacks_theory
from mcs_sweep.analysis.reading.wording import written
from mcs_sweep.model.arrays import Array
from mcs_sweep.theory.interface import Phase

_TINY = 1e-9  # stands for α = 0, which a log axis cannot show


def shade_phases(plane: Plane, curve: Curve) -> None:
    """Shade the phases of one curve's model."""
    lines = plane.lines.get(curve.theory)
    if lines and _can_shade_between(lines, plane, curve):
        _shade_between(lines, plane, curve)
    elif plane.has_phases(curve) and (curve.data.phase >= 0).any():
        _shade_cells(plane, curve)


def _can_shade_between(lines: Lines, plane: Plane, curve: Curve) -> bool:
    """Whether the lines give the stored phases. A user may have replaced those, or set `se.threshold`."""
    has_wide_gaps = lines.is_coarse and lines.breaks.size
    if has_wide_gaps or not lines.divide_phases:
        return False
    if not plane.has_phases(curve):
        return True
    if isinstance(curve.data.phase.attrs.get("target"), float):
        return False

    codes = plane.on_grid(curve.data.phase)
    alphas = plane.ys[:, None]
    # Each column of cells lies between two of the places at which the lines are known.
    after = np.searchsorted(lines.places, plane.xs, side="right")
    for phase, name in ((Phase.HARD, "alpha_it"), (Phase.EASY, "alpha_easy")):
        at_left, at_right = lines.border(name).take([after - 1, after], mode="clip")
        # A cell very near a line may lie on either side of it.
        is_clearly_below = alphas < 0.97 * np.fmin(at_left, at_right) - 0.01
        is_clearly_above = alphas > 1.03 * np.fmax(at_left, at_right) + 0.01
        contradicts = np.where(codes >= phase, is_clearly_below, is_clearly_above & (codes >= 0))
        if np.isnan(at_left).any() or contradicts.any():
            return False
    return True


def _shade_between(lines: Lines, plane: Plane, curve: Curve) -> None:
    """Fill the area of each phase. It reaches past the view, which a later call on the same axes may widen."""
    borders = np.broadcast_arrays(0, lines.border("alpha_it"), lines.border("alpha_easy"), np.inf)
    heights = np.clip(borders, _TINY, 10 * plane.top)
    for k, colour in enumerate(PHASE_COLOURS):
        low, high = heights[k : k + 2]
        is_unknown = np.isnan(low + high)
        xs, alphas = _outline(lines.places, np.where(is_unknown, _TINY, low), np.where(is_unknown, _TINY, high))
        area = PolyCollection([np.column_stack(plane.position(xs, alphas))], color=colour, linewidth=0, zorder=0.5)
        curve.shading.append(plane.ax.add_collection(area))


def _outline(xs: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Go round the area between two lines: along the lower, up the right side, back, and down the left side."""
    steps = 200  # on each side, since a plane may bend it
    across = np.concatenate([xs, np.full(steps, xs[-1]), xs[::-1], np.full(steps, xs[0])])
    right_side = np.geomspace(low[-1], high[-1], steps)
    left_side = np.geomspace(high[0], low[0], steps)
    return across, np.concatenate([low, right_side, high[::-1], left_side])


def _shade_cells(plane: Plane, curve: Curve) -> None:
    """Give each cell the colour of its stored phase, and note by which error the phases were divided."""
    phase = curve.data.phase
    codes = plane.on_grid(phase.where(phase >= 0))
    corners = plane.position(*np.meshgrid(plane.x_edges, plane.y_edges))
    colours = ListedColormap(PHASE_COLOURS)
    curve.shading.append(plane.ax.pcolormesh(*corners, codes, cmap=colours, vmin=0, vmax=2, zorder=0, rasterized=True))

    notes = plane.sheet.notes
    if (np.isnan(codes) & ~plane.on_grid(lacks_theory(curve.data))).any():
        notes.append("White cells have no phase: their theory is not computed or did not converge.")
    target = phase.attrs.get("target")  # phases from `ds.mcs.phase` have it, and do not follow `se.threshold`
    theory_settings = claimed_spec(curve.data).tables.get("se", {}) if is_described(curve.data) else {}
    threshold = theory_settings.get("threshold")
    if isinstance(target, float):
        notes.append(f"The phases are those for reaching nMSE < {written(target)}.")
    elif target is None and isinstance(threshold, float):
        notes.append(f"Where there is no transition, the phases are those for nMSE < {written(threshold)}.")
