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
from mcs_sweep.theory.nuclear import alpha_nuclear
from mcs_sweep.theory.settings import SeSettings


class Phase(IntEnum):
    """The numbers are stored, so they never change."""

    UNDEFINED = -1
    IMPOSSIBLE = 0
    HARD = 1
    EASY = 2


class Estimated(IntEnum):
    """What theory does not give exactly. The numbers are stored, so they never change."""

    NOTHING = 0
    HARD_PHASE = 1  # alpha_it, alpha_informed, alpha_spinodal and se_nmse_least
    EVERYTHING = 2


def phases(
    found: Array,
    best: Array,
    limit: ArrayLike,
    alpha: ArrayLike = math.nan,
    alpha_easy: ArrayLike = math.nan,
    alpha_it: ArrayLike = math.nan,
) -> Array:
    """Easy where the error `found` is below the limit, and hard where only the `best` of any method is.

    Where lines are given, they decide. They agree with a model's border, and stay exact where the error barely jumps.
    """
    has_lines = ~np.isnan(np.add(alpha, alpha_it))
    has_easy_line = ~np.isnan(np.add(alpha, alpha_easy))
    easy = np.where(has_easy_line, np.greater(alpha, alpha_easy) | (found == 0), found < limit) & ~np.isnan(found)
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

    @property
    def estimated(self) -> Estimated:
        """The paper takes the columns of a known U to be orthogonal, which they are not if R/M stays above 0."""
        return Estimated.EVERYTHING if self.model.known_u and self.model.rank_ratio else Estimated.NOTHING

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
        model, lines, errors = self.model, self.lines(settings), self.errors(alphas, settings, cancelled)
        found, best = errors["se_nmse_x" if model.is_extensive else "se_nmse"], errors["se_nmse_least"]
        limit = settings.threshold or self.border["nmse_border"]
        is_by_errors = settings.threshold and math.isnan(lines["alpha_easy"])
        phase = phases(found, best, limit, math.nan if is_by_errors else alphas, lines["alpha_easy"], lines["alpha_it"])
        nuclear = alpha_nuclear(model.rank_ratio, model.aspect, model.known_u)
        return {
            **errors,
            **lines,
            **self.border,
            "phase": phase,
            "alpha_nuclear": nuclear,
            "se_estimated": self.estimated,
        }
