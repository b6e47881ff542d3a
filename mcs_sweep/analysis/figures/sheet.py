"""The page that a figure is drawn on: its panels, titles and legend."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mcs_sweep.analysis.figures import layout, style
from mcs_sweep.analysis.figures.overlay import Call, Curve, Overlay, curve_name
from mcs_sweep.analysis.provenance import MIXED_VERSIONS, mixes_versions
from mcs_sweep.analysis.selection import (
    cells,
    is_numeric,
    parameters,
    settings,
    shares_theory,
    spec_table,
    values_of,
    varying,
)
from mcs_sweep.analysis.thresholds import success_rule, threshold_used
from mcs_sweep.analysis.validity import limits_of_theory
from mcs_sweep.analysis.wording import describe
from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.parameters import DEFAULT_DELTA
from mcs_sweep.model.problem import Problem
from mcs_sweep.spec.grid import is_method_key, is_model_key, is_solver_key
from mcs_sweep.trials.choices import ROLES

RULE = "<rule>"  # in a note, the place for `Sheet.rule`, which a later call on the same axes may change
_MOST_PANELS = 12
_FEW_RUNS = 5  # with fewer, one miss moves a share by a quarter or more
_OTHERS = "pick others with --select, or sel in Python"
_USUAL: dict[str, object] = {key: ROLES[key].default for key in ("prior", "channel")}
_USUAL |= {"rank": 1, "aspect": 1, "known": "none"}
_USUAL |= {key: role.default for key, role in ROLES.items() if role.concerns == "instance"}


def spread(count: int, most: int) -> list[int]:
    """At most `most` of the numbers below `count`, evenly spaced and with both ends."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


class Panel(NamedTuple):
    ax: Axes
    data: xr.Dataset
    curves: list[Curve]

    @property
    def is_lone(self) -> bool:
        """Whether one curve has the axes to itself, and no label announces others."""
        return len(self.curves) == 1 and self.curves[0].slot == 0 and self.curves[0].call.label is None


