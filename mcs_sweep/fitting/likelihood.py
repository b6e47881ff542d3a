"""The likelihood of counts of successes, on a grid of crossings, scales and shapes of the success curve.

On a grid there is no optimiser to fail where all runs fail below some α and all succeed above it.
"""

import numpy as np
from scipy.sparse import csr_array

from mcs_sweep.fitting.curve_shapes import shapes
from mcs_sweep.model.arrays import Array

_PROFILE_DROP = 1.92  # half the 95% point of χ² with one degree of freedom
_NEGLIGIBLE_DROP = 8.0
_CROSSINGS = 41
_SCALES = 20
_MOST_ZOOMS = 6


class Likelihood:
    """The log likelihood of `wins` out of `runs` at each α, less its peak. `values` is [crossing, scale, shape]."""

    def __init__(self, alphas: Array, wins: Array, runs: Array, crossings: Array, scales: Array) -> None:
        self.crossings = crossings
        self.scales = scales
        log_chances = shapes().log_chances
        z = (alphas - crossings[:, None, None]) / scales[:, None]
        self._rows = shapes().rows(z)

        # For each crossing and scale, add up count × log chance over the successes and the failures at each α.
        # As a product with a sparse matrix of the counts, that is done for all shapes at once.
        counts = np.concatenate([wins, runs - wins])
        rows = self._rows[..., counts > 0]
        counts = counts[counts > 0]
        cells = crossings.size * scales.size
        starts_of_cells = np.arange(cells + 1) * counts.size
        tally = csr_array((np.tile(counts, cells), rows.ravel(), starts_of_cells), shape=(cells, len(log_chances)))
        self.values = (tally @ log_chances).reshape(crossings.size, scales.size, -1)
        self.values -= self.values.max()

    @classmethod
    def around_peak(cls, alphas: Array, wins: Array, runs: Array) -> "Likelihood":
        """Zoom in until the grid holds little but the plausible curves. The α ascend."""
        crossing_range = alphas[0], alphas[-1]
        scale_range = np.diff(alphas).min() / 30, 4 * np.ptp(alphas)
        for _ in range(_MOST_ZOOMS):
            crossings = np.linspace(*crossing_range, _CROSSINGS)
            scales = np.geomspace(*scale_range, _SCALES)
            likelihood = cls(alphas, wins, runs, crossings, scales)
            is_plausible = likelihood.values.max(axis=2) > -_NEGLIGIBLE_DROP
            crossing_range = _padded_range(crossings, is_plausible.any(axis=1))
            scale_range = _padded_range(scales, is_plausible.any(axis=0))
            if np.ptp(crossing_range) > 0.6 * np.ptp(crossings):
                break
        return likelihood

    def best_chances(self) -> Array:
        """The likeliest curve's chance of success at each α."""
        crossing, scale, shape = np.unravel_index(self.values.argmax(), self.values.shape)
        success_rows, _ = np.split(self._rows[crossing, scale], 2)
        return np.exp(shapes().log_chances[success_rows, shape])

    def crossing(self) -> tuple[float, float, float]:
        """The posterior median of the crossing, and a 95% interval.

        The interval joins two: the posterior's, which holds with few runs, and the profile likelihood's, which holds
        where the α grid barely resolves the rise.
        """
        density = self._posterior().sum(axis=(1, 2))
        cumulative = np.append(0, np.cumsum(density[1:] + density[:-1]))
        median, low, high = np.interp([0.5, 0.025, 0.975], cumulative / cumulative[-1], self.crossings)

        # The profile's interval is where this is at most 1. The root is close to linear, so it interpolates well.
        distance = np.sqrt(-self.values.max(axis=(1, 2)) / _PROFILE_DROP)
        first, last = np.flatnonzero(distance <= 1)[[0, -1]]
        around_low = [first, max(first - 1, 0)]
        around_high = [last, min(last + 1, _CROSSINGS - 1)]
        profile_low = np.interp(1, distance[around_low], self.crossings[around_low])
        profile_high = np.interp(1, distance[around_high], self.crossings[around_high])
        return float(median), float(min(low, profile_low)), float(max(high, profile_high))

    def width(self) -> list[float]:
        """The posterior median of the distance from 25% to 75%, and its interval. They may be infinite."""
        widths = np.outer(self.scales, shapes().widths).ravel()
        weights = self._posterior().sum(axis=0).ravel()
        return np.quantile(widths, [0.5, 0.02, 0.98], weights=weights, method="inverted_cdf").tolist()

    def _posterior(self) -> Array:
        """The posterior weight of each curve on the grid, not normalised."""
        return np.exp(np.maximum(self.values, -50)) * shapes().weights


def _padded_range(values: Array, chosen: Array) -> tuple[float, float]:
    """From two values before the first chosen one to two after the last."""
    first, last = np.flatnonzero(chosen)[[0, -1]]
    return values[max(first - 2, 0)], values[min(last + 2, values.size - 1)]
