"""The phase diagram over the share of X's entries that is measured, and X's degrees of freedom per measurement."""

from typing import Any

import numpy as np
import xarray as xr

from mcs_sweep.analysis.figures.kinds import Kind
from mcs_sweep.analysis.figures.kinds.phase import draw_diagrams
from mcs_sweep.analysis.figures.panel import Curve
from mcs_sweep.analysis.figures.plane import Plane
from mcs_sweep.analysis.figures.sheet import Sheet
from mcs_sweep.analysis.figures.theory_lines import ALL_SHARES
from mcs_sweep.analysis.reading.configurations import claimed_spec, is_described, parameters, values_of
from mcs_sweep.analysis.reading.selection import has_rank_ratio, varying
from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.problem import Problem
from mcs_sweep.model.structure import structure_of

_SHAPE_KEYS = ("size", "aspect", "rank", "rank_ratio")
# Both lie far outside the view.
_LEAST_ALPHA = 1e-3
_MOST_ALPHA = 100.0


class SamplingPlane(Plane):
    """The plane of α and the rank, its ratio or the size, bent to the coordinates of the convex literature."""

    always_has_nuclear = True
    # More measurements lie lower here.
    more_alpha_marker = "v"
    less_alpha_marker = "^"

    def set_up_axes(self) -> None:
        """Label the axes, and find the cells' edges and theory's lines, from a rank of nearly 0 to the full one."""
        self.fixed = {"size": Problem.size, "rank": Problem.rank, "aspect": 1.0} | parameters(self.panel.data)
        size_over_full_rank = max(self.fixed["aspect"], 1)
        if self.x == "size":
            ends = (self.fixed["rank"] * size_over_full_rank, 1e3 * self.xs[-1])
        elif self.x == "rank":
            ends = (1e-3, self.fixed["size"] / size_over_full_rank)
        else:
            ends = ALL_SHARES

        self.top = _MOST_ALPHA
        self.find_edges()
        self.x_edges = self.x_edges.clip(*ends)
        self.find_lines(*ends)
        self.nuclear_places = np.geomspace(*ends, 60)
        share, freedom = "L/(MP)", "R(M+P−R)/L"
        if structure_of(self.fixed).is_symmetric:
            share, freedom = "2L/(M(M+1))", "R(2M+1−R)/(2L)"
        self.ax.set(xlabel=f"measurements per entry, {share}", ylabel=f"degrees of freedom per measurement, {freedom}")

    def position(self, xs: Array, alphas: Array, of_runs: bool = False) -> tuple[Array, Array]:
        """The measurements per entry of X, and X's degrees of freedom per measurement, at these points."""
        point: dict[str, Any] = self.fixed | {self.x: xs}
        rows = point["size"]
        columns = rows / point["aspect"]
        if of_runs:  # they have whole sides and ranks, and theory need not
            columns = np.round(columns)
        rank = xs * np.minimum(rows, columns) if self.x == "rank_ratio" else point["rank"]
        if of_runs:
            rank = np.maximum(np.round(rank), 1)

        structure = structure_of(point)
        measurements = np.maximum(alphas, _LEAST_ALPHA) * structure.unknowns(rows, columns, rank)
        share = measurements / structure.distinct_entries(rows, columns)
        return share, structure.degrees_of_freedom(rows, columns, rank) / measurements

    def draw_intervals(self, curve: Curve, alphas: Array, ends: Array) -> None:
        """Draw the intervals of the 50% points as arcs."""
        arcs = np.where(np.isnan(alphas), np.nan, np.linspace(ends[0], ends[1], 10))
        self.ax.plot(*self.position(self.xs, arcs, of_runs=True), color=curve.color, linewidth=1.2, zorder=4)

    def crop(self) -> None:
        """Leave out the grid's far corners where they lie well past all lines, which they would squeeze."""
        xs, ys = self.cell_positions()
        line_points = np.vstack([(1, 1), *(line.get_xydata() for line in self.ax.lines)])
        right, top = np.minimum([1.05 * xs.max(), 1.05 * max(ys.max(), 1)], 1.15 * np.nanmax(line_points, axis=0))
        self.ax.set(xlim=(0, right), ylim=(0, top))
        for artist in (*self.ax.collections, *self.ax.lines):
            artist.set_clip_on(True)

        if "amp_success" in self.panel.data and self.panel.is_lone:
            is_outside = (xs > right) | (ys > top)
            if self.run_counts(self.panel.curves[0])[is_outside].any():
                self.sheet.notes.append("Runs far from the lines lie outside the view.")


def draw(sheet: Sheet) -> None:
    """Draw the phase diagram on the bent plane. That takes the shape of X at every point."""
    dataset = sheet.dataset
    if not is_described(dataset):
        raise InputError("The sampling figure takes the shape of X from the spec attribute. Use one store at a time.")
    dropped = [name for name in claimed_spec(dataset).grid.axes if name in _SHAPE_KEYS and not values_of(dataset, name)]
    if dropped:
        raise InputError(f"The sampling figure needs a value of {dropped[0]}. Select one without dropping it.")
    if not all(structure_of({"known": known}).is_bilinear for known in values_of(dataset, "known")):
        raise InputError('The sampling figure counts the freedom of both factors. Select runs without known = "u".')

    if values_of(dataset, "rank_ratio"):
        x = "rank_ratio"
    elif "size" in varying(dataset) and "rank" not in varying(dataset):
        x = "size"
    else:
        x = "rank"
    if not values_of(dataset, x):
        sheet.dataset = dataset.assign_coords({x: Problem.rank})
    sheet.choose_x(x)
    draw_diagrams(sheet, "alpha", SamplingPlane)


def _shows_ranks(dataset: xr.Dataset) -> bool:
    return has_rank_ratio(dataset) or "rank" in varying(dataset)


KIND = Kind(draw, needs_alpha=True, takes_x=False, is_reported=_shows_ranks)
