"""The operator of matrix completion, whose every measurement is one entry of X."""

import math
from typing import NamedTuple

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.operators.interface import CompiledOperator, Shape
from mcs_sweep.operators.masks import Mask

# Scattered numbers do not vectorise, so a product of two takes about as long as this many multiplications.
_WORK_OF_A_TERM = 32


class Places(NamedTuple):
    """The operator as its `Passes`: the row and the column of each measured entry."""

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
        back_u = np.zeros(u.shape)
        back_v = np.zeros(v.shape)
        for r in range(len(u)):
            for i in range(len(g)):
                row = self.rows[i]
                column = self.columns[i]
                weight = self.scale * g[i]
                back_u[r, row] += weight * v[r, column]
                back_v[r, column] += weight * u[r, row]
        return back_u, back_v

    def work(self, u: Array, v: Array) -> int:
        return _WORK_OF_A_TERM * len(u) * len(self.rows)


class EntriesOperator(CompiledOperator):
    """Measures the entries of X / √R that a mask names."""

    passes: Places

    def __init__(self, shape: Shape, rank: int, mask: Mask) -> None:
        self.shape = shape
        self.indices = mask
        self.scale = 1 / math.sqrt(rank)
        self.passes = Places(*self.indices, self.scale)

    def apply(self, x: Array) -> Array:
        rows, columns, scale = self.passes
        return scale * x[rows, columns]

    def adjoint(self, g: Array) -> Array:
        rows, columns, scale = self.passes
        w = np.zeros(self.shape[1:])
        w[rows, columns] = scale * g
        return w
