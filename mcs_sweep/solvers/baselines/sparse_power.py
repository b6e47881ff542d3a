"""Sparse power factorization, after Lee, Wu and Bresler."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.checks import NON_NEGATIVE, check_whole_number
from mcs_sweep.model.priors import Prior
from mcs_sweep.model.problem import Problem
from mcs_sweep.solvers.baselines.baseline import Baseline, Step, back_projection, least_squares_step
from mcs_sweep.solvers.demands import Demands, typical_iterations
from mcs_sweep.solvers.interface import Observation
from mcs_sweep.solvers.settings import AmpSettings

_TYPICAL_ITERATIONS = 40


@dataclass(frozen=True)
class SparsePower(Baseline):
    """The factors are fitted in turn, each by `pursuit_steps` of hard thresholding pursuit on its rows.

    The true number of non-zero rows is unknown. The number kept grows, over `ramp` iterations, to what the assumed
    prior expects plus `margin` standard deviations. A symmetric X has no second factor to hold still, so there the
    pursuit is on the measurements as linearised at the last estimate.
    """

    patience: int = 10
    margin: float = 2.5
    ramp: int = 5
    pursuit_steps: int = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        NON_NEGATIVE.check("solver_margin", self.margin)
        check_whole_number("solver_ramp", self.ramp, 1, 1_000_000)
        check_whole_number("solver_pursuit_steps", self.pursuit_steps, 1, 1000)

    def count_unknowns(self, observation: Observation) -> float:
        """Count the degrees of freedom of only the rows that are expected not to be zero."""
        rows, columns = observation.shape
        rank = observation.rank
        rows_u = rows * _share_of_rows(observation.laws.prior_u, rank)
        rows_v = columns * _share_of_rows(observation.laws.prior_v, rank)
        return observation.structure.degrees_of_freedom(rows_u, rows_v, rank)

    def steps(self, observation: Observation, rng: np.random.Generator) -> Iterator[Step]:
        """Fit v and then u, each while the other is fixed and orthonormal."""
        tensor = observation.tensor()
        y = observation.y
        rows, columns = observation.shape
        rank = observation.rank
        is_u_free = "u" in observation.structure.free_factors
        most_u = self._most_rows(observation.laws.prior_u, rows, rank)
        most_v = self._most_rows(observation.laws.prior_v, columns, rank)

        def kept(most: int, iteration: int) -> int:
            """Return how many rows of a factor are kept in this iteration of the ramp."""
            return max(math.ceil(most * min(iteration / self.ramp, 1)), rank)

        first_iteration = 1
        v = np.zeros((columns, rank))
        if observation.start:
            u, v = observation.start
            first_iteration = self.ramp  # the ramp would discard most of its rows
        elif observation.known_u is not None:
            u = observation.known_u
        else:
            u = _first_u(observation, kept(most_u, 1), kept(most_v, 1), rng)
            if observation.symmetric:  # no fit of V will set the size
                u *= math.sqrt(rows) * observation.gain**-0.25

        for iteration in itertools.count(first_iteration):
            if observation.symmetric:
                u = self._pursue_symmetric(tensor, y, u, kept(most_u, iteration))
                yield u, u, float(np.mean((y - observation.forward(u, u)) ** 2))
                continue
            if is_u_free:
                u, triangle = np.linalg.qr(u)
                v = v @ triangle.T
            v, residual = self._pursue((u.T @ tensor).mT, y, v, kept(most_v, iteration))
            if is_u_free:
                v, triangle = np.linalg.qr(v)
                design = (tensor.reshape(-1, columns) @ v).reshape(len(y), rows, rank)
                u, residual = self._pursue(design, y, u @ triangle.T, kept(most_u, iteration))
            yield u, v, float(np.mean(residual**2))

    def _most_rows(self, prior: Prior, length: int, rank: int) -> int:
        """Return how many rows of a factor are kept after the ramp."""
        share = _share_of_rows(prior, rank)
        deviation = math.sqrt(length * share * (1 - share))
        return min(math.ceil(length * share + self.margin * deviation), length)

    def _pursue(self, design: Array, y: Array, factor: Array, kept: int) -> tuple[Array, Array]:
        """Fit y by a factor with `kept` non-zero rows, and return it and its residual. `design` is (L, rows, R)."""
        flat_design = design.reshape(len(y), -1)
        step = factor.size / (np.vdot(flat_design, flat_design) or 1.0)
        residual = y - flat_design @ factor.ravel()
        support = np.empty(0, int)
        for _ in range(int(self.pursuit_steps)):
            # A gradient step chooses the rows.
            moved = factor + step * (residual @ flat_design).reshape(factor.shape)
            new_support = np.sort(_largest(np.sum(moved**2, axis=1), kept))
            if np.array_equal(new_support, support):
                break
            support = new_support

            # Least squares gives their values.
            chosen_design = design[:, support].reshape(len(y), -1)
            values = factor[support].ravel()
            values = values + least_squares_step(chosen_design, y - chosen_design @ values)
            factor = np.zeros(factor.shape)
            factor[support] = values.reshape(kept, -1)
            residual = y - flat_design @ factor.ravel()
        return factor, residual

    def _pursue_symmetric(self, tensor: Array, y: Array, u: Array, kept: int) -> Array:
        """Return the next factor w of a symmetric X. Near the last one, u, A(wwᵀ) is 2A(wuᵀ) − A(uuᵀ)."""
        design = tensor @ u
        z = np.tensordot(design, u)
        w, _ = self._pursue(2 * design, y + z, u, kept)
        return w

    def estimate_demands(self, problem: Problem, settings: AmpSettings) -> Demands:
        """Count eight passes for each column in each iteration."""
        iterations = typical_iterations(settings, _TYPICAL_ITERATIONS)
        return super().estimate_demands(problem, settings)._replace(passes=8 * problem.rank * iterations)


def _first_u(observation: Observation, kept_u: int, kept_v: int, rng: np.random.Generator) -> Array:
    """Return the leading singular vectors of the heaviest `kept_u` × `kept_v` block of the back projection."""
    matrix = back_projection(observation)
    if observation.start_number > 0:  # noise makes a later start try another block
        matrix += matrix.std() * rng.standard_normal(matrix.shape)
    heaviest_in_row = np.sort(matrix**2)[:, -kept_v:]
    rows = _largest(heaviest_in_row.sum(axis=1), kept_u)
    columns = _largest(np.sum(matrix[rows] ** 2, axis=0), kept_v)
    block = matrix[np.ix_(rows, columns)]
    u = np.zeros((len(matrix), observation.rank))
    u[rows] = np.linalg.svd(block, full_matrices=False).U[:, : observation.rank]
    return u


def _largest(values: Array, count: int) -> Array:
    """Return the positions of that many of the largest values."""
    return np.argsort(values)[-count:]


def _share_of_rows(prior: Prior, rank: int) -> float:
    """Return the chance that a row of the factor is not all zeros."""
    if 0 not in prior.atoms:
        return 1.0
    # Under very little noise, the density at zero is that of the atom alone.
    noise = 1e-20 * prior.power
    log_density, _, _ = prior.denoise(np.zeros(1), np.full(1, noise))
    chance_of_zero = math.exp(float(np.ravel(log_density)[0]) + 0.5 * math.log(2 * math.pi * noise))
    return 1 - min(chance_of_zero, 1.0) ** rank
