"""The error of the Bernoulli-Gauss denoiser: the paper's case, ten times faster than as a general mixture."""

import math

import numpy as np

from mcs_sweep.compilation.kernels import kernel
from mcs_sweep.model.arrays import Array

# Each integral is good to exp(−_DEPTH).
_DEPTH = 38.0
# Steps between fresh exponentials, which keeps the recurrence's rounding near 1e-14.
_RUN = 12


@kernel
def bernoulli_gauss_log_odds(rho: float, variance: float, precisions: Array) -> Array:
    """log(m / MSE) at each precision γ, for `rho` below 1.

    In units of the noise, a non-zero entry is observed with the variance `spread` = 1 + γ·variance, and its posterior
    mean is `gain` times the observation x. The odds that the entry is zero are `odds`·exp(−gain·x²/2).
    """
    result = np.empty(precisions.size)
    for i in range(precisions.size):
        spread = 1 + precisions[i] * variance
        gain = precisions[i] * variance / spread
        odds = (1 - rho) / rho * math.sqrt(spread)
        # The error if the non-zero entries were known, plus that from not knowing them.
        nmse = (1 + gain * odds * _integral(1.0, gain, odds) / math.sqrt(spread)) / spread
        overlap = 1 - nmse
        if nmse >= 0.8:  # the difference has lost digits
            overlap = gain * _integral(1 / spread, gain, odds) / spread**1.5
        result[i] = math.log(overlap / nmse)
    return result


@kernel
def _integral(decay: float, gain: float, odds: float) -> float:
    """∫ x² exp(−decay·x²/2) / (1 + odds·exp(−gain·x²/2)) dx / √(2π), by the trapezoid rule.

    The rule's error falls exponentially with the distance to the nearest pole, counted in steps.
    """
    log_odds = math.log(odds)
    pole_distance = math.sqrt((math.hypot(log_odds, math.pi) - log_odds) / gain)
    step = min(2 * math.pi * pole_distance / _DEPTH, 0.6 / math.sqrt(decay))
    reach = math.sqrt(2 * (_DEPTH + 2 + max(log_odds, 0.0)) / decay)

    # At x = k·step the two exponentials are exp(−ak²) and exp(−bk²). From k to k + 1 the first is multiplied by
    # exp(−a(2k + 1)), and that ratio by exp(−2a). So products replace most calls of exp.
    a = decay * step * step / 2
    b = gain * step * step / 2
    gaussian_ratio_change = math.exp(-2 * a)
    odds_ratio_change = math.exp(-2 * b)
    total = 0.0
    for first in range(1, int(reach / step) + 1, _RUN):
        gaussian = math.exp(-a * first * first)
        gaussian_ratio = math.exp(-a * (2 * first + 1))
        odds_of_zero = math.exp(max(log_odds - b * first * first, -100.0))
        odds_ratio = math.exp(-b * (2 * first + 1))
        for k in range(first, first + _RUN):
            total += k * k * gaussian / (1 + odds_of_zero)
            gaussian *= gaussian_ratio
            gaussian_ratio *= gaussian_ratio_change
            odds_of_zero *= odds_ratio
            odds_ratio *= odds_ratio_change
    return total * step**3 * math.sqrt(2 / math.pi)
