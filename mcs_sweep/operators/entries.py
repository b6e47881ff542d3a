"""The operator of matrix completion, whose every measurement is one entry of X."""

import math
from typing import NamedTuple

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.operators.interface import CompiledOperator, Shape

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
    """Measures L different entries of X / √R. Those of a symmetric X lie on or above its diagonal."""

    passes: Places

    def __init__(self, shape: Shape, rank: int, rng: np.random.Generator, *, upper_triangle: bool = False) -> None:
        self.shape = shape
        measurements, rows, columns = shape
        # Number the entries that may be measured, row by row.
        first_columns = np.arange(rows) if upper_triangle else np.zeros(rows, int)
        row_ends = np.cumsum(columns - first_columns)
        numbers = np.sort(rng.choice(row_ends[-1], measurements, replace=False))
        measured_rows = np.searchsorted(row_ends, numbers, side="right")
        measured_columns = columns - (row_ends[measured_rows] - numbers)
        self.indices = (measured_rows, measured_columns)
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
