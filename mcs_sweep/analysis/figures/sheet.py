"""The sheet on which a kind of figure draws: a selection, the user's options, the panels, and their one legend."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox

from mcs_sweep.analysis.figures import style
from mcs_sweep.analysis.figures.headings import fixed_parameters, heading
from mcs_sweep.analysis.figures.layout import Page, finish_users_axes
from mcs_sweep.analysis.figures.panel import Call, Curve, Panel
from mcs_sweep.analysis.figures.slicing import spread, thinned
from mcs_sweep.analysis.figures.text import literal, small
from mcs_sweep.analysis.reading.configurations import parameters
from mcs_sweep.analysis.reading.models import is_without_theory
from mcs_sweep.analysis.reading.provenance import MIXED_VERSIONS, mixes_versions
from mcs_sweep.analysis.reading.selection import cells, varying
from mcs_sweep.analysis.reading.thresholds import success_rule
from mcs_sweep.analysis.reading.validity import FLOOR_NOTE, limits_of_theory
from mcs_sweep.analysis.reading.wording import describe
from mcs_sweep.analysis.results.boundaries import solver_line
from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.spec.caveats import BELOW_FLOOR

RULE = "<rule>"  # in a note, the place for `Sheet.rule`, which a later call on the same axes may change
_FEW_RUNS = 5  # with fewer, one miss moves a share by a quarter or more
_HOW_TO_PICK = "pick others with --select, or sel in Python"

Slice = tuple[str, xr.Dataset]  # a panel's title and its part of the selection


@dataclass
class Sheet:
    """One call of `plot`. A kind narrows `dataset`, asks for panels, draws on them, and adds notes and keys."""

    dataset: xr.Dataset
    x: str  # the horizontal axis; empty until the user or `choose_x` names it
    log: bool
    users_axes: Axes | None
    new_figure: Callable[..., Figure]
    label: str | None
    width: float | None
    bare: bool

    y: str = ""  # the solver's variable, in the kinds that show one
    panels: list[Panel] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    _page: Page | None = None
    _earlier_view: Bbox | None = None

    def choose_x(self, default: str, *but: str) -> None:
        """Settle the horizontal axis, and make it a dimension if it is a fixed parameter."""
        x = self.x or default
        value = parameters(self.dataset).get(x)
        if x not in self.dataset.dims and isinstance(value, int | float | str):
            self.dataset = self.dataset.drop_vars(x, errors="ignore").expand_dims({x: [value]})
        if x not in self.dataset.dims or x in ("seed", *but):
            choices = " or ".join(varying(self.dataset, but=but)) or "nothing here: leave it out"
            raise InputError(f"{x!r} cannot be this figure's horizontal axis. x can be {choices}.")
        self.x = x

    def slices(self, *within: str, most: int = 12) -> list[Slice]:
        """Cut the selection into at most `most` slices, each of which has the whole of the dimensions `within`."""
        dims = varying(self.dataset, but=within)
        single_valued = set(self.dataset.dims) - {*dims, *within, "seed"}
        shown = self.dataset.squeeze(single_valued).isel(thinned(self.dataset, dims, most))
        slices = []
        for _, data in cells(shown, dims):
            title = describe({dim: data[dim].item() for dim in dims}, shown)
            slices.append((title, data))

        total = math.prod(self.dataset.sizes[dim] for dim in dims)
        if len(slices) < total:
            self.notes.append(f"{len(slices)} of {total:,} slices are shown; {_HOW_TO_PICK}.")
        return slices

    def make_panels(
        self, *drawn_axes: str, compared: list[str], slices: Sequence[Slice] = (), in_pairs: bool = False
    ) -> list[Panel]:
        """Make a panel for each slice, with a curve for each combination of the `compared` dimensions.

        Each curve has the whole of the `drawn_axes`. By default, all the remaining dimensions make the slices.
        """
        slices = slices or self.slices(*drawn_axes, *compared)
        if self.users_axes is None:
            self._page = Page([title for title, _ in slices], self.width, self.new_figure, in_pairs)
            axes = self._page.axes
        elif len(slices) > 1:
            raise InputError(f"This figure has {len(slices)} panels, and ax holds one. Select less, or leave ax out.")
        else:
            axes = [self.users_axes]
            if self.users_axes.has_data():
                self._earlier_view = self.users_axes.viewLim.frozen()

        call = Call(self.label, fixed_parameters(self.dataset, *drawn_axes), success_rule(self.dataset))
        self.panels = [Panel.on(ax) for ax in axes]
        for panel, (_, data) in zip(self.panels, slices, strict=True):
            panel.add_curves(call, self._with_fewer_curves(data, compared), compared, drawn_axes)
        return self.panels

    def _with_fewer_curves(self, data: xr.Dataset, compared: list[str]) -> xr.Dataset:
        """Thin out a compared dimension that has more values than there are markers."""
        most = len(style.MARKERS)
        for dim in compared:
            if data.sizes[dim] > most:
                self.notes.append(f"{most} of {data.sizes[dim]} curves are shown; {_HOW_TO_PICK}.")
                data = data.isel({dim: spread(data.sizes[dim], most)})
        return data

    @property
    def axes(self) -> list[Axes]:
        return [panel.ax for panel in self.panels]

    @property
    def figure(self) -> Figure:
        return self.axes[0].figure.figure  # the whole figure, also from axes in a subfigure

    @property
    def rule(self) -> str:
        """What counts as a success, such as " (nMSE < 10⁻⁶)". It is empty unless all calls on the axes agree."""
        rule, *others = {call.rule for call in self.panels[0].calls}
        return f" ({rule})" if rule and not others else ""

    def key(self, label: str, color: str = "0.25", **look: Any) -> None:
        """Add an entry to the legend, for a mark that every curve has in its own colour."""
        self.panels[0].keys.append(Line2D([], [], color=color, label=label, **look))

    def colour_bar(self, colours: ScalarMappable, axes: list[Axes], label: str, **options: Any) -> Colorbar:
        """Add a colour bar beside these axes. It stays thin beside several rows of them."""
        aspect = 25 * math.ceil(len(axes) / 3)
        bar = self.figure.colorbar(colours, ax=axes, shrink=0.9, aspect=aspect, pad=0.02, **options)
        bar.set_label(label, size=small())
        return bar

    def note_few_runs(self, runs: Array) -> Array:
        """Find the points with far fewer runs than others, as a refined sweep has them. A note explains their size."""
        are_few = (runs > 0) & (runs < min(_FEW_RUNS, runs.max() / 2))
        if are_few.any():
            self.notes.append(f"Small points have only 1 to {_FEW_RUNS - 1} runs.")
        return are_few

    def fit_line(self, curve: Curve, notes: bool = False) -> xr.Dataset:
        """Fit the α at which half of a curve's runs succeed. A note says if the noise allows no success."""
        line = solver_line(curve.data, notes=notes)
        if any(BELOW_FLOOR in reason for reason in line.alpha_amp_reason.values.flat):
            self.notes.append(FLOOR_NOTE)
        return line

    def finish(self) -> Figure:
        """Add the heading, the notes and the legend, and return the figure."""
        first = self.panels[0]
        if self._earlier_view is not None:
            view = Bbox.union([self._earlier_view, first.ax.viewLim])
            first.ax.set(xlim=view.intervalx, ylim=view.intervaly)

        curves = [curve for panel in self.panels for curve in panel.all_curves]
        first.notes += self.notes
        if any(curve.shows_theory for curve in curves) or is_without_theory(self.dataset):
            first.notes += limits_of_theory(self.dataset)
        if any(mixes_versions(curve.data) for curve in curves):
            first.notes.append(f"In a curve, {MIXED_VERSIONS}.")
        notes = [note.replace(RULE, self.rule) for note in dict.fromkeys(first.notes)]

        for panel in self.panels:
            panel.settle()
        title, notes = captions(self.figure, heading(first.shared_parameters(), self.dataset), notes, self.bare)
        if self._page is None:
            finish_users_axes(first.ax, title, notes, self._legend_entries(curves))
        else:
            self._page.finish(title, notes, self._legend_entries(curves))
        return self.figure

    def _legend_entries(self, curves: list[Curve]) -> list[Artist]:
        """One artist for each label: the phases, theory's lines, the curves, the keys, and whatever else has one."""
        artists: list[Artist] = []
        if any(curve.shading for curve in curves):
            artists += style.phase_patches()
        artists += [line for curve in curves for line in curve.theory_lines]
        artists += [curve.line for curve in curves if curve.line]
        for panel in self.panels:
            artists += panel.keys + panel.ax.get_legend_handles_labels()[0]
        by_label = {str(artist.get_label()): artist for artist in artists}
        return [artist for label, artist in by_label.items() if not label.startswith("_")]


def captions(figure: Figure, title: str, notes: list[str], bare: bool) -> tuple[str, list[str]]:
    """The title and the notes to draw. A bare figure gets none, and keeps them as its label, for the user's caption."""
    if not bare:
        return literal(title), [literal(note) for note in notes]
    figure.set_label(" ".join([f"{title}.", *notes] if title else notes))
    return "", []
