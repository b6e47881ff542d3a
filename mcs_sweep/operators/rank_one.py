"""Operators whose every measurement is a product aᵀXb: with Gaussian a and b, or with unit vectors."""

import math
from typing import NamedTuple

import numpy as np

from mcs_sweep.compiled import subroutine
from mcs_sweep.model.arrays import Array
from mcs_sweep.operators.interface import CompiledOperator, rounding_of
from mcs_sweep.operators.lanes import LANES, load, load_double, repeat, store, total
from mcs_sweep.operators.normals import fill_normal

# Vectors that share each load of a factor.
_TOGETHER = 4


class Vectors(NamedTuple):
    """Each measurement's a and b, padded with zeros. Single precision holds them exactly; sums run in double."""

    a: Array
    b: Array
    measurements: int
    scale: float

    def forward(self, u: Array, v: Array) -> Array:
        left, right, z = _project(self.a, u), _project(self.b, v), np.zeros(self.measurements)
        for r in range(len(u)):
            for i in range(len(z)):
                z[i] += self.scale * left[r, i] * right[r, i]
        return z

    def backward(self, g: Array, u: Array, v: Array) -> tuple[Array, Array]:
        left, right = _project(self.a, u), _project(self.b, v)
        for r in range(len(u)):
            for i in range(len(g)):
                left[r, i] *= self.scale * g[i]
                right[r, i] *= self.scale * g[i]
        return _combine(self.a, right, u.shape[1]), _combine(self.b, left, v.shape[1])

    def work(self, u: Array, v: Array) -> int:
        return self.measurements * (u.size + v.size)


class RankOneOperator(CompiledOperator):
    """A_l = a_l b_lᵀ / √(RMP), held as the L vectors a and the L vectors b."""

    def __init__(self, shape: tuple[int, int, int], rank: int, rng: np.random.Generator) -> None:
        self.shape, self.rounding, count = shape, rounding_of(np.float64), shape[0]
        self._scale = 1 / math.sqrt(rank * shape[1] * shape[2])
        drawn = (fill_normal(rng, np.empty(count * n, np.float32)).reshape(count, n) for n in shape[1:])
        a, b = (np.pad(each, ((0, -count % _TOGETHER), (0, -each.shape[1] % LANES))) for each in drawn)
        self._a, self._b = a[:count, : shape[1]], b[:count, : shape[2]]
        self.passes = Vectors(a, b, count, self._scale)

    def apply(self, x: Array) -> Array:
        return np.einsum("lp,lp->l", self._a @ (self._scale * x), self._b)

    def adjoint(self, g: Array) -> Array:
        return self._a.T @ (self._scale * g[:, None] * self._b)

    def tensor(self) -> Array:
        return np.multiply(self._scale, self._a[:, :, None], dtype=float) * self._b[:, None, :]


@subroutine(allocates=True)
def _project(vectors: Array, factor: Array) -> Array:
    """factor @ vectors.T. BLAS takes twice as long: it needs the vectors in double precision, and repacks them."""
    count, n = vectors.shape
    padded, products = _resized(factor, n), np.empty((len(factor), count))
    for i in range(0, count, _TOGETHER):
        for r in range(len(factor)):
            a = b = c = d = repeat(0.0)
            for j in range(0, n, LANES):
                x, at = load(padded, r * n + j), i * n + j
                a, b = a + x * load_double(vectors, at), b + x * load_double(vectors, at + n)
                c, d = c + x * load_double(vectors, at + 2 * n), d + x * load_double(vectors, at + 3 * n)
            products[r, i], products[r, i + 1] = total(a), total(b)
            products[r, i + 2], products[r, i + 3] = total(c), total(d)
    return products


@subroutine(allocates=True)
def _combine(vectors: Array, weights: Array, length: int) -> Array:
    """The first `length` columns of weights @ vectors."""
    count, n = vectors.shape
    sums = np.zeros((len(weights), n))
    for i in range(0, count, _TOGETHER):
        for r, w in enumerate(weights):
            a, b, c, d = repeat(w[i]), repeat(w[i + 1]), repeat(w[i + 2]), repeat(w[i + 3])
            for j in range(0, n, LANES):
                at, to = i * n + j, r * n + j
                half = load(sums, to) + a * load_double(vectors, at) + b * load_double(vectors, at + n)
                store(sums, to, half + c * load_double(vectors, at + 2 * n) + d * load_double(vectors, at + 3 * n))
    return _resized(sums, length)


@subroutine(allocates=True)
def _resized(lines: Array, length: int) -> Array:
    """A copy, cut or padded with zeros."""
    resized = np.zeros((len(lines), length))
    for r in range(len(lines)):
        for j in range(min(length, lines.shape[1])):
            resized[r, j] = lines[r, j]
    return resized


class Places(NamedTuple):
    """The row and the column of each measured entry."""

    rows: Array
    columns: Array
    scale: float

    def forward(self, u: Array, v: Array) -> Array:
        z = np.zeros(len(self.rows))
        for r in range(len(u)):
            for i in range(len(z)):
                z[i] += self.scale * u[r, self.rows[i]] * v[r, self.columns[i]]
        return z

    def backward(self, g: Array, u: Array, v: Array) -> tuple[Array, Array]:
        back_u, back_v = np.zeros(u.shape), np.zeros(v.shape)
        for r in range(len(u)):
            for i in range(len(g)):
                back_u[r, self.rows[i]] += self.scale * g[i] * v[r, self.columns[i]]
                back_v[r, self.columns[i]] += self.scale * g[i] * u[r, self.rows[i]]
        return back_u, back_v

    def work(self, u: Array, v: Array) -> int:
        # Scattered numbers do not vectorise, and so count for more.
        return 4 * LANES * len(u) * len(self.rows)


class EntriesOperator(CompiledOperator):
    """L different entries of X / √R."""

    passes: Places

    def __init__(self, shape: tuple[int, int, int], rank: int, rng: np.random.Generator) -> None:
        self.shape, self.rounding = shape, rounding_of(np.float64)
        rows, columns = np.divmod(np.sort(rng.choice(shape[1] * shape[2], shape[0], False)), shape[2])
        self.passes = Places(rows, columns, 1 / math.sqrt(rank))

    def apply(self, x: Array) -> Array:
        rows, columns, scale = self.passes
        return scale * x[rows, columns]

    def adjoint(self, g: Array) -> Array:
        (rows, columns, scale), w = self.passes, np.zeros(self.shape[1:])
        w[rows, columns] = scale * g
        return w
