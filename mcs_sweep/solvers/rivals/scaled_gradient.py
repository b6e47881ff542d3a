"""Scaled gradient descent, after Tong, Ma and Chi."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.checks import non_negative, positive
from mcs_sweep.model.problem import Problem
from mcs_sweep.solvers.algorithm import Demands, typical_iterations
from mcs_sweep.solvers.interface import Observation
from mcs_sweep.solvers.rivals.rival import Rival, Step, first_factors
from mcs_sweep.solvers.settings import AmpSettings

_TYPICAL_ITERATIONS = 300


@dataclass(frozen=True)
class ScaledGradient(Rival):
    """Each factor's gradient is multiplied by the inverse Gram matrix of the other factor.

    `step` is a share of the longest stable step on a Gaussian operator. It halves whenever a step without momentum
    would raise the misfit. `momentum` is the share of the last move that is repeated; 0 is the published algorithm.
    """

    patience: int = 100
    step: float = 0.8
    momentum: float = 0.93

    def __post_init__(self) -> None:
        super().__post_init__()
        positive("solver_step", self.step)
        non_negative("solver_momentum", self.momentum)

    def steps(self, observation: Observation, rng: np.random.Generator) -> Iterator[Step]:
        y, (rows, columns), is_u_known = observation.y, observation.shape, observation.known_u is not None
        # The curvature is greatest at the edge of the Marchenko-Pastur law.
        curvature = (len(y) ** 0.5 + self.count_unknowns(observation) ** 0.5) ** 2 / (observation.rank * rows * columns)
        step = 2 * self.step / (observation.gain * curvature)
        u, v = first_factors(observation, rng)
        residual, move_u, move_v = y - observation.forward(u, v), 0 * u, 0 * v
        while True:
            yield u, v, float(np.mean(residual**2))
            back_u, back_v = observation.backward(residual, u, v)
            if not is_u_known:
                move_u = self.momentum * move_u + step * _scaled(back_u, v)
            had_momentum = self.momentum and move_v.any()
            move_v = self.momentum * move_v + step * _scaled(back_v, u)
            tried = y - observation.forward(u + move_u, v + move_v)
            if tried @ tried <= residual @ residual:
                u, v, residual = u + move_u, v + move_v, tried
            else:
                step, move_u, move_v = step if had_momentum else step / 2, 0 * u, 0 * v

    def estimate_demands(self, problem: Problem, settings: AmpSettings) -> Demands:
        measurements, rows, columns = problem.shape
        memory = 64 * (measurements + (rows + columns) ** 2)
        return Demands(memory, 4 * typical_iterations(settings, _TYPICAL_ITERATIONS))


def _scaled(gradient: Array, other: Array) -> Array:
    gram = other.T @ other
    # A known U, or a start, may have dependent columns.
    gram.flat[:: len(gram) + 1] += 1e-12 * (np.trace(gram) or 1.0)
    return np.linalg.solve(gram, gradient.T).T
