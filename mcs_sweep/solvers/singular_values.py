"""Shrinking a matrix's singular values or eigenvalues, which is the step of both solvers that work on X itself."""

import numpy as np

from mcs_sweep.compilation.kernels import kernel
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.problem import Problem
from mcs_sweep.model.structure import Structure
from mcs_sweep.solvers.demands import Demands
from mcs_sweep.solvers.settings import AmpSettings


@kernel
def _eigh(gram: Array) -> tuple[Array, Array]:
    """Diagonalise a symmetric matrix in its own precision, while other threads run.

    NumPy's would work in double precision whatever it is given, and SciPy's would hold up the other threads.
    """
    return np.linalg.eigh(gram)


class SingularValues:
    """A matrix's singular `values`, largest first, and as rows its singular `vectors` on the shorter side.

    They come from the smaller Gram matrix: that takes about half the time of an SVD, and blurs only the tiny ones.
    Given rows `near` the leading vectors, it finds only that many, by one step of subspace iteration.
    """

    def __init__(self, matrix: Array, near: Array | None = None) -> None:
        rows, columns = matrix.shape
        self._is_tall = rows > columns
        wide = matrix.T if self._is_tall else matrix
        if near is not None:
            subspace = np.linalg.qr(wide @ (near @ wide).T).Q.T
            wide = subspace @ wide
        squares, eigenvectors = _eigh(wide @ wide.T)
        self._wide = wide
        self._eigenvectors = np.ascontiguousarray(eigenvectors.T[::-1])
        self.values = np.sqrt(np.maximum(squares[::-1], 0), dtype=float)
        self.vectors = self._eigenvectors if near is None else self._eigenvectors @ subspace

    def factors(self, gains: Array) -> tuple[Array, Array]:
        """Multiply each singular value by its gain, and return that matrix's transposed factors, strongest first."""
        gains = gains[:, None].astype(self._wide.dtype)
        short = self.vectors * (gains > 0)
        long = gains * (self._eigenvectors @ self._wide)
        return (long, short) if self._is_tall else (short, long)


class Eigenvalues:
    """A symmetric matrix's eigenvalues, as `values`, largest first. What is made of them has the form uᵀu."""

    def __init__(self, matrix: Array) -> None:
        values, vectors = _eigh(np.ascontiguousarray(matrix))
        self.values = values[::-1].astype(float)
        self._vectors = np.ascontiguousarray(vectors.T[::-1])

    def factor_with(self, values: Array) -> Array:
        """Put these in place of the eigenvalues, and return that matrix's transposed factor. Negative ones are zero."""
        roots = np.sqrt(np.maximum(values, 0))
        return roots[:, None].astype(self._vectors.dtype) * self._vectors

    def factors(self, gains: Array) -> tuple[Array, Array]:
        """Multiply each eigenvalue by its gain, and return that matrix's transposed factors."""
        u = self.factor_with(gains * self.values)
        return u, u


def spectrum_of(matrix: Array, structure: Structure) -> SingularValues | Eigenvalues:
    """Decompose a matrix in the way that gives factors of this structure."""
    return Eigenvalues(matrix) if structure.is_symmetric else SingularValues(matrix)


def shrinking_demands(problem: Problem, settings: AmpSettings, typical_iterations: int, passes_each: int) -> Demands:
    """Estimate the demands of one start, whose iterations each shrink once and pass over the operator that often."""
    measurements, rows, columns = problem.shape
    short = min(rows, columns)
    entries = rows * columns
    iterations = min(settings.usual_iterations, typical_iterations)
    memory_bytes = 8 * (16 * entries + 8 * short**2 + 16 * measurements)
    seconds_each = 1e-4 + 5e-8 * short**2 + 1e-10 * short * (short + entries) + 1e-8 * (entries + measurements)
    return Demands(memory_bytes, iterations * passes_each, iterations * seconds_each)
