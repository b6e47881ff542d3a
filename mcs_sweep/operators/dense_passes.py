"""Both products with a stored operator in one pass over its memory: z = Ax, and back = Aᵀ(target − z).

BLAS would read the matrix twice, and for a few starts it spends longer on repacking it than on multiplying.
Each row of `matrix` belongs to one measurement, and is an M × P matrix that is flattened line by line.

The inner loops count with unsigned numbers, since the check for a negative index would keep them from vectorising.
"""

from typing import NamedTuple

import numpy as np

from mcs_sweep.compilation.kernels import REORDER, subroutine
from mcs_sweep.model.arrays import Array
from mcs_sweep.operators import fours
from mcs_sweep.operators.lanes import LANES, load, repeat, store

# A tile is this many rows of the matrix by this many starts.
TILE = 4
# Single-precision sums run over this many terms before they join a double-precision total.
_RUN = 1024
# This many rows stay in cache between their two products.
_BLOCK = 24
# The rows of the working space of `rank_one_pass`.
_U, _V, _W_TIMES_V, _U_TIMES_W = range(4)


class RowGroup(NamedTuple):
    """The working space of `single_pass`, with one number for each of four rows of the matrix."""

    residuals: Array
    totals: Array


class Tiles(NamedTuple):
    """The working space of `tiled_pass`, by start and row of the matrix."""

    totals: Array
    residuals: Array


@subroutine(fastmath=REORDER)
def single_pass(
    matrix: Array, scale: float, x: Array, target: Array, z: Array, back: Array, reverse: bool, group: RowGroup
) -> None:
    """Make the pass for one start: fill z, and add to `back`.

    In each turn four rows are multiplied by x, while the four rows before, whose residuals are known by then and which
    are still in cache, are added to `back`. One more turn at the end adds the last four.
    """
    count, width = matrix.shape
    last_group = (count - 1) // 4
    residuals, totals = group
    for k in range(4):
        residuals[k] = 0
    rows = fours.four_times(0)
    for turn in range(last_group + 2):
        number = min(turn, last_group)
        first = 4 * (last_group - number if reverse else number)
        earlier_rows = rows
        rows = fours.at_most(fours.spaced(first, 1), count - 1)
        weights = fours.take(residuals, fours.FIRST_FOUR)
        for k in range(4):
            totals[k] = 0.0
        for begin in range(0, width, _RUN):
            sums = fours.four_times(matrix.dtype.type(0))
            for i in range(np.uint64(begin), np.uint64(min(begin + _RUN, width))):
                sums = fours.add_scaled(sums, fours.take_column(matrix, rows, i), x[i])
                back[i] += fours.dot(weights, fours.take_column(matrix, earlier_rows, i))
            for k in range(4):
                totals[k] += sums[k]
        for k, row in enumerate(rows):
            z[row] = scale * totals[k]
            # The last row fills up its group, and must count only once.
            residuals[k] = target[row] - z[row] if first + k < count else 0.0


@subroutine(fastmath=REORDER)
def rank_one_pass(
    matrix: Array,
    scale: float,
    u: Array,
    v: Array,
    target: Array,
    z: Array,
    back_u: Array,
    back_v: Array,
    reverse: bool,
    lines: Array,
) -> None:
    """Make the pass for one start at rank one, without forming X: fill z and both gradients.

    Each measurement's matrix W is read once, for Wv and uᵀW. These give its z = uᵀWv and its part of both gradients.
    `lines` is working space, with four rows.
    """
    # The last register along v is moved back so that it ends at column P. In `lines`, the columns beyond the whole
    # registers are shifted to the end of theirs, and the lanes before them stay zero.
    whole = len(v) - len(v) % LANES
    shift = -len(v) % LANES
    for m in range(len(u)):
        lines[_U, m] = u[m]
        back_u[m] = 0.0
    for p in range(len(v)):
        lines[_V, p if p < whole else p + shift] = v[p]
        back_v[p] = 0.0

    w_times_v = lines[_W_TIMES_V]
    u_times_w = lines[_U_TIMES_W]
    for turn in range(len(z)):
        row = len(z) - 1 - turn if reverse else turn
        _multiply_on_both_sides(matrix[row], len(u), len(v), lines)
        product = 0.0
        for m in range(len(u)):
            product += u[m] * w_times_v[m]
        z[row] = scale * product
        weight = scale * (target[row] - z[row])
        for m in range(len(u)):
            back_u[m] += weight * w_times_v[m]
        for p in range(whole):
            back_v[p] += weight * u_times_w[p]
        for p in range(whole, len(v)):
            back_v[p] += weight * u_times_w[p + shift]


