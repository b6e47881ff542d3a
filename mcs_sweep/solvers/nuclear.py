"""Nuclear-norm minimisation, the convex baseline: the least ‖X‖_* with ‖A(X) − y‖² ≤ LΔ.

A symmetric X is sought among the positive semidefinite matrices, where that norm is the trace.
"""

import bisect
import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import brentq

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import GaussianChannel
from mcs_sweep.model.problem import Problem
from mcs_sweep.model.structure import Structure
from mcs_sweep.operators.dense import DenseOperator, stored_tensor
from mcs_sweep.solvers.centring import centred
from mcs_sweep.solvers.demands import Demands
from mcs_sweep.solvers.driver.misfit import misfit_of_estimate
from mcs_sweep.solvers.interface import Estimate, Observation, Status
from mcs_sweep.solvers.run import Run
from mcs_sweep.solvers.settings import USUAL_THRESHOLD, AmpSettings
from mcs_sweep.solvers.singular_values import shrinking_demands, spectrum_of
from mcs_sweep.solvers.solver import NO_ITERATE, Solver
from mcs_sweep.solvers.step_limit import StepLimit
from mcs_sweep.solvers.time_limit import is_out_of_time
from mcs_sweep.theory.nuclear import nuclear_line

# The shrinkage of one step, as a share of ‖X‖; it sets the speed and not the answer.
_SHRINKAGE = 0.1
# The gap at which it has converged, as a share of the squared error that counts as success.
_GAP_SHARE = 1e-5
# Conjugate-gradient steps in a projection. Each goes on from the last one's answer, so more save no iterations.
_GRADIENT_STEPS = 3
# The least ridge, as a share of AAᵀ's mean eigenvalue. It keeps those steps quick where AAᵀ is nearly singular.
_LEAST_RIDGE = 0.02
# An exact projection looks for the logarithm of its ridge within this distance of zero.
_MOST_LOG_RIDGE = 200
_TYPICAL_ITERATIONS = 200


@dataclass(frozen=True)
class Nuclear(Solver):
    """Douglas-Rachford splitting: it projects onto the matrices that fit y, and shrinks singular values, in turn."""

    settings_used = frozenset()
    uses_rank = False
    reads_threshold = True
    is_convex = True
    auto_tolerance_needs_fit = False
    forms_x = True
    iterate = NO_ITERATE

    def run_all_starts(self, run: Run) -> Estimate:
        """Make the one start, from zero, until the gap between the fitting and the shrunk matrix has closed."""
        observation = run.observation
        allowance = len(observation.y) * getattr(observation.laws.channel, "delta", 0.0)
        projection: _ExactProjection | _IterativeProjection
        if isinstance(observation.operator, DenseOperator):
            projection = _ExactProjection(observation, allowance)
            most_rank = min(observation.shape)
        else:
            projection = _IterativeProjection(observation, allowance)
            most_rank = _most_recoverable_rank(*observation.operator.shape, observation.structure)
        # ‖X‖², as far as y tells.
        z_power = np.mean(centred(observation).y ** 2)
        energy = z_power * math.prod(observation.shape) * observation.rank / observation.gain
        shrinkage = _SHRINKAGE * math.sqrt(energy)
        threshold = run.settings.threshold
        if isinstance(threshold, str):  # a sweep has put the number in its place
            threshold = USUAL_THRESHOLD
        gap_of_success = _GAP_SHARE * threshold * energy

        run.begin_starts(1)
        anchor = np.zeros(observation.shape)
        limit = StepLimit(observation, run.settings, run.settings.usual_iterations)
        status = Status.PENDING
        while status is Status.PENDING:
            run.check_cancelled()
            run.iterations += 1
            fitting = projection.project(anchor)
            spectrum = spectrum_of(2 * fitting - anchor, observation.structure)
            shrunk = np.maximum(spectrum.values - shrinkage, 0)
            u, v = spectrum.factors(shrunk / np.maximum(spectrum.values, shrinkage or 1))
            gap = u.T @ v - fitting
            anchor += gap
            if run.watch:
                run.watch(0, u, v)

            # What lies beyond that rank is error for certain, and a run that fails needs only its leading digits.
            gap_of_failure = run.settings.numeric_tolerance * np.sum(shrunk[most_rank:] ** 2)
            if np.vdot(gap, gap) < max(gap_of_success, gap_of_failure):
                status = Status.CONVERGED
            elif is_out_of_time():
                status = Status.TIME_LIMIT
            elif limit.is_reached(run.iterations, partial(misfit_of_estimate, observation, (u.T, v.T))):
                status = Status.STEP_LIMIT
        return Estimate(u, v, status, misfit=0.0, solved=True)

    def check_problem(self, problem: Problem, settings: AmpSettings) -> None:
        """Refuse a known U, and all but Gaussian noise."""
        is_gaussian = type(problem.model.assumed.channel) is GaussianChannel
        if not (is_gaussian and problem.model.structure.is_bilinear):
            raise InputError('amp.method = "nuclear" needs the Gaussian channel and an unknown U: use another method.')

    def estimate_demands(self, problem: Problem, settings: AmpSettings) -> Demands:
        """Add the forming and diagonalising of AAᵀ to the iterations."""
        measurements, rows, columns = problem.shape
        memory_bytes, passes, seconds = shrinking_demands(problem, settings, _TYPICAL_ITERATIONS, passes_each=3)
        memory_bytes += 40 * measurements**2
        seconds += measurements**2 * (1e-10 * measurements + 2e-11 * rows * columns)
        return Demands(memory_bytes, passes, seconds)

    def estimate_compact_demands(self, problem: Problem, settings: AmpSettings) -> Demands:
        """Count the iterations alone: the iterative projection prepares nothing."""
        return shrinking_demands(problem, settings, _TYPICAL_ITERATIONS, passes_each=_GRADIENT_STEPS)


