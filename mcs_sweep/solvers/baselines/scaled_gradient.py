"""Scaled gradient descent, after Tong, Ma and Chi."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.checks import NON_NEGATIVE, POSITIVE
from mcs_sweep.model.problem import Problem
from mcs_sweep.solvers.baselines.baseline import Baseline, Step, add_to_diagonal, first_factors
from mcs_sweep.solvers.demands import Demands, typical_iterations
from mcs_sweep.solvers.interface import Observation
from mcs_sweep.solvers.settings import AmpSettings

_TYPICAL_ITERATIONS = 300


@dataclass(frozen=True)
class ScaledGradient(Baseline):
    """Each factor's gradient is multiplied by the inverse Gram matrix of the other factor.

    `step` is a share of the longest stable step on a Gaussian operator. It halves whenever a step without momentum
    would raise the misfit. `momentum` is the share of the last move that is repeated; 0 is the published algorithm.
    The two sides of a symmetric X start equal and get equal gradients, so they stay equal.
    """

    patience: int = 100
    step: float = 0.8
    momentum: float = 0.93

    def __post_init__(self) -> None:
        super().__post_init__()
        POSITIVE.check("solver_step", self.step)
        NON_NEGATIVE.check("solver_momentum", self.momentum)

    def steps(self, observation: Observation, rng: np.random.Generator) -> Iterator[Step]:
        """Try a move, and keep it if the misfit does not rise."""
        y = observation.y
        rows, columns = observation.shape
        # The curvature is greatest at the edge of the Marchenko-Pastur distribution.
        edge = (len(y) ** 0.5 + self.count_unknowns(observation) ** 0.5) ** 2
        curvature = edge / (observation.rank * rows * columns)
        step = 2 * self.step / (observation.gain * curvature)

        u, v = first_factors(observation, rng)
        residual = y - observation.forward(u, v)
        move_u = 0 * u
        move_v = 0 * v
        while True:
            yield u, v, float(np.mean(residual**2))
            has_momentum = self.momentum > 0 and move_v.any()
            back_u, back_v = observation.backward(residual, u, v)
            if "u" in observation.structure.free_factors:
                move_u = self.momentum * move_u + step * _scaled(back_u, v)
            move_v = self.momentum * move_v + step * _scaled(back_v, u)

            new_residual = y - observation.forward(u + move_u, v + move_v)
            if new_residual @ new_residual <= residual @ residual:
                u = u + move_u
                v = v + move_v
                residual = new_residual
            else:
                move_u = 0 * u
                move_v = 0 * v
                if not has_momentum:
                    step /= 2

    def estimate_demands(self, problem: Problem, settings: AmpSettings) -> Demands:
        """Keep room for the matrices of the spectral start, and none for the tensor."""
        measurements, rows, columns = problem.shape
        memory_bytes = 64 * (measurements + (rows + columns) ** 2)
        return Demands(memory_bytes, passes=4 * typical_iterations(settings, _TYPICAL_ITERATIONS))


def _scaled(gradient: Array, other: Array) -> Array:
    """Multiply one factor's gradient by the inverse Gram matrix of the other factor."""
    gram = other.T @ other
    # A known U, or a start, may have dependent columns.
    add_to_diagonal(gram, 1e-12 * (np.trace(gram) or 1.0))
    return np.linalg.solve(gram, gradient.T).T
