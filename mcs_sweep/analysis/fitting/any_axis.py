"""The 50% point along an axis other than α: success may fall along it, and its values may be spaced geometrically."""

from collections.abc import Callable

import numpy as np

from mcs_sweep.analysis.fitting.crossing import ABOVE_GRID, BELOW_GRID, NOT_RISING, Crossing
from mcs_sweep.model.arrays import Array

_TWICE = "success passes 50% more than once: select a part of the axis"
_FACTOR = "the axis is geometric, so the width is a factor"
# In standard errors. Six runs that end alike are just beyond it.
_CLEARLY = 2.4


def crossing_along(axis: str, values: Array, success: Array, fit: Callable[..., Crossing]) -> Crossing:
    """`values` ascend, and `success` is indexed [value, seed]. `fit` finds the crossing of a rising curve."""
    values, success = values[np.isfinite(values)].astype(float), success[np.isfinite(values)]
    runs, surplus = np.isfinite(success).sum(axis=1), np.nansum(2 * success - 1, axis=1)
    if np.count_nonzero(np.diff(np.sign(surplus[np.abs(surplus) > _CLEARLY * np.sqrt(runs)]))) > 1:
        return Crossing(reason=_TWICE)
    order = np.arange(len(values))
    sign = -1 if surplus @ order * runs.sum() < surplus.sum() * (runs @ order) else 1
    # arcsinh is the logarithm well above `unit`, and has a place for zero.
    unit = values[values > 0][0] * (1e-9 if values[0] else 1) if _is_geometric(values) else None
    found = fit(sign * (np.arcsinh(values / unit) if unit else values), success, may_be_paired=True)
    places = sign * np.array([found.alpha, *[found.low, found.high][::sign]])
    middle, low, high = unit * np.sinh(places) if unit else places
    widths = np.array([found.width, found.width_low, found.width_high])
    # Without a crossing, nothing shows on which side of the grid it lies.
    outside = {reason: f"outside the grid:{reason.partition(':')[2]}" for reason in (BELOW_GRID, ABOVE_GRID)}
    reason = (outside | {NOT_RISING: _TWICE}).get(found.reason, found.reason.replace("alpha", axis))
    notes = [reason, _FACTOR * bool(unit and np.isfinite(found.width))]
    width, least, most = np.exp(widths) if unit else widths
    return Crossing(middle, low, high, width, least, most, "; ".join(filter(None, notes)))


def _is_geometric(values: Array) -> bool:
    """Whether the ratios of the values above zero are more even than their steps. Two must be far apart."""
    positive = values[values > 0]
    if len(positive) < 2 or values[0] < 0:
        return False
    steps, ratios = np.diff(positive), np.diff(np.log(positive))
    return bool(ratios.max() / ratios.min() < steps.max() / steps.min() if len(steps) > 1 else ratios[0] > np.log(9.9))
