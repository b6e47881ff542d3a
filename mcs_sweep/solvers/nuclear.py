"""Nuclear-norm minimisation, the convex rival: least ‖X‖_* with ‖A(X) − y‖² ≤ LΔ."""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import GaussianChannel
from mcs_sweep.model.problem import Problem
from mcs_sweep.operators.dense import DenseOperator, stored_tensor
from mcs_sweep.solvers.algorithm import Algorithm, Context, Demands
from mcs_sweep.solvers.interface import Estimate, Method, Observation, Start, Status
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.solvers.singular_values import SingularValues, shrinking_demands
from mcs_sweep.solvers.time_limit import is_out_of_time
from mcs_sweep.theory.nuclear import alpha_nuclear

# The shrinkage of one step, as a share of ‖X‖; it sets the speed and not the answer.
_SHRINKAGE = 0.1
# Conjugate-gradient steps in a projection. Each goes on from the last one's answer, so more save no iterations.
_GRADIENT_STEPS = 3
# The least ridge, as a share of AAᵀ's mean eigenvalue. It keeps those steps quick where AAᵀ is nearly singular.
_LEAST_RIDGE = 0.02
_TYPICAL_ITERATIONS = 200


@dataclass(frozen=True)
class Nuclear(Algorithm):
    is_convex = forms_x = True
    uses_rank = False

    def make_method(self, observation: Observation, settings: AmpSettings, context: Context) -> Method:
        return NuclearMethod(observation, settings, context.cancelled, context.watch)

    def estimate_demands(self, problem: Problem, settings: AmpSettings) -> Demands:
        measurements = problem.shape[0]
        memory, passes, seconds = shrinking_demands(problem, min(settings.max_iterations, _TYPICAL_ITERATIONS), 3)
        # Forming and diagonalising AAᵀ.
        seconds += measurements**2 * (1e-10 * measurements + 2e-11 * math.prod(problem.shape[1:]))
        return Demands(memory + 40 * measurements**2, passes, seconds)

    def estimate_compact_demands(self, problem: Problem, settings: AmpSettings) -> Demands:
        return shrinking_demands(problem, min(settings.max_iterations, _TYPICAL_ITERATIONS), _GRADIENT_STEPS)

    def check_problem(self, problem: Problem, settings: AmpSettings) -> None:
        if problem.model.known_u or type(problem.model.assumed.channel) is not GaussianChannel:
            raise InputError('amp.method = "nuclear" needs the Gaussian channel and an unknown U: use another method.')


class NuclearMethod(Method):
    """Douglas-Rachford splitting. The problem is convex, so the start is not used, and one is enough."""

    def run(self, starts: list[Start], is_final: Callable[[Estimate], bool]) -> list[Estimate]:
        observation, settings = self.observation, self._settings
        allowance = len(observation.y) * getattr(observation.laws.channel, "delta", 0.0)
        is_stored = isinstance(observation.operator, DenseOperator)
        fits = (_ExactProjection if is_stored else _IterativeProjection)(observation, allowance)
        most_rank = min(observation.shape) if is_stored else _most_recoverable_rank(*observation.operator.shape)
        # ‖X‖², as far as y tells.
        energy = np.mean(observation.y**2) * math.prod(observation.shape) * observation.rank / observation.gain
        anchor, status, shrinkage = np.zeros(observation.shape), Status.STEP_LIMIT, _SHRINKAGE * math.sqrt(energy)
        for _ in range(settings.max_iterations):
            self._check_cancelled()
            self.iterations += 1
            feasible = fits.project(anchor)
            singular = SingularValues(2 * feasible - anchor)
            values = np.maximum(singular.values - shrinkage, 0)
            u, v = singular.factors(values / np.maximum(singular.values, shrinkage or 1))
            gap = u.T @ v - feasible
            anchor += gap
            if self._watch:
                self._watch(0, u, v)
            # What lies beyond that rank is error for certain, and a run that fails needs only its leading digits.
            sure_error = np.sum(values[most_rank:] ** 2)
            if np.vdot(gap, gap) < max(1e-5 * float(settings.threshold) * energy, settings.rest_tolerance * sure_error):
                status = Status.CONVERGED
                break
            if is_out_of_time():
                status = Status.TIME_LIMIT
                break
        return [Estimate(u, v, status, misfit=0.0, solved=True)]


def _most_recoverable_rank(measurements: int, rows: int, columns: int) -> int:
    """Beyond it, the line lies further above L than its width, which is below √(MP) measurements."""
    short, long = sorted((rows, columns))

    def needed(rank: int) -> float:
        return alpha_nuclear(rank / short, short / long) * rank * (rows + columns)

    return bisect.bisect(range(1, short + 1), measurements + 3 * math.sqrt(rows * columns), key=needed)


class _ExactProjection:
    """Onto the matrices that fit the measurements, by the eigenvectors of a stored AAᵀ."""

    def __init__(self, observation: Observation, allowance: float) -> None:
        tensor, scale = stored_tensor(observation.operator)
        observation.tally.products = math.nan  # it reads the entries
        self._matrix, self._y = tensor.reshape(len(tensor), -1), observation.y / scale
        values, vectors = np.linalg.eigh(self._matrix @ self._matrix.T)
        kept = values > 1e-12 * values[-1]
        self._values, self._vectors = values[kept], vectors[:, kept]
        # Where L > MP, a part of y is out of any matrix's reach.
        self._allowance = allowance / scale**2 - float(np.sum((self._y @ vectors[:, ~kept]) ** 2))

    def project(self, x: Array) -> Array:
        residual = (self._matrix @ x.ravel() - self._y) @ self._vectors

        def surplus(log_ridge: float) -> float:
            return float(np.sum((residual / (1 + self._values / math.exp(log_ridge))) ** 2)) - self._allowance

        if surplus(200) <= 0:
            return x
        ridge = math.exp(brentq(surplus, -200, 200)) if surplus(-200) < 0 else 0.0
        return x - ((self._vectors @ (residual / (self._values + ridge))) @ self._matrix).reshape(x.shape)


class _IterativeProjection:
    """The same from products alone. The noise is a second unknown in A(X) + noise = y, which is split like X."""

    def __init__(self, observation: Observation, allowance: float) -> None:
        self._observation, self._y, self._radius = observation, observation.y, math.sqrt(allowance)
        eigenvalue, length = observation.gain / observation.rank, float(np.linalg.norm(self._y))
        # The weight of a change in the noise against one in X. It must keep pace with the noise's own size.
        self._ridge = eigenvalue * (_LEAST_RIDGE + self._radius / (length or 1))
        self._noise_anchor, self._multiplier = np.zeros((2, len(self._y)))
        self._shift = np.zeros(observation.shape)  # Aᵀ of the multiplier

    def project(self, x: Array) -> Array:
        observation, ridge, multiplier = self._observation, self._ridge, self._multiplier
        direction = residual = observation.apply(x - self._shift) + self._noise_anchor - ridge * multiplier - self._y
        for steps_left in reversed(range(_GRADIENT_STEPS)):
            if not (square := residual @ residual):
                break
            back = observation.adjoint(direction)
            step = square / (np.vdot(back, back) + ridge * (direction @ direction))
            multiplier += step * direction
            self._shift += step * back
            if steps_left:
                residual = residual - step * (observation.apply(back) + ridge * direction)
                direction = residual + (residual @ residual) / square * direction
        reflected = self._noise_anchor - 2 * ridge * multiplier
        self._noise_anchor = reflected * min(self._radius / (np.linalg.norm(reflected) or 1), 1) + ridge * multiplier
        return x - self._shift