def _most_recoverable_rank(measurements: int, rows: int, columns: int, structure: Structure) -> int:
    """Return the highest rank that the nuclear norm has any chance to recover from that many measurements."""
    short, long = sorted((rows, columns))

    def measurements_needed(rank: int) -> float:
        return nuclear_line(rank / short, short / long, structure) * structure.unknowns(rows, columns, rank)

    # The transition is less than √(MP) measurements wide.
    margin = 3 * math.sqrt(rows * columns)
    return bisect.bisect(range(1, short + 1), measurements + margin, key=measurements_needed)


class _ExactProjection:
    """Projects onto the matrices with ‖A(X) − y‖² ≤ `allowance`, by the eigenvectors of a stored AAᵀ."""

    def __init__(self, observation: Observation, allowance: float) -> None:
        tensor, scale = stored_tensor(observation.operator)
        observation.tally.products = math.nan  # it reads the entries
        self._matrix = tensor.reshape(len(tensor), -1)
        self._y = observation.y / scale
        values, vectors = np.linalg.eigh(self._matrix @ self._matrix.T)
        is_nonzero = values > 1e-12 * values[-1]
        self._values = values[is_nonzero]
        self._vectors = vectors[:, is_nonzero]
        # Where L > MP, a part of y is out of any matrix's reach.
        unreachable = self._y @ vectors[:, ~is_nonzero]
        self._allowance = allowance / scale**2 - float(np.sum(unreachable**2))

    def project(self, x: Array) -> Array:
        """Return x − Aᵀ(AAᵀ + ridge)⁻¹(A(x) − y), with the ridge at which the residual just meets the allowance."""
        residual = (self._matrix @ x.ravel() - self._y) @ self._vectors

        def surplus(log_ridge: float) -> float:
            remaining = residual / (1 + self._values / math.exp(log_ridge))
            return float(np.sum(remaining**2)) - self._allowance

        if surplus(_MOST_LOG_RIDGE) <= 0:  # x fits already
            return x
        ridge = 0.0
        if surplus(-_MOST_LOG_RIDGE) < 0:
            ridge = math.exp(brentq(surplus, -_MOST_LOG_RIDGE, _MOST_LOG_RIDGE))
        multiplier = self._vectors @ (residual / (self._values + ridge))
        return x - (multiplier @ self._matrix).reshape(x.shape)


class _IterativeProjection:
    """Projects onto the same matrices approximately, from products with A alone.

    The noise is a second unknown in A(X) + noise = y. It is split like X, between that equation and ‖noise‖² ≤
    `allowance`, and so has an anchor of its own.
    """

    def __init__(self, observation: Observation, allowance: float) -> None:
        self._observation = observation
        self._noise_radius = math.sqrt(allowance)
        mean_eigenvalue = observation.gain / observation.rank
        y_norm = float(np.linalg.norm(observation.y)) or 1
        # The weight of a change in the noise against one in X. It must keep pace with the noise's own size.
        self._ridge = mean_eigenvalue * (_LEAST_RIDGE + self._noise_radius / y_norm)
        self._noise_anchor = np.zeros(len(observation.y))
        self._multiplier = np.zeros(len(observation.y))
        self._shift = np.zeros(observation.shape)  # Aᵀ of the multiplier

    def project(self, x: Array) -> Array:
        """Return the projection of x, and make the noise's own step of the splitting."""
        self._improve_multiplier(x)
        noise_shift = self._ridge * self._multiplier
        reflected = self._noise_anchor - 2 * noise_shift
        onto_ball = min(self._noise_radius / (np.linalg.norm(reflected) or 1), 1)
        self._noise_anchor = onto_ball * reflected + noise_shift
        return x - self._shift

    def _improve_multiplier(self, x: Array) -> None:
        """Make conjugate-gradient steps on (AAᵀ + ridge) multiplier = A(x) + noise anchor − y."""
        observation = self._observation
        ridge = self._ridge
        residual = observation.apply(x - self._shift) + self._noise_anchor - ridge * self._multiplier - observation.y
        direction = residual
        for steps_left in reversed(range(_GRADIENT_STEPS)):
            squared_residual = residual @ residual
            if squared_residual == 0:
                break
            back = observation.adjoint(direction)
            step = squared_residual / (np.vdot(back, back) + ridge * (direction @ direction))
            self._multiplier += step * direction
            self._shift += step * back
            if steps_left:  # the next direction costs a product
                residual = residual - step * (observation.apply(back) + ridge * direction)
                direction = residual + (residual @ residual) / squared_residual * direction
