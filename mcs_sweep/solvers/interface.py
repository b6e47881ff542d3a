"""What goes into a solver and what comes out. None of it holds the truth."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.problem import Distributions
from mcs_sweep.model.structure import TWO_FREE_FACTORS, Structure
from mcs_sweep.operators.interface import Operator


class Status(IntEnum):
    """How a run ended. The numbers are stored, so they never change."""

    PENDING = -1
    CONVERGED = 0
    STEP_LIMIT = 1
    DIVERGED = 2
    ERROR = 3
    MEMORY_LIMIT = 4
    TIME_LIMIT = 5


@dataclass
class GivenStart:
    """The factors at which a `Solver` is to begin, and whether it has looked at them."""

    u: Array
    v: Array
    was_read: bool = False


@dataclass
class Tally:
    """The products with A or its transpose so far. NaN once a solver has read the entries, whose use nobody sees."""

    products: float = 0.0


@dataclass(frozen=True)
class Observation:
    """The measurements of an M × P matrix X = UVᵀ, and the assumed model. It never holds the truth.

    Attributes
    ----------
    y
        The L measurements.
    laws
        The assumed `prior_u`, `prior_v` and `channel`.
    rank
        R, or the spec's `assumed_rank`.
    gain
        A's entries have the variance gain/(rank·M·P). It is 1 unless `rank` is an assumed one.
    start_number
        0 in the first start, 1 in the second, and so on.
    operator, known_ut
        A and a known U for the built-in solvers, which hold factors transposed, as (R, M).
    given_start, tensor_gb
        What `start` gives, and the most memory that `tensor` may take.
    tally
        The count for `amp_products`. A solver that calls `operator` itself adds its own products.
    structure
        Which factors of X are unknown.
    """

    operator: Operator
    y: Array
    laws: Distributions
    rank: int
    known_ut: Array | None = None
    start_number: int = 0
    gain: float = 1.0
    given_start: GivenStart | None = None
    tensor_gb: float = math.inf
    tally: Tally = field(default_factory=Tally)
    structure: Structure = TWO_FREE_FACTORS

    @property
    def start(self) -> tuple[Array, Array] | None:
        """The factors u, v at which `init` says to begin, or None if the solver is to choose."""
        if self.given_start is None:
            return None
        self.given_start.was_read = True
        return self.given_start.u.copy(), self.given_start.v.copy()

    @property
    def shape(self) -> tuple[int, int]:
        """M and P."""
        return self.operator.shape[1:]

    @property
    def symmetric(self) -> bool:
        """Whether X = UUᵀ. Every A_l is then symmetric, and a solver may yield (u, u) or a matrix."""
        return self.structure.is_symmetric

    @property
    def known_u(self) -> Array | None:
        """U, as (M, R), if the spec says that it is known."""
        return None if self.known_ut is None else self.known_ut.T.copy()

    def tensor(self) -> Array:
        """A, as a new (L, M, P) array: z[l] is the sum of A[l] * X."""
        gigabytes = 8e-9 * math.prod(self.operator.shape)
        if gigabytes > self.tensor_gb:
            raise InputError(f"the tensor takes {gigabytes:.3g} GB. Raise amp.memory_gb, or use apply and adjoint.")
        self.tally.products = math.nan
        return self.operator.tensor()

    @property
    def indices(self) -> tuple[Array, Array] | None:
        """Of "entries": the row i and the column j of each measurement, as new arrays. z is scale * X[i, j]."""
        return self._revealed(self.operator.indices, np.int64)

    @property
    def vectors(self) -> tuple[Array, Array] | None:
        """Of "rank-one": new arrays a and b, of the shapes (L, M) and (L, P). z[l] is scale * a[l] @ X @ b[l]."""
        return self._revealed(self.operator.vectors, np.float64)

    @property
    def scale(self) -> float | None:
        """The factor that ties `indices` or `vectors` to z. It is None where both are."""
        if self.operator.indices is None and self.operator.vectors is None:
            return None
        return self.operator.scale

    def _revealed(self, pair: tuple[Array, Array] | None, dtype: type) -> tuple[Array, Array] | None:
        """Copy two of the operator's arrays for a solver. It can then make products that nobody counts."""
        if pair is None:
            return None
        self.tally.products = math.nan
        first, second = pair
        return first.astype(dtype), second.astype(dtype)

    def forward(self, u: Array, v: Array) -> Array:
        """z = A(uvᵀ).

        Parameters
        ----------
        u, v
            Factors of the shapes (M, R) and (P, R).
        """
        self.tally.products += 1
        return self.operator.forward(*self._stacked(u, v))[0]

    def backward(self, g: Array, u: Array, v: Array) -> tuple[Array, Array]:
        """The gradients of g·A(uvᵀ) in u and in v.

        Parameters
        ----------
        g, u, v
            A weight for each measurement, and factors as for `forward`.
        """
        self.tally.products += 1
        back_u, back_v = self.operator.backward(_copied("g", g, self.y.shape)[None], *self._stacked(u, v))
        return back_u[0].T, back_v[0].T

    def apply(self, x: Array) -> Array:
        """z = A(x).

        Parameters
        ----------
        x
            Any M × P matrix.
        """
        self.tally.products += 1
        return self.operator.apply(_copied("x", x, self.shape))

    def adjoint(self, g: Array) -> Array:
        """Σ g_l A_l, the M × P matrix that is the gradient of g·A(X) in X.

        Parameters
        ----------
        g
            A weight for each measurement.
        """
        self.tally.products += 1
        return self.operator.adjoint(_copied("g", g, self.y.shape))

    def _stacked(self, u: Array, v: Array) -> tuple[Array, Array]:
        """Check the shapes of two factors, and copy them as the operator takes them: transposed, in stacks of one."""
        # Compiled code does not check its indices.
        rows, columns = self.shape
        width = np.shape(u)[1] if np.ndim(u) == 2 else 0
        if width == 0 or np.shape(u) != (rows, width) or np.shape(v) != (columns, width):
            raise ValueError(f"u and v must be ({rows}, R) and ({columns}, R), not {np.shape(u)} and {np.shape(v)}")
        return np.array(np.transpose(u), float, order="C")[None], np.array(np.transpose(v), float, order="C")[None]

    @property
    def power(self) -> float:
        """The expected z²."""
        power_u = self.laws.prior_u.power if self.known_ut is None else float((self.known_ut**2).mean())
        return self.gain * power_u * self.laws.prior_v.power


