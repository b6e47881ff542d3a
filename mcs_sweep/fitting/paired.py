"""Exact tests and 95% intervals for paired differences.

Pairs that share their random numbers form a group. Only the groups are independent, so each gives one total.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import stats

from mcs_sweep.model.arrays import Array


class Difference(NamedTuple):
    """An estimate, its 95% interval, and the p-value of there being no difference."""

    estimate: float
    low: float
    high: float
    p_value: float


def difference_of_rates(totals: Array, sizes: Array) -> Difference:
    """The difference of two rates of success, from each group's wins less its losses, and its number of pairs.

    The interval is Bonett and Price's, which adds one win and one loss, with Student's quantile.
    """
    estimate = float(totals.sum() / sizes.sum())
    p_value = _sign_flip_test(totals)

    typical_size = np.sum(sizes**2) / sizes.sum()
    totals = np.append(totals, [typical_size, -typical_size])
    sizes = np.append(sizes, [typical_size, typical_size])
    centre = totals.sum() / sizes.sum()
    margin = stats.t.ppf(0.975, len(sizes) - 1) * np.linalg.norm(totals - centre * sizes) / sizes.sum()

    # The interval holds the estimate, and holds zero whenever the exact test does.
    held = [centre - margin, centre + margin, estimate]
    if p_value > 0.05:
        held.append(0.0)
    return Difference(estimate, max(min(held), -1.0), min(max(held), 1.0), p_value)


def median_difference(means: Array) -> Difference:
    """The median of the groups' mean differences, with the sign test. Its interval needs six groups to be finite."""
    ordered = np.concatenate([[-math.inf], np.sort(means), [math.inf]])
    left_out = int(stats.binom.ppf(0.025, len(means), 0.5))
    p_value = _sign_flip_test(np.sign(means))
    return Difference(float(np.median(means)), ordered[left_out], ordered[-1 - left_out], p_value)


def _sign_flip_test(totals: Array) -> float:
    """The chance of a sum as far from zero, if each total's sign were a coin toss. For totals of ±1, McNemar's test."""
    # Build the distribution of the sum of the negative totals. Among those of one size, their number is binomial.
    chances = np.ones(1)
    sizes, counts = np.unique(abs(totals[totals != 0]).astype(int), return_counts=True)
    for size, count in zip(sizes, counts, strict=True):
        of_this_size = np.zeros(size * count + 1)
        of_this_size[::size] = stats.binom.pmf(np.arange(count + 1), count, 0.5)
        chances = np.convolve(chances, of_this_size)
    lesser_sum = int(min(totals[totals > 0].sum(), -totals[totals < 0].sum()))
    one_sided = float(chances[: lesser_sum + 1].sum())
    return min(2 * one_sided, 1.0)
