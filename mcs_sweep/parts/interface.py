"""What the spec, the store and the sweep know of a part: theory, or the solver runs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel

from mcs_sweep.configuration.resolve import Configuration
from mcs_sweep.model.arrays import Array
from mcs_sweep.parts.variables import OUTDATED, PENDING, Variable

# The values of each variable at some cells, as flat arrays.
Results = dict[str, np.ndarray]
# Under this key, a step's result may also hold sentences for the user, each to be shown once in a run.
WARNINGS = "warnings"


class Step(NamedTuple):
    """Some points that succeed or fail together."""

    points: int
    # It returns, for each variable, one value or one for each point.
    compute: Callable[[], Mapping[str, Any]]


@dataclass(frozen=True)
class RowCost:
    """The estimated cost of a row's points on one core: `shared` seconds for any number of them, and `each` more."""

    shared: float
    each: float
    memory_bytes: int

    @property
    def is_indivisible(self) -> bool:
        """Whether splitting the row would repeat most of its work, as for theory that is solved once for all α."""
        return self.shared > self.each


class Part(ABC):
    """One kind of result.

    It works on *rows*: points that differ only in `last_dim`. A row is given by its configuration. That of a row of
    solver runs also holds `alpha`, and the settings that change no result, such as the time limit.
    """

    name: ClassVar[str]  # of its table in a spec
    title: ClassVar[str]
    noun: ClassVar[str]  # for one of its points
    settings: ClassVar[type[BaseModel]]

    last_dim: ClassVar[str]
    # The least length of a chunk. Small chunks bound what one damaged file costs; large ones keep the files few.
    fewest_cells: ClassVar[int]

    declared: ClassVar[tuple[Variable, ...]]
    # This variable vouches for the others. A point has a result unless its status is negative or `error`.
    status: ClassVar[Variable]
    error: ClassVar[int]
    # What is stored for a point that the time limit ended before it had anything, if the part has a limit.
    timed_out: ClassVar[Mapping[str, float]] = {}
    # The relative difference that another processor may make.
    rounding: ClassVar[float]
    # The *numerics version*. A change that moves a released result raises it, and adds a rule to the migrations.
    numerics: ClassVar[int]

    def has_failed(self, status: np.ndarray) -> NDArray[np.bool_]:
        """Return which points raised an error."""
        return status == self.error

    def is_done(self, status: np.ndarray) -> NDArray[np.bool_]:
        """Return which points have a result."""
        return (status >= 0) & ~self.has_failed(status)

    def has_timed_out(self, status: np.ndarray) -> NDArray[np.bool_]:
        """Return which points have only the result that the time limit left."""
        return status == self.timed_out.get(self.status.name, np.nan)

    def is_finished(self, status: np.ndarray) -> NDArray[np.bool_]:
        """Return which points have their final result."""
        return self.is_done(status) & ~self.has_timed_out(status)

    def merit(self, status: np.ndarray) -> NDArray[np.int8]:
        """Rank what the points hold. Of two entries for one point, the one with the higher merit is kept."""
        worst_first = [status == PENDING, status == OUTDATED, self.has_failed(status), self.has_timed_out(status)]
        return np.select(worst_first, list(np.arange(4, dtype=np.int8)), np.int8(4))

    def variables(self, values: Mapping[str, list[Any]]) -> tuple[Variable, ...]:
        """Return the variables of a spec whose keys take these values, with the status last."""
        wanted = [each for each in self.declared if any(key.startswith(each.only_with) for key in values)]
        return *wanted, self.status

    @abstractmethod
    def check(self, row: Configuration) -> None:
        """Raise InputError if the row cannot be computed."""

    @abstractmethod
    def cost(self, row: Configuration) -> RowCost:
        """Estimate the time and the memory that the row takes."""

    @abstractmethod
    def steps(self, row: Configuration, last_axis: Array, cancelled: Callable[[], bool]) -> Iterable[Step]:
        """Split the row's points into the smallest pieces that can succeed or fail alone."""

    @abstractmethod
    def judge_again(self, results: Results, configurations: list[Configuration], which: np.ndarray) -> Results:
        """Return the variables that change when these results are judged by another threshold.

        Result number i is to be judged as `configurations[which[i]]` says.
        """
