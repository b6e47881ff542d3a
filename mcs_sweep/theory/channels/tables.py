"""What a measurement tells about z in the Bayes-optimal case, as a table.

z has the power Q_z, of which the estimate explains m_z. Noise of variance Δ that is added before the channel's
non-linearity counts as a part of z. The tables are functions of t = log(m_z / (Q_z − m_z + Δ)), the log of the
explained over the unexplained variance. The main one holds the Fisher information m̂ = E[ĝ²].
"""

import dataclasses
import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import AbsChannel, Channel, GaussianChannel, NoisyChannel, OutliersChannel, SignChannel
from mcs_sweep.theory.channels.integrals import Measurement, additive_averages, average, estimate_edges
from mcs_sweep.theory.numerics.interpolation import (
    NO_TABLE,
    Asymptote,
    Panels,
    antiderivative,
    evaluate_all,
    fit_panels,
)

# The outliers' variance over z's that the tables can hold. One beyond it gives the same, but for errors below 1e-50.
_OUTLIER_RANGE = 1e-50, 1e100
_START = -18
# One table serves these at every power and Δ.
SCALE_FREE = (SignChannel, AbsChannel)


class ChannelTables(NamedTuple):
    """Bayes-optimal functions of t. Gaussian noise has closed forms for them, so its tables are empty."""

    log_fisher: Array  # log(m̂·(Q_z + Δ))
    evidence: Array  # the mean log likelihood I_Z, above its value at m_z = 0
    error: float  # of the interpolation


def channel_tables(channel: Channel, power: float) -> tuple[ChannelTables, float]:
    """The tables for z of variance `power`, and the Δ that was moved from the channel into z."""
    if not isinstance(channel, NoisyChannel):
        return _tabulate(channel, power), 0.0
    if type(channel) is GaussianChannel:
        return ChannelTables(NO_TABLE, NO_TABLE, error=0.0), channel.delta

    noiseless = dataclasses.replace(channel, delta=0.0)
    noisy_power = power + channel.delta
    # Where the unit of z does not matter, its power is taken as 1, so that many models share one cached table.
    if type(noiseless) is OutliersChannel:
        if noiseless.variance > 0:
            relative_variance = float(np.clip(noiseless.variance / noisy_power, *_OUTLIER_RANGE))
            noiseless = dataclasses.replace(noiseless, variance=relative_variance)
        noisy_power = 1.0
    elif type(noiseless) in SCALE_FREE:
        noisy_power = 1.0
    return _tabulate(noiseless, noisy_power), channel.delta


def log_noise(delta: float, power: float) -> float:
    """log(Δ/Q_z), which is −∞ without noise."""
    return math.log(delta) - math.log(power) if delta > 0 else -math.inf


@lru_cache(maxsize=64)
def _tabulate(channel: Channel, power: float) -> ChannelTables:
    """The tables of a channel whose input has this variance."""
    end = _table_end(channel, power)
    edges = [_START, -7, -2.5, 0, 2.5, 7, 16, end]
    if end >= 34:
        edges.insert(-1, 26)
    panels = fit_panels(partial(_log_fisher, channel, power), edges)
    left = right = None
    if panels is not None:
        left = _asymptote(panels, _START, _START + 2, rate=1.0)
        right = _asymptote(panels, panels.end, panels.end - 2, rate=-0.5)
    if panels is None or left is None or right is None:
        raise InputError(
            f"Theory cannot integrate {channel!r} for z of variance {power:.3g}: check that y tells something of z, "
            "that `outcomes`, `thresholds` and `support` are right, and that `score` is normalised and accurate."
        )
    log_fisher = panels.continued(left, right)
    # dI_Z/dm_z = m̂/2, and dm_z/dt = power/(2 + 2 cosh t).
    evidence = antiderivative(lambda t: np.exp(evaluate_all(log_fisher, t)) / (4 + 4 * np.cosh(t)), log_fisher)
    return ChannelTables(log_fisher, evidence, panels.error)


def _log_fisher(channel: Channel, power: float, t: Array) -> Array:
    """log(m̂·power) at each t."""
    explained = power / (1 + np.exp(-t))
    unexplained = power / (1 + np.exp(t))
    if type(channel) is OutliersChannel:
        _, fisher, _ = additive_averages(channel, channel, unexplained, unexplained)
        return np.log(power * fisher)

    fisher = np.empty(t.size)
    for k in range(t.size):
        measurement = Measurement(channel, unexplained[k])
        edges = estimate_edges(explained[k], measurement)
        fisher[k] = average(measurement, explained[k], edges, lambda estimate, y, score: (score**2,))[0]
    return np.log(power * fisher)


def _table_end(channel: Channel, power: float) -> float:
    """A t at which z is known so well that m̂ has reached its asymptote."""
    if type(channel) is OutliersChannel:
        # Until an outlier is no longer taken for an inlier, to 12 digits, or z's variance nears the least there is.
        contrast = (1 - channel.share) ** 2 * channel.variance / power
        return min(70 - math.log(contrast), 220) if 0 < contrast < 1 else 70.0
    # A channel of its own kind may hide a small noise, which shows only once z is known that well.
    end = 26.0 if isinstance(channel, NoisyChannel) else 48.0
    if len(channel.thresholds) > 1:
        narrowest_bin = np.diff(channel.thresholds).min()
        end = max(end, 16 + math.log(power / narrowest_bin**2))
    return end


def _asymptote(panels: Panels, edge: float, inside: float, rate: float) -> Asymptote | None:
    """The line that the panels near at their `edge`, judged from one more point; None if they stop too far from it.

    m̂ ends as a half-integer power of the explained or of the unexplained variance, so the slope is a half-integer.
    """
    rise = panels(edge) - panels(inside)
    slope = round(2 * rise / (edge - inside)) / 2
    # What the slope leaves of the rise is the change of a gap that varies like exp(rate·t).
    gap = (rise - slope * (edge - inside)) / -math.expm1(rate * (inside - edge))
    if abs(gap) < 1e-3:
        return Asymptote(panels(edge) - slope * edge - gap, slope, rate)
    return None
