"""The curves that share one pair of axes, whether one call drew them or several: their colours, names and theories."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from mcs_sweep.analysis.figures.style import Look, literal
from mcs_sweep.analysis.wording import describe, value_name

_ATTRIBUTE = "_mcs_sweep_overlay"


@dataclass
class Call:
    """One call of `plot`: the user's label, what is the same throughout its selection, and what a success is."""

    label: str | None
    fixed: dict[str, Any]
    rule: str


@dataclass
class Curve:
    """One member of a panel, such as a solver, a prior or a size, and what has been drawn for it."""

    data: xr.Dataset
    call: Call
    name: str
    slot: int
    look: Look
    theory: Hashable
    # Whether it is the first of its call with this theory, and so the one to draw it.
    leads: bool
    # Each has the label to bear if the curve has no name. There "solver" stands for its published name.
    named: list[tuple[Line2D, str]] = field(default_factory=list)
    theory_lines: list[Line2D] = field(default_factory=list)
    shading: list[Artist] = field(default_factory=list)
    # What would hide other curves, and goes when one joins.
    while_alone: list[Artist | Colorbar] = field(default_factory=list)

    @property
    def color(self) -> ColorType:
        return self.look["color"]


@dataclass
class Overlay:
    """All that `plot` has drawn on one pair of axes."""

    calls: list[Call] = field(default_factory=list)
    curves: list[Curve] = field(default_factory=list)
    keys: list[Artist] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @classmethod
    def on(cls, ax: Axes) -> "Overlay":
        if not (ax.has_data() and hasattr(ax, _ATTRIBUTE)):
            setattr(ax, _ATTRIBUTE, cls())
        return getattr(ax, _ATTRIBUTE)

    def shared(self) -> dict[str, Any]:
        """The parameters on which all calls agree."""
        first = self.calls[0].fixed
        return {name: value for name, value in first.items() if all(c.fixed.get(name) == value for c in self.calls)}

    def settle(self, ax: Axes) -> list[Line2D]:
        """Name the curves and tell their theories apart. Returns the legend's entries for theory and curves."""
        has_rival_theories = len({curve.theory for curve in self.curves if curve.theory_lines or curve.shading}) > 1
        lines, named = [], []
        for curve in self.curves:
            while curve.while_alone and len(self.curves) > 1:
                curve.while_alone.pop().remove()
            if has_rival_theories:
                self._tint(ax, curve)
            else:
                lines += [line for line in curve.theory_lines if not str(line.get_label()).startswith("_")]
            for artist, plain_label in curve.named:
                solver = literal(value_name("solver", curve.call.fixed.get("solver", "solver")))
                artist.set_label(self._name(curve) or plain_label.replace("solver", solver))
                named.append(artist)
        return [*lines, *named]

    def _tint(self, ax: Axes, curve: Curve) -> None:
        """One model's phases would hide another's, so each keeps its lines alone, in its own colour."""
        while curve.shading:
            curve.shading.pop().remove()
        for line in curve.theory_lines:
            if not str(label := line.get_label()).startswith("_"):
                look: Look = {"ls": line.get_linestyle(), "lw": line.get_linewidth(), "marker": line.get_marker()}
                self.keys.append(Line2D([], [], color="0.25", label=label, **look))
                line.set_label(f"_{label}")
            line.set_color(curve.color)
        if curve.theory_lines and not curve.named:
            curve.named.append((ax.plot([], [], color=curve.color, linewidth=2.5)[0], ""))

    def _name(self, curve: Curve) -> str:
        label = curve.call.label
        if label is None and len(self.calls) > 1:
            shared = self.shared()
            own = {name: value for name, value in curve.call.fixed.items() if name not in shared}
            is_twin = sum(call.fixed == curve.call.fixed for call in self.calls) > 1
            number = 1 + [call is curve.call for call in self.calls].index(True)
            label = literal(curve_name(own)) if own and not is_twin else f"sweep {number}"
        name = ", ".join(filter(None, [label, literal(curve.name)]))
        return f" {name}" if name.startswith("_") else name  # Matplotlib hides a label that begins so


def curve_name(values: dict[str, Any], within: xr.Dataset | None = None) -> str:
    """A solver goes by its bare name."""
    others = {name: value for name, value in values.items() if name != "solver"}
    return ", ".join(filter(None, [value_name("solver", values.get("solver", "")), describe(others, within)]))
