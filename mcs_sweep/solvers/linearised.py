"""The least-squares problem of one Gauss-Newton step, (JᵀJ + diag(precision)) d = b, for a Jacobian J of any size.

It serves both the solver "gauss-newton" and `recover`.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.optimize import brentq
from scipy.sparse.linalg import LinearOperator, cg

from mcs_sweep.model.arrays import Array
from mcs_sweep.solvers.jacobians import Matrix, product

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
        lengths = np.sqrt(gauge**2 @ self.norms + np.finfo(float).tiny)
        self._gauge_rows = gauge * self.norms / lengths[:, None]

    def gram_times(self, moves: Array) -> Array:
        """JᵀJ · moves, where J includes the gauge's rows."""
        return self.jacobian.T @ (self.jacobian @ moves) + self._gauge_rows.T @ (self._gauge_rows @ moves)

    def ridge_step(
        self, residual: Array, factors: Array, ridge: Array | float, damping: Array | float, accuracy: float
    ) -> Array:
        """The d that minimises ‖residual − Jd‖² + Σ ridge·(factors + d)² + Σ damping·d², in the shape of `factors`.

        A little damping keeps the equations solvable, since some moves leave z as it is.
        """
        self.set_precision(np.broadcast_to(ridge + damping, factors.size))
        gradient = self.jacobian.T @ residual - ridge * factors.ravel()
        return self.solve(gradient, accuracy).reshape(factors.shape)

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

    if weights is not None:
        jacobian = product(sparse.diags_array(np.sqrt(weights)), jacobian)
    is_written_out = isinstance(jacobian, np.ndarray)
    if is_small or (is_written_out and unknowns <= 2 * MOST_EXACT_UNKNOWNS):
        return Direct(jacobian)
    return Iterative(jacobian, weights=weights)


class Direct(Linearised):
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


class Iterative(Linearised):
    """Solves by conjugate gradients. Its variances are those of a Jacobian with independent entries.

    `blocks` is a stack of the square blocks on the diagonal of JᵀJ, which precondition the equations. Without it, the
    diagonal does. `weights` are those that the rows of J have been given.
    """

    def __init__(self, jacobian: Matrix, *, blocks: Array | None = None, weights: Array | None = None) -> None:
        count, unknowns = jacobian.shape
        self.jacobian = jacobian
        self.samples = 2 if unknowns > MANY_UNKNOWNS else 6
        self._weights = np.ones(count) if weights is None else weights / weights.mean()
        self._blocks = _squared_norms(jacobian).reshape(-1, 1, 1) if blocks is None else blocks
        self.norms = np.diagonal(self._blocks, axis1=1, axis2=2).ravel()

    def solve(self, right: Array, accuracy: float) -> Array:
        if right.ndim == 2:
            return np.column_stack([self.solve(column, accuracy) for column in right.T])
        # With d = Wᵀx, the equations for x have identity matrices on their diagonal.
        whitening = _whitening(self._blocks, self._precision)
        transposed = whitening.T

        def whitened_product(x: Array) -> Array:
            move = transposed @ x
            return whitening @ (self.gram_times(move) + self._precision * move)

        system = LinearOperator((len(right), len(right)), whitened_product, dtype=float)
        most_steps = round(-60 * np.log10(accuracy))  # limits the time that an ill-conditioned system takes
        solution, _ = cg(system, whitening @ right, rtol=accuracy, maxiter=most_steps)
        return transposed @ solution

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


def _squared_norms(jacobian: Matrix) -> Array:
    """The squared norm of each column. Where the entries are hidden, a dozen random products estimate it."""
    count = jacobian.shape[0]
    if isinstance(jacobian, LinearOperator):
        signs = np.random.default_rng(2).choice([-1.0, 1.0], (count, 12))
        return np.mean((jacobian.T @ signs) ** 2, axis=1)
    return np.ones(count) @ jacobian**2


def _whitening(blocks: Array, precision: Array) -> sparse.sparray:
    """A block-diagonal W for which W(blocks + diag(precision))Wᵀ is the identity."""
    count, width, _ = blocks.shape
    if width == 1:  # far quicker
        return sparse.diags_array(1 / np.sqrt(blocks.ravel() + precision))
    with_precision = blocks + precision.reshape(count, width, 1) * np.eye(width)
    inverses = np.linalg.inv(np.linalg.cholesky(with_precision))
    return sparse.bsr_array((inverses, np.arange(count), np.arange(count + 1)))
