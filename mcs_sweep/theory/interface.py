"""What every theory provides, and the codes that a sweep stores with its results."""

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
from mcs_sweep.theory.nuclear import nuclear_line
from mcs_sweep.theory.settings import SeSettings

# An nMSE below this cannot be told from exact recovery.
EXACT = 1e-17

# Asked from time to time during a long computation, which raises `Cancelled` if the answer is yes.
IsCancelled = Callable[[], bool]
# Results along α, by the names of the Dataset's variables.
Variables = dict[str, Array]


class SeStatus(IntEnum):
    """How state evolution ended. The numbers are stored, so they never change."""

    PENDING = -1
    CONVERGED = 0
    STEP_LIMIT = 1
    DIVERGED = 2
    ERROR = 3
    NO_THEORY = 4


class Phase(IntEnum):
    """Whether X can be recovered. The numbers are stored, so they never change."""

    UNDEFINED = -1
    IMPOSSIBLE = 0  # by any method
    HARD = 1  # in principle, but not by message passing from a random start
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
    """The `Phase` of each point, from the error `found` by an uninformed start and the `best` error of any method.

    A point is easy if `found` is below the limit, and hard if only `best` is. Where α and a line are given, the line
    decides instead: it agrees with the model's border, and stays exact where the error barely jumps.
    """
    has_easy_line = ~np.isnan(np.add(alpha, alpha_easy))
    has_it_line = ~np.isnan(np.add(alpha, alpha_it))
    is_above_easy_line = np.greater(alpha, alpha_easy) | (found == 0)
    is_easy = np.where(has_easy_line, is_above_easy_line, found < limit)
    is_possible = np.where(has_it_line, np.greater(alpha, alpha_it), best < limit)
    is_undecided = ~has_it_line & np.isnan(best)
    return np.select(
        [np.isnan(found), is_easy, is_undecided, is_possible],
        [Phase.UNDEFINED, Phase.EASY, Phase.UNDEFINED, Phase.HARD],
        default=Phase.IMPOSSIBLE,
    ).astype(np.int8)


class FixedPoint(NamedTuple):
    """A state that one more step of state evolution leaves unchanged."""

    nmse: float  # averaged over the unknown factors
    nmse_u: float
    nmse_v: float
    free_entropy: float
    stable: bool


class Theory(ABC):
    """The state evolution of one kind of model. Results go by the names of the Dataset's variables."""

    # One computation gives every α. Otherwise each α is iterated, and may be slow or fail, alone.
    solves_all_alphas_at_once: ClassVar[bool] = True

    def __init__(self, model: Model) -> None:
        self.model = model

    @staticmethod
    @abstractmethod
    def describes(model: Model) -> bool:
        """Whether this theory holds for the model."""

    @property
    def estimated(self) -> Estimated:
        """Which of the results are only estimates."""
        # The equations for the factors take U's columns to be orthogonal, which they are not if R/M stays above 0.
        if self.model.rank_ratio and not self.model.is_extensive:
            return Estimated.EVERYTHING
        return Estimated.NOTHING

    @property
    def alpha_nuclear(self) -> float:
        """The α above which the least nuclear norm recovers X. It is known only for the Gaussian operator."""
        model = self.model
        if model.operator != "gaussian":
            return math.nan
        return nuclear_line(model.rank_ratio, model.aspect, model.structure)

    @cached_property
    @abstractmethod
    def border(self) -> dict[str, float]:
        """`nmse_border`, the error in (0, 1] that divides recovery from failure, and `alpha_crossover`."""

    @abstractmethod
    def lines(self, settings: SeSettings) -> dict[str, float]:
        """The α of each phase line; NaN where the model has none."""

    @abstractmethod
    def errors(self, alphas: Array, settings: SeSettings, cancelled: IsCancelled) -> Variables:
        """The errors and `se_status` at each α. The result at one α does not depend on the others."""

    @abstractmethod
    def fixed_points(self, alpha: float) -> tuple[list[FixedPoint], bool]:
        """The fixed points in the order of falling error, and whether every search for one converged."""

    @abstractmethod
    def path(self, alpha: float, start_nmse: float, steps: int, damping: float) -> Array:
        """The recursion step by step: rows of the nMSE, those of U and V, and the distance from the Nishimori line."""

    @abstractmethod
    def estimate_seconds(self, count_of_alphas: int) -> float:
        """A typical time for `row` on one core."""

    def row(self, alphas: Array, settings: SeSettings, cancelled: IsCancelled) -> dict[str, Array | float]:
        """All that a sweep stores for this model at these α."""
        model = self.model
        lines = self.lines(settings)
        errors = self.errors(alphas, settings, cancelled)
        # The user's threshold replaces the border only in a model that has no lines.
        threshold_decides = settings.threshold is not None and math.isnan(lines["alpha_easy"])
        phase = phases(
            found=errors["se_nmse_x" if model.is_extensive else "se_nmse"],
            best=errors["se_nmse_least"],
            limit=settings.threshold or self.border["nmse_border"],
            alpha=math.nan if threshold_decides else alphas,
            alpha_easy=lines["alpha_easy"],
            alpha_it=lines["alpha_it"],
        )
        return {
            **errors,
            **lines,
            **self.border,
            "phase": phase,
            "alpha_nuclear": self.alpha_nuclear,
            "se_estimated": self.estimated,
        }
