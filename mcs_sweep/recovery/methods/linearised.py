"""The least-squares problem of one Gauss-Newton step, (JᵀJ + diag(precision)) d = b, for a Jacobian J of any size."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.optimize import brentq
from scipy.sparse.linalg import LinearOperator, cg

from mcs_sweep.model.arrays import Array
from mcs_sweep.recovery.problem.layout import TINY
from mcs_sweep.recovery.problem.sensing import Matrix, product

# Up to this many unknowns, exact steps and variances are worth the time and memory of writing out a Jacobian.
MOST_EXACT_UNKNOWNS = 1200
# With more than this, one random draw or start is much like another.
MANY_UNKNOWNS = 5000


class Linearised(ABC):
    """The equations for one Jacobian. Call `set_precision` before solving them."""

    jacobian: Matrix
    norms: Array  # the squared norm of each column
    samples: int  # how many right-hand sides can be afforded

    def set_precision(self, precision: Array, gauge: Array | None = None) -> None:
        """Set the diagonal. The rows of `gauge` are moves that leave X as it is, and the solution avoids them."""
        self._precision = precision
        if gauge is None:
            gauge = np.empty((0, len(precision)))
        # As further rows of the Jacobian, these see the gauge about as well as it sees any other move.
        lengths = np.sqrt(gauge**2 @ self.norms + TINY)
        self._gauge_rows = gauge * self.norms / lengths[:, None]

    def gram_times(self, moves: Array) -> Array:
        """JᵀJ · moves, where J includes the gauge's rows."""
        return self.jacobian.T @ (self.jacobian @ moves) + self._gauge_rows.T @ (self._gauge_rows @ moves)

    @abstractmethod
    def solve(self, right: Array, accuracy: float) -> Array:
        """d, for a vector b or for each column of a matrix. An iterative solution stops at this relative residual."""

    @abstractmethod
    def variances(self) -> tuple[Array, Array]:
        """Under unit noise: each unknown's variance, and each measurement's leverage, its share in its own fit."""


def linearise(jacobian: Matrix, *, precise: bool = False, weights: Array | None = None) -> Linearised:
    """The equations, with the solver that suits their size. `weights` multiply the squared residuals.

    A step that need not be `precise` is left to conjugate gradients sooner.
    """
    count, unknowns = jacobian.shape
    entries = count * unknowns
    is_small = unknowns <= (MOST_EXACT_UNKNOWNS if precise else 300) and entries <= 2**22
    if is_small and isinstance(jacobian, LinearOperator):
        jacobian = jacobian @ np.eye(unknowns)
    elif is_small and isinstance(jacobian, sparse.sparray) and jacobian.size > 0.1 * entries:
        jacobian = jacobian.toarray()  # with so many non-zeros, products are faster on an array

    if weights is None:
        weights = np.ones(count)
    else:
        jacobian = product(sparse.diags_array(np.sqrt(weights)), jacobian)
    is_written_out = isinstance(jacobian, np.ndarray)
    if is_small or (is_written_out and unknowns <= 2 * MOST_EXACT_UNKNOWNS):
        return _Direct(jacobian)
    return _Iterative(jacobian, weights / weights.mean())


class _Direct(Linearised):
    """Solves by Cholesky's factorisation."""

    samples = 32

    def __init__(self, jacobian: Matrix) -> None:
        self.jacobian = jacobian
        gram = jacobian.T @ jacobian
        self._gram = gram.toarray() if isinstance(gram, sparse.sparray) else gram
        self.norms = self._gram.diagonal()

    def set_precision(self, precision: Array, gauge: Array | None = None) -> None:
        super().set_precision(precision, gauge)
        gram = self._gram
        if gauge is not None:
            gram = gram + self._gauge_rows.T @ self._gauge_rows
        # Rounding can leave a singular matrix indefinite. A growing share of its diagonal is then added.
        for jitter in (0, 1e-12, 1e-8, 1):
            matrix = gram.copy()
            np.fill_diagonal(matrix, gram.diagonal() + (precision + jitter * gram.diagonal()))
            self._triangle, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
            if not failed:
                return

    def solve(self, right: Array, accuracy: float) -> Array:
        return lapack.dpotrs(self._triangle, right, lower=True)[0]

    def variances(self) -> tuple[Array, Array]:
        inverse = lapack.dtrtri(self._triangle, lower=True)[0]
        variance = np.sum(inverse**2, axis=0)
        leverage = np.sum((self.jacobian @ inverse.T) ** 2, axis=1)
        return variance, leverage


class _Iterative(Linearised):
    """Solves by conjugate gradients. Its variances are those of a Jacobian with independent entries."""

    def __init__(self, jacobian: Matrix, weights: Array) -> None:
        self.jacobian = jacobian
        self._weights = weights
        count, unknowns = jacobian.shape
        self.samples = 2 if unknowns > MANY_UNKNOWNS else 6
        if isinstance(jacobian, LinearOperator):  # its entries are hidden, so a dozen random products estimate them
            signs = np.random.default_rng(2).choice([-1.0, 1.0], (count, 12))
            self.norms = np.mean((jacobian.T @ signs) ** 2, axis=1)
        else:
            self.norms = np.ones(count) @ jacobian**2

    def solve(self, right: Array, accuracy: float) -> Array:
        if right.ndim == 2:
            return np.column_stack([self.solve(column, accuracy) for column in right.T])
        scale = 1 / np.sqrt(self.norms + self._precision)  # gives the matrix a diagonal of ones

        def scaled_product(move: Array) -> Array:
            move = scale * move
            return scale * (self.gram_times(move) + self._precision * move)

        system = LinearOperator((len(right), len(right)), scaled_product, dtype=float)
        most_steps = round(-60 * np.log10(accuracy))  # limits the time that an ill-conditioned system takes
        solution, _ = cg(system, scale * right, rtol=accuracy, maxiter=most_steps)
        return scale * solution

    def variances(self) -> tuple[Array, Array]:
        # Everything follows from one number: the variance with which the other measurements predict a held-out one.
        def at(log_variance: float) -> tuple[Array, Array]:
            """Each unknown's precision from the measurements alone, and each measurement's leverage."""
            held_out = np.exp(log_variance) * self._weights
            cavity_precision = self.norms * np.mean(self._weights / (1 + held_out))
            return cavity_precision, held_out / (1 + held_out)

        def excess(log_variance: float) -> float:
            """Zero where the leverages add up to the number of unknowns that the measurements fix."""
            cavity_precision, leverage = at(log_variance)
            return leverage.sum() - cavity_precision @ (1 / (cavity_precision + self._precision))

        # Beyond these limits a leverage is 0 or 1, nearly to rounding.
        if excess(-40) >= 0:
            root = -40
        elif excess(30) <= 0:
            root = 30
        else:
            root = brentq(excess, -40, 30)
        cavity_precision, leverage = at(root)
        return 1 / (cavity_precision + self._precision), leverage
