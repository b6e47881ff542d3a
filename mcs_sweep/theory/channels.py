"""What a channel contributes to state evolution: averages of its score over z's mean and the outcome y."""

import dataclasses
import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import (
    AbsChannel,
    BinnedChannel,
    Channel,
    GaussianChannel,
    NoisyChannel,
    OutliersChannel,
    SignChannel,
)
from mcs_sweep.model.samples import checked_sample
from mcs_sweep.theory.quadrature import BELL, integrate, weighted
from mcs_sweep.theory.tables import Asymptote, Panels, antiderivative, evaluate_all, fit_panels

# A function of the row, y and the true score, whose results are averaged.
Terms = Callable[[Array, Array, Array], tuple[Array, ...]]
_BLOCK = 200_000
_NO_SPIKE = np.empty(0)
# The outliers' variance over z's that the tables can hold. One beyond it gives the same, but for errors below 1e-50.
_OUTLIER_RANGE = 1e-50, 1e100
# One table serves these at every power and Δ.
SCALE_FREE = (SignChannel, AbsChannel)
# Their score depends on y − ω alone, so one integral stands for the two over y and ω.
ADDITIVE = (GaussianChannel, OutliersChannel)


class Response(NamedTuple):
    """Averages of the assumed score ĝ and of its derivative ḡ."""

    signal: float  # m̂ in the paper
    noise: float  # q̂ = E[ĝ²]
    stiffness: float  # q̂ − Q̂ = −E[ḡ]
    evidence: float  # the log likelihood, I_Z


class ChannelTables(NamedTuple):
    """Bayes-optimal functions of t = log(m_z / (Q_z − m_z + Δ)). Gaussian noise needs none: they are empty."""

    log_fisher: Array  # log(m̂·(Q_z + Δ))
    gain: Array  # I_Z above its value at m_z = 0
    error: float


def channel_tables(channel: Channel, power: float) -> tuple[ChannelTables, float]:
    """The tables for z of variance `power`, and the Δ that was moved from the channel into z."""
    if type(channel) is GaussianChannel:
        return ChannelTables(np.empty((0, 0)), np.empty((0, 0)), 0.0), channel.delta
    if not isinstance(channel, NoisyChannel):
        return _tabulate(channel, power), 0.0
    if type(channel) is OutliersChannel:
        relative = channel.variance and float(np.clip(channel.variance / (power + channel.delta), *_OUTLIER_RANGE))
        return _tabulate(OutliersChannel(0.0, channel.share, relative), 1.0), channel.delta
    total = 1.0 if type(channel) in SCALE_FREE else power + channel.delta
    return _tabulate(dataclasses.replace(channel, delta=0.0), total), channel.delta


@lru_cache(maxsize=64)
def _tabulate(channel: Channel, power: float) -> ChannelTables:
    def fisher(known: float, unknown: float) -> float:
        edges = _mean_edges(known, [(channel, 1.0, unknown)])
        return _average(channel, edges, known, 1.0, unknown, lambda mean, y, slope: (slope**2,))[0]

    def log_fisher(points: Array) -> Array:
        known, unknown = power / (1 + np.exp(-points)), power / (1 + np.exp(points))
        if type(channel) is OutliersChannel:
            return np.log(power * _average_gaps(channel, channel, unknown, unknown)[1])
        return np.log(power * np.array([*map(fisher, known, unknown)]))

    # A channel of its own kind may hide a small noise, which shows only once z is known that well.
    end = 26.0 if isinstance(channel, NoisyChannel) else 48.0
    if type(channel) is OutliersChannel:
        # Until an outlier is no longer taken for an inlier, to 12 digits, or z's variance nears the least there is.
        end = min(70 - math.log(min((1 - channel.share) ** 2 * channel.variance / power, 1) or 1), 220)
    if len(channel.thresholds) > 1:
        end = max(end, 16 + math.log(power / np.diff(channel.thresholds).min() ** 2))
    panels = fit_panels(log_fisher, [-18, -7, -2.5, 0, 2.5, 7, 16, *([] if end < 34 else [26]), end])
    left = panels and _asymptote(panels, -18, -16, 1.0)
    right = panels and _asymptote(panels, panels.end, panels.end - 2, -0.5)
    if not (panels and left and right):
        raise InputError(
            f"Theory cannot integrate {channel!r} for z of variance {power:.3g}: check that y tells something of z, "
            "that `outcomes`, `thresholds` and `support` are right, and that `score` is normalised and accurate."
        )
    table = panels.continued(left, right)
    gain = antiderivative(lambda t: np.exp(evaluate_all(table, t)) / (4 + 4 * np.cosh(t)), table)
    return ChannelTables(table, gain, panels.error)


