"""What the spec, the store and the sweep know of a part."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.problem import Model
from mcs_sweep.parts.variables import Variable
from mcs_sweep.solvers.algorithm import IgnoredSetting

Parameters = Mapping[str, Any]
# A number of points, and what computes them: for each variable, one value or one for each point.
Step = tuple[int, Callable[[], Mapping[str, Any]]]
# Under this key, a step's result may also hold sentences for the user, each to be shown once in a run.
WARNINGS = "warnings"
# A reason, and a rule. From a row's parameters, its settings and some of its stored points, the rule says which of
# them to compute again. It builds no model, since the store may name classes that are not loaded.
Correction = tuple[str, Callable[[Parameters, Any, Mapping[str, Array]], Array | bool]]


@dataclass(frozen=True)
class RowCost:
    """The estimated cost of a row's points on one core: `shared` seconds for any number of them, and `each` more."""

    shared: float
    each: float
    memory_bytes: int

    @property
    def is_indivisible(self) -> bool:
        """Bayes-optimal theory is computed once for all α."""
        return self.shared > self.each


class Part(ABC):
    """It works on rows: points that differ only in `last_dim`."""

    name: ClassVar[str]
    title: ClassVar[str]
    noun: ClassVar[str]  # for one of its points
    settings: ClassVar[type[BaseModel]]

    # It has every axis of the grid. Otherwise it has the model's, and α.
    draws_instances: ClassVar[bool]
    last_dim: ClassVar[str]
    # The least length of a chunk. Small chunks bound what one damaged file costs; large ones keep the files few.
    fewest_cells: ClassVar[int]

    declared: ClassVar[tuple[Variable, ...]]
    # It vouches for the others. A point has a result unless its status is negative or `error`.
    status: ClassVar[Variable]
    error: ClassVar[int]
    # What is stored for a point that the time limit ended before it had anything, if the part has a limit.
    timed_out: ClassVar[Mapping[str, float]] = {}
    # The relative difference that another processor may make.
    rounding: ClassVar[float]

    # By the numerics version whose results each one corrects. A change that moves a released result adds one.
    corrections: ClassVar[Mapping[int, Sequence[Correction]]]

    @property
    def numerics(self) -> int:
        """Results of different versions never share a store."""
        return max(self.corrections) + 1

    def has_timed_out(self, status: NDArray[np.int8]) -> NDArray[np.bool_]:
        """Such a point has a result, but one that gives way to a finished one."""
        return status == self.timed_out.get(self.status.name, np.nan)

    def variables(self, values: Mapping[str, list[Any]]) -> tuple[Variable, ...]:
        """Those of a spec whose keys take these values, the status last."""
        wanted = (each for each in self.declared if any(key.startswith(each.only_with) for key in values))
        return *wanted, self.status

    def ignored_settings(self, model: Model, settings: Any) -> Iterable[IgnoredSetting]:
        return ()

    def check(self, model: Model, parameters: Parameters, settings: Any) -> None:  # noqa: B027  (optional)
        """Raise InputError if the row cannot be computed."""

    @abstractmethod
    def cost(self, model: Model, parameters: Parameters, settings: Any) -> RowCost: ...

    @abstractmethod
    def steps(
        self, parameters: Parameters, settings: Any, last_axis: Array, cancelled: Callable[[], bool]
    ) -> Iterable[Step]:
        """The row, in the smallest pieces that can succeed or fail alone."""
