"""The least-squares problem of one step, (JᵀJ + diag(precision)) d = b, for a Jacobian J of any size."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.optimize import brentq
from scipy.sparse.linalg import LinearOperator, aslinearoperator, cg

from mcs_sweep.model.arrays import Array
from mcs_sweep.recovery.factors import TINY
from mcs_sweep.recovery.sensing import Matrix

# A Jacobian is written out up to these sizes. That costs time and memory, and gives exact steps and variances.
_FEW_UNKNOWNS, MOST_UNKNOWNS, _MOST_ENTRIES = 300, 1200, 2**22
MANY_UNKNOWNS = 5000  # with more, one random draw or start is much like another
_SPARSE = 0.1  # with a greater share of non-zeros, products are faster on an array
_PROBES = 12  # random products that estimate the columns' norms: time against precision
_JITTERS = 0, 1e-12, 1e-8, 1  # shares of the diagonal to add, since rounding can leave a singular matrix indefinite
_STEPS_PER_DIGIT = 60  # limits the time that conjugate gradients spend on an ill-conditioned system
_UNRESOLVED_ACCURACY = 1e-9  # what the solution lacks would pass for a move that A does not see
_LOG_VARIANCES = -40.0, 30.0  # beyond these a leverage is 0 or 1, nearly to rounding


class Linearised(ABC):
    jacobian: Matrix
    norms: Array  # the squared norm of each column
    samples: int  # how many right-hand sides can be afforded

    def set_precision(self, precision: Array, gauge: Array | None = None) -> None:
        """The rows of `gauge` are moves that leave X as it is. The solution avoids them."""
        gauge = np.empty((0, len(precision))) if gauge is None else gauge
        # As further rows of the Jacobian, these see the gauge about as well as it sees any other move.
        self._gauge_rows = gauge * self.norms / np.sqrt(gauge**2 @ self.norms + TINY)[:, None]
        self._precision = precision

    def unresolved(self, moves: Array) -> Array:
        """What a fit to their own measurements misses of the columns of `moves`."""
        return moves - self.solve(self._gram_times(moves), _UNRESOLVED_ACCURACY)

    def _gram_times(self, moves: Array) -> Array:
        return self.jacobian.T @ (self.jacobian @ moves) + self._gauge_rows.T @ (self._gauge_rows @ moves)

    @abstractmethod
    def solve(self, right: Array, accuracy: float) -> Array:
        """For a vector, or for each column of a matrix. An iterative solution stops at this relative residual."""

    @abstractmethod
    def variances(self) -> tuple[Array, Array]:
        """Under unit noise: each unknown's variance, and each measurement's leverage, its share in its own fit."""


def linearise(jacobian: Matrix, *, precise: bool = False, weights: Array | None = None) -> Linearised:
    """`weights` multiply the squared residuals. A `precise` step is worth the cost of writing out a Jacobian."""
    count, unknowns = jacobian.shape
    is_small = unknowns <= (MOST_UNKNOWNS if precise else _FEW_UNKNOWNS) and count * unknowns <= _MOST_ENTRIES
    if is_small and isinstance(jacobian, LinearOperator):
        jacobian = jacobian @ np.eye(unknowns)
    elif is_small and isinstance(jacobian, sparse.sparray) and jacobian.size > _SPARSE * count * unknowns:
        jacobian = jacobian.toarray()
    if weights is not None:
        scale = sparse.diags_array(np.sqrt(weights))
        jacobian = (aslinearoperator(scale) if isinstance(jacobian, LinearOperator) else scale) @ jacobian
    if is_small or (isinstance(jacobian, np.ndarray) and unknowns <= 2 * MOST_UNKNOWNS):
        return _Direct(jacobian)
    return _Iterative(jacobian, np.ones(count) if weights is None else weights / weights.mean())


class _Direct(Linearised):
    """By Cholesky's factorisation."""

    samples = 32

    def __init__(self, jacobian: Matrix) -> None:
        gram = jacobian.T @ jacobian
        self.jacobian, self._gram = jacobian, gram.toarray() if isinstance(gram, sparse.sparray) else gram
        self.norms = self._gram.diagonal()

    def set_precision(self, precision: Array, gauge: Array | None = None) -> None:
        super().set_precision(precision, gauge)
        matrix = self._gram if gauge is None else self._gram + self._gauge_rows.T @ self._gauge_rows
        for jitter in _JITTERS:
            whole = matrix.copy()
            whole.flat[:: len(whole) + 1] += precision + jitter * matrix.diagonal()
            self._triangle, failed = lapack.dpotrf(whole.T, lower=True, overwrite_a=True)
            if not failed:
                return

    def solve(self, right: Array, accuracy: float) -> Array:
        return lapack.dpotrs(self._triangle, right, lower=True)[0]

    def variances(self) -> tuple[Array, Array]:
        inverse = lapack.dtrtri(self._triangle, lower=True)[0]
        return np.sum(inverse**2, axis=0), np.sum((self.jacobian @ inverse.T) ** 2, axis=1)


class _Iterative(Linearised):
    """By conjugate gradients. Its variances are those of a Jacobian with independent entries."""

    def __init__(self, jacobian: Matrix, weights: Array) -> None:
        self.jacobian, self._weights = jacobian, weights
        self.samples = 2 if jacobian.shape[1] > MANY_UNKNOWNS else 6
        if isinstance(jacobian, LinearOperator):
            signs = np.random.default_rng(2).choice([-1.0, 1.0], (len(weights), _PROBES))
            self.norms = np.mean((jacobian.T @ signs) ** 2, axis=1)
        else:
            self.norms = np.ones(len(weights)) @ jacobian**2

    def solve(self, right: Array, accuracy: float) -> Array:
        if right.ndim == 2:
            return np.column_stack([self.solve(column, accuracy) for column in right.T])
        scale = 1 / np.sqrt(self.norms + self._precision)

        def product(move: Array) -> Array:
            move = scale * move
            return scale * (self._gram_times(move) + self._precision * move)

        system = LinearOperator((len(right), len(right)), product, dtype=float)
        return (
            scale * cg(system, scale * right, rtol=accuracy, maxiter=round(-_STEPS_PER_DIGIT * np.log10(accuracy)))[0]
        )

    def variances(self) -> tuple[Array, Array]:
        def at(log_variance: float) -> tuple[Array, Array, Array]:
            """If a measurement's prediction from the others has this variance."""
            held_out = np.exp(log_variance) * self._weights
            cavity = self.norms * np.mean(self._weights / (1 + held_out))
            return cavity, 1 / (cavity + self._precision), held_out / (1 + held_out)

        def excess(log_variance: float) -> float:
            """The leverages must add up to the number of unknowns that the measurements fix."""
            cavity, variance, leverage = at(log_variance)
            return float(leverage.sum() - cavity @ variance)

        low, high = _LOG_VARIANCES
        root = low if excess(low) >= 0 else high if excess(high) <= 0 else brentq(excess, low, high)
        _, variance, leverage = at(root)
        return variance, leverage