def _asymptote(panels: Panels, edge: float, inside: float, rate: float) -> Asymptote | None:
    """m̂ ends as a half-integer power of m_z or of z's variance; None if the panels stop before that shows."""
    rise = panels(edge) - panels(inside)
    slope = round(2 * rise / (edge - inside)) / 2
    gap = (rise - slope * (edge - inside)) / -math.expm1(rate * (inside - edge))
    return Asymptote(panels(edge) - slope * edge - gap, slope, rate) if abs(gap) < 1e-3 else None


def response(true: Channel, assumed: Channel, power: float, gain: float, residual: float, variance: float) -> Response:
    """The estimate ω of z is N(0, power), z is N(gain·ω, residual), and the inference believes N(ω, variance)."""
    if type(true) is GaussianChannel and type(assumed) is GaussianChannel:
        believed, actual = variance + assumed.delta, residual + true.delta + (1 - gain) ** 2 * power
        evidence = -0.5 * (actual / believed + math.log(2 * math.pi * believed))
        return Response(1 / believed, actual / believed / believed, 1 / believed, evidence)

    if type(true) in ADDITIVE and type(assumed) in ADDITIVE:
        actual = residual + (1 - gain) ** 2 * power
        signal, noise, evidence = _average_gaps(true, assumed, np.array([actual]), np.array([variance]))[:, 0].tolist()
        return Response(signal, noise, signal, evidence)

    offset = 1 / _width(assumed, power + variance) ** 2

    def terms(mean: Array, y: Array, true_slope: Array) -> tuple[Array, ...]:
        log_likelihood, slope, stiffness = assumed.score(y, mean, np.full_like(mean, variance))
        # The constants keep the tolerance absolute for terms that may be near zero.
        return true_slope * slope, slope**2, stiffness + offset, log_likelihood - 1

    edges = _mean_edges(power, [(true, gain, residual), (assumed, 1.0, variance)])
    # A score that allows for outliers has a narrow spike around y = ω.
    spike = _width(assumed, variance) * BELL if isinstance(assumed, OutliersChannel) else _NO_SPIKE
    edges = np.union1d(edges, np.add.outer(true.outcomes, spike).clip(edges[0], edges[-1]))
    signal, noise, stiffness, evidence = _average(true, edges, power, gain, residual, terms, spike).tolist()
    return Response(signal, noise, stiffness - offset, evidence + 1)


def _width(channel: Channel, variance: float) -> float:
    return float(_widths(channel, variance)[0])


def _widths(channel: Channel, variance: Array | float) -> Array:
    """The standard deviation of z plus each part of the noise, along a new last axis."""
    return np.sqrt(np.add.outer(variance, channel.noise_variances if isinstance(channel, NoisyChannel) else (0.0,)))


@np.errstate(all="ignore")
def _average_gaps(true: Channel, assumed: Channel, actual: Array, believed: Array) -> Array:
    """E[ĝ·true score], E[ĝ²] and the evidence of additive channels, for each variance of z − ω and each belief of it.

    By parts, the first is also −E[ḡ], which itself has few digits where ĝ has a narrow spike.
    """

    def integrand(row: Array, gap: Array) -> Array:
        log_density, true_slope, _ = true.score(gap, np.zeros(1), actual[row])
        log_likelihood, slope, _ = assumed.score(gap, np.zeros(1), believed[row])
        return weighted(log_density, true_slope * slope, slope**2, log_likelihood)

    widths = _widths(true, actual)
    # Doubling from the narrowest width: an inlier turns into an outlier up to some 30 widths out.
    edges = np.hstack([widths, _widths(assumed, believed)])[..., None] * [0, 2, 4, 8, 16, 32]
    return 2 * integrate(integrand, np.minimum(edges.reshape(len(widths), -1), 16 * widths[:, -1:]))[1:]


