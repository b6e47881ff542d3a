"""The stored operator."""

import math
from typing import NamedTuple

import numpy as np

from mcs_sweep.compiled import REORDER, kernel, subroutine
from mcs_sweep.model.arrays import Array
from mcs_sweep.operators.dense_passes import TILE, RowGroup, Tiles, rank_one_pass, single_pass, tiled_pass
from mcs_sweep.operators.interface import Operator, rounding_of
from mcs_sweep.operators.lanes import LANES

# On shorter lines of X, the general pass is as quick as the one for rank one.
_FEWEST_FOR_RANK_ONE = 80
# The working space of the one pass in use: for rank one, for single starts, or for tiles. No other is compiled.
PassSpace = tuple[Array | None, RowGroup | None, Tiles | None]


class Workspace(NamedTuple):
    """The operator, the arguments and the results of `Operator.residual_pass`, and then its working space."""

    matrix: Array
    scale: float
    target: Array
    u: Array
    v: Array
    z: Array
    back_u: Array
    back_v: Array
    # Each start's uvᵀ and Aᵀ(target − z), as M × P matrices and as flat views.
    x: Array
    back: Array
    flat_x: Array
    flat_back: Array
    line: Array


class DenseOperator(Operator):
    """`scale` times an (L, M, P) array, in single or double precision."""

    def __init__(self, tensor: Array, scale: float) -> None:
        self.shape = tensor.shape
        self.matrix = np.ascontiguousarray(tensor).reshape(len(tensor), -1)
        self.scale = scale
        self.rounding = rounding_of(tensor.dtype.type)
        self._passes = 0

    def measure(self, u: Array, v: Array) -> Array:
        return self.scale * _exact_product(self.matrix, (u.T @ v).ravel())

    def tensor(self) -> Array:
        return np.multiply(self.matrix, self.scale, dtype=float).reshape(self.shape)

    def forward(self, u: Array, v: Array) -> Array:
        x = np.empty((len(u), *self.shape[1:]), self.matrix.dtype)
        _outer_kernel(u, v, x, np.empty(self.shape[2]))
        return self.scale * (x.reshape(len(u), -1) @ self.matrix.T).astype(float)

    def backward(self, g: Array, u: Array, v: Array) -> tuple[Array, Array]:
        w, backs = g.astype(self.matrix.dtype) @ self.matrix, (np.empty(u.shape), np.empty(v.shape))
        _gradients_kernel(w.reshape(len(g), *self.shape[1:]), self.scale, u, v, *backs)
        return backs

    def apply(self, x: Array) -> Array:
        return self.scale * (self.matrix @ x.ravel().astype(self.matrix.dtype)).astype(float)

    def adjoint(self, g: Array) -> Array:
        return self.scale * (g.astype(self.matrix.dtype) @ self.matrix).astype(float).reshape(self.shape[1:])

    def residual_pass(self, target: Array, u: Array, v: Array) -> tuple[Array, Array, Array]:
        self._passes += 1
        work, space = self.workspace(*u.shape[:2])
        work.target[:], work.u[:], work.v[:] = target, u, v
        _pass_kernel(work, self._passes % 2 == 0, *space)
        return work.z, work.back_u, work.back_v

    def workspace(self, starts: int, rank: int) -> tuple[Workspace, PassSpace]:
        (count, rows, columns), dtype, is_tiled = self.shape, self.matrix.dtype, starts > 2
        padded = TILE * math.ceil(starts / TILE) if is_tiled else starts
        target, u, v = np.zeros((starts, count)), np.zeros((starts, rank, rows)), np.zeros((starts, rank, columns))
        z, back_u, back_v = np.zeros(target.shape), np.zeros(u.shape), np.zeros(v.shape)
        x, back = np.zeros((padded, rows, columns), dtype), np.zeros((padded, rows, columns), dtype)
        flat_x, flat_back, line = x.reshape(padded, -1), back.reshape(padded, -1), np.empty(columns)
        work = Workspace(self.matrix, self.scale, target, u, v, z, back_u, back_v, x, back, flat_x, flat_back, line)
        if is_tiled:
            return work, (None, None, (np.zeros((padded, count + TILE)), np.zeros((padded, count + TILE), dtype)))
        if rank == 1 and columns >= _FEWEST_FOR_RANK_ONE:
            return work, (np.zeros((4, max(rows, columns) + LANES), dtype), None, None)
        group = RowGroup(np.zeros(4, dtype), np.zeros(4), np.zeros(4, np.int64), np.zeros(4, np.int64))
        return work, (None, group, None)


