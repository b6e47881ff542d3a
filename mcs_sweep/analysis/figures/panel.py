"""A panel and its curves: their colours, their names in the legend, and their theories.

A user may draw on the same axes with several calls of `plot`. The panel therefore stays attached to its axes, and
names and colours are settled again after each call.
"""

from dataclasses import dataclass, field
from typing import Any

import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar
from matplotlib.lines import Line2D
from matplotlib.transforms import Transform, offset_copy

from mcs_sweep.analysis.figures import style
from mcs_sweep.analysis.figures.headings import USUAL
from mcs_sweep.analysis.figures.text import literal, small
from mcs_sweep.analysis.reading.configurations import is_described, parameters
from mcs_sweep.analysis.reading.models import lacks_theory
from mcs_sweep.analysis.reading.selection import cells, is_numeric
from mcs_sweep.analysis.reading.tidy import shares_theory
from mcs_sweep.analysis.reading.wording import describe, value_name
from mcs_sweep.spec.grid import is_model_key


@dataclass(eq=False)
class Call:
    """One call of `plot`."""

    label: str | None  # the user's name for its curves
    fixed: dict[str, Any]  # the parameters that are the same throughout its selection
    rule: str  # what counts as a success, such as "nMSE < 10⁻⁶"


@dataclass
class Curve:
    """One member of a panel, such as a solver, a prior or a size, and what has been drawn for it."""

    ax: Axes
    data: xr.Dataset
    call: Call
    name: str
    number: int  # among the panel's curves, from 0
    look: style.Look  # its colour and marker
    theory: str  # equal for curves that have the same theory
    draws_theory: bool  # whether it is the first of its call with this theory

    # Its entry in the legend. The line's own label serves if the curve has no name, with "solver" for the solver's.
    line: Line2D | None = None
    theory_lines: list[Line2D] = field(default_factory=list)
    shading: list[Artist] = field(default_factory=list)

    @property
    def color(self) -> Any:
        return self.look["color"]

    @property
    def shows_theory(self) -> bool:
        return bool(self.theory_lines or self.shading)