@subroutine
def _multiply_on_both_sides(w: Array, rows: int, columns: int, lines: Array) -> None:
    """Compute Wv and uᵀW for a flattened matrix W. `lines` holds u and v, and receives both products."""
    v = lines[_V]
    w_times_v = lines[_W_TIMES_V]
    u_times_w = lines[_U_TIMES_W]
    zero = repeat(w.dtype.type(0))
    for p in range(0, columns, LANES):
        store(u_times_w, p, zero)

    # Take four lines of W that lie far apart, since memory is read quickest in several streams.
    quarter = (rows + 3) // 4
    for first in range(quarter):
        numbers = fours.spaced(first, quarter)
        weights = fours.repeat_each(fours.take(lines[_U], numbers))
        # Beyond the last line u is zero, so any line may stand there.
        starts = fours.at_most(fours.spaced(first * columns, quarter * columns), (rows - 1) * columns)
        sums = fours.four_times(zero)
        for p in range(0, columns, LANES):
            entries = fours.load_each(w, starts, min(p, columns - LANES))
            sums = fours.add_scaled(sums, entries, load(v, p))
            store(u_times_w, p, fours.add_dot(load(u_times_w, p), weights, entries))
        products = fours.total_each(sums)
        for k in range(4):
            w_times_v[numbers[k]] = products[k]


@subroutine
def tiled_pass(matrix: Array, scale: float, x: Array, target: Array, z: Array, back: Array, tiles: Tiles) -> None:
    """Make the pass for many starts, block by block of rows: fill z, and add to `back`.

    Each array has one row for each start. `x` and `back` are padded to whole tiles.
    """
    count, width = matrix.shape
    totals, residuals = tiles
    for start in range(len(x)):
        for row in range(count + TILE):
            totals[start, row] = 0.0
    for first in range(0, count, _BLOCK):
        stop = min(first + _BLOCK, count)
        for begin in range(0, width, 3 * _RUN):
            end = min(begin + 3 * _RUN, width)
            for row in range(first, stop, TILE):
                for start in range(0, len(x), TILE):
                    _forward_tile(matrix, x, row, start, begin, end, totals)
        for start in range(len(z)):
            for row in range(first, stop):
                z[start, row] = scale * totals[start, row]
                residuals[start, row] = target[start, row] - z[start, row]
        for begin in range(0, width, _RUN):
            end = min(begin + _RUN, width)
            for start in range(0, len(x), TILE):
                for row in range(first, stop, TILE):
                    _backward_tile(matrix, residuals, row, start, begin, end, back)


@subroutine(fastmath=REORDER)
def _forward_tile(matrix: Array, x: Array, row: int, start: int, begin: int, end: int, totals: Array) -> None:
    """Add to `totals` the products of four rows with the x of four starts, over the columns from `begin` to `end`."""
    rows = fours.at_most(fours.spaced(row, 1), len(matrix) - 1)
    # For each start, the sums of the four rows.
    sums_0 = sums_1 = sums_2 = sums_3 = fours.four_times(x.dtype.type(0))
    for i in range(np.uint64(begin), np.uint64(end)):
        entries = fours.take_column(matrix, rows, i)
        sums_0 = fours.add_scaled(sums_0, entries, x[start, i])
        sums_1 = fours.add_scaled(sums_1, entries, x[start + 1, i])
        sums_2 = fours.add_scaled(sums_2, entries, x[start + 2, i])
        sums_3 = fours.add_scaled(sums_3, entries, x[start + 3, i])
    for j, sums in enumerate((sums_0, sums_1, sums_2, sums_3)):
        for k in range(TILE):
            totals[start + j, row + k] += sums[k]


@subroutine(fastmath=REORDER)
def _backward_tile(matrix: Array, residuals: Array, row: int, start: int, begin: int, end: int, back: Array) -> None:
    """Add four rows, weighted by their residuals, to the `back` of four starts, from column `begin` to `end`."""
    padded_rows = fours.spaced(row, 1)
    rows = fours.at_most(padded_rows, len(matrix) - 1)  # the residuals beyond the last row are zero
    weights_0 = fours.take(residuals[start], padded_rows)
    weights_1 = fours.take(residuals[start + 1], padded_rows)
    weights_2 = fours.take(residuals[start + 2], padded_rows)
    weights_3 = fours.take(residuals[start + 3], padded_rows)
    for i in range(np.uint64(begin), np.uint64(end)):
        entries = fours.take_column(matrix, rows, i)
        back[start, i] = fours.add_dot(back[start, i], weights_0, entries)
        back[start + 1, i] = fours.add_dot(back[start + 1, i], weights_1, entries)
        back[start + 2, i] = fours.add_dot(back[start + 2, i], weights_2, entries)
        back[start + 3, i] = fours.add_dot(back[start + 3, i], weights_3, entries)
