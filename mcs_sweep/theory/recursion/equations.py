"""One step of the general state evolution, in which the assumed model may be wrong.

The state is an array of *fields*, with a row (m̂, q̂, q̂ − Q̂) for each factor that is tracked. The three are called
signal, noise and precision. A step takes them to each factor's moments (m, q, Q), from those to the channel's response
(m̂, q̂, Q̂), and back to fields. For U, and likewise for V:

    m̂_u = α m_v m̂ / share_u,   q̂_u = α q_v q̂ / share_u,   Q̂_u = α Q_v Q̂ / share_u
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import NoisyChannel
from mcs_sweep.model.priors import Prior
from mcs_sweep.model.problem import Model
from mcs_sweep.theory.channels.response import Response, response
from mcs_sweep.theory.priors.composition import widest_power
from mcs_sweep.theory.priors.moments import Moments, moment_function
from mcs_sweep.theory.priors.tables import position_of_error, prior_tables

# The least that the recursion keeps of m̂ and q̂, in their units.
_LEAST_FIELD = 1e-8
# The overlap of a random guess with a million unknowns.
_CHANCE = 1e-6
# The variance of z is kept above this share of its power, below which its mean has too few digits.
_LEAST_VARIANCE = 1e-20


class Factor(NamedTuple):
    """What the equations need to know of U or of V."""

    true: Prior
    assumed: Prior
    share: float  # of the unknowns


class Step(NamedTuple):
    """What the equations make of some fields."""

    fields_per_alpha: Array  # the next fields, divided by α; NaN if the equations have broken down
    u: Moments
    v: Moments
    channel: Response


class Equations:
    """The general equations of one model."""

    def __init__(self, model: Model) -> None:
        self._structure = model.structure
        self._true_channel = model.true.channel
        self._assumed_channel = model.assumed.channel
        self._shares = model.structure.shares(model.aspect)
        u = Factor(model.true.prior_u, model.assumed.prior_u, self._shares[0])
        v = Factor(model.true.prior_v, model.assumed.prior_v, self._shares[1])
        # The tracked factors: the free ones, but where two are alike in every way, one row stands for both.
        self.factors = list(dict.fromkeys(model.structure.of_free_factors(u, v)))
        self._moment_functions = [moment_function(factor.true, factor.assumed) for factor in self.factors]
        # For each of them, whether U (0) or V (1) is the factor that it is multiplied with.
        self._partners = model.structure.of_free_factors(1, 0)[-len(self.factors) :]

        self._power_u = u.true.power
        self._power_v = v.true.power
        self._power_z = self._power_u * self._power_v
        self._least_variance = _LEAST_VARIANCE * self._power_u * self._power_v
        self._exact_u = Moments(overlap=self._power_u, power=self._power_u, variance=0.0, residual=0.0, evidence=0.0)

        # The size of the fields at which an entry's posterior begins to move.
        self.units = _on_nishimori_line(
            [1 / max(widest_power(factor.true), widest_power(factor.assumed)) for factor in self.factors]
        )
        self.floor = _LEAST_FIELD * self.units
        # The fields of a random guess, or less where a factor is so sparse that they would reveal its few entries.
        by_chance = _on_nishimori_line([_CHANCE / factor.true.power for factor in self.factors])
        self.random_guess = np.minimum(by_chance, 1e-4 * self.units)

    def fields_at(self, *positions: float) -> Array:
        """The fields of the true model's Bayes-optimal state, given log(γQ) of each factor, with V's last."""
        pairs = zip(positions[-len(self.factors) :], self.factors, strict=True)
        return _on_nishimori_line([math.exp(position) / factor.true.power for position, factor in pairs])

    def start(self, nmse: float, perturbation: float) -> Array:
        """Fields that give each factor this error under the true prior, with the precision too high by a share."""
        positions = [position_of_error(prior_tables(factor.true).excess_odds, nmse) for factor in self.factors]
        fields = self.fields_at(*positions)
        fields[:, 2] += perturbation * (fields[:, 2] + self.units[:, 2])
        return fields

    def step(self, fields: Array) -> Step:
        """Apply the equations once."""
        rows = zip(self._moment_functions, fields.tolist(), strict=True)
        moments = [Moments._make(function(*row)) for function, row in rows]
        u, v = both = self._structure.of_both_factors(moments, if_known=self._exact_u)
        power = u.power * v.power
        is_sound = math.isfinite(sum(u) + sum(v)) and power > 0
        if not is_sound:
            return Step(np.full_like(fields, np.nan), u, v, Response(math.nan, math.nan, math.nan, math.nan))

        # Q_u Q_v − q_u q_v, as a sum of positive terms.
        variance = u.variance * (v.power + v.variance) + v.variance * u.power
        channel = response(
            self._true_channel,
            self._assumed_channel,
            power,
            gain=u.overlap * v.overlap / power,
            residual=self._residual_of_z(u, v) + self._least_variance,
            variance=variance + self._least_variance,
        )

        next_fields = []
        for factor, index in zip(self.factors, self._partners, strict=True):
            partner = both[index]
            signal = partner.overlap * channel.signal
            noise = partner.power * channel.noise
            precision = partner.power * channel.stiffness - partner.variance * (channel.noise - channel.stiffness)
            next_fields.append([signal / factor.share, noise / factor.share, precision / factor.share])
        return Step(np.array(next_fields), u, v, channel)

    def _residual_of_z(self, u: Moments, v: Moments) -> float:
        """Q⁰ − m²/q of z, the variance that the best multiple of its estimate leaves, as a sum of positive terms."""
        return u.residual * self._power_v + v.residual * (self._power_u - u.residual)

    def errors(self, step: Step) -> tuple[float, float, float]:
        """The nMSE, 1 − m²/(qQ⁰), averaged over the free factors; then those of U and of V."""
        nmse_u = min(step.u.residual / self._power_u, 1.0)
        nmse_v = min(step.v.residual / self._power_v, 1.0)
        free = self._structure.of_free_factors(nmse_u, nmse_v)
        return sum(free) / len(free), nmse_u, nmse_v

    def matrix_error(self, step: Step) -> float:
        """‖X − X̂‖²/‖X‖², which unlike the factors' errors counts a wrong scale."""
        _, u, v, _ = step
        power = u.power * v.power
        error_of_scale = (u.overlap * v.overlap / power - 1) ** 2 * power
        return (self._residual_of_z(u, v) + error_of_scale) / self._power_z

    def nishimori_gap(self, step: Step) -> float:
        """The distance from the Nishimori line, (|m − q| + |Q − Q⁰|)/Q⁰, of the factor that is further from it."""
        return max(
            (abs(factor.overlap - factor.power) + abs(factor.power + factor.variance - true_power)) / true_power
            for factor, true_power in ((step.u, self._power_u), (step.v, self._power_v))
        )

    def noise_in_z(self, step: Step) -> float:
        """Roughly, the share of z's power that the estimate and the channel's noise leave unexplained."""
        delta = self._true_channel.delta if isinstance(self._true_channel, NoisyChannel) else 0.0
        return self.errors(step)[0] + (delta + self._least_variance) / self._power_z

    def is_noiseless(self, step: Step) -> bool:
        """Whether only the least variance keeps the fields finite."""
        return step.channel.stiffness * self._least_variance > 1e-3

    def free_entropy(self, fields: Array, step: Step, alpha: float) -> float:
        """The free entropy per unknown at a fixed point, above that of the trivial point under the true model."""
        of_priors = 0.0
        for share, moments, (_, noise, precision) in zip(self._shares, (step.u, step.v), fields[[0, -1]], strict=True):
            of_priors += share * (moments.evidence + moments.variance * (noise + precision) / 2)
        return float(of_priors + alpha * (step.channel.evidence - self._trivial_evidence))

    @cached_property
    def _trivial_evidence(self) -> float:
        """The mean log likelihood of y under the true channel, when next to nothing is known of z."""
        channel = self._true_channel
        power = self._power_z
        return response(channel, channel, 1e-14 * power, gain=1.0, residual=power, variance=power).evidence


def _on_nishimori_line(precisions: list[float]) -> Array:
    """Fields with m̂ = q̂ = γ and Q̂ = 0, for each factor's precision γ."""
    return np.outer(precisions, np.ones(3))
