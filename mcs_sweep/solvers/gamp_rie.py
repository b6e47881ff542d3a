"""GAMP-RIE: message passing on X itself, whose denoiser shrinks singular values. docs/high-rank.md has the equations.

It works in units where the entries of X and of z have a variance of 1, as theory/spectrum.py does.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.problem import Model, Problem
from mcs_sweep.operators.interface import OperatorKind
from mcs_sweep.solvers.algorithm import Algorithm, Context, Demands
from mcs_sweep.solvers.interface import Estimate, Method, Observation, Start, Status
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.solvers.singular_values import SingularValues, shrinking_demands
from mcs_sweep.solvers.stopping import TRIVIAL
from mcs_sweep.solvers.time_limit import is_out_of_time
from mcs_sweep.theory.spectrum import shrink

# Whole steps are the quickest, but now and then swing for ever.
_STEP = 0.9
# The first estimate is noise of this size. From zero, a channel such as abs could not choose between X and −X.
_FIRST_SIZE = 0.01
# The noise has stalled if so many whole steps leave it above this share. At 0.01 above the line, they leave a third.
_PATIENCE, _FALL = 100, 0.9
# An estimate has diverged once its power is this many times the expected one, and that of y.
_MOST_POWER = 30
# Above this noise times R/M, single precision resolves the noise's singular values. Below it they are simply dropped,
# so it is enough to follow the signal's vectors, and to search all of them now and then for a weak component.
_FAINT_NOISE, _SEARCH_PERIOD = 1e-4, 16
# Below this noise, and below ten rounding errors of the operator, there is nothing left to gain.
_LEAST_NOISE = 1e-20
# See `_pull`. One score alone lets the magnitudes of a small instance be overfitted.
_VARIANCE_FITS = 3
_TYPICAL_ITERATIONS = 250


@dataclass(frozen=True)
class GampRie(Algorithm):
    settings_used = frozenset({"step", "precision"})
    is_convex = forms_x = True
    # On entries, a short step makes the noise seem less than it is.
    takes_safe_step_on = frozenset({OperatorKind.RANK_ONE})

    def make_method(self, observation: Observation, settings: AmpSettings, context: Context) -> Method:
        return GampRieMethod(observation, settings, context)

    def estimate_demands(self, problem: Problem, settings: AmpSettings) -> Demands:
        return shrinking_demands(problem, min(settings.max_iterations, _TYPICAL_ITERATIONS), 2)

    def check_problem(self, problem: Problem, settings: AmpSettings) -> None:
        if problem.model.known_u:
            raise InputError('amp.method = "gamp-rie" cannot use a known U: set amp.method = "memory".')
        gigabytes = (8e-9 if settings.precision == "double" else 4e-9) * math.prod(problem.shape)
        if problem.ensemble.name == "gaussian" and gigabytes > settings.memory_gb:
            raise InputError(
                f'At size = {problem.size} and rank {problem.rank}, amp.method = "gamp-rie" would store a Gaussian '
                f'operator of {gigabytes:.3g} GB. Set ensemble = "fast", or raise amp.memory_gb.'
            )

    def theory_model(self, problem: Problem) -> Model:
        return replace(problem.model, rank_ratio=problem.rank / min(problem.shape[1:]))

    def theory_damping(self, problem: Problem, settings: AmpSettings) -> float:
        return _step(settings)


def _step(settings: AmpSettings) -> float:
    return _STEP if settings.step == "auto" else settings.step


class _Iterate(NamedTuple):
    """The estimate x = uᵀv, the noise t that it was made from, and its variance."""

    u: Array
    v: Array
    x: Array
    noise: float
    variance: float


class GampRieMethod(Method):
    """It needs no start, and every run ends alike, so one is enough."""

    def __init__(self, observation: Observation, settings: AmpSettings, context: Context) -> None:
        super().__init__(observation, settings, context.cancelled, context.watch)
        self._rng, self._step = context.rng, _step(settings)
        self._unit = math.sqrt(observation.power * observation.rank / observation.gain)
        # The signal's singular vectors, while they are so few that following them is the quicker way.
        self._signal: Array | None = None

    def run(self, starts: list[Start], is_final: Callable[[Estimate], bool]) -> list[Estimate]:
        tolerance, least = self._settings.rest_tolerance, max(10 * self.observation.operator.rounding, _LEAST_NOISE)
        u, v = (np.zeros((1, length)) for length in self.observation.shape)
        # The estimates since the noise last fell, summed; and the noise then.
        total, count, level = np.zeros(self.observation.shape), 0, math.inf
        status, before = Status.DIVERGED, total
        for u, v, x, noise, variance in self._iterates():
            self._check_cancelled()
            self.iterations += 1
            if self._watch:
                self._watch(0, self._unit * u, v)
            size, change, before = _mean_square(x), _mean_square(x - before) / self._step**2, x
            total, count, level = (x, 1, noise) if noise < _FALL * level else (total + x, count + 1, level)
            has_searched = self._signal is None or self.iterations % _SEARCH_PERIOD == 1
            is_at_rest = has_searched and change <= tolerance * min(variance, size)
            if tolerance and (is_at_rest or noise < least or size < TRIVIAL):
                status = Status.CONVERGED
                break
            has_stalled = count * self._step >= _PATIENCE
            if self.iterations >= self._settings.max_iterations or (tolerance and has_stalled):
                status = Status.CONVERGED if has_stalled else Status.STEP_LIMIT
                singular = SingularValues(np.divide(total, count, dtype=float))
                u, v = singular.factors(np.ones(len(singular.values)))
                break
            if is_out_of_time():
                status = Status.TIME_LIMIT
                break
        return [Estimate(self._unit * u.astype(float), v.astype(float), status, misfit=0.0, solved=True)]

    def _iterates(self) -> Iterator[_Iterate]:
        """They end only if they diverge. The field is damped, not the estimate, which keeps the Onsager term exact."""
        observation, power = self.observation, self.observation.power
        density = len(observation.y) / math.prod(observation.shape)
        scale = self._unit / math.sqrt(power)  # gives A's entries the variance 1/(MP)
        most_power = _MOST_POWER * max(_mean_square(observation.y) / power, 1.0)
        x = _FIRST_SIZE * self._rng.standard_normal(observation.shape)
        mean_x, mean_pull, step, variance, slope = x, np.zeros(len(observation.y)), 1.0, 1.0, 0.0
        while True:
            z = scale * observation.apply(x) - slope / density * mean_pull
            mean_x, mean_pull = mean_x + step * (x - mean_x), mean_pull + step * (self._pull(z, variance) - mean_pull)
            noise = _mean_square(mean_pull) / density
            if not _mean_square(x) < most_power or not math.isfinite(noise):
                return
            u, v, slope = self._denoise(mean_x + observation.adjoint(scale / density * mean_pull), noise)
            x, variance, step = u.T @ v, min(noise * max(slope, 0.0), 1.0), self._step
            yield _Iterate(u, v, x, noise, variance)

    def _denoise(self, field: Array, noise: float) -> tuple[Array, Array, float]:
        """The factors of the estimate from field = X + √noise Z, and its mean slope."""
        short, long = sorted(field.shape)
        ratio = self.observation.rank / short
        is_faint = noise * ratio < _FAINT_NOISE
        if is_faint:
            singular = SingularValues(field, self._signal if self.iterations % _SEARCH_PERIOD else None)
        else:
            singular = SingularValues(field if self._settings.precision == "double" else field.astype(np.float32))
        values = np.maximum(singular.values / math.sqrt(long), 1e-30)
        kept, self._signal = shrink(values, noise, ratio, short / long) / values, None
        if is_faint:
            kept[kept < 0.5] = 0
            self._signal = singular.vectors[kept > 0] if 0 < np.count_nonzero(kept) <= 0.6 * short else None
        return *singular.factors(kept), _mean_slope(values, kept, short, long)

    def _pull(self, z: Array, variance: float) -> Array:
        """The channel's score over its mean stiffness. Under Gaussian noise that is the residual y − z."""
        observation, unit = self.observation, math.sqrt(self.observation.power)
        variance *= observation.power
        for _ in range(_VARIANCE_FITS):
            _, score, stiffnesses = observation.laws.channel.score(observation.y, unit * z, np.asarray(variance))
            if np.min(stiffnesses) >= 0:
                return score / (unit * float(np.mean(stiffnesses)) or 1.0)
            # Terms of either sign can cancel, so the mean square score stands in. The two agree only at the right
            # variance, and too small a one would feed on itself; so fit it by expectation-maximisation.
            variance += variance**2 * (_mean_square(score) - float(np.mean(stiffnesses)))
        return score / (unit * _mean_square(score) or 1.0)


def _mean_square(values: Array) -> float:
    return float(np.vdot(values, values)) / values.size


def _mean_slope(values: Array, kept: Array, short: int, long: int) -> float:
    """The derivative of an entry of the estimate by that of the field, averaged over the entries.

    Theory has mmse/t for it, but only this is right where the beliefs are wrong. The slope of `kept` adds O(1/P).
    """
    squares = values**2
    # A singular value that is not given counts as zero, like those that make up the longer side.
    zeros = short + long - 2 * len(values)
    rise, run = np.subtract.outer(kept * squares, kept * squares), np.subtract.outer(squares, squares)
    run[run == 0] = np.inf
    return float(np.sum(rise / run) + (zeros + 1) * np.sum(kept)) / (short * long)