class Panel:
    """One pair of axes, and all that `plot` has drawn on it."""

    # The selection and the curves of the present call.
    data: xr.Dataset
    curves: list[Curve]

    def __init__(self, ax: Axes) -> None:
        self.ax = ax
        self.calls: list[Call] = []
        self.all_curves: list[Curve] = []
        self.while_alone: list[Artist | Colorbar] = []  # what would hide a second curve, and goes when one comes
        # The first panel of a figure holds the notes, and the legend's entries that belong to no single curve.
        self.keys: list[Artist] = []
        self.notes: list[str] = []

    @classmethod
    def on(cls, ax: Axes) -> "Panel":
        """The panel that an earlier call has left on these axes, or else a new one."""
        panel = getattr(ax, "_mcs_sweep_panel", None)
        if panel is None or not ax.has_data():
            panel = cls(ax)
            ax._mcs_sweep_panel = panel  # type: ignore[attr-defined]
        return panel

    def add_curves(self, call: Call, data: xr.Dataset, compared: list[str], drawn_axes: tuple[str, ...]) -> None:
        """Begin a call, with a curve for each combination of the `compared` dimensions of `data`."""
        members = [member for _, member in cells(data, compared)]
        is_ordered = len(compared) == 1 and is_numeric(data[compared[0]]) and not self.calls
        looks = style.series(len(self.all_curves) + len(members), is_ordered)

        # Without a spec nothing shows that two calls have the same model, so each counts as a model of its own.
        given = (USUAL if is_described(data) else {"call": len(self.calls)}) | parameters(data)
        model = {name: given[name] for name in given if is_model_key(name) and name not in drawn_axes}

        self.calls.append(call)
        self.data = data
        self.curves = []
        for number, member in enumerate(members, len(self.all_curves)):
            values = {dim: member[dim].item() for dim in compared}
            own_model = model | {dim: values[dim] for dim in compared if not shares_theory(data, dim)}
            theory = repr(sorted(own_model.items()))
            is_first = all(curve.theory != theory for curve in self.curves)
            name = _curve_name(values, data)
            self.curves.append(Curve(self.ax, member, call, name, number, looks[number], theory, is_first))
        self.all_curves += self.curves

    @property
    def is_lone(self) -> bool:
        """Whether one curve has the axes to itself, and no label announces others."""
        return len(self.all_curves) == 1 and self.calls[0].label is None

    def say(self, text: str) -> None:
        """Write in the middle of the panel why it is empty."""
        self.ax.text(0.5, 0.5, text, transform=self.ax.transAxes, ha="center", va="center", c="0.35", size=small())

    def sideways(self, curve: Curve, points: float) -> Transform:
        """A transform that sets the marks of neighbouring curves so many points apart."""
        from_middle = curve.number - (len(self.curves) - 1) / 2
        return offset_copy(self.ax.transData, self.ax.figure.figure, x=points * from_middle, units="points")

    def shared_parameters(self) -> dict[str, Any]:
        """The fixed parameters on which all calls agree."""
        shared = self.calls[0].fixed
        for call in self.calls:
            shared = {name: value for name, value in shared.items() if call.fixed.get(name) == value}
        return shared

    def settle(self) -> None:
        """Name the curves, tell their theories apart, and remove what would hide one of them."""
        while self.while_alone and len(self.all_curves) > 1:
            self.while_alone.pop().remove()

        theories = {curve.theory for curve in self.all_curves if curve.shows_theory}
        for curve in self.all_curves:
            if len(theories) > 1:
                self._tint_theory(curve)
            if curve.line is not None:
                solver = literal(value_name("solver", curve.call.fixed.get("solver", "solver")))
                plain_label = str(curve.line.get_label()).replace("solver", solver)
                # The phases behind a curve without theory are those of another, and must not be taken for its own.
                remark = " (no theory)" if theories and lacks_theory(curve.data).all() else ""
                name = self._full_name(curve)
                curve.line.set_label(name + remark if name else plain_label)

    def _tint_theory(self, curve: Curve) -> None:
        """Give theory's lines the curve's colour, and remove its shading, which would hide another model's phases."""
        while curve.shading:
            curve.shading.pop().remove()
        for line in curve.theory_lines:
            # A grey copy explains the dashes of all models. The legend skips a label that begins with "_".
            key = Line2D([], [])
            key.update_from(line)
            key.set_color("0.25")
            self.keys.append(key)
            line.set(label=f"_{line.get_label()}", color=curve.color)
        if curve.theory_lines and curve.line is None:
            (curve.line,) = self.ax.plot([], [], color=curve.color, linewidth=2.5)

    def _full_name(self, curve: Curve) -> str:
        """The name of the curve's call and then its own, as far as they have any."""
        name = _joined(self._call_name(curve.call), literal(curve.name))
        return f" {name}" if name.startswith("_") else name  # or the legend would skip it

    def _call_name(self, call: Call) -> str:
        """The user's label, or else what sets this call apart from the others."""
        if call.label is not None or len(self.calls) == 1:
            return call.label or ""
        own = {name: value for name, value in call.fixed.items() if name not in self.shared_parameters()}
        is_unique = [other.fixed for other in self.calls].count(call.fixed) == 1
        if own and is_unique:
            return literal(_curve_name(own))
        return f"sweep {self.calls.index(call) + 1}"


def _curve_name(values: dict[str, Any], within: xr.Dataset | None = None) -> str:
    """Such as "ScaledGD, M = 50": a solver goes by its bare name. `within` holds the axes that the values are from."""
    others = dict(values)
    solver = others.pop("solver", "")
    return _joined(value_name("solver", solver), describe(others, within))


def _joined(*parts: str) -> str:
    return ", ".join(filter(None, parts))
