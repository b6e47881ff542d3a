"""What the baselines share: they fit y by least squares, at unit scale, until the fit stops improving."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import GaussianChannel
from mcs_sweep.model.checks import check_whole_number
from mcs_sweep.model.problem import Problem
from mcs_sweep.solvers.centring import centred
from mcs_sweep.solvers.demands import Demands
from mcs_sweep.solvers.interface import GivenStart, Observation
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.solvers.solver import Solver

# u, v, and the mean square of the residual.
Step = tuple[Array, Array, float]

# A misfit counts as progress if it is below this share of the best one so far.
_PROGRESS = 0.99
# Shares of y's power: a fit to rounding, and one that is close enough where many matrices fit.
_EXACT = 1e-29
_INTERPOLATED = 1e-4
# Times the number of unknowns, this share of their mean curvature keeps the normal equations solvable.
LEAST_RIDGE = 1e-13


@dataclass(frozen=True)
class Baseline(Solver):
    """A least-squares solver, whose start ends after `patience` iterations without progress."""

    patience: int = 20

    auto_tolerance_needs_fit = False  # these do not pause at saddles
    fits_least_squares = True

    def __post_init__(self) -> None:
        check_whole_number("solver_patience", self.patience, 1, 1_000_000)

    @abstractmethod
    def steps(self, observation: Observation, rng: np.random.Generator) -> Iterator[Step]:
        """Make one start, and yield after each iteration, without end. y and a known U have unit power."""

    def count_unknowns(self, observation: Observation) -> float:
        """Count the degrees of freedom. With fewer measurements than that, a perfect fit says nothing of X."""
        return observation.structure.degrees_of_freedom(*observation.shape, observation.rank)

    def iterate(self, observation: Observation, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        """Run `steps` on the observation at unit scale, and yield its factors at the true scale."""
        observation = centred(observation)
        tied = observation.structure.tied  # rounding must not part the two sides of a symmetric X
        unit_y = _root_mean_square(observation.y)
        unit_u = math.sqrt(unit_y)
        scaled = replace(observation, y=observation.y / unit_y)
        known_u = observation.known_u
        if known_u is not None:
            unit_u = _root_mean_square(known_u)
            scaled = replace(scaled, known_ut=known_u.T / unit_u)
        if observation.start:
            u, v = observation.start
            scaled = replace(scaled, given_start=GivenStart(*tied(u / unit_u, v * unit_u / unit_y)))

        is_determined = len(observation.y) >= self.count_unknowns(observation)
        wanted_misfit = _EXACT if is_determined else _INTERPOLATED
        best_misfit = math.inf
        stalled_iterations = 0
        for u, v, misfit in self.steps(scaled, rng):
            yield tied(unit_u * u, unit_y / unit_u * v)
            stalled_iterations += 1
            if misfit < _PROGRESS * best_misfit:
                best_misfit = misfit
                stalled_iterations = 0
            if misfit < wanted_misfit or stalled_iterations >= self.patience:
                return

    def check_problem(self, problem: Problem, settings: AmpSettings) -> None:
        """Refuse any assumed channel but the Gaussian one."""
        if type(problem.model.assumed.channel) is not GaussianChannel:
            raise InputError(
                f'The solver "{settings.method}" fits y by least squares, so it needs the Gaussian channel: '
                'use another solver, or set assumed_channel = "gaussian" to treat y as linear.'
            )

    def estimate_compact_demands(self, problem: Problem, settings: AmpSettings) -> Demands:
        """A baseline needs the same on any operator."""
        return self.estimate_demands(problem, settings)


def _root_mean_square(values: Array) -> float:
    """Return the root mean square, without overflow or underflow, or 1 if all values are zero."""
    largest = float(np.abs(values).max())
    if largest == 0:
        return 1.0
    return largest * math.sqrt(np.mean((values / largest) ** 2))


def back_projection(observation: Observation) -> Array:
    """Return Σ y_l A_l, scaled so that its expectation is X."""
    rows, columns = observation.shape
    # With v the identity, the gradient in u is that in X.
    gradient, _ = observation.backward(observation.y, np.zeros((rows, columns)), np.eye(columns))
    return observation.rank / observation.gain * rows * columns / len(observation.y) * gradient


def first_factors(observation: Observation, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the given start. Without one, the first start is spectral, and later ones are random."""
    if observation.start:
        return observation.start
    rows, columns = observation.shape
    rank = observation.rank
    if observation.known_u is not None:
        return observation.known_u, np.zeros((columns, rank))
    if observation.symmetric:
        u = _first_symmetric_factor(observation, rng)
        return u, u
    if observation.start_number > 0:
        return rng.standard_normal((rows, rank)), rng.normal(0, observation.gain**-0.5, (columns, rank))
    left, _, right = np.linalg.svd(back_projection(observation), full_matrices=False)
    # With few measurements the singular values are mostly noise, so y's power sets the size.
    u = math.sqrt(rows) * left[:, :rank]
    v = math.sqrt(columns / observation.gain) * right[:rank].T
    return u, v


def _first_symmetric_factor(observation: Observation, rng: np.random.Generator) -> Array:
    """Return the leading eigenvectors of the back projection, or in a later start a random U, at the size of y."""
    rows, _ = observation.shape
    size = observation.gain**-0.25
    if observation.start_number > 0:
        return rng.normal(0, size, (rows, observation.rank))
    _, vectors = np.linalg.eigh(back_projection(observation))
    return size * math.sqrt(rows) * vectors[:, ::-1][:, : observation.rank]


def least_squares_step(design: Array, residual: Array) -> Array:
    """Return the least move d that minimises ‖design·d − residual‖²."""
    gram = design.T @ design
    unit = np.trace(gram) / len(gram) or 1.0
    add_to_diagonal(gram, unit * (LEAST_RIDGE * len(gram)))
    _, move, _ = lapack.dposv(gram, residual @ design)
    return move


def add_to_diagonal(square: Array, value: float) -> None:
    square.flat[:: len(square) + 1] += value
