"""The laws that the operator A may be drawn from. docs/ensembles.md describes them."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.priors import kurtosis
from mcs_sweep.model.problem import Problem
from mcs_sweep.model.samples import SampleFault, checked_sample
from mcs_sweep.operators.bidiagonal import BidiagonalOperator
from mcs_sweep.operators.dense import DenseOperator
from mcs_sweep.operators.folded import MOST_BUCKETS, FoldedOperator, bucket_count, least_buckets
from mcs_sweep.operators.interface import Operator, OperatorKind
from mcs_sweep.operators.normals import fill_normal
from mcs_sweep.operators.rank_one import EntriesOperator, RankOneOperator

# Rough speeds of one core, for estimates only.
BYTES_PER_SECOND, _DRAWS_PER_SECOND = 2e10, 1.5e8
# Beyond this L/(MP), the folded operator's singular values stray from a Gaussian one's.
_MOST_FOLDED_DENSITY = 0.15
# An X with fewer entries is too small to mix well, and a Gaussian operator costs next to nothing.
_FEWEST_TO_MIX = 256


class OperatorCost(NamedTuple):
    """What an operator holds, the time to draw it, and the time of one forward and one backward product."""

    memory_bytes: int
    draw_seconds: float
    pass_seconds: float


@dataclass(frozen=True)
class OperatorLaw(ABC):
    """What a sweep knows of any ensemble. A spec sets a subclass's fields as `ensemble_<field>`."""

    held_as: ClassVar[OperatorKind] = OperatorKind.DENSE
    # Where measurements differ widely in their variance, the default solver needs this shorter automatic step.
    safe_step: ClassVar[float | None] = None

    @abstractmethod
    def draw(self, problem: Problem, rng: np.random.Generator, dtype: type[np.floating]) -> Operator:
        """The same operator for either type, so that methods can be compared on it."""

    def estimate_cost(self, problem: Problem, itemsize: int) -> OperatorCost:
        entries = math.prod(problem.shape)
        stored = entries * itemsize
        return OperatorCost(stored, entries / _DRAWS_PER_SECOND, (stored + 2e5) / BYTES_PER_SECOND)

    def check_problem(self, problem: Problem) -> None:  # noqa: B027  (most take any)
        """Raise InputError if no operator of this shape exists."""


@dataclass(frozen=True)
class Ensemble(OperatorLaw):
    """Subclass this as a frozen dataclass, and name it in a spec as "package.module:Class"."""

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
        power = float(np.einsum("lmp,lmp->", tensor, tensor, dtype=float)) / tensor.size
        # Wide enough for the chance variation of heavy tails or of few non-zeros; a wrong scale is far outside.
        if not 0.1 < power < 10 and (tensor.size > 1000 or not power):
            raise SampleFault(self, f"must return entries with a mean square of 1, not {power:.3g}: rescale them")
        return DenseOperator(tensor, 1 / math.sqrt(problem.rank * shape[1] * shape[2]))

    def estimate_cost(self, problem: Problem, itemsize: int) -> OperatorCost:
        cost = super().estimate_cost(problem, itemsize)
        # The user's own array, and its copy in single precision, exist beside it for a moment.
        return cost._replace(memory_bytes=cost.memory_bytes + 12 * math.prod(problem.shape))


@dataclass(frozen=True)
class GaussianEnsemble(OperatorLaw):
    """Independent Gaussian entries, as in the paper. It alone can also be held lazily."""

    def draw(self, problem: Problem, rng: np.random.Generator, dtype: type[np.floating]) -> Operator:
        tensor = fill_normal(rng, np.empty(math.prod(problem.shape), dtype)).reshape(problem.shape)
        return DenseOperator(tensor, 1 / math.sqrt(problem.rank * math.prod(problem.shape[1:])))


