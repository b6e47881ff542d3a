"""What the phase diagram and the error map share: their two axes, theory's lines, and the solvers' 50% lines."""

from collections.abc import Hashable

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mcs_sweep.analysis.boundaries import grid_line, solver_line
from mcs_sweep.analysis.figures import style
from mcs_sweep.analysis.figures.layout import inches
from mcs_sweep.analysis.figures.lines import ALL_SHARES, Lines, lines_along, nuclear_line
from mcs_sweep.analysis.figures.overlay import Curve
from mcs_sweep.analysis.figures.sheet import RULE, Panel, Sheet
from mcs_sweep.analysis.fitting.crossing import ABOVE_GRID, BELOW_GRID
from mcs_sweep.analysis.models import estimated
from mcs_sweep.analysis.selection import is_numeric, outcomes, parameters
from mcs_sweep.analysis.validity import BELOW_FLOOR, FLOOR_NOTE
from mcs_sweep.analysis.wording import written
from mcs_sweep.model.arrays import Array
from mcs_sweep.spec.grid import is_model_key
from mcs_sweep.theory.interface import Estimated


def choose_axes(sheet: Sheet) -> tuple[str, str]:
    """Across goes a number of the model or signal, ρ first. Up goes α, or a second such number if α has one value."""
    numbers = sheet.numeric_axes("alpha")
    choices = [name for name in numbers if is_model_key(name)]
    choices += [name for name in numbers if name.startswith(("signal_", "assumed_rank"))] + sheet.compared("alpha")[:1]
    choices += [name for name in ("rank_ratio", "rho") if isinstance(parameters(sheet.dataset).get(name), int | float)]
    choices += numbers
    if not choices and sheet.x is None:
        sheet.dataset = sheet.dataset.expand_dims({style.NO_AXIS: [""]})
    x = sheet.horizontal([*choices, style.NO_AXIS][0], "alpha")
    second = [name for name in sheet.numeric_axes("alpha", x) if is_model_key(name)]
    return x, second[0] if second and sheet.dataset.sizes["alpha"] == 1 else "alpha"


