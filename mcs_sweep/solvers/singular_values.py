"""Shrinking a matrix's singular values, which is the step of both methods that work on X itself."""

import numpy as np

from mcs_sweep.compiled import kernel
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.problem import Problem
from mcs_sweep.solvers.algorithm import Demands


@kernel
def _eigh(gram: Array) -> tuple[Array, Array]:
    """NumPy's would work in double precision whatever it is given, and SciPy's would hold up the other threads."""
    return np.linalg.eigh(gram)


class SingularValues:
    """Found from the smaller Gram matrix: that takes about half the time of an SVD, and blurs only the tiny ones.

    Given rows `near` the leading `vectors`, it finds only that many, by one step of subspace iteration.
    """

    def __init__(self, matrix: Array, near: Array | None = None) -> None:
        self._is_tall = len(matrix) > matrix.shape[1]
        self._wide = wide = matrix.T if self._is_tall else matrix
        if near is not None:
            span = np.linalg.qr(wide @ (near @ wide).T).Q.T
            self._wide = span @ wide
        squares, vectors = _eigh(self._wide @ self._wide.T)
        self.values = np.sqrt(np.maximum(squares[::-1], 0), dtype=float)
        self._turn = np.ascontiguousarray(vectors.T[::-1])
        self.vectors = self._turn if near is None else self._turn @ span

    def factors(self, kept: Array) -> tuple[Array, Array]:
        """Transposed factors, strongest first, of the matrix with each singular value multiplied by its `kept`."""
        weights = kept[:, None].astype(self._wide.dtype)
        short, long = self.vectors * (weights > 0), weights * (self._turn @ self._wide)
        return (long, short) if self._is_tall else (short, long)


def shrinking_demands(problem: Problem, iterations: int, passes: int) -> Demands:
    """Of that many iterations, each with one shrinkage and that many passes over the operator."""
    measurements, rows, columns = problem.shape
    short, entries = min(rows, columns), rows * columns
    seconds = 1e-4 + 5e-8 * short**2 + 1e-10 * short * (short + entries) + 1e-8 * (entries + measurements)
    return Demands(8 * (16 * entries + 8 * short**2 + 16 * measurements), iterations * passes, iterations * seconds)
