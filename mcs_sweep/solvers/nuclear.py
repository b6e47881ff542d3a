"""Nuclear-norm minimisation, the convex rival: least ‖X‖_* with ‖A(X) − y‖² ≤ LΔ."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import GaussianChannel
from mcs_sweep.model.problem import Problem
from mcs_sweep.operators.dense import stored_tensor
from mcs_sweep.solvers.algorithm import Algorithm, Context, Demands
from mcs_sweep.solvers.interface import Estimate, Method, Observation, Start, Status
from mcs_sweep.solvers.settings import AmpSettings

# The shrinkage of one step, as a share of ‖X‖; it sets the speed and not the answer.
_SHRINKAGE = 0.1


@dataclass(frozen=True)
class Nuclear(Algorithm):
    is_convex = True
    uses_rank = False
    reads_entries = True

    def make_method(self, observation: Observation, settings: AmpSettings, context: Context) -> Method:
        return NuclearMethod(observation, settings, context)

    def estimate_demands(self, problem: Problem, settings: AmpSettings) -> Demands:
        measurements, rows, columns = problem.shape
        return Demands(40 * measurements**2 + 100 * rows * columns, 4 * settings.max_iterations)

    def check_problem(self, problem: Problem, settings: AmpSettings) -> None:
        if problem.model.known_u or type(problem.model.assumed.channel) is not GaussianChannel:
            raise InputError('amp.method = "nuclear" needs the Gaussian channel and an unknown U: use another method.')


class NuclearMethod(Method):
    """Douglas-Rachford splitting. The problem is convex, so the start is not used, and one is enough."""

    def __init__(self, observation: Observation, settings: AmpSettings, context: Context) -> None:
        super().__init__(observation, settings, context.cancelled, context.watch)
        tensor, scale = stored_tensor(observation.operator)
        self._shape, self._matrix = tensor.shape[1:], tensor.reshape(len(tensor), -1)
        self._y = observation.y / scale
        self._allowance = len(tensor) * getattr(observation.laws.channel, "delta", 0.0) / scale**2
        values, vectors = np.linalg.eigh(self._matrix @ self._matrix.T)
        kept = values > 1e-12 * values[-1]
        self._values, self._vectors = values[kept], vectors[:, kept]

    def run(self, starts: list[Start], is_final: Callable[[Estimate], bool]) -> list[Estimate]:
        size = math.sqrt(np.mean(self._y**2))
        anchor, status = np.zeros(self._shape), Status.STEP_LIMIT
        for _ in range(self._settings.max_iterations):
            self._check_cancelled()
            self.iterations += 1
            feasible = self._project(anchor)
            left, values, right = np.linalg.svd(2 * feasible - anchor, full_matrices=False)
            values = np.maximum(values - _SHRINKAGE * size, 0)
            gap = (left * values) @ right - feasible
            anchor += gap
            u, v = (left * values).T, right * (values > 0)[:, None]
            if self._watch:
                self._watch(0, u, v)
            if np.sum(gap**2) < 1e-5 * float(self._settings.threshold) * size**2:
                status = Status.CONVERGED
                break
        return [Estimate(u, v, status, misfit=0.0, solved=True)]

    def _project(self, x: Array) -> Array:
        """The nearest matrix that fits the measurements."""
        residual = (self._matrix @ x.ravel() - self._y) @ self._vectors

        def surplus(log_ridge: float) -> float:
            return float(np.sum((residual / (1 + self._values / math.exp(log_ridge))) ** 2)) - self._allowance

        if surplus(200) <= 0:
            return x
        ridge = math.exp(brentq(surplus, -200, 200)) if surplus(-200) < 0 else 0.0
        return x - ((self._vectors @ (residual / (self._values + ridge))) @ self._matrix).reshape(x.shape)
