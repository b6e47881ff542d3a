"""The measurement operator as the solver sees it."""

import math
from abc import ABC, abstractmethod
from enum import IntEnum
from typing import Protocol

import numpy as np

from mcs_sweep.compilation.kernels import kernel, method
from mcs_sweep.model.arrays import Array

# The numbers of measurements, rows and columns: L, M and P.
Shape = tuple[int, int, int]


def entry_scale(shape: Shape, rank: int) -> float:
    """The standard deviation of an operator's entries, 1/√(RMP). With it, z has the power of one term of X."""
    _, rows, columns = shape
    return 1 / math.sqrt(rank * rows * columns)


def rounding_of(dtype: type[np.floating]) -> float:
    """The variance of the rounding error in z, relative to z², for an operator that computes in this type."""
    return 16 * float(np.finfo(dtype).eps) ** 2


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
        """z = A(uvᵀ), as a new array."""

    def backward(self, g: Array, u: Array, v: Array) -> tuple[Array, Array]:
        """The gradients of g·z in u and in v, as new arrays."""

    def work(self, u: Array, v: Array) -> int:
        """About how many multiplications a product takes."""


class Operator(ABC):
    """A linear map from M×P matrices to L numbers, with entries of variance 1/(RMP).

    Factors come as stacks over starts: u is (S, R, M), v is (S, R, P), and z and g are (S, L). Any width
    may stand in place of R.
    """

    shape: Shape
    # The variance of the rounding error in z, relative to z².
    rounding: float = rounding_of(np.float64)
    # With these, the default solver makes whole iterations without the interpreter.
    passes: Passes | None = None
    # Whether every A_l is known to be a symmetric matrix.
    is_symmetric: bool = False
    # Whether the A_l are known to share a mean, as the matrices aaᵀ do.
    has_mean: bool = False
    # Whether A is drawn only along the directions that a solver asks about.
    is_lazy: bool = False

    # Where z[l] is scale·X[i[l], j[l]], `indices` is (i, j). Where it is scale·a[l]ᵀXb[l], `vectors` is (a, b).
    # They are the operator's own arrays, so a solver must not write to them.
    indices: tuple[Array, Array] | None = None
    vectors: tuple[Array, Array] | None = None
    scale: float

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
            unit_vector = np.zeros(len(tensor))
            unit_vector[row] = 1
            tensor[row] = self.adjoint(unit_vector)
        return tensor


class CompiledOperator(Operator):
    """An operator whose products with factors are compiled `passes`. Calls from Python use those too."""

    passes: Passes

    def forward(self, u: Array, v: Array) -> Array:
        u, v = _in_one_layout(u, v)
        return np.array([forward_kernel(self.passes, u[start], v[start]) for start in range(len(u))])

    def backward(self, g: Array, u: Array, v: Array) -> tuple[Array, Array]:
        g, u, v = _in_one_layout(g, u, v)
        back_u = np.empty(u.shape)
        back_v = np.empty(v.shape)
        for start in range(len(u)):
            back_u[start], back_v[start] = _backward_kernel(self.passes, g[start], u[start], v[start])
        return back_u, back_v


def _in_one_layout(*stacks: Array) -> list[Array]:
    """The arrays as contiguous float64, so that each kernel is compiled only once."""
    return [np.ascontiguousarray(stack, float) for stack in stacks]


# Compiled code cannot write `passes.forward(u, v)`. It writes `forward_pass(passes, u, v)` instead.
forward_pass = method("forward")
backward_pass = method("backward")


@kernel
def forward_kernel(passes: Passes, u: Array, v: Array) -> Array:
    """The compiled `passes.forward`, for calls from Python."""
    return forward_pass(passes, u, v)


@kernel
def _backward_kernel(passes: Passes, g: Array, u: Array, v: Array) -> tuple[Array, Array]:
    """The compiled `passes.backward`, for calls from Python."""
    return backward_pass(passes, g, u, v)
