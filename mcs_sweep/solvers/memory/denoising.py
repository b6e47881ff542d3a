"""The posterior of a whole column under a mixture prior, in loops that vectorise.

It agrees with `denoise_mixture` to rounding, and is several times faster. Beside a stored operator that gains nothing.
"""

import math

import numpy as np

from mcs_sweep.compiled import subroutine
from mcs_sweep.model.arrays import LEAST_VARIANCE, Array
from mcs_sweep.solvers.memory.iteration import mean_product

# Below this, odds count as zero: subnormal numbers are slow.
_LEAST_LOG_ODDS = -300.0
# Adding this to a small number rounds it, and leaves that integer in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**52
_TAYLOR = np.array([1 / math.factorial(n) for n in range(11, -1, -1)])
_LOG_2 = math.log(2)


@subroutine(fastmath={"contract"})
def denoise_column(components: Array, field: Array, precision: float, mean: Array, scratch: Array) -> float:
    """Under the prior times exp(field·x − precision·x²/2): fill `mean`, and return the mean variance.

    `scratch` has two rows for each component, and two more.
    """
    count, length, noise = components.shape[1], len(field), max(1 / precision, LEAST_VARIANCE)
    top, total = scratch[2 * count], scratch[2 * count + 1]
    for k in range(count):
        centre, spread, odds, centres = components[1, k], components[2, k], scratch[k], scratch[count + k]
        inverse = 1 / (spread + noise)
        offset = math.log(components[0, k]) + 0.5 * math.log(inverse)
        for i in range(length):
            gap = field[i] * noise - centre
            odds[i], centres[i] = offset - 0.5 * inverse * gap * gap, centre + spread * inverse * gap
            top[i] = top[i] if (k > 0) & (top[i] > odds[i]) else odds[i]
    for i in range(length):
        total[i] = mean[i] = 0.0
    for k in range(count):
        odds, centres = scratch[k], scratch[count + k]
        for i in range(length):
            odds[i] = _exp(odds[i] - top[i])
            total[i] += odds[i]
            mean[i] += odds[i] * centres[i]
    for i in range(length):
        total[i] = 1 / total[i]
        mean[i] *= total[i]
    variance = 0.0
    for k in range(count):
        odds, centres, inner = scratch[k], scratch[count + k], components[2, k] * noise / (components[2, k] + noise)
        for i in range(length):
            odds[i] *= inner + (centres[i] - mean[i]) ** 2
        variance += mean_product(odds[:length], total)
    return variance


@subroutine(fastmath={"contract"}, forceinline=True)
def _exp(x: float) -> float:
    """For x ≤ 0, without a call to the C library."""
    shifted = x * (1 / _LOG_2) + _ROUNDER
    rest, even, odd = x - (shifted - _ROUNDER) * _LOG_2, 0.0, 0.0
    for n in range(0, len(_TAYLOR), 2):  # two chains, which the processor works on side by side
        odd, even = odd * (rest * rest) + _TAYLOR[n], even * (rest * rest) + _TAYLOR[n + 1]
    series = even + rest * odd
    power = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    return 0.0 if x < _LEAST_LOG_ODDS else series * power
