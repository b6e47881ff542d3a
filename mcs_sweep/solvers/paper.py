"""Algorithm 1 of the paper, line by line: the readable reference, and the baseline of the benchmarks.

Two changes keep it from failing on every instance: the damping acts on the posterior mean û instead of Û, and
each precision stays above half of its F² term. Here factors are (M, R), as in the paper.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcs_sweep.model.arrays import LEAST_VARIANCE, Array
from mcs_sweep.model.channels import GaussianChannel
from mcs_sweep.model.priors import Prior
from mcs_sweep.model.problem import Problem
from mcs_sweep.operators.dense import stored_tensor
from mcs_sweep.solvers.algorithm import Algorithm, Context, Demands
from mcs_sweep.solvers.interface import Estimate, Method, Observation, Start, Status
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.solvers.stopping import BLOWN_UP, STATIONARY_ITERATIONS, TRIVIAL, is_decaying, is_solved, is_stationary
from mcs_sweep.solvers.time_limit import is_out_of_time

# The automatic damping. A longer step gets there in fewer iterations, and oscillates sooner.
BETA = 0.3


@dataclass(frozen=True)
class Paper(Algorithm):
    settings_used = frozenset({"step", "init"})
    reads_entries = True

    def make_method(self, observation: Observation, settings: AmpSettings, context: Context) -> Method:
        return PaperMethod(observation, settings, context)

    def estimate_demands(self, problem: Problem, settings: AmpSettings) -> Demands:
        measurements, rows, columns = problem.shape
        memory = measurements * (8 * rows * columns + 100 * problem.rank * (rows + columns))
        return Demands(memory, 4 * (1 + settings.starts) * settings.max_iterations)

    def theory_damping(self, problem: Problem, settings: AmpSettings) -> float:
        return _step(settings)


def _step(settings: AmpSettings) -> float:
    return BETA if settings.step == "auto" else settings.step


class _Side(NamedTuple):
    """One factor at one time. For U: `slope` is A_U(v̂) and `spread` is A_U²(v̄), both (L, M, R)."""

    mean: Array
    variance: Array
    slope: Array
    spread: Array


class PaperMethod(Method):
    """One start at a time, in double precision, with a variance for every entry."""

    def __init__(self, observation: Observation, settings: AmpSettings, context: Context) -> None:
        super().__init__(observation, settings, context.cancelled, context.watch)
        self._beta = _step(settings)
        self._tensor, self._scale = stored_tensor(observation.operator)
        self._squares = self._tensor**2

    def run(self, starts: list[Start], is_final: Callable[[Estimate], bool]) -> list[Estimate]:
        most = self._settings.max_iterations
        return [self._solve(start, number, most, is_retry=False) for number, start in self._numbered(starts).items()]

    def retry(self, number: int) -> Estimate:
        """The same path, past a dip to zero."""
        start, most = self.breakdowns[number]
        return self._solve(start, number, most, is_retry=True)

    @np.errstate(all="ignore")  # what is not finite is reported as divergence
    def _solve(self, start: Start, number: int, most: int, *, is_retry: bool) -> Estimate:
        observation, settings = self.observation, self._settings
        y, laws, power, rounding = observation.y, observation.laws, observation.power, observation.operator.rounding
        u, v = start.u.T, start.v.T
        variance_u, variance_v = np.full(u.shape, start.variance_u), np.full(v.shape, start.variance_v)
        old_g, old_z, old_sides = np.zeros(len(y)), np.zeros(len(y)), None
        status, stationary, dips, z_variance = Status.STEP_LIMIT, 0, 0, 0.0
        for left in reversed(range(most)):
            self._check_cancelled()
            self.iterations += 1
            variance_x = variance_u @ (variance_v + v**2).T + u**2 @ variance_v.T
            variances_z = self._scale**2 * (self._squares.reshape(len(y), -1) @ variance_x.ravel())
            z = self._scale * (self._tensor.reshape(len(y), -1) @ (u @ v.T).ravel())
            sides = self._sides(u, variance_u, v, variance_v)
            old_sides = old_sides or sides
            onsager = sum(
                np.einsum("lmr,lmr,mr->l", side.slope, old.slope, side.variance)
                for side, old in zip(sides, old_sides, strict=True)
            )
            mean_z = z - old_g * onsager
            log_likelihood, g, curvature = laws.channel.score(y, mean_z, variances_z + rounding * power)
            gaussian = isinstance(laws.channel, GaussianChannel)
            misfit = float(np.mean((y - mean_z) ** 2) if gaussian else -np.mean(log_likelihood))
            z_power, before, z_variance = float(np.mean(z**2)), z_variance, float(variances_z.mean())
            if not (np.isfinite(misfit) and z_power < BLOWN_UP * max(power, np.mean(y**2))):
                status, misfit = Status.DIVERGED, np.inf
                break
            if observation.known_ut is None:
                fresh_u, variance_u = _posterior(laws.prior_u, sides[0], old_sides[0], g, old_g, curvature)
                u = self._beta * fresh_u + (1 - self._beta) * u
            v, variance_v = _posterior(laws.prior_v, sides[1], old_sides[1], g, old_g, curvature)
            if self._watch:
                self._watch(number, u.T, v.T)

            change = float(np.mean((z - old_z) ** 2)) / self._beta**2
            is_zero = z_power < TRIVIAL * power
            is_dip = is_zero and not is_decaying(z_power, float(np.mean(old_z**2)), z_variance, before)
            rests = is_stationary(change, z_power, z_variance, before, is_zero, settings.rest_tolerance, rounding)
            stationary, dips = (stationary + 1, dips + is_dip) if rests and not (is_retry and is_dip) else (0, 0)
            if stationary >= STATIONARY_ITERATIONS:
                status = Status.STEP_LIMIT if dips else Status.CONVERGED
                if dips and left:
                    self.breakdowns[number] = start, left
                break
            if is_out_of_time():
                status = Status.TIME_LIMIT
                break
            old_g, old_z, old_sides = g, z, sides
        solved = is_solved(laws.channel, misfit, z_variance, power, rounding)
        return Estimate(u.T, v.T, status, misfit, solved, number)

    def _sides(self, u: Array, variance_u: Array, v: Array, variance_v: Array) -> tuple[_Side, _Side]:
        tensor, squares, scale = self._tensor, self._squares, self._scale
        return (
            _Side(u, variance_u, tensor @ (scale * v), squares @ (scale**2 * variance_v)),
            _Side(v, variance_v, tensor.mT @ (scale * u), squares.mT @ (scale**2 * variance_u)),
        )


def _posterior(prior: Prior, side: _Side, old: _Side, g: Array, old_g: Array, curvature: Array) -> tuple[Array, Array]:
    direct = np.tensordot(curvature, side.slope**2, 1)
    precision = direct + np.tensordot(curvature - g**2, side.spread, 1)
    noise = 1 / np.maximum(precision, np.abs(direct) / 2 + LEAST_VARIANCE)
    field = np.tensordot(g, side.slope, 1) + side.mean * direct - old.mean * np.tensordot(g * old_g, old.spread, 1)
    _, mean, variance = prior.denoise(field * noise, noise)
    return mean, variance
