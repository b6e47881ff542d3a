"""Where a success curve passes 50%, with a 95% interval, from counts of independent runs.

The likelihood is evaluated on a grid of crossings, scales and curve shapes, so there is no optimiser to fail on
separated data. The interval joins two: the profile likelihood's, which holds where the α grid barely resolves the
rise, and the posterior's, which holds with few runs.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import isotonic_regression
from scipy.sparse import csr_array
from scipy.special import chdtrc, entr, xlogy

from mcs_sweep.analysis.fitting.curve_shapes import shapes
from mcs_sweep.model.arrays import Array

NO_RUNS = "no finished runs"
BELOW_GRID = "below the grid: success is 50% or more throughout"
ABOVE_GRID = "above the grid: success stays under 50%"
NOT_RISING = "success does not rise with alpha"
UNRESOLVED = "the rise is sharper than the alpha grid"
OPEN_INTERVAL = "the interval reaches past the grid"
AVERAGED = "success was averaged, so there is no interval: keep the seed dimension"
POOR_FIT = "the curve is irregular, so the interval was widened"

_PROFILE_DROP = 1.92  # half the 95% point of χ² with one degree of freedom
_NEGLIGIBLE_DROP = 8.0
_SHAPE_ERROR = 0.05
_CROSSINGS, _SCALES, _MOST_ZOOMS = 41, 20, 6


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
    """Fit single outcomes, indexed [α, seed], with NaN where there is none."""
    return fit_crossing(alphas, *independent_counts(success, may_be_paired))


def independent_counts(success: Array, may_be_paired: bool = False) -> tuple[Array, Array]:
    """Successes and runs at each α, discounted if a seed that fails at one α tends to fail at others too.

    That takes strong evidence, unless the instances may be paired, as they are along Δ.
    """
    wins, runs = np.nansum(success, axis=1), np.isfinite(success).sum(axis=1)
    residuals = np.nan_to_num(success - (wins / np.maximum(runs, 1))[:, None])
    seeds = np.count_nonzero(residuals.any(axis=0))
    if seeds < 2:
        return wins, runs
    inflation = np.sum(residuals.sum(axis=0) ** 2) / np.sum(residuals**2)
    discount = max(inflation, 1.0) if may_be_paired or chdtrc(seeds - 1, (seeds - 1) * inflation) < 0.01 else 1.0
    return wins / discount, runs / discount


def interpolate_rates(alphas: Array, rates: Array) -> Crossing:
    """The crossing of success rates, indexed [α, seed], whose numbers of runs are not known."""
    alpha, total, count = _pooled(alphas, np.nansum(rates, axis=1), np.isfinite(rates).sum(axis=1))
    rate = isotonic_regression(total / count).x
    if rate[0] >= 0.5 or rate[-1] < 0.5:
        return Crossing(reason=BELOW_GRID if rate[0] >= 0.5 else ABOVE_GRID)
    above = int(np.argmax(rate >= 0.5))
    return Crossing(float(np.interp(0.5, rate[above - 1 : above + 1], alpha[above - 1 : above + 1])), reason=AVERAGED)


def fit_crossing(alphas: ArrayLike, successes: ArrayLike, trials: ArrayLike) -> Crossing:
    """Fit the counts at each α. The α may come in any order, repeat, or have no trials."""
    return _fit(*(values.tobytes() for values in _pooled(alphas, successes, trials)))


@lru_cache(maxsize=16384)  # refinement replays its rounds, and a report fits each curve for several figures
def _fit(*pooled: bytes) -> Crossing:
    alpha, wins, runs = (np.frombuffer(values) for values in pooled)
    if alpha.size == 0:
        return Crossing(reason=NO_RUNS)
    rate = isotonic_regression(wins / runs, weights=runs).x
    if rate[0] >= 0.5 or rate[-1] < 0.5:
        outside = BELOW_GRID if rate[0] >= 0.5 else ABOVE_GRID
        return Crossing(reason=NOT_RISING if _clearly_on_both_sides(wins, runs) else outside)

    weight = _shape_error_weight(rate, runs)
    wins, runs = wins * weight, runs * weight
    surface = _Surface.around_peak(alpha, wins, runs)
    excess = _excess_scatter(surface.best_chances(), wins, runs)
    if excess > 1:
        surface = _Surface.around_peak(alpha, wins / excess, runs / excess)

    centre, low, high = surface.crossing()
    low, high = (-math.inf if low <= alpha[0] else low), (math.inf if high >= alpha[-1] else high)
    resolved = np.count_nonzero((rate > 0) & (rate < 1)) >= 2
    notes = {POOR_FIT: excess > 1, OPEN_INTERVAL: math.isinf(high - low), UNRESOLVED: not resolved}
    if not np.any((rate > 0) & (rate < 1)):
        last_failure, first_success = float(alpha[rate == 0][-1]), float(alpha[rate == 1][0])
        centre, low, high = (last_failure + first_success) / 2, min(low, last_failure), max(high, first_success)
    width = surface.width() if resolved and rate[0] <= 0.25 and rate[-1] >= 0.75 else (math.nan,) * 3
    return Crossing(centre, low, high, *width, "; ".join(note for note, applies in notes.items() if applies))


def _pooled(alphas: ArrayLike, successes: ArrayLike, trials: ArrayLike) -> tuple[Array, Array, Array]:
    alpha, place = np.unique(np.asarray(alphas, dtype=float), return_inverse=True)
    wins, runs = (np.bincount(place, np.asarray(counts, dtype=float)) for counts in (successes, trials))
    return alpha[runs > 0], wins[runs > 0], runs[runs > 0]


def _clearly_on_both_sides(wins: Array, runs: Array) -> bool:
    score = (2 * wins - runs) / np.sqrt(runs)
    return bool(score.min() < -3 and score.max() > 3)


def _shape_error_weight(rate: Array, runs: Array) -> Array:
    """What a run is worth once the error of the shapes, which grows away from 50%, is added to the sampling error.

    Without it, many runs in a tail of a slightly wrong shape would pull the crossing and narrow its interval.
    """
    sampling_variance = (rate * (1 - rate) + 0.01) / runs
    return sampling_variance / (sampling_variance + (_SHAPE_ERROR * (rate - 0.5)) ** 2)


def _excess_scatter(chances: Array, wins: Array, runs: Array) -> float:
    """The deviance per degree of freedom where no shape fits the counts, and 1 otherwise."""
    losses = runs - wins
    deviance = 2 * np.sum(xlogy(wins, wins / (runs * chances)) + xlogy(losses, losses / (runs * (1 - chances))))
    is_open = (wins > 0) & (losses > 0) | (np.abs(chances - 0.5) < 0.45)
    # Where the curve levels off below 1, a stray failure is expected: each such α counts by its mean deviance.
    expected = np.minimum(2 * runs * (entr(chances) + entr(1 - chances)), 1)
    freedom = max(int(np.sum(np.where(is_open, 1, expected))) - 2, 1)
    # With a run or two at each α the deviance is near 1.4 a point even for the true curve.
    return float(deviance / freedom) if chdtrc(freedom, deviance) < 0.01 and deviance > 2 * freedom else 1.0


class _Surface:
    """The log likelihood, less its peak, by crossing, scale and shape."""

    def __init__(self, alpha: Array, wins: Array, runs: Array, crossings: Array, scales: Array) -> None:
        self.crossings, self.scales = crossings, scales
        self._rows = shapes().rows((alpha - crossings[:, None, None]) / scales[:, None])
        counts = np.concatenate([wins, runs - wins])
        rows, counts = self._rows[..., counts > 0], counts[counts > 0]
        cells = crossings.size * scales.size
        tally = csr_array(
            (np.tile(counts, cells), rows.ravel(), np.arange(cells + 1) * counts.size),
            shape=(cells, len(shapes().log_chances)),
        )
        self.values = (tally @ shapes().log_chances).reshape(crossings.size, scales.size, -1)
        self.values -= self.values.max()

    @classmethod
    def around_peak(cls, alpha: Array, wins: Array, runs: Array) -> "_Surface":
        """Zoom in until the grid holds little but the plausible curves."""
        crossing_range = alpha[0], alpha[-1]
        scale_range = float(np.diff(alpha).min() / 30), float(4 * np.ptp(alpha))
        for _ in range(_MOST_ZOOMS):
            crossings, scales = np.linspace(*crossing_range, _CROSSINGS), np.geomspace(*scale_range, _SCALES)
            surface = cls(alpha, wins, runs, crossings, scales)
            plausible = surface.values.max(axis=2) > -_NEGLIGIBLE_DROP
            crossing_range = _padded_range(crossings, plausible.any(axis=1), 2)
            scale_range = _padded_range(scales, plausible.any(axis=0), 2)
            if np.ptp(crossing_range) > 0.6 * np.ptp(crossings):
                break
        return surface

    def best_chances(self) -> Array:
        """The likeliest curve's chance of success at each α."""
        crossing, scale, shape = np.unravel_index(self.values.argmax(), self.values.shape)
        return np.exp(shapes().log_chances[np.split(self._rows[crossing, scale], 2)[0], shape])

    def crossing(self) -> tuple[float, float, float]:
        """The posterior median, and the interval."""
        mass = self._posterior().sum(axis=(1, 2))
        below = np.concatenate([[0], np.cumsum(mass[1:] + mass[:-1])])
        median, low, high = np.interp([0.5, 0.025, 0.975], below / below[-1], self.crossings)
        # The root of the drop is close to linear in the crossing, so it interpolates well.
        distance = np.sqrt(-self.values.max(axis=(1, 2)) / _PROFILE_DROP)
        first, last = np.flatnonzero(distance <= 1)[[0, -1]]
        ends = [[first, max(first - 1, 0)], [last, min(last + 1, _CROSSINGS - 1)]]
        profile_low, profile_high = (np.interp(1, distance[end], self.crossings[end]) for end in ends)
        return float(median), float(min(low, profile_low)), float(max(high, profile_high))

    def width(self) -> tuple[float, float, float]:
        """The posterior median and interval of the width."""
        widths = np.outer(self.scales, shapes().widths).ravel()
        mass = self._posterior().sum(axis=0).ravel()
        median, low, high = np.quantile(widths, [0.5, 0.02, 0.98], weights=mass, method="inverted_cdf")
        return (float(median), float(low), float(high)) if np.isfinite(median) else (math.nan,) * 3

    def _posterior(self) -> Array:
        return np.exp(np.maximum(self.values, -50)) * shapes().weights


def _padded_range(values: Array, chosen: Array, padding: int) -> tuple[float, float]:
    first, last = np.flatnonzero(chosen)[[0, -1]]
    return values[max(first - padding, 0)], values[min(last + padding, values.size - 1)]
