"""The 50% point along an axis other than α: success may fall along it, and its values may be spaced geometrically."""

from collections.abc import Callable

import numpy as np

from mcs_sweep.fitting.crossing import ABOVE_GRID, BELOW_GRID, NOT_RISING, Crossing
from mcs_sweep.model.arrays import Array

_TWICE = "success passes 50% more than once: select a part of the axis"
_FACTOR = "the axis is geometric, so the width is a factor"
# Without a crossing, nothing shows on which side of the grid it lies.
_REWORDED = {
    BELOW_GRID: BELOW_GRID.replace("below", "outside"),
    ABOVE_GRID: ABOVE_GRID.replace("above", "outside"),
    NOT_RISING: _TWICE,
}
# In standard errors. Six runs that end alike are just beyond it.
_CLEARLY = 2.4


def crossing_along(axis: str, values: Array, success: Array, fit: Callable[..., Crossing]) -> Crossing:
    """The crossing along any numeric axis, found by mapping it to one along which success rises evenly.

    `values` ascend, and `success` is indexed [value, seed]. `fit` finds the crossing of a rising curve.
    """
    success = success[np.isfinite(values)]
    values = values[np.isfinite(values)].astype(float)
    runs = np.isfinite(success).sum(axis=1)
    surplus = np.nansum(2 * success - 1, axis=1)  # successes less failures
    if _passes_half_twice(surplus, runs):
        return Crossing(reason=_TWICE)

    direction = -1 if _falls(surplus, runs) else 1
    is_geometric = _is_geometric(values)
    if is_geometric:
        # arcsinh is the logarithm well above `unit`, and has a place for zero.
        unit = values[0] * 1e-9 if values[0] > 0 else values[1]
        values = np.arcsinh(values / unit)
    found = fit(direction * values, success, may_be_paired=True)

    places = direction * np.array([found.alpha, found.low, found.high])
    widths = np.array([found.width, found.width_low, found.width_high])
    notes = [_REWORDED.get(found.reason, found.reason.replace("alpha", axis))]
    if is_geometric:
        places = unit * np.sinh(places)
        widths = np.exp(widths)
        if np.isfinite(found.width):
            notes.append(_FACTOR)
    low, high = np.sort(places[1:])
    width, width_low, width_high = widths
    return Crossing(places[0], low, high, width, width_low, width_high, reason="; ".join(filter(None, notes)))


def _passes_half_twice(surplus: Array, runs: Array) -> bool:
    """Whether success goes from clearly on one side of 50% to clearly on the other more than once."""
    is_clear = abs(surplus) > _CLEARLY * np.sqrt(runs)
    sides = np.sign(surplus[is_clear])
    return bool(np.count_nonzero(np.diff(sides)) > 1)


def _falls(surplus: Array, runs: Array) -> bool:
    """Whether the outcome of a run has a negative covariance with its place on the axis."""
    places = np.arange(len(runs))
    return (surplus @ places) * runs.sum() < surplus.sum() * (runs @ places)


def _is_geometric(values: Array) -> bool:
    """Whether the ratios of the values above zero are more even than their steps. Just two must be far apart."""
    positive = values[values > 0]
    if len(positive) < 2 or values[0] < 0:
        return False
    steps = np.diff(positive)
    log_steps = np.diff(np.log(positive))
    if len(steps) == 1:
        return log_steps[0] > np.log(9.9)
    return log_steps.max() / log_steps.min() < steps.max() / steps.min()