@dataclass
class Sheet:
    """A prepared selection, the user's options, and the axes made so far."""

    dataset: xr.Dataset
    x: str | None
    log: bool
    given_axes: Axes | None
    new_figure: Callable[..., Figure]
    label: str | None = None
    width: float | None = None
    bare: bool = False
    y: str = ""
    axes: list[Axes] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    _overlays: list[Overlay] = field(default_factory=list)
    _earlier_limits: tuple[tuple[float, float], tuple[float, float]] | None = None

    def key(self, label: str, color: str = "0.25", **look: Any) -> None:
        """An entry in the legend for a mark that every curve has in its own colour."""
        self._overlays[0].keys.append(Line2D([], [], color=color, label=label, **look))

    def colour_key(self, colours: ScalarMappable, axes: list[Axes], label: str, **options: Any) -> Colorbar:
        length = 25 * math.ceil(len(axes) / 3)  # over its width
        bar = self.figure.colorbar(colours, ax=axes, shrink=0.9, aspect=length, pad=0.02, **options)
        bar.set_label(label, fontsize="small")
        return bar

    def are_few(self, runs: Array) -> Array:
        """Which points have far fewer runs than others, as far from a refined sweep's 50% line. A note says so."""
        if (few := (runs > 0) & (runs < _FEW_RUNS) & (2 * runs < runs.max(initial=0))).any():
            self.notes.append(f"Small points have only 1 to {_FEW_RUNS - 1} runs.")
        return few

    def keep(self, *names: str) -> None:
        """Narrow the selection to these variables, so that dimensions which they lack make no panels."""
        used = {dim for name in names if name in self.dataset for dim in self.dataset[name].dims} | {"alpha"}
        self.dataset = self.dataset.drop_dims([dim for dim in self.dataset.dims if dim not in used])

    def keep_theory(self) -> None:
        """Narrow the selection to what theory depends on."""
        dataset = self.dataset
        idle = [dim for dim in dataset.dims if is_solver_key(str(dim)) and shares_theory(dataset, str(dim))]
        runs = [name for name in dataset.data_vars if str(name).startswith("amp_")]
        self.dataset = dataset.drop_vars(runs).drop_dims(idle)

    def numeric_axes(self, *but: str) -> list[str]:
        return [name for name in varying(self.dataset, but=but) if is_numeric(self.dataset[name])]

    def compared(self, *but: str) -> list[str]:
        """The axes whose values share a panel: those of solvers and their settings, or else those of models' names."""
        dataset, dims = self.dataset, varying(self.dataset, but=but)
        named = [dim for dim in dims if not is_numeric(dataset[dim])]
        methods = [dim for dim in dims if is_method_key(dim) or (dim in named and shares_theory(dataset, dim))]
        # Sweeps that were joined by hand may differ in anything, and keep their own panels.
        chosen = methods or (named if "spec" in dataset.attrs else [])
        while len(chosen) > 1 and math.prod(dataset.sizes[dim] for dim in chosen) > len(style.MARKERS):
            chosen.pop()
        return chosen

    def horizontal(self, default: str, *but: str) -> str:
        """The name of the horizontal axis, made a dimension if it has one value."""
        name = self.x or default
        value = parameters(self.dataset).get(name)
        if name not in self.dataset.dims and isinstance(value, int | float | str):
            self.dataset = self.dataset.drop_vars(name, errors="ignore").expand_dims({name: [value]})
        if name not in self.dataset.dims or name in ("seed", *but):
            choices = " or ".join(varying(self.dataset, but=but)) or "nothing here: leave it out"
            raise InputError(f"{name!r} cannot be this figure's horizontal axis. x can be {choices}.")
        return name

    def slices(self, *within: str, most: int = _MOST_PANELS) -> list[tuple[str, xr.Dataset]]:
        """A title and the data for each panel. A panel holds all of the dimensions `within`."""
        dims = varying(self.dataset, but=within)
        lone = [dim for dim in self.dataset.dims if dim not in (*dims, *within, "seed")]
        dataset = self.dataset.isel(dict.fromkeys(lone, 0))
        shown = {dim: dataset.sizes[dim] for dim in dims}
        total = math.prod(shown.values())
        while math.prod(shown.values()) > most:
            longest = max(shown, key=shown.__getitem__)
            shown[longest] = min(shown[longest] - 1, most)
        if math.prod(shown.values()) < total:
            self.notes.append(f"{math.prod(shown.values())} of {total:,} slices are shown; {_OTHERS}.")
        dataset = dataset.isel({dim: spread(dataset.sizes[dim], count) for dim, count in shown.items()})
        return [(describe({dim: one[dim].item() for dim in dims}, dataset), one) for _, one in cells(dataset, dims)]

    def panels(self, titles: list[str], *untitled: str, columns: int | None = None) -> list[Axes]:
        """Axes with these titles. The heading will give the shared parameters other than `untitled`."""
        if (ax := self.given_axes) is not None:
            if len(titles) > 1:
                raise InputError(
                    f"This figure has {len(titles)} panels, and ax holds one. Select less, or leave ax out."
                )
            self.axes, self._earlier_limits = [ax], (ax.get_xlim(), ax.get_ylim()) if ax.has_data() else None
        else:
            columns, size = layout.grid(len(titles), columns, self.width)
            figure, rows = self.new_figure(figsize=size, layout="constrained"), math.ceil(len(titles) / columns)
            self.axes = [figure.add_subplot(rows, columns, k + 1) for k in range(len(titles))]
        self._overlays = [Overlay.on(ax) for ax in self.axes]
        call = Call(self.label, self._fixed(untitled), success_rule(self.dataset))
        for overlay in self._overlays:
            overlay.calls.append(call)
        if len(titles) > 1:
            layout.name_panels(self.axes, titles)
        return self.axes

    def _fixed(self, untitled: Sequence[str]) -> dict[str, Any]:
        has_runs = any(str(name).startswith("amp_") for name in self.dataset.data_vars)
        found = parameters(self.dataset)
        if "spec" in self.dataset.attrs:
            implied = _USUAL | {"size": Problem.size} | settings(self.dataset)
            if values_of(self.dataset, "channel") in ([], ["gaussian"]):
                implied["delta"] = DEFAULT_DELTA
            axes = {*self.dataset.coords, *spec_table(self.dataset, "grid")}
            found |= {name: value for name, value in implied.items() if name not in (*found, *axes)}
        found["threshold"] = threshold_used(self.dataset) or math.nan
        kept = {name: value for name, value in found.items() if has_runs or not is_solver_key(name)}
        return {name: value for name, value in kept.items() if name not in untitled and value == value}

    def _heading(self) -> str:
        """Settings are named only if they are an axis, or choose another solver than the usual one."""
        chosen, usual = parameters(self.dataset), _USUAL | settings(self.dataset) | {"solver": "memory"}
        shown = {
            name: value
            for name, value in self._overlays[0].shared().items()
            if name != "threshold" and (usual.get(name) != value or (name in chosen and name == "solver"))
        }
        return describe(dict(sorted(shown.items(), key=lambda pair: (is_solver_key(pair[0]), pair[0] != "rho"))))

    def each_panel(self, *within: str, series: Sequence[str] = (), untitled: Sequence[str] = ()) -> list[Panel]:
        """Each panel holds the dimensions `within`, and a curve for each combination of `series`."""
        titles, data = zip(*self.slices(*within, *series), strict=True)
        axes = self.panels(list(titles), *within, *untitled)
        return [Panel(ax, one, self.curves(ax, one, series, within)) for ax, one in zip(axes, data, strict=True)]

    def curves(self, ax: Axes, panel: xr.Dataset, series: Sequence[str], within: Sequence[str]) -> list[Curve]:
        overlay, most = self._overlays[self.axes.index(ax)], len(style.MARKERS)
        if series and (count := panel.sizes[series[0]]) > most:
            self.notes.append(f"{most} of {count} curves are shown; {_OTHERS}.")
            panel = panel.isel({series[0]: spread(count, most)})
        members = [one for _, one in cells(panel, series)]
        is_ordered = len(series) == 1 and is_numeric(panel[series[0]]) and not overlay.curves
        looks = style.series(len(overlay.curves) + len(members), is_ordered)[len(overlay.curves) :]
        apart = [dim for dim in series if not shares_theory(panel, dim)]
        usual = _USUAL if "spec" in panel.attrs else {"call": len(overlay.calls)}
        model = {n: v for n, v in (usual | parameters(panel)).items() if is_model_key(n) and n not in within}
        curves: list[Curve] = []
        for one, look in zip(members, looks, strict=True):
            theory = repr(sorted((model | {dim: one[dim].item() for dim in apart}).items()))
            name = curve_name({dim: one[dim].item() for dim in series}, panel)
            leads = all(curve.theory != theory for curve in curves)
            curves.append(Curve(one, overlay.calls[-1], name, len(overlay.curves) + len(curves), look, theory, leads))
        overlay.curves += curves
        return curves

    @property
    def rule(self) -> str:
        """Such as " (nMSE < 10⁻⁶)", if that is what success means for all that the axes hold."""
        rule, *others = {call.rule for call in self._overlays[0].calls}
        return f" ({rule})" if rule and not others else ""

    @property
    def figure(self) -> Figure:
        return self.axes[0].figure.figure  # the whole figure, also from axes in a subfigure

    def finish(self) -> Figure:
        """Add the heading, the notes, and one legend for all panels."""
        if self._earlier_limits is not None:
            ax, (xs, ys) = self.axes[0], self._earlier_limits
            ax.set(xlim=_spanning(*xs, *ax.get_xlim()), ylim=_spanning(*ys, *ax.get_ylim()))
        curves = [curve for overlay in self._overlays for curve in overlay.curves]
        if any(curve.theory_lines or curve.shading for curve in curves):
            self.notes += limits_of_theory(self.dataset)
        if any(mixes_versions(curve.data) for curve in curves):
            self.notes.append(f"In a curve, {MIXED_VERSIONS}.")
        first = self._overlays[0]
        first.notes += self.notes
        settled = [entry for ax, overlay in zip(self.axes, self._overlays, strict=True) for entry in overlay.settle(ax)]
        phases = style.phase_patches() if any(curve.shading for curve in curves) else []
        keys = [key for overlay in self._overlays for key in overlay.keys]
        others = [handle for ax in self.axes for handle in ax.get_legend_handles_labels()[0]]
        handles = list({handle.get_label(): handle for handle in [*phases, *settled, *keys, *others]}.values())
        notes = [note.replace(RULE, self.rule) for note in dict.fromkeys(first.notes)]
        heading, notes = layout.captions(self.figure, self._heading(), notes, self.bare)
        if (own := self.given_axes) is None:
            layout.finish(self.figure, self.axes, heading, notes, handles, self.width is not None)
            return self.figure
        room, families = layout.inches(own)[0], style.font_families()
        own.set_title(layout.wrapped(heading, room, "medium"), fontsize="medium", fontfamily=families)
        if handles or notes:
            font = {"family": families, "size": "x-small"}
            title = "\n".join(layout.wrapped(note, 0.7 * room, "x-small") for note in notes)
            own.legend(handles=handles, title=title, prop=font, title_fontproperties=font)
        return self.figure


def _spanning(*ends: float) -> tuple[float, float]:
    return min(ends), max(ends)


def say_empty(ax: Axes, text: str) -> None:
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color="0.35", fontsize="small")
