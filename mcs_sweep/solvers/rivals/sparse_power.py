"""Sparse power factorization, after Lee, Wu and Bresler."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.checks import non_negative, whole
from mcs_sweep.model.priors import Prior
from mcs_sweep.model.problem import Problem
from mcs_sweep.solvers.algorithm import Demands, typical_iterations
from mcs_sweep.solvers.interface import Observation
from mcs_sweep.solvers.rivals.rival import Rival, Step, back_projection, least_squares_step
from mcs_sweep.solvers.settings import AmpSettings

_TYPICAL_ITERATIONS = 40


@dataclass(frozen=True)
class SparsePower(Rival):
    """The factors are fitted in turn, each by `pursuit_steps` of hard thresholding pursuit on its rows.

    The true number of non-zero rows is unknown. The number kept grows, over `ramp` iterations, to what the assumed
    prior expects plus `margin` standard deviations.
    """

    patience: int = 10
    margin: float = 2.5
    ramp: int = 5
    pursuit_steps: int = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        non_negative("solver_margin", self.margin)
        whole("solver_ramp", self.ramp, 1, 1_000_000)
        whole("solver_pursuit_steps", self.pursuit_steps, 1, 1000)

    def count_unknowns(self, observation: Observation) -> float:
        (rows, columns), rank, laws = observation.shape, observation.rank, observation.laws
        in_v = columns * _share_of_rows(laws.prior_v, rank)
        if observation.known_u is not None:
            return rank * in_v
        return rank * (rows * _share_of_rows(laws.prior_u, rank) + in_v - rank)

    def steps(self, observation: Observation, rng: np.random.Generator) -> Iterator[Step]:
        tensor, y, known = observation.tensor(), observation.y, observation.known_u
        (rows, columns), rank, laws = observation.shape, observation.rank, observation.laws
        most = self._most_rows(laws.prior_u, rows, rank), self._most_rows(laws.prior_v, columns, rank)
        if start := observation.start:
            (u, v), iteration = start, self.ramp  # the ramp would discard most of its rows
        else:
            u = self._first_u(observation, self._kept(most, rank, 1), rng) if known is None else known
            v, iteration = np.zeros((columns, rank)), 1
        while True:
            kept_u, kept_v = self._kept(most, rank, iteration)
            if known is None:
                u, triangle = np.linalg.qr(u)
                v = v @ triangle.T
            v, residual = self._pursue((u.T @ tensor).mT, y, v, kept_v)
            if known is None:
                v, triangle = np.linalg.qr(v)
                design = (tensor.reshape(-1, columns) @ v).reshape(len(y), rows, rank)
                u, residual = self._pursue(design, y, u @ triangle.T, kept_u)
            yield u, v, float(np.mean(residual**2))
            iteration += 1

    def _most_rows(self, prior: Prior, length: int, rank: int) -> int:
        share = _share_of_rows(prior, rank)
        return min(math.ceil(length * share + self.margin * math.sqrt(length * share * (1 - share))), length)

    def _kept(self, most: tuple[int, int], rank: int, iteration: int) -> list[int]:
        return [max(math.ceil(count * min(iteration / self.ramp, 1)), rank) for count in most]

    def _first_u(self, observation: Observation, kept: list[int], rng: np.random.Generator) -> Array:
        """From the heaviest block of the back projection. Later starts add noise to it, and so try other blocks."""
        matrix, (kept_u, kept_v) = back_projection(observation), kept
        if observation.start_number:
            matrix += matrix.std() * rng.standard_normal(matrix.shape)
        rows = np.argsort(np.sort(matrix**2)[:, -kept_v:].sum(axis=1))[-kept_u:]
        columns = np.argsort(np.sum(matrix[rows] ** 2, axis=0))[-kept_v:]
        u = np.zeros((len(matrix), observation.rank))
        u[rows] = np.linalg.svd(matrix[np.ix_(rows, columns)], full_matrices=False).U[:, : observation.rank]
        return u

    def _pursue(self, design: Array, y: Array, factor: Array, kept: int) -> tuple[Array, Array]:
        """A factor with `kept` non-zero rows, and its residual. `design` is (L, rows, R)."""
        flat, support = design.reshape(len(y), -1), np.empty(0, int)
        step, residual = factor.size / (np.vdot(flat, flat) or 1.0), y - flat @ factor.ravel()
        for _ in range(int(self.pursuit_steps)):
            moved = factor + step * (residual @ flat).reshape(factor.shape)
            before, support = support, np.sort(np.argsort(np.sum(moved**2, axis=1))[-kept:])
            if np.array_equal(before, support):
                break
            chosen, values = design[:, support].reshape(len(y), -1), factor[support].ravel()
            factor = np.zeros(factor.shape)
            factor[support] = (values + least_squares_step(chosen, y - chosen @ values, values)).reshape(kept, -1)
            residual = y - flat @ factor.ravel()
        return factor, residual

    def estimate_demands(self, problem: Problem, settings: AmpSettings) -> Demands:
        iterations = typical_iterations(settings, _TYPICAL_ITERATIONS)
        return Demands(super().estimate_demands(problem, settings).memory_bytes, 8 * problem.rank * iterations)


def _share_of_rows(prior: Prior, rank: int) -> float:
    """The chance that a row of the factor is not all zeros."""
    if 0 not in prior.atoms:
        return 1.0
    # Under very little noise, the density at zero is that of the atom alone.
    noise = 1e-20 * prior.power
    log_density = float(np.ravel(prior.denoise(np.zeros(1), np.full(1, noise))[0])[0])
    return 1 - min(math.exp(log_density + 0.5 * math.log(2 * math.pi * noise)), 1.0) ** rank
