"""The distributions that the operator A may be drawn from. docs/ensembles.md describes them."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.checks import check_whole_number
from mcs_sweep.model.priors import kurtosis
from mcs_sweep.model.problem import Problem
from mcs_sweep.model.samples import SampleFault, checked_sample
from mcs_sweep.operators.bidiagonal import BidiagonalOperator
from mcs_sweep.operators.dense import DenseOperator
from mcs_sweep.operators.entries import EntriesOperator
from mcs_sweep.operators.folded import MOST_BUCKETS, FoldedOperator, bucket_count, least_buckets
from mcs_sweep.operators.interface import Operator, OperatorKind, entry_scale
from mcs_sweep.operators.masks import draw_mask, fewest_measurements
from mcs_sweep.operators.normals import standard_normals
from mcs_sweep.operators.rank_one import RankOneOperator

# Rough speeds of one core, for estimates only. So are the other numbers in each `estimate_cost`.
BYTES_PER_SECOND = 2e10
_DRAWS_PER_SECOND = 1.5e8
# Beyond this L for each distinct entry of X, the folded operator's singular values stray from a Gaussian one's.
_MOST_FOLDED_DENSITY = 0.15
# An X with fewer entries is too small to mix well, and a Gaussian operator costs next to nothing.
_FEWEST_TO_MIX = 256
_POWERS_OF_TWO = [2**n for n in range(31)]


class OperatorCost(NamedTuple):
    """What an operator holds, the time to draw it, and the time of one forward and one backward product."""

    memory_bytes: int
    draw_seconds: float
    pass_seconds: float


@dataclass(frozen=True)
class BaseEnsemble(ABC):
    """The base of all ensembles, built in or a user's. A spec sets a subclass's fields as `ensemble_<field>`."""

    held_as: ClassVar[OperatorKind] = OperatorKind.DENSE
    # Where measurements differ widely in their variance, the default solver needs this shorter automatic step.
    safe_step: ClassVar[float | None] = None
    # Set this if the Gaussian operator's theory holds for the ensemble. Otherwise its points get no theory.
    has_gaussian_theory: ClassVar[bool] = False

    @abstractmethod
    def draw(self, problem: Problem, rng: np.random.Generator, dtype: type[np.floating]) -> Operator:
        """Draw the operator. It is the same one for either type, so that methods can be compared on it."""

    def estimate_cost(self, problem: Problem, itemsize: int) -> OperatorCost:
        """Estimate the operator's memory and time. By default they are those of a stored tensor."""
        entries = math.prod(problem.shape)
        stored = entries * itemsize
        return OperatorCost(
            memory_bytes=stored,
            draw_seconds=entries / _DRAWS_PER_SECOND,
            pass_seconds=(stored + 2e5) / BYTES_PER_SECOND,
        )

    def check_problem(self, problem: Problem) -> None:  # noqa: B027  (most take any)
        """Raise InputError if no operator of this shape exists."""


@dataclass(frozen=True)
class Ensemble(BaseEnsemble):
    """A user's own distribution of the operator.

    Subclass this as a frozen dataclass, and name it in a spec as "package.module:Class".
    """

    @abstractmethod
    def sample(self, rng: np.random.Generator, shape: tuple[int, int, int]) -> Array:
        """A real array whose entries have a mean square of 1. The sweep divides it by √(RMP).

        Parameters
        ----------
        rng
            The source of all randomness.
        shape
            That of the array to return: (L, M, P).
        """

    def draw(self, problem: Problem, rng: np.random.Generator, dtype: type[np.floating]) -> Operator:
        shape = problem.shape
        # Through single precision, so that every method gets the same operator.
        tensor = checked_sample(self, self.sample(rng, shape), shape, np.float32).astype(dtype, copy=False)
        power = np.einsum("lmp,lmp->", tensor, tensor, dtype=float) / tensor.size
        # Wide enough for the chance variation of heavy tails or of few non-zeros; a wrong scale is far outside.
        is_wrongly_scaled = tensor.size > 1000 and not 0.1 < power < 10
        if is_wrongly_scaled or power == 0:
            raise SampleFault(self, f"must return entries with a mean square of 1, not {power:.3g}: rescale them")
        return DenseOperator(tensor, entry_scale(shape, problem.rank))

    def estimate_cost(self, problem: Problem, itemsize: int) -> OperatorCost:
        cost = super().estimate_cost(problem, itemsize)
        # The user's own array, and its copy in single precision, exist beside the operator for a moment.
        return cost._replace(memory_bytes=cost.memory_bytes + 12 * math.prod(problem.shape))


@dataclass(frozen=True)
class GaussianEnsemble(BaseEnsemble):
    """Independent Gaussian entries, as in the paper. It alone can also be held lazily."""

    has_gaussian_theory = True

    def draw(self, problem: Problem, rng: np.random.Generator, dtype: type[np.floating]) -> Operator:
        tensor = standard_normals(rng, problem.shape, dtype)
        return DenseOperator(tensor, entry_scale(problem.shape, problem.rank))