def _mean_edges(power: float, views: list[tuple[Channel, float, float]]) -> Array:
    """Panel edges in ω: its own bell, and each threshold that a (channel, gain, variance) leaves sharp."""
    edges = [math.sqrt(power) * BELL]
    for channel, gain, variance in views:
        thresholds, width = np.asarray(channel.thresholds, dtype=float), _width(channel, variance)
        spacing = np.diff(thresholds).max(initial=0) or math.inf
        if width < min(gain * math.sqrt(power), spacing):
            edges.append(np.add.outer(thresholds, width * BELL[abs(BELL) * width < spacing / 2]).ravel() / gain)
    return np.unique(np.concatenate(edges).clip(edges[0][0], edges[0][-1]))


def _average(
    channel: Channel, edges: Array, power: float, gain: float, variance: float, terms: Terms, spike: Array = _NO_SPIKE
) -> Array:
    """Average terms(ω, y, true score) over ω and y; NaN unless the probabilities add up to 1.

    `spike` holds further edges in y − ω.
    """

    def integrand(_: Array, points: Array) -> Array:
        blocks = np.array_split(points.ravel(), 1 + points.size * (len(channel.outcomes) + 25) // _BLOCK)
        given = np.hstack([_average_outcomes(channel, means, gain, variance, terms, spike) for means in blocks])
        return given.reshape(-1, *points.shape) * np.exp(-0.5 * points**2 / power) / math.sqrt(2 * math.pi * power)

    with np.errstate(all="ignore"):
        mass, *averages = integrate(integrand, edges[None])[:, 0]
    return np.where(abs(mass - 1) < 1e-5, averages, np.nan)


def _average_outcomes(
    channel: Channel, means: Array, gain: float, variance: float, terms: Terms, spike: Array
) -> Array:
    """For each ω: the total probability of y, then the average of each term."""

    def at(row: Array, y: Array) -> Array:
        y, mean = np.broadcast_arrays(y, means[row])
        log_likelihood, slope, _ = channel.score(y, gain * mean, np.full(y.shape, variance))
        return weighted(log_likelihood, *terms(mean, y, slope))

    rows, outcomes = np.arange(means.size)[:, None], np.asarray(channel.outcomes, dtype=float)
    if isinstance(channel, BinnedChannel):
        reach = 10 * _width(channel, variance)
        first, last = np.searchsorted(channel.thresholds, [gain * means - reach, gain * means + reach])
        count = min(len(outcomes), (last - first).max() + 3)
        return at(rows, outcomes[(first - 1).clip(0, len(outcomes) - count)[:, None] + np.arange(count)]).sum(axis=-1)
    discrete = at(rows, outcomes[None]).sum(axis=-1) if outcomes.size else np.zeros((1, 1))
    if (discrete[0] > 1 - 1e-10).all():
        return discrete

    def between(row: Array, y: Array) -> Array:
        return np.where(np.isin(y, outcomes), 0.0, at(row, y)) if outcomes.size else at(row, y)

    around = np.add.outer(means, spike).clip(*channel.support)
    return discrete + integrate(between, np.hstack([_outcome_edges(channel, gain * means, variance), around]))


def _outcome_edges(channel: Channel, means: Array, variance: float) -> Array:
    """Panel edges in y, for each mean of z."""
    bell = means[:, None] + np.unique(np.outer(_widths(channel, variance), BELL))
    if isinstance(channel, NoisyChannel):
        kinks = np.clip(np.asarray(channel.thresholds, dtype=float), bell[:, :1], bell[:, -1:])
        return channel.transform(np.hstack([bell, kinks]))
    # Samples show where any other channel puts its weight. They only place panels, and add no noise to the result.
    rng = np.random.default_rng(0)
    z = means[:, None] + math.sqrt(variance) * rng.standard_normal(32)
    drawn = np.sort(checked_sample(channel, channel.sample(rng, z.ravel()), (z.size,)).reshape(z.shape), axis=1)
    low, high = drawn[:, :1], drawn[:, -1:]
    # The last reach is from all rows together, which also see the outcomes that are rare.
    reach = np.hstack([(high - low) * np.array([2.0, 8.0]), np.full_like(low, 16 * np.ptp(drawn))])
    return np.hstack([bell, low - reach, low, high, high + reach]).clip(*channel.support)
