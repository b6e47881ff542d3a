"""Belief propagation as a `Solver`: its scale, its start, the problems that it takes, and its costs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import GaussianChannel
from mcs_sweep.model.factors import balance
from mcs_sweep.model.problem import Problem
from mcs_sweep.solvers.belief_propagation.graph import build_graph
from mcs_sweep.solvers.belief_propagation.propagation import Propagation
from mcs_sweep.solvers.demands import Demands, typical_iterations
from mcs_sweep.solvers.interface import Observation
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.solvers.solver import Solver

# The size of a random start's entries. It knows nothing, so it is small beside their uncertainty.
_RANDOM_SIZE = 0.1
_TYPICAL_ITERATIONS = 200


@dataclass(frozen=True)
class BeliefPropagation(Solver):
    """Matrix completion under Gaussian noise. Of the assumed model it takes only the rank and Δ."""

    largest_array = "factors"
    auto_tolerance_needs_fit = False
    fits_least_squares = True

    def iterate(self, observation: Observation, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        """Propagate at unit scale, and yield the posterior means at the true one."""
        operator = observation.operator
        channel = observation.laws.channel
        assert operator.indices is not None and isinstance(channel, GaussianChannel)
        rank = observation.rank
        unit_y = math.sqrt(np.mean(observation.y**2) / rank) or 1.0
        unit_factor = math.sqrt(unit_y / operator.scale)

        mean, variance = _first_beliefs(observation, unit_factor, rng)
        # U's rows are the first nodes, and V's the last. For a symmetric X these are the same.
        rows, columns = observation.shape
        first_of_v = len(mean) - columns
        i, j = operator.indices
        graph = build_graph(i, first_of_v + j, observation.y / unit_y, nodes=len(mean))

        propagation = Propagation(graph, mean, variance, channel.delta / unit_y**2)
        while not propagation.has_converged:
            propagation.iterate()
            # An edge handles matrices of R × (R + 1) numbers both ways, where a product has R numbers one way.
            observation.tally.products += 2 * (rank + 1)
            mean = unit_factor * propagation.mean
            yield mean[:rows], mean[first_of_v:]

    def check_problem(self, problem: Problem, settings: AmpSettings) -> None:
        """Refuse all but matrix completion with both factors unknown, and an assumed Gaussian channel."""
        name = f'The solver "{settings.method}"'
        if problem.ensemble.name != "entries":
            raise InputError(f'{name} completes matrices: set ensemble = "entries", or use another solver.')
        if not problem.model.structure.is_bilinear:
            raise InputError(f'{name} looks for both factors: remove known = "u", or use another solver.')
        if type(problem.model.assumed.channel) is not GaussianChannel:
            raise InputError(
                f"{name} needs the Gaussian channel: "
                'use another solver, or set assumed_channel = "gaussian" to treat y as linear.'
            )

    def estimate_compact_demands(self, problem: Problem, settings: AmpSettings) -> Demands:
        """Count the messages, the beliefs and the estimates that the driver keeps. It makes no pass of the operator."""
        measurements, rows, columns = problem.shape
        rank = problem.solver_rank
        ends = 2 * measurements
        nodes = sum(problem.model.structure.of_free_factors(rows, columns))
        numbers = ends * (rank + 8) + 2 * nodes * rank**2 + 24 * (rows + columns) * rank
        iteration_seconds = 1e-4 + ends * (2e-8 + 8e-10 * rank**2) + 1e-9 * nodes * rank**3
        iterations = typical_iterations(settings, _TYPICAL_ITERATIONS)
        return Demands(8 * numbers, passes=0, seconds=iterations * iteration_seconds)


def _first_beliefs(observation: Observation, unit: float, rng: np.random.Generator) -> tuple[Array, float]:
    """Return the free factors at which to begin, stacked and in units of `unit`, and the variance of their entries."""
    structure = observation.structure
    start = observation.start
    if start is None:
        nodes = sum(structure.of_free_factors(*observation.shape))
        return _RANDOM_SIZE * rng.standard_normal((nodes, observation.rank)), 1.0

    # A given start is trusted as far as it explains y.
    y = observation.y
    residual = y - observation.forward(*start)
    unexplained = min(residual @ residual / (y @ y), 1.0) if y.any() else 1.0
    u, v = balance(*start)
    return np.concatenate(structure.of_free_factors(u, v)) / unit, unexplained
