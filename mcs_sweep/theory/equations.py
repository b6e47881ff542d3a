"""One step of the general state evolution, in which the inference may believe the wrong model."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import NoisyChannel
from mcs_sweep.model.problem import Model
from mcs_sweep.theory.channels import Response, response
from mcs_sweep.theory.priors import Moments, moment_function, prior_tables, widest_part
from mcs_sweep.theory.tables import evaluate

# The least that the recursion keeps of m̂ and q̂, in their units.
_LEAST_FIELD = 1e-8
# The overlap of a random guess with a million unknowns.
_CHANCE = 1e-6
# The variance of z is kept above this share of its power, below which its mean has too few digits.
_LEAST_VARIANCE = 1e-20
# An error below this cannot be told from none.
EXACT = 1e-17


class Step(NamedTuple):
    """What the equations make of some fields: one row of (m̂, q̂, q̂ − Q̂) for each factor that is tracked."""

    pull: Array  # the next fields, divided by α
    u: Moments
    v: Moments
    channel: Response


class Equations:
    """The equations of one model. Where U and V are alike in every way, one row stands for both."""

    def __init__(self, model: Model) -> None:
        self._model = model
        true, assumed = model.true, model.assumed
        pairs = [(true.prior_u, assumed.prior_u), (true.prior_v, assumed.prior_v)]
        self._twins = not model.known_u and model.aspect == 1 and pairs[0] == pairs[1]
        self._pairs = pairs[1:] if model.known_u or self._twins else pairs
        self._moments = [moment_function(*pair) for pair in self._pairs]
        self._power_u, self._power_v = true.prior_u.power, true.prior_v.power
        self._share_u = 0.0 if model.known_u else model.aspect / (1 + model.aspect)
        self._least_variance = _LEAST_VARIANCE * self._power_u * self._power_v
        self._delta = true.channel.delta if isinstance(true.channel, NoisyChannel) else 0.0
        self.assumed_priors = [assumed for _, assumed in self._pairs]
        # The size of the fields at which an entry's posterior begins to move.
        self.units = np.array([[1 / max(map(widest_part, pair))] * 3 for pair in self._pairs])
        self.floor = _LEAST_FIELD * self.units
        # Fields of that overlap, or less where a factor is so sparse that they would tell much of its few entries.
        self.random_guess = np.minimum([[_CHANCE / true.power] for true, _ in self._pairs], 1e-4 * self.units)

    def start(self, nmse: float, perturbation: float) -> Array:
        """Fields that tell each factor to this error under the true prior, moved off the Nishimori line by a share."""
        fields = self.fields_at([position_of_error(prior_tables(true).excess_odds, nmse) for true, _ in self._pairs])
        fields[:, 2] += perturbation * (fields[:, 2] + self.units[:, 2])
        return fields

    def fields_at(self, positions: list[float]) -> Array:
        """Fields on the true model's Nishimori line, given log(γQ) of each factor. V's comes last."""
        tracked = zip(positions[-len(self._pairs) :], self._pairs, strict=True)
        return np.array([[math.exp(position) / true.power] * 3 for position, (true, _) in tracked])

    def step(self, fields: Array) -> Step:
        moments = [function(*row) for function, row in zip(self._moments, fields.tolist(), strict=True)]
        u = Moments(self._power_u, self._power_u, 0.0, 0.0, 0.0) if self._model.known_u else moments[0]
        v = moments[-1]
        power = u.power * v.power
        if not (math.isfinite(sum(u) + sum(v)) and power > 0):
            return Step(np.full_like(fields, np.nan), u, v, Response(*[math.nan] * 4))
        residual = u.residual * self._power_v + v.residual * (self._power_u - u.residual)
        variance = u.variance * (v.power + v.variance) + v.variance * u.power
        channel = response(
            self._model.true.channel,
            self._model.assumed.channel,
            power,
            u.overlap * v.overlap / power,
            residual + self._least_variance,
            variance + self._least_variance,
        )
        others = [(v, self._share_u), (u, 1 - self._share_u)][-len(self._pairs) :]
        pull = [
            [
                other.overlap * channel.signal / share,
                other.power * channel.noise / share,
                (other.power * channel.stiffness - other.variance * (channel.noise - channel.stiffness)) / share,
            ]
            for other, share in others
        ]
        return Step(np.array(pull), u, v, channel)

    def errors(self, step: Step) -> tuple[float, float, float]:
        """The nMSE averaged over the unknown factors, then those of U and of V."""
        u, v = min(step.u.residual / self._power_u, 1.0), min(step.v.residual / self._power_v, 1.0)
        return v if self._model.known_u else (u + v) / 2, u, v

    def matrix_error(self, step: Step) -> float:
        """‖X − X̂‖²/‖X‖², which unlike the factors' errors counts a wrong scale."""
        u, v = step.u, step.v
        residual = u.residual * self._power_v + v.residual * (self._power_u - u.residual)
        power = u.power * v.power
        return (residual + (u.overlap * v.overlap / power - 1) ** 2 * power) / (self._power_u * self._power_v)

    def noise_in_z(self, step: Step) -> float:
        """Roughly, the share of z's power that the estimate and the channel's noise leave unexplained."""
        return self.errors(step)[0] + (self._delta + self._least_variance) / (self._power_u * self._power_v)

    def is_noiseless(self, step: Step) -> bool:
        """Whether only the least variance keeps the fields finite."""
        return step.channel.stiffness * self._least_variance > 1e-3

    def free_entropy(self, fields: Array, step: Step, alpha: float) -> float:
        """Per unknown, above that of the trivial point under the true model."""
        factors = zip((step.u, step.v), fields[[0, -1]], (self._share_u, 1 - self._share_u), strict=True)
        priors = sum(
            share * (factor.evidence + factor.variance * (noise + precision) / 2)
            for factor, (_, noise, precision), share in factors
        )
        return float(priors + alpha * (step.channel.evidence - self._trivial_evidence))

    @cached_property
    def _trivial_evidence(self) -> float:
        channel, power = self._model.true.channel, self._power_u * self._power_v
        return response(channel, channel, 1e-14 * power, 1.0, power, power).evidence


def position_of_error(excess_odds: Array, nmse: float) -> float:
    """log(γQ) of the scalar channel through which a prior is known to this error."""
    odds = math.log1p(-nmse) - math.log(nmse)
    return brentq(lambda s: math.asinh(s + evaluate(excess_odds, s)[0] - odds), -100.0, 800.0, xtol=1e-13)