def _copied(name: str, values: Array, shape: tuple[int, ...]) -> Array:
    """Check the shape of an argument, and copy it in the layout that the operators take."""
    if np.shape(values) != shape:
        raise ValueError(f"{name} must have the shape {shape}, not {np.shape(values)}")
    return np.array(values, float, order="C")


class Start(NamedTuple):
    """Where a solver begins: the means of the transposed factors, and one variance for all the entries of each."""

    u: Array
    v: Array
    variance_u: float
    variance_v: float


@dataclass(frozen=True)
class Estimate:
    """Where one start ended. The factors are transposed."""

    u: Array
    v: Array
    status: Status
    # The score that ranks the starts, such as how badly each y is predicted from the others. Less is better.
    misfit: float
    # The misfit is down to the noise, so that no other start could do better.
    solved: bool
    start_number: int = 0
    reports: dict[str, float] = field(default_factory=dict)
    # What the user must be told about the solver.
    warnings: frozenset[str] = frozenset()
    # If the start broke down and has iterations left: makes it again, stabilised.
    retry: "Callable[[], Estimate] | None" = None
    # Where two solvers take turns: the name of the one that made it.
    solver: str = ""


class Watcher(Protocol):
    """Follows a run, for a replay or for `amp.targets`. The run must take the same course without it."""

    def __call__(self, start_number: int, u: Array, v: Array, /, **reports: float) -> None:
        """Called after each iteration, once it and its products are counted, with the factors transposed."""
