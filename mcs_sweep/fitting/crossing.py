"""Where a success curve passes 50%, with a 95% interval, from counts of runs.

Success curves are often skewed, and may level off below 1, so a logistic fit would be biased. Instead the binomial
likelihood is evaluated for many crossings, scales and shapes. The crossing is the median of that posterior, and its
interval covers both the posterior's and that of the profile likelihood. Three things widen it: runs far from 50% lose
weight, counts that fit no shape are divided by their excess scatter, and all counts are discounted if a seed that fails
at one α tends to fail at others.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import isotonic_regression
from scipy.special import chdtrc, entr, xlogy

from mcs_sweep.fitting.likelihood import Likelihood
from mcs_sweep.model.arrays import Array

NO_RUNS = "no finished runs"
BELOW_GRID = "below the grid: success is 50% or more throughout"
ABOVE_GRID = "above the grid: success stays under 50%"
NOT_RISING = "success does not rise with alpha"
UNRESOLVED = "the rise is sharper than the alpha grid"
OPEN_INTERVAL = "the interval reaches past the grid"
AVERAGED = "success was averaged, so there is no interval: keep the seed dimension"
POOR_FIT = "the curve is irregular, so the interval was widened"

# The counts are fitted with rising curves of many shapes. This is how far the best of them may be from the true rate of
# success, as a share of that rate's distance from 50%.
_SHAPE_ERROR = 0.05
# What a rate whose runs are lost counts for, when asking whether a curve falls.
_RUNS_BEHIND_A_RATE = 3


@dataclass(frozen=True)
class Crossing:
    """The α of 50% success and the distance in α from 25% to 75%, each with its 95% interval.

    `reason` says why a value is missing or needs care; it is empty otherwise.
    """

    alpha: float = math.nan
    low: float = math.nan
    high: float = math.nan
    width: float = math.nan
    width_low: float = math.nan
    width_high: float = math.nan
    reason: str = ""


def fit_outcomes(alphas: Array, success: Array, may_be_paired: bool = False) -> Crossing:
    """The crossing of single outcomes, indexed [α, seed], with NaN where there is none."""
    return fit_crossing(alphas, *independent_counts(success, may_be_paired))


def independent_counts(success: Array, may_be_paired: bool = False) -> tuple[Array, Array]:
    """Successes and runs at each α, discounted if a seed that fails at one α tends to fail at others too.

    That takes strong evidence, unless the instances may be paired, as they are along Δ.
    """
    wins, runs = _totals(success)
    rates = wins / np.maximum(runs, 1)
    residuals = np.nan_to_num(success - rates[:, None])
    seeds = np.count_nonzero(residuals.any(axis=0))
    if seeds < 2:
        return wins, runs
    # The variance of a seed's total, over what it would be for independent runs. `chdtrc` is the upper tail of χ².
    inflation = np.sum(residuals.sum(axis=0) ** 2) / np.sum(residuals**2)
    is_significant = chdtrc(seeds - 1, (seeds - 1) * inflation) < 0.01
    discount = max(inflation, 1.0) if may_be_paired or is_significant else 1.0
    return wins / discount, runs / discount


def interpolate_rates(alphas: Array, rates: Array) -> Crossing:
    """The crossing of success rates, indexed [α, seed], whose numbers of runs are not known."""
    alphas, totals, counts = _pooled(alphas, *_totals(rates))
    if _falls_through_half(totals * _RUNS_BEHIND_A_RATE, counts * _RUNS_BEHIND_A_RATE):
        return Crossing(reason=NOT_RISING)
    rising = isotonic_regression(totals / counts).x
    if rising[0] >= 0.5:
        return Crossing(reason=BELOW_GRID)
    if rising[-1] < 0.5:
        return Crossing(reason=ABOVE_GRID)
    above = np.argmax(rising >= 0.5)
    around = [above - 1, above]
    return Crossing(float(np.interp(0.5, rising[around], alphas[around])), reason=AVERAGED)


def fit_crossing(alphas: ArrayLike, successes: ArrayLike, trials: ArrayLike) -> Crossing:
    """The crossing of counts of independent runs. The α may come in any order, repeat, or have no trials."""
    return _cached_fit(*(values.tobytes() for values in _pooled(alphas, successes, trials)))


@lru_cache(maxsize=16384)
def _cached_fit(*arrays: bytes) -> Crossing:
    """`_fit` of arrays given as bytes. Refinement replays its rounds, and a report fits a curve for several figures."""
    return _fit(*map(np.frombuffer, arrays))


def _fit(alphas: Array, wins: Array, runs: Array) -> Crossing:
    """The crossing of counts at distinct, ascending α that all have runs."""
    if alphas.size == 0:
        return Crossing(reason=NO_RUNS)
    if _falls_through_half(wins, runs):
        return Crossing(reason=NOT_RISING)
    # The closest rates that never fall as α rises.
    rates = isotonic_regression(wins / runs, weights=runs).x
    if not rates[0] < 0.5 <= rates[-1]:
        if _is_clearly_on_both_sides(wins, runs):
            return Crossing(reason=NOT_RISING)
        return Crossing(reason=BELOW_GRID if rates[0] >= 0.5 else ABOVE_GRID)

    notes = []
    worth = _worth_of_a_run(rates, runs)
    wins = wins * worth
    runs = runs * worth
    likelihood = Likelihood.around_peak(alphas, wins, runs)
    dispersion = _overdispersion(likelihood.best_chances(), wins, runs)
    if dispersion > 1:
        likelihood = Likelihood.around_peak(alphas, wins / dispersion, runs / dispersion)
        notes.append(POOR_FIT)

    centre, low, high = likelihood.crossing()
    if low <= alphas[0]:
        low = -math.inf
    if high >= alphas[-1]:
        high = math.inf
    if math.isinf(high - low):
        notes.append(OPEN_INTERVAL)

    alphas_on_the_rise = np.count_nonzero((rates > 0) & (rates < 1))
    if alphas_on_the_rise == 0:
        # The counts say only that the crossing lies between two neighbours.
        last_failure = float(alphas[rates == 0][-1])
        first_success = float(alphas[rates == 1][0])
        centre = (last_failure + first_success) / 2
        low = min(low, last_failure)
        high = max(high, first_success)
    if alphas_on_the_rise < 2:
        notes.append(UNRESOLVED)

    reason = "; ".join(notes)
    shows_width = alphas_on_the_rise >= 2 and rates[0] <= 0.25 and rates[-1] >= 0.75
    if shows_width:
        width, width_low, width_high = likelihood.width()
        if math.isfinite(width):
            return Crossing(centre, low, high, width, width_low, width_high, reason)
    return Crossing(centre, low, high, reason=reason)


def _totals(values: Array) -> tuple[Array, Array]:
    """The sum and the number of the values in each row that are not NaN."""
    return np.nansum(values, axis=1), np.isfinite(values).sum(axis=1)


def _pooled(alphas: ArrayLike, successes: ArrayLike, trials: ArrayLike) -> tuple[Array, Array, Array]:
    """The distinct α that have trials, ascending, with the total successes and trials at each."""
    distinct, index = np.unique(np.asarray(alphas, dtype=float), return_inverse=True)
    wins = np.bincount(index, weights=successes)
    runs = np.bincount(index, weights=trials)
    return distinct[runs > 0], wins[runs > 0], runs[runs > 0]


def _falls_through_half(wins: Array, runs: Array) -> bool:
    """Whether a stretch of α with mostly successes is followed at once by one with mostly failures, beyond chance.

    One of the two must reach an end of the grid. A rising curve is far from 50% there, so chance rarely does this.
    """
    surplus = 2 * wins - runs  # successes less failures
    for split in range(1, len(runs)):
        # For the stretches that reach from the split to each α: by how many standard errors they are off 50%.
        above_before = np.cumsum(surplus[:split][::-1]) / np.sqrt(np.cumsum(runs[:split][::-1]))
        below_after = -np.cumsum(surplus[split:]) / np.sqrt(np.cumsum(runs[split:]))
        from_first = above_before[-1], below_after.max()
        to_last = above_before.max(), below_after[-1]
        # Three runs that end alike and four that end otherwise are just enough.
        if any(min(scores) > 1.7 and sum(scores) > 3.7 for scores in (from_first, to_last)):
            return True
    return False


def _is_clearly_on_both_sides(wins: Array, runs: Array) -> bool:
    """Whether success is three standard errors below 50% at some α, and as far above it at another."""
    standard_scores = (2 * wins - runs) / np.sqrt(runs)
    return standard_scores.min() < -3 and standard_scores.max() > 3


def _worth_of_a_run(rates: Array, runs: Array) -> Array:
    """What a run counts for, once the error of the shapes, which grows away from 50%, is added to the sampling error.

    Without it, many runs in a tail of a slightly wrong shape would pull the crossing and narrow its interval.
    """
    sampling_variance = (rates * (1 - rates) + 0.01) / runs
    shape_variance = (_SHAPE_ERROR * (rates - 0.5)) ** 2
    return sampling_variance / (sampling_variance + shape_variance)


def _overdispersion(chances: Array, wins: Array, runs: Array) -> float:
    """The deviance per degree of freedom, if the counts scatter too much around the fitted chances; otherwise 1."""
    losses = runs - wins
    deviance = 2 * np.sum(xlogy(wins, wins / (runs * chances)) + xlogy(losses, losses / (runs * (1 - chances))))

    # An α whose outcome is in doubt is one degree of freedom. Where the curve levels off below 1, a stray failure is
    # expected, so each other α counts by its mean deviance. Two degrees go into the fit.
    is_in_doubt = ((wins > 0) & (losses > 0)) | (abs(chances - 0.5) < 0.45)
    mean_deviance = np.minimum(2 * runs * (entr(chances) + entr(1 - chances)), 1)
    freedom = max(int(np.where(is_in_doubt, 1, mean_deviance).sum()) - 2, 1)

    # With a run or two at each α the deviance is near 1.4 a point even for the true curve.
    is_poor_fit = chdtrc(freedom, deviance) < 0.01 and deviance > 2 * freedom
    return float(deviance / freedom) if is_poor_fit else 1.0