def stored_tensor(operator: Operator) -> tuple[Array, float]:
    """The (L, M, P) array and its scale, for the methods that read its entries."""
    if not isinstance(operator, DenseOperator):
        return operator.tensor(), 1.0
    return operator.matrix.reshape(operator.shape), operator.scale


@subroutine
def residual_pass_into(
    work: Workspace, reverse: bool, lines: Array | None, group: RowGroup | None, tiles: Tiles | None
) -> None:
    """`Operator.residual_pass`. Alternate `reverse`, so that each pass begins with the rows still in cache."""
    matrix, scale, flat_x, flat_back = work.matrix, work.scale, work.flat_x, work.flat_back
    if lines is not None:
        for s in range(len(flat_x)):
            factors, backs = (work.u[s, 0], work.v[s, 0]), (work.back_u[s, 0], work.back_v[s, 0])
            rank_one_pass(matrix, scale, work.target[s], work.z[s], factors, backs, reverse != (s == 1), lines)
        return
    _outer(work.u, work.v, work.x, work.line)
    for start in range(len(flat_back)):
        for i in range(flat_back.shape[1]):
            flat_back[start, i] = 0
    if group is not None:
        for s in range(len(flat_x)):
            single_pass(matrix, scale, flat_x[s], work.target[s], work.z[s], flat_back[s], reverse != (s == 1), group)
    if tiles is not None:
        tiled_pass(matrix, scale, flat_x, work.target, work.z, flat_back, tiles)
    _gradients(work.back, scale, work.u, work.v, work.back_u, work.back_v)


@subroutine(fastmath=REORDER)
def _outer(u: Array, v: Array, x: Array, line: Array) -> None:
    """Each start's uvᵀ, summed in double precision in `line`."""
    starts, rank, rows = u.shape
    columns = v.shape[2]
    for s in range(starts):
        for m in range(rows):
            for p in range(columns):
                line[p] = u[s, 0, m] * v[s, 0, p]
            for r in range(1, rank):
                for p in range(columns):
                    line[p] += u[s, r, m] * v[s, r, p]
            for p in range(columns):
                x[s, m, p] = line[p]


@subroutine(fastmath=REORDER)
def _gradients(w: Array, scale: float, u: Array, v: Array, back_u: Array, back_v: Array) -> None:
    """Wv and Wᵀu, for each start's W."""
    starts, rank, rows = u.shape
    for s in range(starts):
        for r in range(rank):
            for p in range(v.shape[2]):
                back_v[s, r, p] = 0.0
            for m in range(rows):
                total, weight = 0.0, scale * u[s, r, m]
                for p in range(v.shape[2]):
                    total += w[s, m, p] * v[s, r, p]
                    back_v[s, r, p] += weight * w[s, m, p]
                back_u[s, r, m] = scale * total


_pass_kernel = kernel(residual_pass_into, _nrt=False)
_outer_kernel, _gradients_kernel = (kernel(function, fastmath=REORDER) for function in (_outer, _gradients))


@kernel(fastmath=REORDER)
def _exact_product(matrix: Array, x: Array) -> Array:
    z = np.empty(len(matrix))
    for row in range(len(matrix)):
        total = 0.0
        for i in range(len(x)):
            total += matrix[row, i] * x[i]
        z[row] = total
    return z