@dataclass(frozen=True)
class FastEnsemble(OperatorLaw):
    """The folded operator, or for many measurements the bidiagonal one, which has no buckets.

    With `buckets` at 0, a rule chooses their number.
    """

    buckets: int = 0
    held_as = OperatorKind.FOLDED

    def __post_init__(self) -> None:
        if isinstance(self.buckets, bool) or self.buckets not in (0, *(2**n for n in range(31))):
            raise InputError(f"ensemble_buckets must be a power of two, or 0 for automatic, not {self.buckets!r}.")

    def check_problem(self, problem: Problem) -> None:
        least = least_buckets(problem.shape)
        most = max(16 * least, MOST_BUCKETS)
        if self.buckets and _is_folded(problem) and not least <= self.buckets <= most:
            raise InputError(f"At size = {problem.size}, set ensemble_buckets from {least} to {most}, or remove it.")

    def bucket_count(self, problem: Problem) -> int:
        true = problem.model.true
        kurtoses = kurtosis(true.prior_u), kurtosis(true.prior_v)
        return int(self.buckets) or bucket_count(problem.shape, problem.rank, *kurtoses)

    def draw(self, problem: Problem, rng: np.random.Generator, dtype: type[np.floating]) -> Operator:
        if _is_folded(problem):
            return FoldedOperator(problem.shape, problem.rank, self.bucket_count(problem), rng, dtype)
        if math.prod(problem.shape[1:]) < _FEWEST_TO_MIX:
            return GaussianEnsemble().draw(problem, rng, dtype)
        return BidiagonalOperator(problem.shape, problem.rank, rng)

    def estimate_cost(self, problem: Problem, itemsize: int) -> OperatorCost:
        measurements, rows, columns = problem.shape
        vectors = measurements + problem.rank * (rows + columns)
        if not _is_folded(problem):
            if rows * columns < _FEWEST_TO_MIX:
                return super().estimate_cost(problem, itemsize)
            mixed = measurements + rows * columns
            seconds = 1e-5 + 8e-9 * mixed + 1.5e-10 * problem.rank * rows * columns + 1.2e-8 * vectors
            return OperatorCost(64 * mixed + 200 * vectors, 3e-4 + 5e-8 * mixed, seconds)
        buckets = self.bucket_count(problem)
        products = itemsize * (rows * columns * (3e-11 + 2e-11 * problem.rank) + 2e-10 * buckets)
        seconds = 2e-6 + products + 1.2e-8 * vectors
        return OperatorCost(24 * buckets + 200 * vectors, 3e-4 + 2 * seconds, seconds)


def _is_folded(problem: Problem) -> bool:
    measurements, rows, columns = problem.shape
    return measurements / (rows * columns) <= _MOST_FOLDED_DENSITY


@dataclass(frozen=True)
class RankOneEnsemble(OperatorLaw):
    """Each measurement is aᵀXb, with its own Gaussian a and b."""

    held_as, safe_step = OperatorKind.RANK_ONE, 0.25

    def draw(self, problem: Problem, rng: np.random.Generator, dtype: type[np.floating]) -> Operator:
        return RankOneOperator(problem.shape, problem.rank, rng)

    def estimate_cost(self, problem: Problem, itemsize: int) -> OperatorCost:
        measurements, rows, columns = problem.shape
        entries = measurements * (rows + columns)
        seconds = 2e-5 + entries * (8 / BYTES_PER_SECOND + 1.5e-10 * problem.rank)
        return OperatorCost(8 * entries + 64 * problem.rank * measurements, entries / _DRAWS_PER_SECOND, seconds)


@dataclass(frozen=True)
class EntriesEnsemble(OperatorLaw):
    """Matrix completion: each measurement is one entry of X, and none is measured twice."""

    held_as, safe_step = OperatorKind.ENTRIES, 0.25

    def check_problem(self, problem: Problem) -> None:
        measurements, rows, columns = problem.shape
        if measurements > rows * columns:
            raise InputError(
                f"alpha = {problem.alpha:g} asks for {measurements} entries of a {rows} × {columns} matrix: "
                "lower alpha or rank, or raise size."
            )

    def draw(self, problem: Problem, rng: np.random.Generator, dtype: type[np.floating]) -> Operator:
        return EntriesOperator(problem.shape, problem.rank, rng)

    def estimate_cost(self, problem: Problem, itemsize: int) -> OperatorCost:
        measurements, rows, columns = problem.shape
        terms, vectors = measurements * problem.rank, measurements + problem.rank * (rows + columns)
        return OperatorCost(400 * vectors, 1e-4 + 5e-8 * measurements, 2e-5 + 4e-9 * terms + 4e-8 * vectors)


ENSEMBLES: dict[str, type[OperatorLaw]] = {
    "gaussian": GaussianEnsemble,
    "fast": FastEnsemble,
    "rank-one": RankOneEnsemble,
    "entries": EntriesEnsemble,
}
