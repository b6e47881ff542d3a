"""Gauss-Newton on the factors, after Zilber and Nadler's GNMR."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mcs_sweep.model.checks import NON_NEGATIVE
from mcs_sweep.model.factors import balance
from mcs_sweep.model.problem import Problem
from mcs_sweep.solvers.baselines.baseline import Baseline, Step, first_factors, least_squares_step
from mcs_sweep.solvers.demands import Demands, typical_iterations
from mcs_sweep.solvers.interface import Observation
from mcs_sweep.solvers.settings import AmpSettings

_TYPICAL_ITERATIONS = 30


@dataclass(frozen=True)
class GaussNewton(Baseline):
    """Each iteration takes the factors of least norm that fit the linearised measurements.

    Their norm is penalised by `ridge`/R² times the misfit. That steadies the first steps, and vanishes at a solution.
    """

    ridge: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        NON_NEGATIVE.check("solver_ridge", self.ridge)

    def steps(self, observation: Observation, rng: np.random.Generator) -> Iterator[Step]:
        """Linearise z in the free factors, and move them by least squares."""
        tensor = observation.tensor()
        y = observation.y
        u, v = first_factors(observation, rng)
        # At a higher rank, a strong ridge holds weak components in local minima.
        ridge = self.ridge / observation.rank**2
        while True:
            # The Jacobians have a column for each entry of u, and of vᵀ.
            jacobian_v = (u.T @ tensor).reshape(len(y), -1)
            flat_v = v.T.ravel()
            residual = y - jacobian_v @ flat_v
            misfit = float(np.mean(residual**2))
            yield u, v, misfit

            if "u" not in observation.structure.free_factors:
                flat_v = flat_v + least_squares_step(jacobian_v, residual, flat_v)
                v = flat_v.reshape(v.T.shape).T
                continue
            jacobian_u = (tensor.reshape(-1, len(v)) @ v).reshape(len(y), -1)
            jacobian = np.hstack([jacobian_u, jacobian_v])
            unknowns = np.concatenate([u.ravel(), flat_v])
            unknowns += least_squares_step(jacobian, residual, unknowns, ridge * min(misfit, 1.0))
            u = unknowns[: u.size].reshape(u.shape)
            v = unknowns[u.size :].reshape(v.T.shape).T
            # Left unbalanced, the factors would pass a scale to and fro for ever.
            u, v = balance(u, v)

    def estimate_demands(self, problem: Problem, settings: AmpSettings) -> Demands:
        """Count the Jacobians and the normal equations as passes."""
        _, rows, columns = problem.shape
        unknowns = problem.rank * (rows + columns)
        # Forming the normal equations does about eight multiplications in the time that a pass takes for one.
        passes_each = 2 * problem.rank + unknowns**2 / (8 * rows * columns)
        iterations = typical_iterations(settings, _TYPICAL_ITERATIONS * problem.rank)
        return super().estimate_demands(problem, settings)._replace(passes=2 * passes_each * iterations)
