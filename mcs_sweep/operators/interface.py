"""The measurement operator as the solver sees it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from enum import IntEnum
from typing import Protocol

import numpy as np

from mcs_sweep.compiled import kernel, method
from mcs_sweep.model.arrays import Array


class OperatorKind(IntEnum):
    """How the measurement tensor was held. The numbers are stored, so they never change."""

    DENSE = 0
    LAZY = 1
    # Any form of the fast ensemble.
    FOLDED = 2
    RANK_ONE = 3
    ENTRIES = 4


class OutOfMemoryBudget(Exception):
    """The operator cannot answer again within its memory budget."""


class Passes(Protocol):
    """An operator's products for one start, as a named tuple. Numba compiles the first two methods into the solver."""

    def forward(self, u: Array, v: Array) -> Array:
        """z, as a new array."""

    def backward(self, g: Array, u: Array, v: Array) -> tuple[Array, Array]:
        """The gradients, as new arrays."""

    def work(self, u: Array, v: Array) -> int:
        """About how many multiplications a product takes."""


class Operator(ABC):
    """A linear map from M×P matrices to L numbers, with entries of variance 1/(RMP).

    Factors come as stacks over starts: u is (S, R, M), v is (S, R, P), and z and g are (S, L). Any width
    may stand in place of R.
    """

    shape: tuple[int, int, int]
    # The variance of the rounding error in z, relative to z².
    rounding: float
    # With these, the default solver makes whole iterations without the interpreter.
    passes: Passes | None = None

    @abstractmethod
    def forward(self, u: Array, v: Array) -> Array:
        """z = A(uvᵀ)."""

    @abstractmethod
    def backward(self, g: Array, u: Array, v: Array) -> tuple[Array, Array]:
        """The gradients of g·z in u and in v."""

    @abstractmethod
    def apply(self, x: Array) -> Array:
        """A(x) for one M × P matrix."""

    @abstractmethod
    def adjoint(self, g: Array) -> Array:
        """Σ g_l A_l, an M × P matrix."""

    def measure(self, u: Array, v: Array) -> Array:
        """A(uvᵀ) for one pair of factors, as exactly as the operator can: these are the measurements."""
        return self.forward(u[None], v[None])[0]

    def residual_pass(self, target: Array, u: Array, v: Array) -> tuple[Array, Array, Array]:
        """z, then `backward` of target − z: all that one iteration needs under Gaussian noise."""
        z = self.forward(u, v)
        return z, *self.backward(target - z, u, v)

    def tensor(self) -> Array:
        """All of A as a new (L, M, P) array in double precision."""
        tensor = np.empty(self.shape)
        for row in range(len(tensor)):
            tensor[row] = self.adjoint(np.eye(1, len(tensor), row)[0])
        return tensor


class CompiledOperator(Operator):
    """One whose products with factors are its `passes`, from Python too."""

    passes: Passes

    def forward(self, u: Array, v: Array) -> Array:
        return np.array([forward_kernel(self.passes, *each) for each in _by_start(u, v)])

    def backward(self, g: Array, u: Array, v: Array) -> tuple[Array, Array]:
        back_u, back_v = zip(*(_backward_kernel(self.passes, *each) for each in _by_start(g, u, v)), strict=True)
        return np.array(back_u), np.array(back_v)


forward_pass, backward_pass = method("forward"), method("backward")


@kernel
def forward_kernel(passes: Passes, u: Array, v: Array) -> Array:
    return forward_pass(passes, u, v)


@kernel
def _backward_kernel(passes: Passes, g: Array, u: Array, v: Array) -> tuple[Array, Array]:
    return backward_pass(passes, g, u, v)


def _by_start(*stacks: Array) -> Iterator[tuple[Array, ...]]:
    """In one layout, so that each kernel compiles once."""
    return zip(*(np.ascontiguousarray(stack, float) for stack in stacks), strict=True)


def rounding_of(dtype: type[np.floating]) -> float:
    """`Operator.rounding` for storage in this type."""
    return 16 * float(np.finfo(dtype).eps) ** 2
