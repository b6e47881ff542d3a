"""Integrals over the estimate ω of z and over the measurement y, for any channel."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import BinnedChannel, Channel, GaussianChannel, NoisyChannel, OutliersChannel
from mcs_sweep.model.samples import checked_sample
from mcs_sweep.theory.numerics.quadrature import GAUSSIAN_EDGES, integrate, weighted

# Their score depends on y − ω alone, so one integral stands for the two over y and ω.
ADDITIVE = {GaussianChannel, OutliersChannel}
NO_EDGES = np.empty(0)
# About this many pairs of ω and y are held at once.
_BLOCK = 200_000

# What to average: functions of ω, y and the true score.
Terms = Callable[[Array, Array, Array], tuple[Array, ...]]


class Measurement(NamedTuple):
    """The distribution of y given ω: z is N(gain·ω, variance), and passes through the channel."""

    channel: Channel
    variance: float
    gain: float = 1.0

    @property
    def width(self) -> float:
        """The standard deviation of z plus the narrowest part of the channel's noise."""
        return float(_widths(self.channel, self.variance)[0])


def _widths(channel: Channel, variance: Array | float) -> Array:
    """The standard deviation of z plus each part of the channel's noise, ascending along a new last axis."""
    noises = channel.noise_variances if isinstance(channel, NoisyChannel) else (0.0,)
    return np.sqrt(np.add.outer(variance, noises))


@np.errstate(all="ignore")
def additive_averages(true: Channel, assumed: Channel, true_variances: Array, assumed_variances: Array) -> Array:
    """Rows of E[ĝ·true score], E[ĝ²] and E[log likelihood] for two `ADDITIVE` channels, at each variance of z − ω.

    By parts, the first is also −E[ḡ], which itself has few digits where ĝ has a narrow spike.
    """

    def integrand(row: Array, gap: Array) -> Array:
        log_density, true_score, _ = true.score(gap, np.zeros(1), true_variances[row])
        log_likelihood, score, _ = assumed.score(gap, np.zeros(1), assumed_variances[row])
        return weighted(log_density, true_score * score, score**2, log_likelihood)

    true_widths = _widths(true, true_variances)
    widths = np.hstack([true_widths, _widths(assumed, assumed_variances)])
    # Doubling from the narrowest width: an inlier turns into an outlier up to some 30 widths out.
    edges = np.multiply.outer(widths, [0, 2, 4, 8, 16, 32]).reshape(len(widths), -1)
    edges = np.minimum(edges, 16 * true_widths[:, -1:])
    # The integrands are even in the gap y − ω. The first result is the total probability.
    return 2 * integrate(integrand, edges)[1:]


def estimate_edges(power: float, *measurements: Measurement) -> Array:
    """Panel edges for ω ~ N(0, power): around its own peak, and around each threshold that is not blurred away."""
    own = math.sqrt(power) * GAUSSIAN_EDGES
    edges = [own]
    for measurement in measurements:
        thresholds = np.asarray(measurement.channel.thresholds, dtype=float)
        spacing = np.diff(thresholds).max(initial=0) or math.inf
        width = measurement.width
        is_sharp = width < min(measurement.gain * math.sqrt(power), spacing)
        if is_sharp:
            offsets = width * GAUSSIAN_EDGES
            offsets = offsets[abs(offsets) < spacing / 2]
            edges.append(np.add.outer(thresholds, offsets).ravel() / measurement.gain)
    return np.unique(np.concatenate(edges).clip(own[0], own[-1]))


