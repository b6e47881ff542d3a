"""GAMP-RIE: message passing on X itself, whose denoiser shrinks singular values, or a symmetric X's eigenvalues.

docs/high-rank.md has the equations. It works in units where the entries of X and of z have a variance of 1.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.problem import Model, Problem
from mcs_sweep.model.structure import Structure
from mcs_sweep.operators.centred import centre
from mcs_sweep.operators.interface import OperatorKind
from mcs_sweep.solvers.demands import Demands
from mcs_sweep.solvers.driver.misfit import misfit_of_estimate
from mcs_sweep.solvers.interface import Estimate, Status
from mcs_sweep.solvers.matrix_denoisers import EigenvalueDenoiser, SingularValueDenoiser
from mcs_sweep.solvers.run import Run
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.solvers.singular_values import shrinking_demands, spectrum_of
from mcs_sweep.solvers.solver import NO_ITERATE, Solver
from mcs_sweep.solvers.step_limit import StepLimit
from mcs_sweep.solvers.stopping import TRIVIAL
from mcs_sweep.solvers.time_limit import is_out_of_time

# Whole steps are the quickest, but now and then oscillate for ever.
_STEP = 0.9
# The first estimate is noise of this size. From zero, a channel such as abs could not choose between X and −X.
_FIRST_SIZE = 0.01
# The noise has stalled if `_PATIENCE` whole steps leave it above the share `_FALL` of what it was. At 0.01 above the
# transition, they leave a third.
_PATIENCE = 100
_FALL = 0.9
# An estimate has diverged once its power is this many times the expected one, and that of y.
_MOST_POWER = 30
# Below this noise, and below ten rounding errors of the operator, there is nothing left to gain.
_LEAST_NOISE = 1e-20
# See `_residual`. One score alone lets the magnitudes of a small instance be overfitted.
_VARIANCE_FITS = 3
_TYPICAL_ITERATIONS = 250


@dataclass(frozen=True)
class GampRie(Solver):
    """Generalised approximate message passing with a rotationally invariant estimator, for a high rank."""

    settings_used = frozenset({"step", "precision"})
    is_convex = True  # not strictly, but it needs no start, and every run ends alike
    auto_tolerance_needs_fit = False
    forms_x = True
    # On entries, a short step makes the noise seem less than it is.
    takes_safe_step_on = frozenset({OperatorKind.RANK_ONE})
    iterate = NO_ITERATE

    def run_all_starts(self, run: Run) -> Estimate:
        """Make the one start."""
        run.begin_starts(1)
        return _MessagePassing(run).solve()

    def check_problem(self, problem: Problem, settings: AmpSettings) -> None:
        """Refuse a known U, and a Gaussian operator that is too large to store."""
        if not problem.model.structure.is_bilinear:
            raise InputError('amp.method = "gamp-rie" cannot use a known U: set amp.method = "memory".')
        gigabytes_each = 8e-9 if settings.precision == "double" else 4e-9
        gigabytes = gigabytes_each * math.prod(problem.shape)
        if problem.ensemble.name == "gaussian" and gigabytes > settings.memory_gb:
            raise InputError(
                f'At size = {problem.size} and rank {problem.rank}, amp.method = "gamp-rie" would store a Gaussian '
                f'operator of {gigabytes:.3g} GB. Set ensemble = "fast", or raise amp.memory_gb.'
            )

    def estimate_demands(self, problem: Problem, settings: AmpSettings) -> Demands:
        """Count a shrinkage and two products for each iteration, on any operator."""
        return shrinking_demands(problem, settings, _TYPICAL_ITERATIONS, passes_each=2)

    estimate_compact_demands = estimate_demands

    def theory_model(self, problem: Problem) -> Model:
        """Return the model of extensive rank that has this problem's ratio."""
        _, rows, columns = problem.shape
        return replace(problem.theory_model, rank_ratio=problem.rank / min(rows, columns))

    def theory_damping(self, problem: Problem, settings: AmpSettings) -> float:
        return _step(settings)


def _step(settings: AmpSettings) -> float:
    return _STEP if settings.step == "auto" else settings.step


class _Iterate(NamedTuple):
    """The estimate x = uᵀv after an iteration."""

    u: Array
    v: Array
    x: Array
    # The variance t of the noise in the field that x was made from, and the variance of x's own error.
    noise: float
    variance: float


class _Plateau:
    """The sum and the count of the estimates since the noise last fell."""

    def __init__(self) -> None:
        self._first_noise = math.inf
        self.count = 0

    def add(self, iterate: _Iterate) -> None:
        """Add an estimate, or begin anew with it if its noise is clearly lower."""
        if iterate.noise < _FALL * self._first_noise:
            self._first_noise = iterate.noise
            self._total = iterate.x
            self.count = 1
        else:
            self._total = self._total + iterate.x
            self.count += 1

    def mean_factors(self, structure: Structure) -> tuple[Array, Array]:
        """Return the transposed factors of the mean estimate."""
        spectrum = spectrum_of(np.divide(self._total, self.count, dtype=float), structure)
        return spectrum.factors(np.ones(len(spectrum.values)))


