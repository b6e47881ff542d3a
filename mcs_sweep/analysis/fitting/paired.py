"""Exact tests and 95% intervals for paired differences.

Pairs that share their random numbers form a group. Only the groups are independent, so each gives one total.
"""

import math

import numpy as np
from scipy import stats

from mcs_sweep.model.arrays import Array

# An estimate, the ends of its interval, and the p-value of no difference.
Difference = tuple[float, float, float, float]


def difference_of_rates(totals: Array, sizes: Array) -> Difference:
    """From each group's wins less its losses, and its number of pairs.

    The interval is Bonett and Price's, which adds one win and one loss, with Student's quantile.
    """
    estimate, p_value = float(totals.sum() / sizes.sum()), _sign_flip_test(totals)
    typical = np.sum(sizes**2) / sizes.sum()
    totals, sizes = np.append(totals, [typical, -typical]), np.append(sizes, [typical, typical])
    centre = totals.sum() / sizes.sum()
    reach = stats.t.ppf(0.975, len(sizes) - 1) * np.linalg.norm(totals - centre * sizes) / sizes.sum()
    # It holds zero whenever the exact test does.
    held = [centre - reach, centre + reach, estimate, *[0.0] * (p_value > 0.05)]
    return estimate, max(min(held), -1.0), min(max(held), 1.0), p_value


def median_difference(means: Array) -> Difference:
    """From each group's mean difference: the sign test, and its interval, which needs six groups to be finite."""
    ends = np.concatenate([[-math.inf], np.sort(means), [math.inf]])
    outside = int(stats.binom.ppf(0.025, len(means), 0.5))
    return float(np.median(means)), ends[outside], ends[-1 - outside], _sign_flip_test(np.sign(means))


def _sign_flip_test(totals: Array) -> float:
    """The chance of a sum as far from zero, if each total's sign were a coin toss. For totals of ±1, McNemar's test."""
    chances = np.ones(1)  # of each sum of the totals that are negative
    for size, count in zip(*np.unique(np.abs(totals[totals != 0]).astype(int), return_counts=True), strict=True):
        own = np.zeros(size * count + 1)
        own[::size] = stats.binom.pmf(np.arange(count + 1), count, 0.5)
        chances = np.convolve(chances, own)
    lesser = min(totals[totals > 0].sum(), -totals[totals < 0].sum())
    return min(2 * float(chances[: int(lesser) + 1].sum()), 1.0)
