"""A user's operator in the form in which it came: an array, a sparse matrix, or two products."""

from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from mcs_sweep.model.arrays import Array

Matrix: TypeAlias = Array | sparse.sparray | LinearOperator


class Sensing:
    """A linear map from M × P matrices to L numbers, scaled so that its entries have a mean square of 1/(MP)."""

    def __init__(self, matrix: Matrix, shape: tuple[int, int, int]) -> None:
        """`matrix` reads X row by row."""
        self._matrix, self.shape = matrix, shape

    def apply(self, x: Array) -> Array:
        """From a stack of matrices, (K, M, P), to (K, L)."""
        return np.ascontiguousarray((self._matrix @ self._cast(x).reshape(len(x), -1).T).T, float)

    def adjoint(self, g: Array) -> Array:
        """From (K, L) to (K, M, P)."""
        return np.ascontiguousarray(self._cast(g) @ self._matrix, float).reshape(-1, *self.shape[1:])

    def measure(self, u: Array, v: Array) -> Array:
        """A(uvᵀ)."""
        return self.apply((u @ v.T)[None])[0]

    def back_project(self, g: Array) -> Matrix:
        """The adjoint of one vector, in the form that is cheapest."""
        return self.adjoint(g[None])[0]

    def jacobian(self, u: Array, v: Array) -> Matrix:
        """The derivative of A(uvᵀ) in the entries of u and then of v, row by row."""

        def forward(move: Array) -> Array:
            move_u, move_v = np.split(move.reshape(-1, u.shape[1]), [len(u)])
            return self.measure(np.hstack([move_u, u]), np.hstack([v, move_v]))

        def backward(g: Array) -> Array:
            (back,) = self.adjoint(g.reshape(1, -1))
            return np.vstack([back @ v, back.T @ u]).ravel()

        return LinearOperator((self.shape[0], u.size + v.size), forward, backward, dtype=float)

    def row_products(self) -> Array:
        """AAᵀ, an L × L array."""
        return np.vstack([self.apply(self.adjoint(row[None])) for row in np.eye(self.shape[0])])

    def _cast(self, values: Array) -> Array:
        # A product of mixed types would copy the whole tensor.
        return values.astype(self._matrix.dtype, copy=False)


class ArraySensing(Sensing):
    def __init__(self, tensor: Array) -> None:
        super().__init__(tensor.reshape(len(tensor), -1), tensor.shape)
        self.tensor = tensor

    def jacobian(self, u: Array, v: Array) -> Array:
        by_u = (self.tensor.reshape(-1, len(v)) @ self._cast(v)).reshape(self.shape[0], -1)
        by_v = (self._cast(u).T @ self.tensor).mT.reshape(self.shape[0], -1)
        return np.hstack([by_u, by_v], dtype=float)

    def row_products(self) -> Array:
        return np.asarray(self._matrix @ self._matrix.T, float)


class SparseSensing(Sensing):
    _matrix: sparse.csr_array

    def __init__(self, matrix: sparse.csr_array, shape: tuple[int, int, int]) -> None:
        super().__init__(matrix, shape)
        self._rows, self._columns = np.divmod(matrix.indices.astype(np.int64), shape[2])
        self._partners = np.stack([shape[1] + self._columns, self._rows], axis=1)  # of each entry's u and v, in [u; v]
        self._owners = np.repeat(np.arange(shape[0]), np.diff(matrix.indptr))
        self._patterns: dict[int, tuple[Array, Array]] = {}  # where the Jacobian's entries lie, for the last rank

    def measure(self, u: Array, v: Array) -> Array:
        entries = np.einsum("nr,nr->n", u.take(self._rows, axis=0), v.take(self._columns, axis=0))
        return np.bincount(self._owners, self._matrix.data * entries, self.shape[0])

    def back_project(self, g: Array) -> Matrix:
        return sparse.csr_array((self._matrix.data * g[self._owners], (self._rows, self._columns)), self.shape[1:])

    def jacobian(self, u: Array, v: Array) -> Matrix:
        rank, matrix = u.shape[1], self._matrix
        if rank not in self._patterns:
            places, starts = (
                rank * self._partners[:, ::-1, None] + np.arange(rank),
                2 * rank * matrix.indptr.astype(np.int64),
            )
            kind = sparse.get_index_dtype(maxval=max(places.size, u.size + v.size))
            self._patterns = {rank: (places.ravel().astype(kind), starts.astype(kind))}
        values = np.vstack([u, v]).take(self._partners, axis=0).reshape(-1, 2 * rank)
        values *= matrix.data[:, None]
        is_shared = np.diff(matrix.indptr).max() > 1  # a measurement may then meet a row or a column twice
        jacobian = sparse.csr_array(
            (values.ravel(), *self._patterns[rank]), (self.shape[0], u.size + v.size), copy=is_shared
        )
        if is_shared:
            jacobian.sum_duplicates()
        return jacobian

    def row_products(self) -> Array:
        return (self._matrix @ self._matrix.T).toarray()


class MixedSensing(Sensing):
    """Combinations of another operator's measurements, one for each row of `mixing`."""

    def __init__(self, base: Sensing, mixing: Matrix) -> None:
        self._base, self._mixing, self.shape = base, mixing, (mixing.shape[0], *base.shape[1:])

    def apply(self, x: Array) -> Array:
        return (self._mixing @ self._base.apply(x).T).T

    def measure(self, u: Array, v: Array) -> Array:
        return self._mixing @ self._base.measure(u, v)

    def adjoint(self, g: Array) -> Array:
        return self._base.adjoint((self._mixing.T @ g.T).T)

    def jacobian(self, u: Array, v: Array) -> Matrix:
        jacobian = self._base.jacobian(u, v)
        if isinstance(jacobian, np.ndarray):
            return self._mixing @ jacobian
        return aslinearoperator(self._mixing) @ aslinearoperator(jacobian)