@np.errstate(all="ignore")
def average(true: Measurement, power: float, edges: Array, terms: Terms, gap_edges: Array = NO_EDGES) -> Array:
    """Average the terms over ω ~ N(0, power) and y; NaN unless the probabilities add up to 1.

    `edges` are the panel edges in ω, and `gap_edges` are further ones in y − ω.
    """
    outcomes_per_estimate = len(true.channel.outcomes) + 25

    def integrand(_: Array, estimates: Array) -> Array:
        blocks = np.array_split(estimates.ravel(), 1 + estimates.size * outcomes_per_estimate // _BLOCK)
        over_y = np.hstack([_average_over_y(true, block, terms, gap_edges) for block in blocks])
        over_y = over_y.reshape(-1, *estimates.shape)
        return over_y * np.exp(-0.5 * estimates**2 / power) / math.sqrt(2 * math.pi * power)

    mass, *averages = integrate(integrand, edges[None])[:, 0]
    return np.where(abs(mass - 1) < 1e-5, averages, np.nan)


def _average_over_y(true: Measurement, estimates: Array, terms: Terms, gap_edges: Array) -> Array:
    """A column for each ω: the total probability of y, then the average of each term.

    That is a sum over the channel's discrete outcomes, plus an integral over its density if it has one.
    """
    channel = true.channel
    means = true.gain * estimates
    rows = np.arange(estimates.size)[:, None]
    outcomes = np.asarray(channel.outcomes, dtype=float)

    def weighted_terms(row: Array, y: Array) -> Array:
        y, estimate = np.broadcast_arrays(y, estimates[row])
        log_likelihood, score, _ = channel.score(y, true.gain * estimate, np.full(y.shape, true.variance))
        return weighted(log_likelihood, *terms(estimate, y, score))

    if isinstance(channel, BinnedChannel):
        return weighted_terms(rows, _likely_bins(channel, means, 10 * true.width)).sum(axis=-1)
    edges_around_estimate = np.add.outer(estimates, gap_edges).clip(*channel.support)
    discrete = weighted_terms(rows, outcomes[None]).sum(axis=-1) if outcomes.size else np.zeros((1, 1))
    has_no_density = (discrete[0] > 1 - 1e-10).all()
    if has_no_density:
        return discrete

    def between_outcomes(row: Array, y: Array) -> Array:
        return np.where(np.isin(y, outcomes), 0.0, weighted_terms(row, y))

    edges = np.hstack([_outcome_edges(channel, means, true.variance), edges_around_estimate])
    return discrete + integrate(between_outcomes if outcomes.size else weighted_terms, edges)


def _likely_bins(channel: BinnedChannel, means: Array, reach: float) -> Array:
    """For each mean of z, a row of equally many neighbouring outcomes that cover all z within `reach` of it."""
    outcomes = channel.outcomes
    first, last = np.searchsorted(channel.thresholds, [means - reach, means + reach])
    count = min(len(outcomes), (last - first).max() + 3)
    starts = (first - 1).clip(0, len(outcomes) - count)
    return outcomes[np.add.outer(starts, np.arange(count))]


def _outcome_edges(channel: Channel, means: Array, variance: float) -> Array:
    """Panel edges in y, one row for each mean of z."""
    z_edges = means[:, None] + np.unique(np.outer(_widths(channel, variance), GAUSSIAN_EDGES))
    if isinstance(channel, NoisyChannel):
        kinks = np.clip(np.asarray(channel.thresholds, dtype=float), z_edges[:, :1], z_edges[:, -1:])
        return channel.transform(np.hstack([z_edges, kinks]))

    # Samples show where any other channel puts its weight. They only place panels, and add no noise to the result.
    rng = np.random.default_rng(0)
    z = means[:, None] + math.sqrt(variance) * rng.standard_normal(32)
    y = checked_sample(channel, channel.sample(rng, z.ravel()), (z.size,)).reshape(z.shape)
    low = y.min(axis=1, keepdims=True)
    high = y.max(axis=1, keepdims=True)
    # The last reach is from all rows together, which also see the outcomes that are rare.
    reaches = np.hstack([(high - low) * [0, 2, 8], np.full_like(low, 16 * np.ptp(y))])
    return np.hstack([z_edges, low - reaches, high + reaches]).clip(*channel.support)
