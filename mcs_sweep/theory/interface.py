"""What a sweep and the theory functions know of any theory."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import IntEnum
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.problem import Model
from mcs_sweep.theory.settings import SeSettings


class Phase(IntEnum):
    """The numbers are stored, so they never change."""

    UNDEFINED = -1
    IMPOSSIBLE = 0
    HARD = 1
    EASY = 2


def phases(
    found: Array,
    best: Array,
    limit: ArrayLike,
    alpha: ArrayLike = math.nan,
    alpha_easy: ArrayLike = math.nan,
    alpha_it: ArrayLike = math.nan,
) -> Array:
    """Easy where the error `found` is below the limit, and hard where only the `best` one is.

    Where lines are given, they decide. They agree with a model's border, and stay exact where the error barely jumps.
    """
    has_lines = ~np.isnan(np.add(alpha, alpha_it))
    easy = np.where(has_lines, np.greater(alpha, alpha_easy) | (found == 0), found < limit) & ~np.isnan(found)
    undefined = np.isnan(found) | (~has_lines & np.isnan(best))
    hard = np.where(has_lines, np.greater(alpha, alpha_it), best < limit)
    return np.select([easy, undefined, hard], [Phase.EASY, Phase.UNDEFINED, Phase.HARD], Phase.IMPOSSIBLE).astype("i1")


class FixedPoint(NamedTuple):
    nmse: float
    nmse_u: float
    nmse_v: float
    free_entropy: float
    stable: bool


class Theory(ABC):
    """The state evolution of one kind of model. Results go by the names of the Dataset's variables."""

    # One computation gives every α. Otherwise each α is iterated, and may be slow or fail, alone.
    solves_all_alphas_at_once: ClassVar[bool]

    def __init__(self, model: Model) -> None:
        self.model = model

    @staticmethod
    @abstractmethod
    def describes(model: Model) -> bool: ...

    @cached_property
    @abstractmethod
    def border(self) -> dict[str, float]:
        """`nmse_border`, above 0 and at most 1, and `alpha_crossover`."""

    @abstractmethod
    def lines(self, settings: SeSettings) -> dict[str, float]:
        """Each phase line; NaN where the model has none."""

    @abstractmethod
    def errors(self, alphas: Array, settings: SeSettings, cancelled: Callable[[], bool]) -> dict[str, Array]:
        """The errors and `se_status`. The result at one α does not depend on the others."""

    @abstractmethod
    def fixed_points(self, alpha: float) -> tuple[list[FixedPoint], bool]:
        """In the order of falling error, and whether every search for one came to rest."""

    @abstractmethod
    def path(self, alpha: float, start_nmse: float, steps: int, damping: float) -> Array:
        """The recursion: rows of the nMSE, those of U and V, and the distance from the Nishimori line."""

    @abstractmethod
    def estimate_seconds(self, count_of_alphas: int) -> float:
        """A typical time for a row on one core."""

    def row(self, alphas: Array, settings: SeSettings, cancelled: Callable[[], bool]) -> dict[str, Array | float]:
        """All that a sweep stores."""
        lines, errors = self.lines(settings), self.errors(alphas, settings, cancelled)
        found, best = errors["se_nmse"], errors["se_nmse_optimal"]
        limit = settings.threshold or self.border["nmse_border"]
        phase = phases(found, best, limit, alphas, lines["alpha_easy"], lines["alpha_it"])
        return {**errors, **lines, **self.border, "phase": phase}