class _MessagePassing:
    """The iterations on one instance."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._observation = observation = run.observation
        self._step = _step(run.settings)
        # The root mean square of X's entries.
        self._x_unit = math.sqrt(observation.power * observation.rank / observation.gain)
        denoiser = EigenvalueDenoiser if observation.symmetric else SingularValueDenoiser
        self._denoise = denoiser(observation.shape, observation.rank, run.settings.precision == "double")
        # See `_centred_residual`.
        self._offset: float | None = None

    def solve(self) -> Estimate:
        """Iterate to the end. If the noise stalls, or the iterations run out, the estimate is the plateau's mean."""
        run = self._run
        may_stop_early = run.settings.numeric_tolerance > 0
        rows, columns = self._observation.shape
        unit = math.sqrt(self._x_unit)  # of each factor
        # These stand if the first iteration diverges.
        u = np.zeros((1, rows))
        v = np.zeros((1, columns))
        status = Status.DIVERGED

        previous_x = np.zeros((rows, columns))
        plateau = _Plateau()
        limit = StepLimit(self._observation, run.settings, run.settings.usual_iterations)
        for iterate in self._iterates():
            run.check_cancelled()
            run.iterations += 1
            u, v = iterate.u, iterate.v
            if run.watch:
                run.watch(0, unit * u.astype(float), unit * v.astype(float))
            if may_stop_early and self._has_converged(iterate, previous_x):
                status = Status.CONVERGED
                break
            plateau.add(iterate)
            has_stalled = plateau.count * self._step >= _PATIENCE
            misfit = partial(misfit_of_estimate, self._observation, (self._x_unit * u.T, v.T))
            if limit.is_reached(run.iterations, misfit) or (may_stop_early and has_stalled):
                status = Status.CONVERGED if has_stalled else Status.STEP_LIMIT
                u, v = plateau.mean_factors(self._observation.structure)
                break
            if is_out_of_time():
                status = Status.TIME_LIMIT
                break
            previous_x = iterate.x
        return Estimate(unit * u.astype(float), unit * v.astype(float), status, misfit=0.0, solved=True)

    def _has_converged(self, iterate: _Iterate, previous_x: Array) -> bool:
        """Whether x is stationary, or zero, or the noise is down to rounding."""
        power = _mean_square(iterate.x)
        undamped_change = _mean_square(iterate.x - previous_x) / self._step**2
        is_stationary = undamped_change <= self._run.settings.numeric_tolerance * min(iterate.variance, power)
        least_noise = max(10 * self._observation.operator.rounding, _LEAST_NOISE)
        return (is_stationary and self._denoise.saw_all_vectors) or iterate.noise < least_noise or power < TRIVIAL

    def _iterates(self) -> Iterator[_Iterate]:
        """Yield the estimate after each iteration, and end only on divergence.

        The field is damped, not the estimate, which keeps the Onsager term exact.
        """
        observation = self._observation
        density = len(observation.y) / math.prod(observation.shape)
        scale = self._x_unit / math.sqrt(observation.power)  # gives A's entries the variance 1/(MP)
        most_power = _MOST_POWER * max(_mean_square(observation.y) / observation.power, 1.0)

        x = self._denoise.prior_mean + _FIRST_SIZE * self._run.rng.standard_normal(observation.shape)
        if observation.symmetric:
            x = (x + x.T) / 2
        residual_of = self._centred_residual if observation.operator.has_mean else self._residual
        variance = 1.0
        slope = 0.0
        damped_x = x
        damped_residual = np.zeros(len(observation.y))
        step = 1.0  # the first iteration has no past to mix in
        while True:
            z = scale * observation.apply(x) - slope / density * damped_residual
            residual = residual_of(z, variance)
            damped_x = damped_x + step * (x - damped_x)
            damped_residual = damped_residual + step * (residual - damped_residual)
            noise = _mean_square(damped_residual) / density
            if not (_mean_square(x) < most_power and math.isfinite(noise)):
                return
            field = damped_x + observation.adjoint(scale / density * damped_residual)
            u, v, slope = self._denoise(field, noise)
            x = u.T @ v
            variance = min(noise * max(slope, 0.0), 1.0)
            step = self._step
            yield _Iterate(u, v, x, noise, variance)

    def _centred_residual(self, z: Array, variance: float) -> Array:
        """Return the residual where the A_l share a mean, whose outsize singular value would swamp the field.

        That mean adds one offset to all of z. It is fitted to y apart from x, so that the channel need not be linear.
        """
        offset = float(z.mean()) if self._offset is None else self._offset
        residual = self._residual(centre(z) + offset, variance)
        self._offset = offset + float(residual.mean())
        return centre(residual)

    def _residual(self, z: Array, variance: float) -> Array:
        """Return the channel's score over its mean stiffness. Under Gaussian noise that is the residual y − z."""
        observation = self._observation
        z_unit = math.sqrt(observation.power)
        variance *= observation.power
        for _ in range(_VARIANCE_FITS):
            _, score, stiffnesses = observation.laws.channel.score(observation.y, z_unit * z, np.asarray(variance))
            stiffness = float(np.mean(stiffnesses))
            if np.min(stiffnesses) >= 0:
                return score / (z_unit * stiffness or 1.0)
            # Terms of either sign can cancel, so the mean square score stands in. The two agree only at the right
            # variance, and too small a one would feed on itself; so fit it by expectation-maximisation.
            variance += variance**2 * (_mean_square(score) - stiffness)
        return score / (z_unit * _mean_square(score) or 1.0)


def _mean_square(values: Array) -> float:
    return float(np.vdot(values, values)) / values.size
