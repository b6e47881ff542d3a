"""The products with an operator A that is held as an array, as a sparse matrix or as a LinearOperator."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from mcs_sweep.model.arrays import Array
from mcs_sweep.solvers.jacobians import Matrix, jacobian_of_products, jacobian_of_tensor

Shape = tuple[int, int, int]  # L, M and P


class Sensing:
    """A linear map from M × P matrices to L numbers, scaled so that its entries have a mean square of 1/(MP).

    `matrix` is L × MP, and reads X row by row. This class needs only its products; the subclasses are faster.
    """

    def __init__(self, matrix: Matrix, shape: Shape) -> None:
        self._matrix = matrix
        self.shape = shape

    def apply(self, x: Array) -> Array:
        """A(x), for one matrix or a stack of them."""
        flat = self._cast(x).reshape(*x.shape[:-2], -1)
        return np.ascontiguousarray((self._matrix @ flat.T).T, float)

    def adjoint(self, g: Array) -> Array:
        """The M × P matrix Σ g_l A_l, for one vector g or a stack of them."""
        flat = np.ascontiguousarray(self._cast(g) @ self._matrix, float)
        return flat.reshape(g.shape[:-1] + self.shape[1:])

    def measure(self, u: Array, v: Array) -> Array:
        """A(uvᵀ)."""
        return self.apply(u @ v.T)

    def back_project(self, g: Array) -> Matrix:
        """The adjoint of one vector, in the form that is cheapest."""
        return self.adjoint(g)

    def jacobian(self, u: Array, v: Array) -> Matrix:
        """The derivative of A(uvᵀ) in the entries of u and then of v, row by row."""
        return jacobian_of_products(self.measure, self._gradients, self.shape[0], u, v)

    def _gradients(self, g: Array, u: Array, v: Array) -> tuple[Array, Array]:
        """The gradients of g·A(uvᵀ) in u and in v."""
        back = self.adjoint(g)
        return back @ v, back.T @ u

    def row_products(self) -> Array:
        """AAᵀ, an L × L array."""
        return np.array([self.apply(self.adjoint(row)) for row in np.eye(self.shape[0])])

    def _cast(self, values: Array) -> Array:
        """The values in A's precision, since a product of mixed types would copy all of A."""
        return values.astype(self._matrix.dtype, copy=False)


class ArraySensing(Sensing):
    """A as an (L, M, P) array. Its Jacobian is an array too."""

    def __init__(self, tensor: Array) -> None:
        super().__init__(tensor.reshape(len(tensor), -1), tensor.shape)
        self.tensor = tensor

    def jacobian(self, u: Array, v: Array) -> Array:
        return jacobian_of_tensor(self.tensor, self._cast(u), self._cast(v))

    def row_products(self) -> Array:
        return np.asarray(self._matrix @ self._matrix.T, float)


class SparseSensing(Sensing):
    """A as a sparse matrix. Only the entries of X that it touches are ever computed."""

    _matrix: sparse.csr_array
    _pattern_rank = 0

    def __init__(self, matrix: sparse.csr_array, shape: Shape) -> None:
        super().__init__(matrix, shape)
        count, rows, columns = shape
        # For each stored weight: its entry of X, its measurement, and its rows of U and of V in the array [U; V].
        self._rows, self._columns = np.divmod(matrix.indices.astype(np.int64), columns)
        self._measurements = np.repeat(np.arange(count), np.diff(matrix.indptr))
        self._factor_rows = np.column_stack([self._rows, rows + self._columns])
        self._partner_rows = np.fliplr(self._factor_rows).copy()
        self._has_sums = np.diff(matrix.indptr).max() > 1

    def measure(self, u: Array, v: Array) -> Array:
        entries = np.einsum("nr,nr->n", u.take(self._rows, axis=0), v.take(self._columns, axis=0))
        return np.bincount(self._measurements, self._matrix.data * entries, self.shape[0])

    def back_project(self, g: Array) -> Matrix:
        values = self._matrix.data * g[self._measurements]
        return sparse.csr_array((values, (self._rows, self._columns)), self.shape[1:])

    def jacobian(self, u: Array, v: Array) -> Matrix:
        rank = u.shape[1]
        if rank != self._pattern_rank:
            self._find_pattern(rank)
        # The derivative of X_ij in row i of U is row j of V, and the other way round.
        values = np.vstack([u, v]).take(self._partner_rows, axis=0)
        values *= self._matrix.data[:, None, None]
        shape = self.shape[0], u.size + v.size
        jacobian = sparse.csr_array((values.ravel(), self._indices, self._indptr), shape, copy=self._has_sums)
        if self._has_sums:  # a measurement may then meet a row or a column twice
            jacobian.sum_duplicates()
        return jacobian

    def _find_pattern(self, rank: int) -> None:
        """Work out where the Jacobian's entries lie, in CSR form. That depends on the rank alone."""
        indices = rank * self._factor_rows.reshape(-1, 1) + np.arange(rank)
        index_type = sparse.get_index_dtype(maxval=max(indices.size, rank * sum(self.shape[1:])))
        self._indices = indices.ravel().astype(index_type)
        self._indptr = 2 * rank * self._matrix.indptr.astype(index_type)
        self._pattern_rank = rank

    def row_products(self) -> Array:
        return (self._matrix @ self._matrix.T).toarray()


class MixedSensing(Sensing):
    """Combinations of another operator's measurements, one for each row of `mixing`."""

    def __init__(self, base: Sensing, mixing: Matrix) -> None:
        self._base = base
        self._mixing = mixing
        self.shape = mixing.shape[:1] + base.shape[1:]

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
