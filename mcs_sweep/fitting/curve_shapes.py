"""The shapes that a success curve may have: skewed either way, and levelling off above 0 or below 1."""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from scipy.special import expit, ndtr

from mcs_sweep.model.arrays import Array

# The rates of success at which a curve may level off, each with its prior weight.
_CEILINGS = {1.0: 6, 0.96: 2, 0.9: 1, 0.83: 1, 0.76: 1, 0.69: 0.5, 0.62: 0.5, 0.56: 0.5}
_FLOORS = {0.0: 10, 0.1: 1, 0.25: 0.5}
# The table's rows are evenly spaced in asinh(z), between plus and minus its reach.
_TABLE_ROWS = 8001
_TABLE_REACH = 5.0
# No outcome is less likely than this, so that one stray run cannot rule a curve out.
_LEAST_CHANCE = 1e-6


@dataclass(frozen=True)
class Shapes:
    """A table of curves of z = (α − crossing) / scale, one in each column. Each passes ½ at z = 0 with slope ½."""

    log_chances: Array  # of success in the first half of the rows, of failure in the second
    weights: Array  # the prior weight of each curve
    widths: Array  # in z, from 25% to 75%; infinite for a curve that does not span them

    @staticmethod
    def rows(z: Array) -> Array:
        """The rows of `log_chances` for a success at each z along the last axis, followed by those for a failure."""
        place = np.clip(np.arcsinh(z) / _TABLE_REACH, -1, 1)
        row = np.rint((place + 1) * (_TABLE_ROWS // 2)).astype(np.int32)
        return np.concatenate([row, row + _TABLE_ROWS], axis=-1)


def _rises(x: Array) -> list[Array]:
    """Functions that rise from 0 to 1, at points x that are symmetric about zero."""
    gumbel = np.exp(-np.exp(-x))
    log_logistic = expit(3 * np.log(np.maximum(x, 1e-9)))
    light_tail = 0.8 * ndtr(x) + 0.2 * ndtr(x / 3 - 1)
    heavy_tail = 0.62 * ndtr(x) + 0.38 * ndtr(x / 3 - 1)
    weibull = -np.expm1(-(np.maximum(x, 0) ** 1.3))
    return [
        # Symmetric.
        ndtr(x),
        expit(x),
        # A slow finish.
        gumbel,
        log_logistic,
        light_tail,
        heavy_tail,
        # A slow start.
        1 - gumbel[::-1],
        1 - light_tail[::-1],
        # A sudden start.
        weibull,
    ]


@cache
def shapes() -> Shapes:
    """Tabulate each rise with each floor and with each ceiling."""
    z = np.sinh(np.linspace(-_TABLE_REACH, _TABLE_REACH, _TABLE_ROWS))
    x = np.linspace(-30, 30, 12001)
    chances = []
    weights = []
    widths = []
    for rise, floor, ceiling in product(_rises(x), _FLOORS, _CEILINGS):
        if floor > 0 and ceiling < 1:
            continue
        curve = floor + (ceiling - floor) * rise
        at_25, at_49, at_50, at_51, at_75 = np.interp([0.25, 0.49, 0.5, 0.51, 0.75], curve, x)
        x_per_z = 25 * (at_51 - at_49)  # gives a slope of ½ in z
        spans_quartiles = floor < 0.25 and ceiling > 0.75
        chances.append(np.interp(at_50 + x_per_z * z, x, curve))
        weights.append(_FLOORS[floor] * _CEILINGS[ceiling])
        widths.append((at_75 - at_25) / x_per_z if spans_quartiles else np.inf)
    success = np.clip(np.transpose(chances), _LEAST_CHANCE, 1 - _LEAST_CHANCE)
    log_chances = np.log(np.concatenate([success, 1 - success]))
    return Shapes(np.ascontiguousarray(log_chances), np.array(weights), np.array(widths))
