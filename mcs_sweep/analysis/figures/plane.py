"""What the diagrams over two axes share: those axes, theory's lines, and the solvers' 50% lines."""

import numpy as np
import xarray as xr
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch

from mcs_sweep.analysis.figures import style
from mcs_sweep.analysis.figures.layout import inches
from mcs_sweep.analysis.figures.panel import Curve, Panel
from mcs_sweep.analysis.figures.scales import NO_AXIS, alpha_limit, cell_edges, label_axis, places
from mcs_sweep.analysis.figures.sheet import RULE, Sheet
from mcs_sweep.analysis.figures.slicing import compared_axes, numeric_axes
from mcs_sweep.analysis.figures.theory_lines import ALL_SHARES, Lines, lines_along, nuclear_line
from mcs_sweep.analysis.reading.configurations import parameters
from mcs_sweep.analysis.reading.models import estimated, lacks_theory
from mcs_sweep.analysis.reading.selection import is_numeric, outcomes
from mcs_sweep.analysis.reading.wording import written
from mcs_sweep.analysis.results.boundaries import grid_line
from mcs_sweep.fitting.crossing import ABOVE_GRID, BELOW_GRID
from mcs_sweep.model.arrays import Array
from mcs_sweep.spec.caveats import BELOW_FLOOR
from mcs_sweep.spec.grid import is_model_key
from mcs_sweep.theory.interface import Estimated


def choose_axes(sheet: Sheet) -> str:
    """Settle the horizontal axis, and return the vertical one: α, or a number of the model if α has one value."""
    dataset = sheet.dataset
    numbers = numeric_axes(dataset, "alpha")
    of_model = list(filter(is_model_key, numbers))
    of_signal = [name for name in numbers if name.startswith(("signal_", "assumed_rank"))]
    fixed_shares = [name for name in ("rank_ratio", "rho") if isinstance(parameters(dataset).get(name), int | float)]
    # In the order of preference. A fixed share gives a diagram of one column, with theory's lines for all shares.
    best, *_ = of_model + of_signal + compared_axes(dataset, "alpha") + fixed_shares + numbers + [NO_AXIS]
    if best == NO_AXIS and not sheet.x:
        sheet.dataset = dataset.expand_dims({NO_AXIS: [""]})
    sheet.choose_x(best, "alpha")

    remaining = [name for name in of_model if name != sheet.x]
    return remaining[0] if remaining and dataset.sizes["alpha"] == 1 else "alpha"


