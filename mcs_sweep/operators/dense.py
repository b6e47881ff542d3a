"""The operator that is stored whole, as one array."""

import math
from typing import NamedTuple

import numpy as np

from mcs_sweep.compilation.kernels import REORDER, kernel, subroutine
from mcs_sweep.model.arrays import Array
from mcs_sweep.operators.dense_passes import TILE, RowGroup, Tiles, rank_one_pass, single_pass, tiled_pass
from mcs_sweep.operators.interface import Operator, rounding_of
from mcs_sweep.operators.lanes import LANES

# With fewer starts, a pass for each is quicker than one pass in tiles.
_FEWEST_STARTS_FOR_TILES = 3
# With fewer columns, the general pass is as quick as the one for rank one.
_FEWEST_COLUMNS_FOR_RANK_ONE = 80


class Workspace(NamedTuple):
    """All that `Operator.residual_pass` reads and writes, for compiled code. Each array is a stack over starts."""

    # The operator.
    matrix: Array
    scale: float
    # The arguments.
    target: Array
    u: Array
    v: Array
    # The results.
    z: Array
    back_u: Array
    back_v: Array
    # uvᵀ and Aᵀ(target − z), as M × P matrices and as flat views of those.
    x: Array
    back: Array
    flat_x: Array
    flat_back: Array
    # Room for one line of one X.
    line: Array


# The working spaces of `rank_one_pass`, `single_pass` and `tiled_pass`. Only the pass in use has one: the others have
# None, and so are not compiled. The tuple is a plain one, since Numba cannot pass a named one on with `*`.
PassSpace = tuple[Array | None, RowGroup | None, Tiles | None]


class DenseOperator(Operator):
    """`scale` times an (L, M, P) array, in single or double precision."""

    def __init__(self, tensor: Array, scale: float) -> None:
        self.shape = tensor.shape
        self.matrix = np.ascontiguousarray(tensor).reshape(len(tensor), -1)
        self.scale = scale
        self.rounding = rounding_of(tensor.dtype.type)
        self._reverse_next = False

    def measure(self, u: Array, v: Array) -> Array:
        return self.scale * _product_in_double(self.matrix, (u.T @ v).ravel())

    def tensor(self) -> Array:
        return np.multiply(self.matrix, self.scale, dtype=float).reshape(self.shape)

    def forward(self, u: Array, v: Array) -> Array:
        _, rows, columns = self.shape
        x = np.empty((len(u), rows, columns), self.matrix.dtype)
        _form_x_kernel(u, v, x, np.empty(columns))
        z = x.reshape(len(u), -1) @ self.matrix.T
        return self.scale * z.astype(float)

    def backward(self, g: Array, u: Array, v: Array) -> tuple[Array, Array]:
        w = g.astype(self.matrix.dtype) @ self.matrix
        back_u = np.empty(u.shape)
        back_v = np.empty(v.shape)
        _gradients_kernel(w.reshape(len(g), *self.shape[1:]), self.scale, u, v, back_u, back_v)
        return back_u, back_v

    def apply(self, x: Array) -> Array:
        z = self.matrix @ x.ravel().astype(self.matrix.dtype)
        return self.scale * z.astype(float)

    def adjoint(self, g: Array) -> Array:
        w = g.astype(self.matrix.dtype) @ self.matrix
        return self.scale * w.astype(float).reshape(self.shape[1:])

    def residual_pass(self, target: Array, u: Array, v: Array) -> tuple[Array, Array, Array]:
        starts, rank, _ = u.shape
        work, space = self.workspace(starts, rank)
        work.target[:] = target
        work.u[:] = u
        work.v[:] = v
        _pass_kernel(work, self._reverse_next, *space)
        self._reverse_next = not self._reverse_next
        return work.z, work.back_u, work.back_v

    def workspace(self, starts: int, rank: int) -> tuple[Workspace, PassSpace]:
        """Choose the quickest pass for this many starts of this rank, and allocate all that it needs."""
        measurements, rows, columns = self.shape
        dtype = self.matrix.dtype
        padded_starts = starts
        lines = group = tiles = None
        if starts >= _FEWEST_STARTS_FOR_TILES:
            padded_starts = TILE * math.ceil(starts / TILE)
            totals = np.zeros((padded_starts, measurements + TILE))
            tiles = Tiles(totals, residuals=totals.astype(dtype))
        elif rank == 1 and columns >= _FEWEST_COLUMNS_FOR_RANK_ONE:
            lines = np.zeros((4, max(rows, columns) + LANES), dtype)
        else:
            group = RowGroup(residuals=np.zeros(4, dtype), totals=np.zeros(4))

        x = np.zeros((padded_starts, rows, columns), dtype)
        back = np.zeros(x.shape, dtype)
        work = Workspace(
            matrix=self.matrix,
            scale=self.scale,
            target=np.zeros((starts, measurements)),
            u=np.zeros((starts, rank, rows)),
            v=np.zeros((starts, rank, columns)),
            z=np.zeros((starts, measurements)),
            back_u=np.zeros((starts, rank, rows)),
            back_v=np.zeros((starts, rank, columns)),
            x=x,
            back=back,
            flat_x=x.reshape(padded_starts, -1),
            flat_back=back.reshape(padded_starts, -1),
            line=np.empty(columns),
        )
        return work, (lines, group, tiles)


