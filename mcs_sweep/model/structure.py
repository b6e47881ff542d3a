"""The structure of X = UVᵀ: which of its factors are unknown, and all that follows from that."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, TypeVar

import numpy as np

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.factors import leading_vectors, strongest_components, subspace_errors

T = TypeVar("T")
Count = TypeVar("Count", int, float)


@dataclass(frozen=True)
class Structure(ABC):
    """How X is made of its factors. Two structures are equal if they are of the same class."""

    # The factors that have to be inferred, with U before V.
    free_factors: ClassVar[tuple[Literal["u", "v"], ...]]
    # Whether X is a product of unknowns. Its factors can then be rescaled and mixed without changing X, the
    # measurements do not show the rank, and an estimate of zero is a fixed point of message passing.
    is_bilinear: ClassVar[bool]
    # Whether V is U itself.
    is_symmetric: ClassVar[bool] = False

    def of_free_factors(self, of_u: T, of_v: T) -> tuple[T, ...]:
        """Of something that each factor has, such as a prior or a length, keep that of the free factors."""
        by_factor = {"u": of_u, "v": of_v}
        return tuple(by_factor[factor] for factor in self.free_factors)

    def of_both_factors(self, of_free: Sequence[T], if_known: T) -> tuple[T, T]:
        """From something that each free factor has, that of U and that of V. One value may stand for both."""
        return of_free[0], of_free[-1]

    def unknowns(self, rows: Count, columns: Count, rank: Count) -> Count:
        """The number of entries in the free factors. α is the number of measurements divided by this."""
        return rank * sum(self.of_free_factors(rows, columns))

    def distinct_entries(self, rows: int, columns: int) -> int:
        """The number of entries of X that are not copies of others."""
        return rows * columns

    @abstractmethod
    def degrees_of_freedom(self, rows: float, columns: float, rank: float) -> float:
        """The number of unknowns, less the directions in which they can move without changing X."""

    @abstractmethod
    def shares(self, aspect: float) -> tuple[float, float]:
        """The shares of the unknowns that lie in U and in V, where M/P is `aspect`.

        They couple the factors in state evolution: each factor sees α/share measurements for each of its entries.
        """

    def draw(self, draw_u: Callable[[], Array], draw_v: Callable[[], Array]) -> tuple[Array, Array]:
        """U and V, from two functions that each draw one factor from its prior."""
        return draw_u(), draw_v()

    def tied(self, u: T, v: T) -> tuple[T, T]:
        """Something of U and the same of V, unless V is U: then that of U stands for both."""
        return (u, u) if self.is_symmetric else (u, v)

    def revealed_u(self, u: Array, v: Array, rank: int) -> Array | None:
        """What a solver is told of the true U. Here and below, factors are transposed, as (R, M)."""
        return None

    @abstractmethod
    def identifiable(self, u: Array, v: Array, rank: int) -> tuple[Array, Array]:
        """The `rank` components of the truth that a solver should find. A signal may have given it more."""

    def factor_errors(self, true_u: Array, true_v: Array, u: Array, v: Array, rank: int) -> tuple[float, float]:
        """The errors of an estimate up to symmetry: 1 − cos² and 1 − |cos|, averaged over the unknown factors.

        The angles are those between spans, which no rescaling or mixing of a factor's columns changes.
        """
        true_u, true_v = self.identifiable(true_u, true_v, rank)
        u, v = leading_vectors(u, v, rank)
        # Both sides count for a symmetric X too, since an estimate need not be symmetric.
        pairs = [(true_u, u), (true_v, v)] if self.is_bilinear else [(true_v, v)]
        errors = [subspace_errors(*pair) for pair in pairs]
        return tuple(np.mean(errors, axis=0).tolist())


class TwoFreeFactors(Structure):
    """U and V are independent, and both are unknown: the model of the paper."""

    free_factors = ("u", "v")
    is_bilinear = True

    def degrees_of_freedom(self, rows: float, columns: float, rank: float) -> float:
        # UG and VG⁻ᵀ give the same X for any invertible R × R matrix G.
        return self.unknowns(rows, columns, rank) - rank**2

    def shares(self, aspect: float) -> tuple[float, float]:
        share_u = aspect / (1 + aspect)
        return share_u, 1 - share_u

    def identifiable(self, u: Array, v: Array, rank: int) -> tuple[Array, Array]:
        # Only X can be seen, and so only its singular vectors.
        return leading_vectors(u, v, rank)


class KnownU(Structure):
    """The solver is given U. The measurements are then linear in V, as in ordinary compressed sensing."""

    free_factors = ("v",)
    is_bilinear = False

    def of_both_factors(self, of_free: Sequence[T], if_known: T) -> tuple[T, T]:
        return if_known, of_free[0]

    def degrees_of_freedom(self, rows: float, columns: float, rank: float) -> float:
        return self.unknowns(rows, columns, rank)

    def shares(self, aspect: float) -> tuple[float, float]:
        return 0.0, 1.0

    def revealed_u(self, u: Array, v: Array, rank: int) -> Array:
        return self.identifiable(u, v, rank)[0]

    def identifiable(self, u: Array, v: Array, rank: int) -> tuple[Array, Array]:
        # The given columns of U fix which columns of V are meant.
        return strongest_components(u, v, rank)


class Symmetric(Structure):
    """X = UUᵀ, as in phase retrieval. Wherever a V is asked for, it is a copy of U."""

    free_factors = ("u",)
    is_bilinear = True
    is_symmetric = True

    def distinct_entries(self, rows: int, columns: int) -> int:
        return rows * (rows + 1) // 2

    def degrees_of_freedom(self, rows: float, columns: float, rank: float) -> float:
        # UG gives the same X for any orthogonal R × R matrix G.
        return self.unknowns(rows, columns, rank) - rank * (rank - 1) / 2

    def shares(self, aspect: float) -> tuple[float, float]:
        # U stands twice in each measurement, so it learns as much as one of two equal factors does.
        return 0.5, 0.5

    def draw(self, draw_u: Callable[[], Array], draw_v: Callable[[], Array]) -> tuple[Array, Array]:
        u = draw_u()
        return u, u.copy()

    def identifiable(self, u: Array, v: Array, rank: int) -> tuple[Array, Array]:
        return leading_vectors(u, v, rank)


TWO_FREE_FACTORS = TwoFreeFactors()
KNOWN_U = KnownU()
SYMMETRIC = Symmetric()

# The keys that describe V apart from U. The fields of its priors count too, as `prior_v_variance` does.
_KEYS_OF_V = ("aspect", "known", "rho_v", "prior_v", "assumed_rho_v", "assumed_prior_v")


def is_key_of_v(key: str) -> bool:
    """Whether a key of a spec describes V apart from U, and so has no meaning for a symmetric X."""
    return key in _KEYS_OF_V or key.startswith(("prior_v_", "assumed_prior_v_"))


def structure_of(parameters: Mapping[str, Any]) -> Structure:
    """The structure that the keys of a spec name."""
    if parameters.get("symmetric"):
        return SYMMETRIC
    known = parameters.get("known")
    if known == "u":
        return KNOWN_U
    if known in (None, "none"):
        return TWO_FREE_FACTORS
    raise InputError(f"known must be 'u' or left out, not {known!r}.")