class Plane:
    """One panel, with the lines of each of its curves."""

    always_has_nuclear, beyond_markers = False, ("^", "v")

    def __init__(self, sheet: Sheet, panel: Panel, x: str, y: str) -> None:
        self.sheet, self.panel, self.x, self.y = sheet, panel, x, y
        self.xs, self.ys = style.places(panel.data[x]), panel.data[y].values
        self.nuclear_places = self.xs if x in ("size", "rank") else None
        self.frame()

    def frame(self) -> None:
        """Label the axes, and find the cells' edges, the view and theory's lines."""
        ax, one, x, y = self.panel.ax, self.panel.data, self.x, self.y
        style.label_axis(ax, "x", x, one[x].values)
        style.label_axis(ax, "y", y, self.ys)
        self.x_edges, self.y_edges = style.cell_edges(ax.xaxis, one[x].values), style.cell_edges(ax.yaxis, self.ys)
        left, right = self.x_edges[[0, -1]]
        if is_numeric(one[x]):
            left, right = (
                max(left, min(self.xs[0], 0)),
                min(right, 1 if "rho" in x.split("_") or x == "rank_ratio" else np.inf),
            )
        self.bottom, self.top = max(self.y_edges[0], 0), self.y_edges[-1]
        self.lines: dict[Hashable, Lines] = {}
        for curve in self.panel.curves if y == "alpha" else ():
            if curve.leads:
                self.lines[curve.theory] = lines_along(ax, curve.data, x, left, right)
        if any(tuple(lines.places[[0, -1]]) == ALL_SHARES for lines in self.lines.values()):
            left, right = 0, 1
        elif self.xs.size == 1 and is_numeric(one[x]):
            ax.set_xticks(self.xs, [written(self.xs.item())])
        if self.lines and self.ys.size == 1:
            known = np.concatenate([self.ys, [1.0], *(lines.divider("alpha_easy") for lines in self.lines.values())])
            self.bottom, self.top = 0, 1.1 * known[np.isfinite(known)].max()
        ax.set(xlim=(left, right), ylim=(self.bottom, self.top))

    def at(self, places: ArrayLike, alphas: ArrayLike, of_runs: bool = False) -> tuple[Array, Array]:
        """Where points of theory, or runs, are drawn."""
        return np.asarray(places), np.asarray(alphas)

    def run_places(self) -> tuple[Array, Array]:
        """Where each cell's runs are drawn, indexed [y, x]."""
        xs, ys = np.meshgrid(self.xs, self.ys)
        return self.at(xs, ys, of_runs=True)

    def grid(self, values: xr.DataArray) -> Array:
        """The values, indexed [y, x]."""
        one = self.panel.data
        return values.broadcast_like(one[self.x]).broadcast_like(one[self.y]).transpose(self.y, self.x).values

    def draw_theory(self, curve: Curve, is_brief: bool = False) -> None:
        if not (lines := self.lines.get(curve.theory)):
            return
        places = lines.places if self.nuclear_places is None else self.nuclear_places
        if ((nuclear := nuclear_line(curve, self.x, places, self.always_has_nuclear)) < self.top).any():
            self._draw_line(curve, places, nuclear, style.NUCLEAR)
        if not curve.leads:
            return
        found = {name: lines.values[name] for name in style.LINE_STYLES if name in lines.values}
        if is_brief or not self.panel.is_lone:  # room for the comparison
            found = {name: line for name, line in found.items() if name not in ("alpha_informed", "noiseless")}
        level = max(lines.estimated, estimated(curve.data))
        for name, values in found.items():
            look = style.LINE_STYLES[name]
            if level >= (Estimated.EVERYTHING if name in ("alpha_easy", "alpha_crossover") else Estimated.HARD_PHASE):
                look = look | {"label": f"{look['label']} (estimate)"}
            self._draw_line(curve, *lines.broken(lines.places, values), look)
        if lines.breaks.size and curve.theory_lines and is_numeric(curve.data[self.x]):
            self.sheet.notes.append("Where the lines break off, they pass to another transition.")
        if np.isnan(lines.divider("alpha_it")).all() and "phase" in curve.data and np.isfinite(self.ys).all():
            for name, phase in (("alpha_easy", "easy"), ("alpha_it", "hard")):
                values = grid_line(curve.data, name, phase)[f"{name}_grid"].broadcast_like(curve.data[self.x]).values
                look = style.LINE_STYLES[name] | {"label": style.LINE_STYLES[name]["label"] + " (grid)"}
                self._draw_line(curve, *lines.broken(self.xs, values), look)

    def _draw_line(self, curve: Curve, places: Array, values: Array, look: style.Look) -> None:
        if (is_known := np.isfinite(values)).any():
            alone = is_known & ~np.append(is_known[1:], False) & ~np.append(False, is_known[:-1])
            marks = {"marker": "_", "markersize": 12, "markevery": alone.tolist()} if alone.any() else {}
            curve.theory_lines += self.panel.ax.plot(*self.at(places, values), **look, **marks)

    def draw_solver(self, curve: Curve, has_dots: bool = False) -> None:
        """The 50% line with its intervals. Where it leaves the grid, and no dots show that, an arrowhead does."""
        if self.y != "alpha" or "amp_success" not in curve.data:
            return
        ax, line = self.panel.ax, solver_line(curve.data).broadcast_like(curve.data[self.x])
        reasons = line.alpha_amp_reason.astype(str)
        if (is_floored := reasons.str.contains(BELOW_FLOOR)).any():
            self.sheet.notes.append(FLOOR_NOTE)
        middle = line.alpha_amp.values
        if has_dots and np.isnan(middle).all():
            return
        ends = np.clip([line.alpha_amp_low.values, line.alpha_amp_high.values], self.ys.min(), self.ys.max())
        size = float(np.clip(100 / self.xs.size, 3, 7 if has_dots else 5.5)) * min(0.4 + inches(ax)[0] / 5, 1)
        look: style.Look = {**curve.look, "markersize": size, "mec": "white", "mew": 0.5, "zorder": 4}
        self.draw_intervals(curve, middle, ends)
        is_joined = is_numeric(curve.data[self.x])
        joined = self.at(*self.lines[curve.theory].broken(self.xs, middle), of_runs=True)
        (drawn,) = ax.plot(*joined, linewidth=1.4, linestyle="-" * is_joined, clip_on=False, in_layout=False, **look)
        curve.named.append((drawn, "solver, 50% recovered"))
        if has_dots:
            return
        self.sheet.notes.append(f"Markers: half of the instances recovered{RULE}, 95% intervals.")
        above, below = reasons.str.contains(ABOVE_GRID) | is_floored, reasons.str.contains(BELOW_GRID)
        ran = self.grid(outcomes(curve.data).count("seed")) > 0
        last, first = self.ys[::-1][ran[::-1].argmax(axis=0)], self.ys[ran.argmax(axis=0)]
        more, fewer = self.beyond_markers
        self._draw_arrowheads(curve, above.values & ran.any(axis=0), last, more, "50% at an α above the grid")
        self._draw_arrowheads(curve, below.values, first, fewer, "50% at an α below the grid")

    def draw_intervals(self, curve: Curve, middle: Array, ends: Array) -> None:
        look: style.Look = {"color": curve.color, "linestyle": "", "elinewidth": 1.2, "capsize": 2, "zorder": 4}
        self.panel.ax.errorbar(self.xs, middle, abs(ends - middle), **look)

    def _draw_arrowheads(self, curve: Curve, where: Array, alphas: Array, marker: str, label: str) -> None:
        if where.any():
            look: style.Look = {"marker": marker, "markerfacecolor": "white", "markersize": 5, "linestyle": ""}
            aside = style.shifted(self.panel.ax, 4.5 * (curve.slot - (len(self.panel.curves) - 1) / 2))
            (heads,) = self.panel.ax.plot(*self.at(self.xs[where], alphas[where], True), color=curve.color, **look)
            heads.set(transform=aside, zorder=4, clip_on=False, in_layout=False)
            self.sheet.key(label, **look)
