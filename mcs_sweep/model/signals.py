"""Signals, which turn the priors' independent draws into the factors of X, for example to make it ill-conditioned."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.checks import Domain

# Beyond this, the weakest component is lost in the rounding of the strongest.
_CONDITION = Domain(low=1, high=10**15)


class Signal(ABC):
    """A way to make the factors of X from the priors' draws.

    Subclass this as a frozen dataclass, and name it in a spec as "package.module:Class".
    """

    # Set this if theory, which is for independent factors, holds for the signal. Otherwise its points get no theory.
    has_gaussian_theory: ClassVar[bool] = False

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

    has_gaussian_theory = True

    def sample(self, rng: np.random.Generator, u: Array, v: Array) -> tuple[Array, Array]:
        return u, v


@dataclass(frozen=True)
class Conditioned(Signal):
    """Components whose strengths fall geometrically, by `condition` in all. X keeps its expected power."""

    condition: float = 10.0

    def __post_init__(self) -> None:
        _CONDITION.check("signal_condition", self.condition)

    def sample(self, rng: np.random.Generator, u: Array, v: Array) -> tuple[Array, Array]:
        rank = u.shape[1]
        strengths = np.geomspace(1, 1 / self.condition, rank)
        strengths /= np.sqrt(np.mean(strengths**2))
        weights = np.sqrt(strengths)  # the two factors share each strength
        return u * weights, v * weights


SIGNALS: dict[str, type[Signal]] = {"independent": Independent, "conditioned": Conditioned}
