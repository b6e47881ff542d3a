"""Gauss-Newton on the factors, after Zilber and Nadler's GNMR."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mcs_sweep.model.checks import non_negative
from mcs_sweep.model.problem import Problem
from mcs_sweep.solvers.algorithm import Demands, typical_iterations
from mcs_sweep.solvers.interface import Observation
from mcs_sweep.solvers.rivals.rival import Rival, Step, first_factors, least_squares_step
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.solvers.yields import balance

_TYPICAL_ITERATIONS = 30


@dataclass(frozen=True)
class GaussNewton(Rival):
    """Each iteration takes the factors of least norm that fit the linearised measurements.

    Their norm is penalised by `ridge`/R² times the misfit. That steadies the first steps, and vanishes at a solution.
    """

    ridge: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        non_negative("solver_ridge", self.ridge)

    def steps(self, observation: Observation, rng: np.random.Generator) -> Iterator[Step]:
        tensor, y, is_u_known = observation.tensor(), observation.y, observation.known_u is not None
        u, v = first_factors(observation, rng)
        # At a higher rank, a strong ridge holds weak components in local minima.
        ridge = self.ridge / observation.rank**2
        while True:
            by_v = (u.T @ tensor).reshape(len(y), -1)
            z = by_v @ v.T.ravel()
            misfit = float(np.mean((y - z) ** 2))
            yield u, v, misfit
            if is_u_known:
                v = v + least_squares_step(by_v, y - z, v.T.ravel()).reshape(v.T.shape).T
                continue
            by_u = (tensor.reshape(-1, len(v)) @ v).reshape(len(y), -1)
            both = np.concatenate([u.ravel(), v.T.ravel()])
            both += least_squares_step(np.hstack([by_u, by_v]), y - z, both, ridge * min(misfit, 1.0))
            # Left unbalanced, the factors would pass a scale to and fro for ever.
            u, v = balance(both[: u.size].reshape(u.shape), both[u.size :].reshape(v.T.shape).T)

    def estimate_demands(self, problem: Problem, settings: AmpSettings) -> Demands:
        _, rows, columns = problem.shape
        # Forming the normal equations does about eight multiplications in the time that a pass takes for one.
        passes = 2 * problem.rank + (problem.rank * (rows + columns)) ** 2 / (8 * rows * columns)
        iterations = typical_iterations(settings, _TYPICAL_ITERATIONS * problem.rank)
        return Demands(super().estimate_demands(problem, settings).memory_bytes, 2 * passes * iterations)
