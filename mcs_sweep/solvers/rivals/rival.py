"""What the rivals share: they fit y by least squares, at unit scale, until the fit stops improving."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import GaussianChannel
from mcs_sweep.model.checks import whole
from mcs_sweep.model.problem import Problem
from mcs_sweep.solvers.algorithm import Context, Demands
from mcs_sweep.solvers.interface import GivenStart, Method, Observation
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.solvers.solver import Solver, SolverMethod

# u, v, and the mean square of the residual.
Step = tuple[Array, Array, float]

# A misfit counts as progress if it is below this share of the best one so far.
_PROGRESS = 0.99
# Shares of y's power: a fit to rounding, and one that is close enough where many matrices fit.
_EXACT, _INTERPOLATED = 1e-29, 1e-4
_LEAST_RIDGE = 1e-13


@dataclass(frozen=True)
class Rival(Solver):
    """A start ends after `patience` iterations without progress."""

    patience: int = 20

    def __post_init__(self) -> None:
        whole("solver_patience", self.patience, 1, 1_000_000)

    @abstractmethod
    def steps(self, observation: Observation, rng: np.random.Generator) -> Iterator[Step]:
        """One start, without end. y and a known U have unit power."""

    def count_unknowns(self, observation: Observation) -> float:
        """With fewer measurements than this, a perfect fit says nothing of X."""
        (rows, columns), rank = observation.shape, observation.rank
        return rank * (rows + columns - rank if observation.known_u is None else columns)

    def iterate(self, observation: Observation, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        unit, known = _root_mean_square(observation.y), observation.known_u
        unit_u = math.sqrt(unit) if known is None else _root_mean_square(known)
        scaled = replace(observation, y=observation.y / unit, known_ut=None if known is None else known.T / unit_u)
        if start := observation.start:
            scaled = replace(scaled, given_start=GivenStart(start[0] / unit_u, start[1] * unit_u / unit))
        enough = _EXACT if len(observation.y) >= self.count_unknowns(observation) else _INTERPOLATED
        best, stalled = math.inf, 0
        for u, v, misfit in self.steps(scaled, rng):
            yield unit_u * u, unit / unit_u * v
            best, stalled = (misfit, 0) if misfit < _PROGRESS * best else (best, stalled + 1)
            if misfit < enough or stalled >= self.patience:
                return

    def make_method(self, observation: Observation, settings: AmpSettings, context: Context) -> Method:
        return _RivalMethod(self, observation, settings, context)

    def estimate_compact_demands(self, problem: Problem, settings: AmpSettings) -> Demands:
        return self.estimate_demands(problem, settings)

    def check_problem(self, problem: Problem, settings: AmpSettings) -> None:
        if type(problem.model.assumed.channel) is not GaussianChannel:
            raise InputError(
                f'The solver "{settings.method}" fits y by least squares, so it needs the Gaussian channel: '
                'use another solver, or set assumed_channel = "gaussian" to treat y as linear.'
            )


class _RivalMethod(SolverMethod):
    """More is known of a rival than of a user's solver: it does not pause at saddles, and it seeks least squares."""

    _most_misfit_at_rest = math.inf

    def _mean_square(self, residual: Array) -> float:
        return float(np.mean(residual**2))


def _root_mean_square(values: Array) -> float:
    largest = float(np.abs(values).max())
    return largest * math.sqrt(np.mean((values / largest) ** 2)) if largest else 1.0


def back_projection(observation: Observation) -> Array:
    """Σ y_l A_l, scaled so that its expectation is X."""
    rows, columns = observation.shape
    gradient, _ = observation.backward(observation.y, np.zeros((rows, columns)), np.eye(columns))
    return observation.rank / observation.gain * rows * columns / len(observation.y) * gradient


def first_factors(observation: Observation, rng: np.random.Generator) -> tuple[Array, Array]:
    """The given start. Otherwise the back projection's leading singular vectors, and later random factors."""
    if start := observation.start:
        return start
    (rows, columns), rank, known = observation.shape, observation.rank, observation.known_u
    if known is not None:
        return known, np.zeros((columns, rank))
    if observation.start_number:
        return rng.standard_normal((rows, rank)), rng.normal(0, observation.gain**-0.5, (columns, rank))
    left, _, right = np.linalg.svd(back_projection(observation), full_matrices=False)
    # With few measurements the singular values are mostly noise, so y's power sets the size.
    return math.sqrt(rows) * left[:, :rank], math.sqrt(columns / observation.gain) * right[:rank].T


def least_squares_step(design: Array, residual: Array, start: Array, ridge: float = 0.0) -> Array:
    """The least move d that minimises ‖design·d − residual‖² + λ‖start + d‖².

    λ is `ridge` times the mean squared length of the design's columns.
    """
    gram = design.T @ design
    unit = np.trace(gram) / len(gram) or 1.0
    gram.flat[:: len(gram) + 1] += unit * (ridge + _LEAST_RIDGE * len(gram))
    return lapack.dposv(gram, residual @ design - unit * ridge * start)[1]
