"""Both products with a stored operator in one pass over its memory: z = Ax, and back = Aᵀ(target − z).

BLAS would read the matrix twice, and for a few starts it spends longer on repacking it than on multiplying.
The loops are unrolled by hand because Numba keeps only scalars in registers.
"""

from typing import NamedTuple

import numpy as np

from mcs_sweep.compiled import REORDER, subroutine
from mcs_sweep.model.arrays import Array
from mcs_sweep.operators.lanes import LANES, load, repeat, store, total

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
# Something for u, and the same for v.
Pair = tuple[Array, Array]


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


@subroutine(fastmath=REORDER)
def rank_one_pass(
    matrix: Array, scale: float, target: Array, z: Array, factors: Pair, backs: Pair, reverse: bool, lines: Array
) -> None:
    """For one column in each factor. A row W gives Wv and Wᵀu, and so z and both gradients, and is read only once."""
    (u, v), (back_u, back_v) = factors, backs
    left, right, along_u, along_v = lines[0], lines[1], lines[2], lines[3]
    # The last step along v ends at column P. In `lines`, the columns beyond whole steps stand at its end.
    whole, shift = len(v) - len(v) % LANES, -len(v) % LANES
    for m in range(len(u)):
        left[m], back_u[m] = u[m], 0.0
    for p in range(len(v)):
        right[p + shift * (p >= whole)], back_v[p] = v[p], 0.0
    for turn in range(len(z)):
        row, product = len(z) - 1 - turn if reverse else turn, 0.0
        _both_sides(matrix[row], len(u), len(v), lines)
        for m in range(len(u)):
            product += u[m] * along_u[m]
        z[row] = scale * product
        weight = scale * (target[row] - z[row])
        for m in range(len(u)):
            back_u[m] += weight * along_u[m]
        for p in range(whole):
            back_v[p] += weight * along_v[p]
        for p in range(whole, len(v)):
            back_v[p] += weight * along_v[p + shift]


@subroutine
def _both_sides(w: Array, rows: int, columns: int, lines: Array) -> None:
    """Wv and Wᵀu. It takes four lines that lie far apart, since memory is read quickest in several streams."""
    u, v, along_u, along_v = lines[0], lines[1], lines[2], lines[3]
    quarter, last, zero = (rows + 3) // 4, (rows - 1) * columns, repeat(w.dtype.type(0))
    for p in range(0, columns, LANES):
        store(along_v, p, zero)
    for m0 in range(quarter):
        m1, m2, m3 = m0 + quarter, m0 + 2 * quarter, m0 + 3 * quarter
        u0, u1, u2, u3 = repeat(u[m0]), repeat(u[m1]), repeat(u[m2]), repeat(u[m3])
        # Beyond the last line u is zero, so any line may stand there.
        k0, k1, k2, k3 = m0 * columns, min(m1 * columns, last), min(m2 * columns, last), min(m3 * columns, last)
        t0 = t1 = t2 = t3 = zero
        for p in range(0, columns, LANES):
            at, x = min(p, columns - LANES), load(v, p)
            a, b, c, d = load(w, k0 + at), load(w, k1 + at), load(w, k2 + at), load(w, k3 + at)
            t0, t1, t2, t3 = t0 + a * x, t1 + b * x, t2 + c * x, t3 + d * x
            store(along_v, p, load(along_v, p) + u0 * a + u1 * b + u2 * c + u3 * d)
        along_u[m0], along_u[m1], along_u[m2], along_u[m3] = total(t0), total(t1), total(t2), total(t3)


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
