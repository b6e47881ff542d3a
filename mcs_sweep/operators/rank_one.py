"""The operator whose every measurement is a product aᵀXb, with Gaussian vectors a and b of its own."""

import math
from typing import NamedTuple

import numpy as np

from mcs_sweep.compilation.kernels import subroutine
from mcs_sweep.model.arrays import Array
from mcs_sweep.operators import fours
from mcs_sweep.operators.fours import Four
from mcs_sweep.operators.interface import CompiledOperator, Shape, entry_scale
from mcs_sweep.operators.lanes import LANES, load, load_double, repeat, store
from mcs_sweep.operators.normals import standard_normals


class Vectors(NamedTuple):
    """The operator as its `Passes`. Row l of `a` and of `b` belongs to measurement l.

    Both are padded with zeros, to whole registers and to groups of four rows. Single precision holds them exactly,
    and sums run in double.
    """

    a: Array
    b: Array
    measurements: int
    scale: float

    def forward(self, u: Array, v: Array) -> Array:
        u_on_a = _project(self.a, u)
        v_on_b = _project(self.b, v)
        z = np.zeros(self.measurements)
        for r in range(len(u)):
            for i in range(len(z)):
                z[i] += self.scale * u_on_a[r, i] * v_on_b[r, i]
        return z

    def backward(self, g: Array, u: Array, v: Array) -> tuple[Array, Array]:
        # The gradient in u is Σ g_l (b_l·v) a_l, and that in v is Σ g_l (a_l·u) b_l.
        weights_of_b = _project(self.a, u)
        weights_of_a = _project(self.b, v)
        for r in range(len(u)):
            for i in range(len(g)):
                weights_of_b[r, i] *= self.scale * g[i]
                weights_of_a[r, i] *= self.scale * g[i]
        return _combine(self.a, weights_of_a, u.shape[1]), _combine(self.b, weights_of_b, v.shape[1])

    def work(self, u: Array, v: Array) -> int:
        return self.measurements * (u.size + v.size)


class RankOneOperator(CompiledOperator):
    """A_l = a_l b_lᵀ / √(RMP), held as the L vectors a and the L vectors b. A symmetric one is a_l a_lᵀ / (M√(2R))."""

    passes: Vectors
    vectors: tuple[Array, Array]

    def __init__(self, shape: Shape, rank: int, rng: np.random.Generator, *, is_symmetric: bool = False) -> None:
        self.shape = shape
        self.is_symmetric = self.has_mean = is_symmetric
        measurements, rows, columns = shape
        self.scale = entry_scale(shape, rank)
        padded_a = _draw_padded(rng, measurements, rows)
        if is_symmetric:
            padded_b = padded_a
            self.scale /= math.sqrt(2)  # aᵀXa has twice the variance of aᵀXb
        else:
            padded_b = _draw_padded(rng, measurements, columns)
        self._a = padded_a[:measurements, :rows]
        self._b = padded_b[:measurements, :columns]
        self.vectors = (self._a, self._b)
        self.passes = Vectors(padded_a, padded_b, measurements, self.scale)

    def apply(self, x: Array) -> Array:
        return np.einsum("lp,lp->l", self._a @ (self.scale * x), self._b)

    def adjoint(self, g: Array) -> Array:
        return self._a.T @ (self.scale * g[:, None] * self._b)

    def tensor(self) -> Array:
        return np.multiply(self.scale, self._a[:, :, None], dtype=float) * self._b[:, None, :]


def _draw_padded(rng: np.random.Generator, count: int, length: int) -> Array:
    """Draw `count` Gaussian vectors, and pad them with zeros to groups of four and to whole registers."""
    vectors = standard_normals(rng, (count, length), np.float32)
    return np.pad(vectors, ((0, -count % 4), (0, -length % LANES)))


@subroutine(allocates=True)
def _project(vectors: Array, factor: Array) -> Array:
    """factor @ vectors.T"""
    products = np.empty((len(factor), len(vectors)))
    fill_projections(products, vectors, _resized(factor, vectors.shape[1]))
    return products


@subroutine(allocates=True)
def _combine(vectors: Array, weights: Array, columns: int) -> Array:
    """weights @ vectors, cut to this many columns."""
    sums = np.zeros((len(weights), vectors.shape[1]))
    add_combinations(sums, vectors, weights)
    return _resized(sums, columns)


@subroutine
def fill_projections(products: Array, vectors: Array, factor: Array) -> None:
    """products[:] = factor @ vectors.T, where all are padded as the vectors are.

    BLAS takes twice as long: it needs the vectors in double precision, and repacks them.
    """
    count, length = vectors.shape
    for i in range(0, count, 4):
        for r in range(len(factor)):
            sums = fours.four_times(repeat(0.0))
            for j in range(0, length, LANES):
                sums = fours.add_scaled(sums, _load_four_rows(vectors, i, j), load(factor, r * length + j))
            totals = fours.total_each(sums)
            for k in range(4):
                products[r, i + k] = totals[k]


@subroutine
def add_combinations(sums: Array, vectors: Array, weights: Array) -> None:
    """sums += weights @ vectors, where all are padded as the vectors are."""
    count, length = vectors.shape
    for i in range(0, count, 4):
        for r in range(len(weights)):
            four_weights = fours.repeat_each(fours.take(weights[r], fours.spaced(i, 1)))
            for j in range(0, length, LANES):
                at = r * length + j
                store(sums, at, fours.add_dot(load(sums, at), four_weights, _load_four_rows(vectors, i, j)))


@subroutine(forceinline=True)
def _load_four_rows(vectors: Array, row: int, column: int) -> Four:
    """Load a register in double precision from each of four consecutive rows."""
    length = vectors.shape[1]
    first = row * length + column
    return (
        load_double(vectors, first),
        load_double(vectors, first + length),
        load_double(vectors, first + 2 * length),
        load_double(vectors, first + 3 * length),
    )


@subroutine(allocates=True)
def _resized(matrix: Array, columns: int) -> Array:
    """A copy of the matrix, cut or padded with zeros to this many columns."""
    resized = np.zeros((len(matrix), columns))
    for r in range(len(matrix)):
        for j in range(min(columns, matrix.shape[1])):
            resized[r, j] = matrix[r, j]
    return resized
