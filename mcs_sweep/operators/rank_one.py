"""Operators whose every measurement is a product aᵀXb: with Gaussian a and b, or with unit vectors."""

import math

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.operators.interface import Operator, rounding_of
from mcs_sweep.operators.normals import fill_normal


class RankOneOperator(Operator):
    """A_l = a_l b_lᵀ / √(RMP), held as the L vectors a and the L vectors b."""

    def __init__(self, shape: tuple[int, int, int], rank: int, rng: np.random.Generator) -> None:
        self.shape, self.rounding = shape, rounding_of(np.float64)
        self._a, self._b = (fill_normal(rng, np.empty(shape[0] * n)).reshape(shape[0], n) for n in shape[1:])
        self._a /= math.sqrt(rank * shape[1] * shape[2])

    def forward(self, u: Array, v: Array) -> Array:
        return np.sum((u @ self._a.T) * (v @ self._b.T), axis=1)

    def backward(self, g: Array, u: Array, v: Array) -> tuple[Array, Array]:
        return (g[:, None] * (v @ self._b.T)) @ self._a, (g[:, None] * (u @ self._a.T)) @ self._b

    def apply(self, x: Array) -> Array:
        return np.einsum("lp,lp->l", self._a @ x, self._b)

    def adjoint(self, g: Array) -> Array:
        return self._a.T @ (g[:, None] * self._b)

    def tensor(self) -> Array:
        return self._a[:, :, None] * self._b[:, None, :]


class EntriesOperator(Operator):
    """L different entries of X / √R, held as their rows and columns."""

    def __init__(self, shape: tuple[int, int, int], rank: int, rng: np.random.Generator) -> None:
        self.shape, self.rounding, self._scale = shape, rounding_of(np.float64), 1 / math.sqrt(rank)
        self._rows, self._columns = np.divmod(np.sort(rng.choice(shape[1] * shape[2], shape[0], False)), shape[2])

    def forward(self, u: Array, v: Array) -> Array:
        return self._scale * np.sum(u[..., self._rows] * v[..., self._columns], axis=1)

    def backward(self, g: Array, u: Array, v: Array) -> tuple[Array, Array]:
        weights = self._scale * g[:, None]
        return (
            _gather(weights * v[..., self._columns], self._rows, self.shape[1]),
            _gather(weights * u[..., self._rows], self._columns, self.shape[2]),
        )

    def apply(self, x: Array) -> Array:
        return self._scale * x[self._rows, self._columns]

    def adjoint(self, g: Array) -> Array:
        w = np.zeros(self.shape[1:])
        w[self._rows, self._columns] = self._scale * g
        return w


def _gather(values: Array, places: Array, length: int) -> Array:
    sums = [np.bincount(places, line, length) for line in values.reshape(-1, len(places))]
    return np.reshape(sums, (*values.shape[:-1], length))
