"""The structure of U and V, beyond the laws of their entries."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.checks import Domain

# Beyond this, the weakest component is lost in the rounding of the strongest.
_CONDITION = Domain(low=1, high=10**15)


class Signal(ABC):
    """Subclass this as a frozen dataclass, and name it in a spec as "package.module:Class"."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, u: Array, v: Array) -> tuple[Array, Array]:
        """The factors of X = uvᵀ, of the shapes (M, K) and (P, K). With K above R, X is only nearly of rank R.

        Parameters
        ----------
        rng
            The source of all randomness.
        u, v
            Draws from the priors, of the shapes (M, R) and (P, R). Every signal gets the same ones.
        """


@dataclass(frozen=True)
class Independent(Signal):
    """The priors' draws as they are, as in the paper."""

    def sample(self, rng: np.random.Generator, u: Array, v: Array) -> tuple[Array, Array]:
        return u, v


@dataclass(frozen=True)
class Conditioned(Signal):
    """Components whose strengths fall geometrically, by `condition` in all. X keeps its expected power."""

    condition: float = 10.0

    def __post_init__(self) -> None:
        _CONDITION.check("signal_condition", self.condition)

    def sample(self, rng: np.random.Generator, u: Array, v: Array) -> tuple[Array, Array]:
        strengths = np.geomspace(1, 1 / self.condition, u.shape[1])
        weights = np.sqrt(strengths / np.sqrt(np.mean(strengths**2)))
        return u * weights, v * weights


SIGNALS: dict[str, type[Signal]] = {"independent": Independent, "conditioned": Conditioned}
