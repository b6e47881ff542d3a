"""Both products with a stored operator in one pass over its memory: z = Ax, and back = Aᵀ(target − z).

BLAS would read the matrix twice, and for a few starts it spends longer on repacking it than on multiplying.
The loops are unrolled by hand because Numba keeps only scalars in registers.
"""

from typing import NamedTuple

import numpy as np

from mcs_sweep.compiled import REORDER, subroutine
from mcs_sweep.model.arrays import Array

# A tile is this many rows of the matrix by this many starts.
TILE = 4
# Single-precision sums run over this many terms before they join a double-precision total.
_RUN = 1024
# These rows stay in cache between their two products.
_BLOCK = 24


class RowGroup(NamedTuple):
    """Working space for four rows of the matrix: their residuals, sums and numbers, and the numbers of those before."""

    weights: Array
    totals: Array
    rows: Array
    earlier: Array


# Working space for tiles, by start and row: the sums, and the residuals.
Tiles = tuple[Array, Array]


@subroutine(fastmath=REORDER)
def single_pass(
    matrix: Array, scale: float, x: Array, target: Array, z: Array, back: Array, reverse: bool, group: RowGroup
) -> None:
    """Read each row from memory once: four rows are multiplied by x while the four before are added to `back`."""
    count, width = matrix.shape
    groups = (count + 3) // 4
    weights, totals, rows, earlier = group
    for k in range(4):
        weights[k] = rows[k] = 0
    zero = weights[0]
    for turn in range(groups + 1):
        first = 4 * (max(groups - 1 - turn, 0) if reverse else min(turn, groups - 1))
        for k in range(4):
            earlier[k], rows[k], totals[k] = rows[k], min(first + k, count - 1), 0.0
        w0, w1, w2, w3 = weights[0], weights[1], weights[2], weights[3]
        a0, a1, a2, a3 = rows[0], rows[1], rows[2], rows[3]
        b0, b1, b2, b3 = earlier[0], earlier[1], earlier[2], earlier[3]
        for begin in range(0, width, _RUN):
            s0 = s1 = s2 = s3 = zero
            # Unsigned, or the check for negative indices stops the loop from vectorising.
            for i in range(np.uint64(begin), np.uint64(min(begin + _RUN, width))):
                s0 += matrix[a0, i] * x[i]
                s1 += matrix[a1, i] * x[i]
                s2 += matrix[a2, i] * x[i]
                s3 += matrix[a3, i] * x[i]
                back[i] += w0 * matrix[b0, i] + w1 * matrix[b1, i] + w2 * matrix[b2, i] + w3 * matrix[b3, i]
            totals[0] += s0
            totals[1] += s1
            totals[2] += s2
            totals[3] += s3
        for k in range(4):
            z[rows[k]] = scale * totals[k]
            weights[k] = target[rows[k]] - z[rows[k]] if first + k < count else 0.0


@subroutine
def tiled_pass(matrix: Array, scale: float, x: Array, target: Array, z: Array, back: Array, tiles: Tiles) -> None:
    """For many starts. `x` and `back` are padded to whole tiles."""
    count, width = matrix.shape
    totals, weights = tiles
    for start in range(len(x)):
        for row in range(count + TILE):
            totals[start, row] = 0.0
    for first in range(0, count, _BLOCK):
        stop = min(first + _BLOCK, count)
        for begin in range(0, width, 3 * _RUN):
            for row in range(first, stop, TILE):
                for start in range(0, len(x), TILE):
                    _forward_tile(matrix, x, row, start, begin, min(begin + 3 * _RUN, width), totals)
        for start in range(len(z)):
            for row in range(first, stop):
                z[start, row] = scale * totals[start, row]
                weights[start, row] = target[start, row] - z[start, row]
        for begin in range(0, width, _RUN):
            for start in range(0, len(x), TILE):
                for row in range(first, stop, TILE):
                    _backward_tile(matrix, weights, row, start, begin, min(begin + _RUN, width), back)


@subroutine(fastmath=REORDER)
def _forward_tile(matrix: Array, x: Array, row: int, s: int, begin: int, end: int, totals: Array) -> None:
    last = len(matrix) - 1
    second, third, fourth = min(row + 1, last), min(row + 2, last), min(row + 3, last)
    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = d0 = d1 = d2 = d3 = x.dtype.type(0)
    for i in range(np.uint64(begin), np.uint64(end)):
        a, b, c, d = matrix[row, i], matrix[second, i], matrix[third, i], matrix[fourth, i]
        x0, x1, x2, x3 = x[s, i], x[s + 1, i], x[s + 2, i], x[s + 3, i]
        a0, a1, a2, a3 = a0 + a * x0, a1 + a * x1, a2 + a * x2, a3 + a * x3
        b0, b1, b2, b3 = b0 + b * x0, b1 + b * x1, b2 + b * x2, b3 + b * x3
        c0, c1, c2, c3 = c0 + c * x0, c1 + c * x1, c2 + c * x2, c3 + c * x3
        d0, d1, d2, d3 = d0 + d * x0, d1 + d * x1, d2 + d * x2, d3 + d * x3
    for k, sums in enumerate(((a0, a1, a2, a3), (b0, b1, b2, b3), (c0, c1, c2, c3), (d0, d1, d2, d3))):
        for j in range(TILE):
            totals[s + j, row + k] += sums[j]


@subroutine(fastmath=REORDER)
def _backward_tile(matrix: Array, w: Array, row: int, s: int, begin: int, end: int, back: Array) -> None:
    last = len(matrix) - 1
    second, third, fourth = min(row + 1, last), min(row + 2, last), min(row + 3, last)
    a0, a1, a2, a3 = w[s, row], w[s + 1, row], w[s + 2, row], w[s + 3, row]
    b0, b1, b2, b3 = w[s, row + 1], w[s + 1, row + 1], w[s + 2, row + 1], w[s + 3, row + 1]
    c0, c1, c2, c3 = w[s, row + 2], w[s + 1, row + 2], w[s + 2, row + 2], w[s + 3, row + 2]
    d0, d1, d2, d3 = w[s, row + 3], w[s + 1, row + 3], w[s + 2, row + 3], w[s + 3, row + 3]
    for i in range(np.uint64(begin), np.uint64(end)):
        a, b, c, d = matrix[row, i], matrix[second, i], matrix[third, i], matrix[fourth, i]
        back[s, i] = back[s, i] + a0 * a + b0 * b + c0 * c + d0 * d
        back[s + 1, i] = back[s + 1, i] + a1 * a + b1 * b + c1 * c + d1 * d
        back[s + 2, i] = back[s + 2, i] + a2 * a + b2 * b + c2 * c + d2 * d
        back[s + 3, i] = back[s + 3, i] + a3 * a + b3 * b + c3 * c + d3 * d
