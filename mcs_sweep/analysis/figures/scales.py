"""One axis of a panel: its label, its scale, its ticks, and where the grid's values stand on it."""

import math

import numpy as np
import xarray as xr
from matplotlib.axis import Axis
from matplotlib.ticker import LogFormatterSciNotation, LogLocator, NullFormatter
from numpy.typing import ArrayLike

from mcs_sweep.analysis.figures.text import literal
from mcs_sweep.analysis.reading.selection import is_numeric
from mcs_sweep.analysis.reading.wording import axis_title, power_of_ten, value_name, written
from mcs_sweep.model.arrays import Array

NO_AXIS = ""  # the name of the dimension that stands across a diagram of a single model


def places(coordinate: xr.DataArray) -> Array:
    """Where a coordinate's values stand on an axis: numbers at themselves, and names at 0, 1, 2 and so on."""
    return coordinate.values if is_numeric(coordinate) else np.arange(coordinate.size)


def is_logarithmic(name: str, values: Array) -> bool:
    """Whether sorted values call for a log scale: they span a large factor, in uneven steps."""
    positive = values[values > 0]
    if positive.size < 2 or positive.max() < 20 * positive.min():
        return False
    if values.size == 2:  # one step cannot be uneven
        return name not in ("alpha", "rho")
    steps = np.diff(values)
    return steps.max() > 3 * steps.min()


def label_axis(axis: Axis, coordinate: xr.DataArray) -> None:
    """Give an axis the coordinate's name, and the scale and the ticks that suit its values."""
    name = str(coordinate.name)
    values = coordinate.values
    axis.set_label_text(literal(axis_title(name)))
    if not is_numeric(values):
        _tick_names(axis, name, values)
        return

    if is_logarithmic(name, values):
        set_scale = axis.axes.set_xscale if axis is axis.axes.xaxis else axis.axes.set_yscale
        if values[0] > 0:
            set_scale("log")
        else:
            set_scale("symlog", linthresh=values[values > 0].min())
        has_few_decades = values[0] > 1e-3 and values[-1] < 200 * values[0]
        if has_few_decades:
            plain_log_ticks(axis)
    are_few_integers = values.dtype.kind in "iu" and values.size <= 8
    if are_few_integers:
        ticks_at(axis, values)


def _tick_names(axis: Axis, name: str, values: Array) -> None:
    """Put names side by side on the horizontal axis, slanted if they are long."""
    labels = [literal(value_name(name, value)).replace(" (", "\n(") for value in values.tolist()]
    axis.set_ticks(range(values.size), labels)
    axis.axes.set_xlim(-0.5, values.size - 0.5)
    if len("".join(labels)) > 30:
        for label in axis.get_ticklabels():
            label.set(rotation=25, ha="right")


def ticks_at(axis: Axis, values: Array) -> None:
    """Put ticks at these values, and nowhere else."""
    axis.set_ticks(values, values.astype(str))
    axis.set_ticks([], minor=True)


def plain_log_ticks(axis: Axis) -> None:
    """Mark a log axis with 1, 2, 5, 10 and so on, in place of powers of ten."""
    axis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter(), major_formatter="{x:g}")


def write_powers_plainly(axis: Axis) -> None:
    """Write the powers of ten on a long log axis as plain text. Matplotlib sets each as a formula, slowly."""
    if axis.get_scale() != "log" or not isinstance(axis.get_major_formatter(), LogFormatterSciNotation):
        return
    decades = np.ptp(np.log10(axis.get_view_interval()))
    if decades > 2:  # on a shorter axis, the ticks between the powers may have labels too
        axis.set_major_formatter(_tick_on_log_axis)
        axis.set_minor_formatter(NullFormatter())
    if decades > 3:  # they would crowd
        axis.set_ticks([], minor=True)


def _tick_on_log_axis(value: float, _position: float) -> str:
    """The label of a tick. It is no power of ten if the user has zoomed in, or has set other ticks."""
    exponent = round(np.log10(value)) if value > 0 else 0
    return power_of_ten(exponent) if math.isclose(value, 10.0**exponent) else written(float(value))


def cell_edges(axis: Axis, coordinate: xr.DataArray) -> Array:
    """The edges of the cells around a coordinate's values. They lie halfway between values, as the axis shows them."""
    values = coordinate.values
    if not is_numeric(values):
        return np.arange(values.size + 1) - 0.5
    if values.size == 1:
        return values + np.array([-0.05, 0.05]) * (abs(values[0]) or 1)
    scale = axis.get_transform()
    # One more step at each end gives the outer cells their outer edges.
    middles = np.pad(scale.transform(values.astype(float)), 1, mode="reflect", reflect_type="odd")
    return scale.inverted().transform((middles[1:] + middles[:-1]) / 2)


def alpha_limit(*alphas: ArrayLike) -> float:
    """An upper limit for an axis of α that shows α = 1 and all of these that are finite."""
    return 1.1 * np.ma.masked_invalid(np.hstack([1, *alphas])).max()