class Plane:
    """A panel over two axes. A subclass may bend the plane, by overriding `position` and `set_up_axes`."""

    always_has_nuclear = False
    more_alpha_marker = "^"
    less_alpha_marker = "v"

    def __init__(self, sheet: Sheet, panel: Panel, y: str) -> None:
        self.sheet = sheet
        self.panel = panel
        self.ax = panel.ax
        self.x = sheet.x
        self.y = y
        # The grid's values along each axis.
        self.xs = places(panel.data[self.x])
        self.ys = panel.data[y].values
        # The nuclear norm's line is drawn at the places of theory's lines, unless it has its own.
        self.nuclear_places = self.xs if self.x in ("size", "rank") else None
        self.lines: dict[str, Lines] = {}  # by `Curve.theory`
        self.set_up_axes()

    def set_up_axes(self) -> None:
        """Label the axes, and find the cells' edges, theory's lines and the limits of the view."""
        ax = self.ax
        across = self.panel.data[self.x]
        label_axis(ax.xaxis, across)
        label_axis(ax.yaxis, self.panel.data[self.y])
        self.find_edges()

        left, *_, right = self.x_edges
        if is_numeric(across):
            left = max(left, min(self.xs[0], 0))  # the view is not negative unless the grid is
            if "rho" in self.x.split("_") or self.x == "rank_ratio":
                right = min(right, 1)
        if self.y == "alpha":
            self.find_lines(left, right)

        spans_all_shares = any((lines.places[0], lines.places[-1]) == ALL_SHARES for lines in self.lines.values())
        if spans_all_shares:
            ax.set_xlim(0, 1)
        else:
            ax.set_xlim(left, right)
            if across.size == 1 and is_numeric(across):
                ax.set_xticks(self.xs, [written(across.item())])

        if self.lines and self.ys.size == 1:  # one row of cells would show none of the lines
            self.top = alpha_limit(self.ys, *(lines.border("alpha_easy") for lines in self.lines.values()))
            ax.set_ylim(0, self.top)
        else:
            self.top = self.y_edges[-1]
            ax.set_ylim(max(self.y_edges[0], 0), self.top)

    def crop(self) -> None:
        """Choose the limits of the view once all is drawn. A flat plane has had them from the start."""

    def find_edges(self) -> None:
        """Find the edges of the grid's cells."""
        self.x_edges = cell_edges(self.ax.xaxis, self.panel.data[self.x])
        self.y_edges = cell_edges(self.ax.yaxis, self.panel.data[self.y])

    def find_lines(self, left: float, right: float) -> None:
        """Compute the lines of each of the panel's theories between these values of x."""
        for curve in self.panel.curves:
            if curve.draws_theory:
                self.lines[curve.theory] = lines_along(self.ax.xaxis, curve.data, self.x, left, right)

    def position(self, xs: Array, alphas: Array, of_runs: bool = False) -> tuple[Array, Array]:
        """Where on the axes points of theory, or of runs, are drawn."""
        return xs, alphas

    def cell_positions(self) -> tuple[Array, Array]:
        """Where the runs of each cell are drawn, indexed [y, x]."""
        xs, ys = np.meshgrid(self.xs, self.ys)
        return self.position(xs, ys, of_runs=True)

    def on_grid(self, values: xr.DataArray) -> Array:
        """The values in each cell, indexed [y, x]."""
        return values.broadcast_like(self.panel.data[[self.x, self.y]]).transpose(self.y, self.x).values

    def run_counts(self, curve: Curve) -> Array:
        """The number of finished runs in each cell, indexed [y, x]."""
        return self.on_grid(outcomes(curve.data).count("seed"))

    def hatch_without_theory(self) -> None:
        """Hatch the cells in which no curve of the panel has a theory."""
        lacking = np.all([self.on_grid(lacks_theory(curve.data)) for curve in self.panel.curves], axis=0)
        if not lacking.any():
            return
        rows, columns = np.nonzero(lacking)
        # The four corners of each cell, in the order of a walk around it.
        xs = self.x_edges[np.add.outer(columns, [0, 1, 1, 0])]
        ys = self.y_edges[np.add.outer(rows, [0, 0, 1, 1])]
        corners = np.stack(self.position(xs, ys), axis=-1)
        self.ax.add_collection(PolyCollection(list(corners), zorder=0.6, **style.NO_THEORY))
        self.panel.keys.append(Patch(**style.NO_THEORY))

    def draw_theory(self, curve: Curve, is_brief: bool = False) -> None:
        """Draw theory's lines. Beside other curves, or if `is_brief`, only those that divide the phases."""
        if self.y != "alpha":
            return
        lines = self.lines[curve.theory]
        nuclear_places = lines.places if self.nuclear_places is None else self.nuclear_places
        nuclear = nuclear_line(curve, self.x, nuclear_places, self.always_has_nuclear)
        if (nuclear < self.top).any():
            self._draw_line(curve, nuclear_places, nuclear, style.NUCLEAR)
        if not curve.draws_theory:
            return

        left_out = ("alpha_informed", "noiseless") if is_brief or not self.panel.is_lone else ()
        estimate = max(lines.estimated, estimated(curve.data))
        for name, look in style.LINE_STYLES.items():
            if name in lines.values and name not in left_out:
                # Where only the hard phase is estimated, the border of the easy phase is still exact.
                level = Estimated.EVERYTHING if name in ("alpha_easy", "alpha_crossover") else Estimated.HARD_PHASE
                remark = " (estimate)" if estimate >= level else ""
                self._draw_line(curve, *lines.broken(lines.places, lines.values[name]), look, remark)
        if lines.breaks.size and curve.theory_lines and is_numeric(curve.data[self.x]):
            self.sheet.notes.append("Where the lines break off, they pass to another transition.")

        if not lines.divide_phases and self.has_phases(curve):  # as for a mismatched model
            for name, phase in (("alpha_easy", "easy"), ("alpha_it", "hard")):
                read_off = grid_line(curve.data, name, phase)[f"{name}_grid"].broadcast_like(curve.data[self.x])
                self._draw_line(curve, *lines.broken(self.xs, read_off.values), style.LINE_STYLES[name], " (grid)")

    def has_phases(self, curve: Curve) -> bool:
        """Whether the store gives the phase of the cells. It does not if the selection has dropped α."""
        return "phase" in curve.data and bool(np.isfinite(self.ys).all())

    def _draw_line(self, curve: Curve, xs: Array, alphas: Array, look: style.Look, remark: str = "") -> None:
        """Draw one line of theory, with a remark after its label. A point with no neighbour gets a short dash."""
        is_known = np.isfinite(alphas)
        if not is_known.any():
            return
        (line,) = self.ax.plot(*self.position(xs, alphas), **look)
        line.set_label(look["label"] + remark)
        padded = np.pad(is_known, 1)
        is_alone = is_known & ~padded[:-2] & ~padded[2:]
        if is_alone.any():
            line.set(marker="_", markersize=12, markevery=is_alone)
        curve.theory_lines.append(line)

    def draw_solver(self, curve: Curve, has_dots: bool = False) -> None:
        """Draw the solver's 50% line with its intervals. `has_dots` says that each cell shows its own successes."""
        if self.y != "alpha" or "amp_success" not in curve.data:
            return
        fitted = self.sheet.fit_line(curve).broadcast_like(curve.data[self.x])
        alphas = fitted.alpha_amp.values
        if has_dots and np.isnan(alphas).all():
            return
        ends = np.clip([fitted.alpha_amp_low, fitted.alpha_amp_high], self.ys[0], self.ys[-1])
        self.draw_intervals(curve, alphas, ends)

        # Markers are smaller where they are many, and in a narrow panel.
        size = np.clip(100 / self.xs.size, 3, 7 if has_dots else 5.5) * min(0.4 + inches(self.ax)[0] / 5, 1)
        xs, alphas = self.lines[curve.theory].broken(self.xs, alphas)
        (curve.line,) = self.ax.plot(
            *self.position(xs, alphas, of_runs=True),
            label="solver, 50% recovered",
            linestyle="-" if is_numeric(curve.data[self.x]) else "",
            linewidth=1.4,
            markersize=size,
            markeredgecolor="white",
            markeredgewidth=0.5,
            zorder=4,
            clip_on=False,
            in_layout=False,
            **curve.look,
        )
        if not has_dots:
            self.sheet.notes.append(f"Markers: half of the instances recovered{RULE}, 95% intervals.")
            self._mark_beyond_grid(curve, fitted.alpha_amp_reason.astype(str))

    def draw_intervals(self, curve: Curve, alphas: Array, ends: Array) -> None:
        """Draw the intervals around the 50% points `alphas`. `ends` holds the lower ends and then the upper ones."""
        lengths = abs(ends - alphas)
        self.ax.errorbar(self.xs, alphas, lengths, color=curve.color, ls="", elinewidth=1.2, capsize=2, zorder=4)

    def _mark_beyond_grid(self, curve: Curve, reasons: xr.DataArray) -> None:
        """Where the 50% line lies beyond the α that were run, put an arrowhead at the outermost of them."""
        tried = np.where(self.run_counts(curve) > 0, self.ys[:, None], np.nan)  # indexed [α, x]
        is_above = reasons.str.contains(ABOVE_GRID) | reasons.str.contains(BELOW_FLOOR)
        self._draw_arrowheads(curve, is_above.values, np.fmax.reduce(tried), self.more_alpha_marker, "above")
        is_below = reasons.str.contains(BELOW_GRID)
        self._draw_arrowheads(curve, is_below.values, np.fmin.reduce(tried), self.less_alpha_marker, "below")

    def _draw_arrowheads(self, curve: Curve, where: Array, alphas: Array, marker: str, side: str) -> None:
        """Draw hollow markers at some of the grid's values of x, and explain them in the legend."""
        if not where.any():
            return
        hollow: style.Look = {"marker": marker, "markerfacecolor": "white", "markersize": 5, "linestyle": ""}
        (heads,) = self.ax.plot(*self.position(self.xs[where], alphas[where], of_runs=True), c=curve.color, **hollow)
        heads.set(transform=self.panel.sideways(curve, 4.5), zorder=4, clip_on=False, in_layout=False)
        self.sheet.key(f"50% at an α {side} the grid", **hollow)