def stored_tensor(operator: Operator) -> tuple[Array, float]:
    """Any operator as an (L, M, P) array and a scale, for the methods that read its entries. It avoids a copy."""
    if isinstance(operator, DenseOperator):
        return operator.matrix.reshape(operator.shape), operator.scale
    return operator.tensor(), 1.0


@subroutine
def residual_pass_into(
    work: Workspace, reverse: bool, lines: Array | None, group: RowGroup | None, tiles: Tiles | None
) -> None:
    """Compute z = A(uvᵀ), and the gradients of (target − z)·z with the residual held fixed, inside `work`.

    The last three arguments are a `PassSpace`. Alternate `reverse` from call to call, as is done here from start to
    start, so that each pass begins with the rows that are still in cache.
    """
    if lines is not None:
        for s in range(len(work.z)):
            rank_one_pass(
                work.matrix,
                work.scale,
                work.u[s, 0],
                work.v[s, 0],
                work.target[s],
                work.z[s],
                work.back_u[s, 0],
                work.back_v[s, 0],
                reverse,
                lines,
            )
            reverse = not reverse
        return

    _form_x(work.u, work.v, work.x, work.line)
    back = work.flat_back
    for s in range(len(back)):
        for i in range(back.shape[1]):
            back[s, i] = 0
    if group is not None:
        for s in range(len(back)):
            single_pass(work.matrix, work.scale, work.flat_x[s], work.target[s], work.z[s], back[s], reverse, group)
            reverse = not reverse
    if tiles is not None:
        tiled_pass(work.matrix, work.scale, work.flat_x, work.target, work.z, back, tiles)
    _gradients(work.back, work.scale, work.u, work.v, work.back_u, work.back_v)


@subroutine(fastmath=REORDER)
def _form_x(u: Array, v: Array, x: Array, line: Array) -> None:
    """Fill x with each start's uvᵀ. Each line is summed in double precision, in `line`, and only then rounded."""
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
    """Fill `back_u` with Wv and `back_v` with Wᵀu, both times `scale`, for each start's M × P matrix W."""
    starts, rank, rows = u.shape
    columns = v.shape[2]
    for s in range(starts):
        for r in range(rank):
            for p in range(columns):
                back_v[s, r, p] = 0.0
            for m in range(rows):
                total = 0.0
                weight = scale * u[s, r, m]
                for p in range(columns):
                    total += w[s, m, p] * v[s, r, p]
                    back_v[s, r, p] += weight * w[s, m, p]
                back_u[s, r, m] = scale * total


# The same functions, for calls from Python.
_pass_kernel = kernel(residual_pass_into, _nrt=False)
_form_x_kernel = kernel(_form_x, fastmath=REORDER)
_gradients_kernel = kernel(_gradients, fastmath=REORDER)


@kernel(fastmath=REORDER)
def _product_in_double(matrix: Array, x: Array) -> Array:
    """matrix @ x in double precision, without the copy of the matrix that NumPy would make for that."""
    z = np.empty(len(matrix))
    for row in range(len(matrix)):
        total = 0.0
        for i in range(len(x)):
            total += matrix[row, i] * x[i]
        z[row] = total
    return z