@dataclass(frozen=True)
class FastEnsemble(BaseEnsemble):
    """A fast imitation of the Gaussian operator: the folded one, or for many measurements the bidiagonal one.

    Only the folded operator has `buckets`. At 0, a rule chooses their number.
    """

    buckets: int = 0
    held_as = OperatorKind.FOLDED
    has_gaussian_theory = True

    def __post_init__(self) -> None:
        if isinstance(self.buckets, bool) or self.buckets not in (0, *_POWERS_OF_TWO):
            raise InputError(f"ensemble_buckets must be a power of two, or 0 for automatic, not {self.buckets!r}.")

    def check_problem(self, problem: Problem) -> None:
        least = least_buckets(problem.shape)
        most = max(16 * least, MOST_BUCKETS)
        are_buckets_used = self.buckets and _is_folded(problem)
        if are_buckets_used and not least <= self.buckets <= most:
            raise InputError(f"At size = {problem.size}, set ensemble_buckets from {least} to {most}, or remove it.")

    def bucket_count(self, problem: Problem) -> int:
        """The number of buckets: the given one, or enough for the true priors."""
        if self.buckets:
            return int(self.buckets)
        true = problem.model.true
        return bucket_count(problem.shape, problem.rank, kurtosis(true.prior_u), kurtosis(true.prior_v))

    def draw(self, problem: Problem, rng: np.random.Generator, dtype: type[np.floating]) -> Operator:
        _, rows, columns = problem.shape
        if _is_folded(problem):
            return FoldedOperator(problem.shape, problem.rank, self.bucket_count(problem), rng, dtype)
        if rows * columns < _FEWEST_TO_MIX:
            return GaussianEnsemble().draw(problem, rng, dtype)
        return BidiagonalOperator(problem.shape, problem.rank, rng)

    def estimate_cost(self, problem: Problem, itemsize: int) -> OperatorCost:
        measurements, rows, columns = problem.shape
        entries = rows * columns
        vectors = _numbers_in_vectors(problem)
        if _is_folded(problem):
            buckets = self.bucket_count(problem)
            products = itemsize * (entries * (3e-11 + 2e-11 * problem.rank) + 2e-10 * buckets)
            seconds = 2e-6 + products + 1.2e-8 * vectors
            return OperatorCost(
                memory_bytes=24 * buckets + 200 * vectors, draw_seconds=3e-4 + 2 * seconds, pass_seconds=seconds
            )
        if entries < _FEWEST_TO_MIX:
            return super().estimate_cost(problem, itemsize)
        mixed = measurements + entries
        return OperatorCost(
            memory_bytes=64 * mixed + 200 * vectors,
            draw_seconds=3e-4 + 5e-8 * mixed,
            pass_seconds=1e-5 + 8e-9 * mixed + 1.5e-10 * problem.rank * entries + 1.2e-8 * vectors,
        )


def _is_folded(problem: Problem) -> bool:
    """Whether the measurements are few enough for the folded operator."""
    measurements, rows, columns = problem.shape
    return measurements / problem.model.structure.distinct_entries(rows, columns) <= _MOST_FOLDED_DENSITY


def _numbers_in_vectors(problem: Problem) -> int:
    """How many numbers z and both factors hold. A solver's own work and memory grow with that."""
    measurements, rows, columns = problem.shape
    return measurements + problem.rank * (rows + columns)


@dataclass(frozen=True)
class RankOneEnsemble(BaseEnsemble):
    """Each measurement is aᵀXb, with its own Gaussian a and b. For a symmetric X it is aᵀXa."""

    held_as = OperatorKind.RANK_ONE
    safe_step = 0.25

    def draw(self, problem: Problem, rng: np.random.Generator, dtype: type[np.floating]) -> Operator:
        return RankOneOperator(problem.shape, problem.rank, rng, is_symmetric=problem.model.structure.is_symmetric)

    def estimate_cost(self, problem: Problem, itemsize: int) -> OperatorCost:
        measurements, rows, columns = problem.shape
        entries = measurements * (rows + columns)
        return OperatorCost(
            memory_bytes=8 * entries + 64 * problem.rank * measurements,
            draw_seconds=entries / _DRAWS_PER_SECOND,
            pass_seconds=2e-5 + entries * (8 / BYTES_PER_SECOND + 1.5e-10 * problem.rank),
        )


@dataclass(frozen=True)
class EntriesEnsemble(BaseEnsemble):
    """Matrix completion: each measurement is one entry of X, and none is measured twice.

    Every row and every column has at least `min_entries` of them.
    """

    min_entries: int = 0
    held_as = OperatorKind.ENTRIES
    safe_step = 0.25

    def __post_init__(self) -> None:
        check_whole_number("ensemble_min_entries", self.min_entries, 0, 1_000_000)

    def check_problem(self, problem: Problem) -> None:
        measurements, rows, columns = problem.shape
        distinct = problem.model.structure.distinct_entries(rows, columns)
        if measurements > distinct:
            raise InputError(
                f"alpha = {problem.alpha:g} asks for {measurements} entries of a {rows} × {columns} matrix, "
                f"which has {distinct} distinct ones: lower alpha or rank, or raise size."
            )
        fewest = fewest_measurements(rows, columns, self.min_entries, problem.model.structure.is_symmetric)
        if measurements < fewest:
            raise InputError(
                f"ensemble_min_entries = {self.min_entries} takes {fewest} entries of a {rows} × {columns} matrix, "
                f"and alpha = {problem.alpha:g} gives {measurements}. Lower it, or raise alpha."
            )

    def draw(self, problem: Problem, rng: np.random.Generator, dtype: type[np.floating]) -> Operator:
        mask = draw_mask(problem.shape, int(self.min_entries), problem.model.structure.is_symmetric, rng)
        return EntriesOperator(problem.shape, problem.rank, mask)

    def estimate_cost(self, problem: Problem, itemsize: int) -> OperatorCost:
        measurements = problem.shape[0]
        vectors = _numbers_in_vectors(problem)
        return OperatorCost(
            memory_bytes=400 * vectors,
            draw_seconds=1e-4 + (1e-6 if self.min_entries else 5e-8) * measurements,
            pass_seconds=2e-5 + 4e-9 * measurements * problem.rank + 4e-8 * vectors,
        )


ENSEMBLES: dict[str, type[BaseEnsemble]] = {
    "gaussian": GaussianEnsemble,
    "fast": FastEnsemble,
    "rank-one": RankOneEnsemble,
    "entries": EntriesEnsemble,
}
