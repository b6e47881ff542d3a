"""Gauss-Newton on the factors, after Zilber and Nadler's GNMR."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.checks import NON_NEGATIVE, Domain
from mcs_sweep.model.factors import balance
from mcs_sweep.model.problem import Problem
from mcs_sweep.operators.centred import CentredOperator
from mcs_sweep.solvers.baselines.baseline import LEAST_RIDGE, Baseline, Step, first_factors
from mcs_sweep.solvers.demands import Demands, typical_iterations
from mcs_sweep.solvers.interface import Observation
from mcs_sweep.solvers.jacobians import Matrix, by_shared_factor, by_v_alone, jacobian_of_products, jacobian_of_tensor
from mcs_sweep.solvers.linearised import Direct, Iterative, Linearised
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.solvers.starts import spectral_start

# On these, a product is far cheaper than a pass over the tensor, so the tensor is never written out.
ENSEMBLES_BY_PRODUCTS = ("entries", "rank-one")

_ACCURACY = Domain(low=0, high=0.5)
_TYPICAL_ITERATIONS = 30
# A step by conjugate gradients takes about this many pairs of products.
_TYPICAL_PASSES_OF_A_STEP = 30


@dataclass(frozen=True)
class GaussNewton(Baseline):
    """Each iteration takes the factors of least norm that fit the linearised measurements.

    Their norm is penalised by `ridge` times the misfit. That steadies the first steps, and vanishes at a solution.
    On entries and rank-one measurements, conjugate gradients find each step to the relative residual `step_accuracy`.
    On other operators, and at an accuracy of 0, A is written out and the steps are exact.
    """

    ridge: float = 1.0
    step_accuracy: float = 0.003  # rougher steps stall on an ill-conditioned X, and finer ones only cost more

    def __post_init__(self) -> None:
        super().__post_init__()
        NON_NEGATIVE.check("solver_ridge", self.ridge)
        _ACCURACY.check("solver_step_accuracy", self.step_accuracy)

    def steps(self, observation: Observation, rng: np.random.Generator) -> Iterator[Step]:
        """Linearise z in the free factors, and move them by least squares."""
        structure = observation.structure
        ridge = self.ridge if structure.is_bilinear else 0.0
        if self.step_accuracy and works_by_products(observation):
            tensor = None
            u, v = _first_factors_by_products(observation, rng)
        else:
            tensor = observation.tensor()
            u, v = first_factors(observation, rng)
            # At a higher rank, a strong ridge holds the weak components of exact steps in local minima.
            ridge /= observation.rank**2

        while True:
            by_u_and_v = _jacobian(observation, tensor, u, v)
            z = by_u_and_v @ np.vstack([u, v]).ravel() / 2  # since z is linear in each of the two factors
            residual = observation.y - z
            misfit = float(np.mean(residual**2))
            yield u, v, misfit

            system = _equations(observation, by_u_and_v, u, v)
            free = np.vstack(structure.of_free_factors(u, v))
            unit = system.norms.mean() or 1.0
            penalty = unit * ridge * min(misfit, 1.0)
            damping = unit * LEAST_RIDGE * free.size
            free = free + system.ridge_step(residual, free, penalty, damping, self.step_accuracy)
            u, v = _as_pair(observation, free, u)

    def estimate_demands(self, problem: Problem, settings: AmpSettings) -> Demands:
        """Count the products of conjugate gradients, or else the Jacobians and the normal equations, as passes."""
        measurements, rows, columns = problem.shape
        unknowns = problem.rank * (rows + columns)
        if self.step_accuracy and problem.ensemble.name in ENSEMBLES_BY_PRODUCTS:
            # Its largest arrays have R numbers for each measurement or unknown.
            memory_bytes = 64 * (problem.rank + 5) * (measurements + unknowns)
            iterations = typical_iterations(settings, 2 * _TYPICAL_ITERATIONS)
            return Demands(memory_bytes, passes=_TYPICAL_PASSES_OF_A_STEP * iterations)
        # Forming the normal equations does about eight multiplications in the time that a pass takes for one.
        passes_each = 2 * problem.rank + unknowns**2 / (8 * rows * columns)
        iterations = typical_iterations(settings, _TYPICAL_ITERATIONS * problem.rank)
        return super().estimate_demands(problem, settings)._replace(passes=2 * passes_each * iterations)


def works_by_products(observation: Observation) -> bool:
    """Whether the operator is from one of the ENSEMBLES_BY_PRODUCTS."""
    operator = observation.operator
    # Only a rank-one operator is ever centred, and it then has no vectors.
    return operator.indices is not None or operator.vectors is not None or isinstance(operator, CentredOperator)


def _first_factors_by_products(observation: Observation, rng: np.random.Generator) -> tuple[Array, Array]:
    """As `first_factors`, but the spectral start forms no M × P matrix."""
    is_spectral = observation.start_number == 0 and observation.structure.is_bilinear and not observation.start
    if not is_spectral:
        return first_factors(observation, rng)
    start = spectral_start(observation, rng, cancelled=lambda: False)
    # That start has the priors' power, and here y has a power of 1.
    u = start.u.T * math.sqrt(start.u.size / np.sum(start.u**2)) / observation.gain**0.25
    v = start.v.T * math.sqrt(start.v.size / np.sum(start.v**2)) / observation.gain**0.25
    return observation.structure.tied(u, v)


def _jacobian(observation: Observation, tensor: Array | None, u: Array, v: Array) -> Matrix:
    """Return the Jacobian in u and v: an array if there is a tensor, and otherwise an operator of counted products."""
    if tensor is None:
        return jacobian_of_products(observation.forward, observation.backward, len(observation.y), u, v)
    return jacobian_of_tensor(tensor, u, v)


def _equations(observation: Observation, by_u_and_v: Matrix, u: Array, v: Array) -> Linearised:
    """Return the equations for a step of the free factors."""
    if observation.symmetric:
        jacobian = by_shared_factor(by_u_and_v)
    elif observation.structure.is_bilinear:
        jacobian = by_u_and_v
    else:
        jacobian = by_v_alone(by_u_and_v, u.size)
    if isinstance(jacobian, np.ndarray):
        return Direct(jacobian)

    of_u, of_v = _diagonal_blocks(observation, u, v)
    if observation.symmetric:
        return Iterative(jacobian, blocks=of_u + of_v)
    return Iterative(jacobian, blocks=np.concatenate(observation.structure.of_free_factors(of_u, of_v)))


def _diagonal_blocks(observation: Observation, u: Array, v: Array) -> tuple[Array, Array]:
    """Return the R × R block on the diagonal of JᵀJ for each row of u, and for each row of v."""
    operator = observation.operator
    if operator.indices is None:
        # Every measurement sees every row, so each block is close to its expectation.
        weight = len(observation.y) * observation.gain / (observation.rank * len(u) * len(v))
        return np.tile(weight * v.T @ v, (len(u), 1, 1)), np.tile(weight * u.T @ u, (len(v), 1, 1))
    # A row may have few more than R entries, so its block is far from that of any other.
    rows, columns = operator.indices
    observation.tally.products += observation.rank  # these sums are as much work as R products
    of_u = _outer_products_by_row(operator.scale * v[columns], rows, len(u))
    of_v = _outer_products_by_row(operator.scale * u[rows], columns, len(v))
    return of_u, of_v


def _outer_products_by_row(vectors: Array, rows: Array, length: int) -> Array:
    """For each of `length` rows, sum wwᵀ over the vectors w that `rows` assigns to it."""
    rank = vectors.shape[1]
    sums = np.empty((length, rank, rank))
    for r in range(rank):
        for s in range(r + 1):
            sums[:, r, s] = np.bincount(rows, vectors[:, r] * vectors[:, s], minlength=length)
            sums[:, s, r] = sums[:, r, s]
    return sums


def _as_pair(observation: Observation, free: Array, u: Array) -> tuple[Array, Array]:
    """Return u and v from the stacked free factors. `u` is the one before the step."""
    if observation.symmetric:
        return free, free
    if not observation.structure.is_bilinear:
        return u, free
    # Left unbalanced, the factors would pass a scale to and fro for ever.
    return balance(free[: len(u)], free[len(u) :])
