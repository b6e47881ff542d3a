"""Algorithm 1 of the paper, line by line: the readable reference, and the baseline of the benchmarks.

Two changes keep it from failing on every instance: the damping acts on the posterior mean û instead of Û, and
each precision stays above half of its F² term. Here factors are (M, R), as in the paper.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import LEAST_VARIANCE, Array
from mcs_sweep.model.channels import GaussianChannel
from mcs_sweep.model.priors import Prior
from mcs_sweep.model.problem import Problem
from mcs_sweep.operators.dense import stored_tensor
from mcs_sweep.solvers.demands import Demands
from mcs_sweep.solvers.interface import Estimate, Start, Status
from mcs_sweep.solvers.restarts import best_of
from mcs_sweep.solvers.run import Run
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.solvers.solver import NO_ITERATE, Solver
from mcs_sweep.solvers.step_limit import StepLimit
from mcs_sweep.solvers.stopping import BLOWN_UP, STATIONARY_ITERATIONS, TRIVIAL, is_decaying, is_solved, is_stationary
from mcs_sweep.solvers.time_limit import is_out_of_time

# The automatic damping. A longer step gets there in fewer iterations, and oscillates sooner.
BETA = 0.3


@dataclass(frozen=True)
class Paper(Solver):
    """P-BiG-AMP as printed: one start at a time, in double precision, with a variance for every entry."""

    settings_used = frozenset({"step", "init"})
    auto_tolerance_needs_fit = False
    reads_entries = True
    iterate = NO_ITERATE

    def run_all_starts(self, run: Run) -> Estimate:
        return best_of(run, _AlgorithmOne(run).run_starts, run.settings.starts)

    def check_problem(self, problem: Problem, settings: AmpSettings) -> None:
        """Refuse a symmetric X, which the paper does not treat."""
        if problem.model.structure.is_symmetric:
            raise InputError('amp.method = "paper" is for two independent factors: with symmetric, use "memory".')

    def estimate_demands(self, problem: Problem, settings: AmpSettings) -> Demands:
        """Keep room for the squared tensor, and for the arrays of two iterations, on any operator."""
        measurements, rows, columns = problem.shape
        memory_bytes = measurements * (8 * rows * columns + 100 * problem.rank * (rows + columns))
        return Demands(memory_bytes, passes=4 * (1 + settings.starts) * settings.usual_iterations)

    estimate_compact_demands = estimate_demands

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


class _Iterate(NamedTuple):
    """The factors after an iteration, and what it predicted of z before it updated them."""

    u: Array
    v: Array
    z: Array
    z_variance: float
    misfit: float
    has_diverged: bool


class _AlgorithmOne:
    """The iterations on one instance."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._beta = _step(run.settings)
        # A is `_scale` times `_tensor`.
        self._tensor, self._scale = stored_tensor(run.observation.operator)
        self._squares = self._tensor**2

    def run_starts(self, numbers: range) -> list[Estimate]:
        """Make these starts in turn."""
        usual_iterations = self._run.settings.usual_iterations
        return [self._solve(self._run.start_or_random(number), number, usual_iterations) for number in numbers]

    def _iterates(self, start: Start) -> Iterator[_Iterate]:
        """Yield the state after each iteration of Algorithm 1."""
        observation = self._run.observation
        y = observation.y
        assumed = observation.laws
        tensor, squares, scale = self._tensor, self._squares, self._scale
        most_power = BLOWN_UP * max(observation.power, np.mean(y**2))
        least_variance = observation.operator.rounding * observation.power

        u, v = start.u.T, start.v.T
        variance_u = np.full(u.shape, start.variance_u)
        variance_v = np.full(v.shape, start.variance_v)
        old_g = np.zeros(len(y))
        old_sides = None
        while True:
            # What the factors say of z.
            z = scale * (tensor.reshape(len(y), -1) @ (u @ v.T).ravel())
            variance_x = variance_u @ (variance_v + v**2).T + u**2 @ variance_v.T
            variance_z = scale**2 * (squares.reshape(len(y), -1) @ variance_x.ravel())
            side_u = _Side(u, variance_u, tensor @ (scale * v), squares @ (scale**2 * variance_v))
            side_v = _Side(v, variance_v, tensor.mT @ (scale * u), squares.mT @ (scale**2 * variance_u))
            old_u, old_v = old_sides or (side_u, side_v)
            mean_z = z - old_g * (_onsager(side_u, old_u) + _onsager(side_v, old_v))

            # What y adds to that.
            log_likelihood, g, curvature = assumed.channel.score(y, mean_z, variance_z + least_variance)
            if isinstance(assumed.channel, GaussianChannel):
                misfit = np.mean((y - mean_z) ** 2)
            else:
                misfit = -np.mean(log_likelihood)
            has_diverged = not (np.isfinite(misfit) and np.mean(z**2) < most_power)

            # The new factors.
            if not has_diverged:
                if "u" in observation.structure.free_factors:
                    undamped_u, variance_u = _posterior(assumed.prior_u, side_u, old_u, g, old_g, curvature)
                    u = self._beta * undamped_u + (1 - self._beta) * u
                v, variance_v = _posterior(assumed.prior_v, side_v, old_v, g, old_g, curvature)
            yield _Iterate(u, v, z, float(variance_z.mean()), float(misfit), has_diverged)
            old_g = g
            old_sides = (side_u, side_v)

    @np.errstate(all="ignore")  # what is not finite is reported as divergence
    def _solve(self, start: Start, number: int, usual_iterations: int, is_retry: bool = False) -> Estimate:
        """Iterate from a start until it ends.

        A start can dip to z = 0 although zero does not attract. It ends there, and its retry takes the same path on.
        """
        run = self._run
        power = run.observation.power
        rounding = run.observation.operator.rounding
        status = Status.STEP_LIMIT
        retry = None
        old_z = np.zeros(len(run.observation.y))
        old_variance = 0.0
        stationary_iterations = 0
        has_dipped = False
        limit = StepLimit(run.observation, run.settings, usual_iterations)
        for iterations, now in enumerate(self._iterates(start), start=1):
            run.check_cancelled()
            run.iterations += 1
            if now.has_diverged:
                return Estimate(now.u.T, now.v.T, Status.DIVERGED, np.inf, solved=False, start_number=number)
            if run.watch:
                run.watch(number, now.u.T, now.v.T)

            z_power = float(np.mean(now.z**2))
            change = float(np.mean((now.z - old_z) ** 2)) / self._beta**2
            is_zero = z_power < TRIVIAL * power
            is_dip = is_zero and not is_decaying(z_power, float(np.mean(old_z**2)), now.z_variance, old_variance)
            tolerance = run.settings.numeric_tolerance
            stands_still = is_stationary(change, z_power, now.z_variance, old_variance, is_zero, tolerance, rounding)
            if stands_still and not (is_retry and is_dip):
                stationary_iterations += 1
                has_dipped |= is_dip
            else:
                stationary_iterations = 0
                has_dipped = False

            if stationary_iterations >= STATIONARY_ITERATIONS:
                if not has_dipped:
                    status = Status.CONVERGED
                elif iterations < usual_iterations:
                    retry = partial(self._solve, start, number, usual_iterations - iterations, is_retry=True)
                break
            if is_out_of_time():
                status = Status.TIME_LIMIT
                break
            if limit.is_reached(iterations, partial(float, now.misfit)):
                break
            old_z = now.z
            old_variance = now.z_variance
        solved = is_solved(run.observation.laws.channel, now.misfit, now.z_variance, power, rounding)
        return Estimate(now.u.T, now.v.T, status, now.misfit, solved, number, retry=retry)


def _onsager(side: _Side, old: _Side) -> Array:
    """Return how strongly each z echoes its own last score, through one factor."""
    return np.einsum("lmr,lmr,mr->l", side.slope, old.slope, side.variance)


def _posterior(prior: Prior, side: _Side, old: _Side, g: Array, old_g: Array, curvature: Array) -> tuple[Array, Array]:
    """Return the posterior mean and variance of one factor's entries, from the scores g and their curvatures."""
    main_precision = np.tensordot(curvature, side.slope**2, 1)  # the F² term
    precision = main_precision + np.tensordot(curvature - g**2, side.spread, 1)
    noise = 1 / np.maximum(precision, np.abs(main_precision) / 2 + LEAST_VARIANCE)
    onsager = old.mean * np.tensordot(g * old_g, old.spread, 1)
    field = np.tensordot(g, side.slope, 1) + side.mean * main_precision - onsager
    _, mean, variance = prior.denoise(field * noise, noise)
    return mean, variance
