"""The phase diagram over the share of X's entries that is measured, and X's degrees of freedom per measurement."""

import numpy as np
from numpy.typing import ArrayLike

from mcs_sweep.analysis.figures import style
from mcs_sweep.analysis.figures.kinds import Kind
from mcs_sweep.analysis.figures.kinds.phase import draw_planes
from mcs_sweep.analysis.figures.lines import ALL_SHARES, lines_along
from mcs_sweep.analysis.figures.overlay import Curve
from mcs_sweep.analysis.figures.plane import Plane
from mcs_sweep.analysis.figures.sheet import Sheet
from mcs_sweep.analysis.selection import has_rank_ratio, outcomes, parameters, spec_table, values_of, varying
from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.problem import Problem

_SHAPE = {"size", "aspect", "rank", "rank_ratio"}
_ALPHAS = (1e-3, 100.0)  # both lie far outside the view


class SamplingPlane(Plane):
    """The plane of α and the rank, its ratio or the size, bent to the coordinates of the convex literature."""

    always_has_nuclear, beyond_markers = True, ("v", "^")

    def frame(self) -> None:
        ax, one = self.panel.ax, self.panel.data
        self.fixed = {"size": Problem.size, "rank": Problem.rank, "aspect": 1.0} | parameters(one)
        longer = max(self.fixed["aspect"], 1)
        # From a rank of nearly nothing to the full one.
        if self.x == "size":
            ends = self.fixed["rank"] * longer, 1e3 * self.xs[-1]
        else:
            ends = (1e-3, self.fixed["size"] / longer) if self.x == "rank" else ALL_SHARES
        self.bottom, self.top = _ALPHAS
        self.x_edges = np.clip(style.cell_edges(ax.xaxis, self.xs), *ends)
        self.y_edges = np.clip(style.cell_edges(ax.yaxis, self.ys), *_ALPHAS)
        self.nuclear_places = np.geomspace(*ends, 60)
        self.lines = {c.theory: lines_along(ax, c.data, self.x, *ends) for c in self.panel.curves if c.leads}
        ax.set(xlabel="measurements per entry, L/(MP)", ylabel="degrees of freedom per measurement, R(M+P−R)/L")

    def at(self, places: ArrayLike, alphas: ArrayLike, of_runs: bool = False) -> tuple[Array, Array]:
        point = self.fixed | {self.x: np.asarray(places)}
        rounded = np.round if of_runs else np.asarray  # runs have whole sides and ranks, as in `Problem`
        rows, columns = point["size"], rounded(point["size"] / point["aspect"])
        rank = point["rank_ratio"] * np.minimum(rows, columns) if self.x == "rank_ratio" else point["rank"]
        rank = np.maximum(rounded(rank), of_runs)
        measurements = np.maximum(alphas, self.bottom) * rank * (rows + columns)
        return measurements / (rows * columns), rank * (rows + columns - rank) / measurements

    def draw_intervals(self, curve: Curve, middle: Array, ends: Array) -> None:
        alphas = np.linspace(ends[0], ends[1], 10) + 0 * middle  # none where there is no 50% point
        self.panel.ax.plot(*self.at(self.xs, alphas, of_runs=True), color=curve.color, linewidth=1.2, zorder=4)

    def choose_view(self) -> None:
        """The grid's far corners are left out where they lie well past all lines, which they would squeeze."""
        ax, one = self.panel.ax, self.panel.data
        grid = np.array(self.run_places())
        lines = np.concatenate([[(1, 1)], *(line.get_xydata() for line in ax.lines)])
        limits = np.minimum(1.05 * np.maximum(grid.max(axis=(1, 2)), [0, 1]), 1.15 * np.nanmax(lines, axis=0))
        ax.set(xlim=(0, limits[0]), ylim=(0, limits[1]))
        for artist in (*ax.collections, *ax.lines):
            artist.set_clip_on(True)
        if "amp_success" in one and self.panel.is_lone:
            ran = self.grid(outcomes(self.panel.curves[0].data).count("seed")) > 0
            if (limits < grid[:, ran].T).any():
                self.sheet.notes.append("Runs far from the lines lie outside the view.")


def draw(sheet: Sheet) -> None:
    dataset = sheet.dataset
    if "spec" not in dataset.attrs:
        raise InputError("The sampling figure takes the shape of X from the spec attribute. Use one store at a time.")
    for name in _SHAPE.intersection(spec_table(dataset, "grid")):
        if not values_of(dataset, name):
            raise InputError(f"The sampling figure needs a value of {name}. Select one without dropping it.")
    if "u" in values_of(dataset, "known"):
        raise InputError('The sampling figure counts the freedom of both factors. Select runs without known = "u".')
    x = "size" if {"size", "rank"}.intersection(varying(dataset)) == {"size"} else "rank"
    x = "rank_ratio" if has_rank_ratio(dataset) else x
    if x not in dataset.dims:
        sheet.dataset = dataset.drop_vars(x, errors="ignore").expand_dims({x: values_of(dataset, x) or [Problem.rank]})
    for plane in draw_planes(sheet, x, "alpha", SamplingPlane):
        plane.choose_view()


KIND = Kind(
    draw, needs_alpha=True, takes_x=False, is_reported=lambda found: has_rank_ratio(found) or "rank" in varying(found)
)
