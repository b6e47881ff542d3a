"""A matrix that grows without being copied whole, for the lazily sampled operator."""

import math
from dataclasses import dataclass

import numpy as np

from mcs_sweep.compilation.kernels import REORDER, kernel
from mcs_sweep.model.arrays import Array
from mcs_sweep.operators import fours

BLOCK_ROWS = 16
# Rows that lengthen are given this much room to spare.
SLACK = 1.125
# Single-precision sums run over this many terms before they join a double-precision total.
_RUN = 2048
_MOST_PROJECTIONS = 4


@dataclass
class _Block:
    """BLOCK_ROWS rows of the matrix, from row `first` on. Only `width` columns of `entries` are in use."""

    first: int
    entries: Array
    width: int = 0

    def part_of(self, by_row: Array) -> Array:
        """This block's part of an array that has an item for each row of the matrix."""
        return by_row[self.first : self.first + BLOCK_ROWS]


class Rows:
    """A matrix that is kept in blocks of rows.

    With `lengthening`, a row may be longer than those before it, which then count as padded with zeros.
    """

    def __init__(self, dtype: type[np.floating], *, lengthening: bool) -> None:
        self.dtype = dtype
        self.count = 0
        self._slack = SLACK if lengthening else 1
        self._blocks: list[_Block] = []

    @property
    def nbytes(self) -> int:
        return sum(block.entries.nbytes for block in self._blocks)

    def append(self, row: Array) -> None:
        """Add a row."""
        place = self.count % BLOCK_ROWS
        if place == 0:
            self._blocks.append(_Block(self.count, np.zeros((BLOCK_ROWS, 0), self.dtype)))
        block = self._blocks[-1]
        self._widen(block, len(row))
        block.entries[place, : len(row)] = row
        self.count += 1

    def append_columns(self, first: int, columns: Array) -> None:
        """Extend every row by these columns, from position `first` on."""
        width = first + columns.shape[1]
        for block in self._blocks:
            self._widen(block, width)
            part = block.part_of(columns)
            block.entries[: len(part), first:width] = part

    def array(self, width: int) -> Array:
        """The whole matrix in double precision, padded to this width."""
        whole = np.zeros((self.count, width))
        for block in self._blocks:
            part = block.part_of(whole)
            part[:, : block.width] = block.entries[: len(part), : block.width]
        return whole

    def dot(self, x: Array) -> Array:
        """The product of each row with x."""
        products = np.empty(self.count, self.dtype)
        for block in self._blocks:
            part = block.part_of(products)
            part[:] = block.entries[: len(part), : block.width] @ x[: block.width]
        return products

    def combine(self, weights: Array, width: int) -> Array:
        """The weighted sum of the rows, padded to this width."""
        combination = np.zeros(width, self.dtype)
        for block in self._blocks:
            _add_rows(block.entries, block.first, weights, combination[: block.width])
        return combination

    def impose(self, coordinates: Array, x: Array) -> Array:
        """Move x along the rows until it has these coordinates, and return those that it had. Rows are orthonormal."""
        before = np.empty(self.count, self.dtype)
        for block in self._blocks:
            _impose(block.entries, block.first, coordinates, before, x[: block.width])
        return before

    def absorb(self, x: Array) -> tuple[Array, Array | None]:
        """Extend orthonormal rows to span x, by Gram-Schmidt. Return its coordinates, and the new row if any."""
        remainder = x.astype(self.dtype)
        zeros = np.zeros(self.count, self.dtype)
        coordinates = zeros.copy()
        length = float(np.linalg.norm(remainder))
        negligible = 2 * float(np.finfo(self.dtype).eps) * length
        # A projection that removes much leaves rounding errors along the rows, which the next one removes.
        for _ in range(_MOST_PROJECTIONS):
            length_before = length
            coordinates += self.impose(zeros, remainder)
            length = float(np.linalg.norm(remainder))
            if length > 0.5 * length_before or length <= negligible:
                break
        is_new_direction = length > negligible and self.count < len(x)
        if not is_new_direction:
            return coordinates, None
        remainder /= length
        self.append(remainder)
        return np.append(coordinates, self.dtype(length)), remainder

    def _widen(self, block: _Block, width: int) -> None:
        """Make sure that the block has this many columns in use."""
        room = block.entries.shape[1]
        if width > room:
            wider = np.zeros((BLOCK_ROWS, math.ceil(width * self._slack)), self.dtype)
            wider[:, :room] = block.entries
            block.entries = wider
        block.width = max(block.width, width)


@kernel(fastmath=REORDER)
def _add_rows(block: Array, first: int, weights: Array, out: Array) -> None:
    """Add the block's rows to `out`, four at a time. Their weights begin at weights[first]."""
    count = min(BLOCK_ROWS, len(weights) - first)
    own_weights = np.zeros(BLOCK_ROWS, block.dtype)
    for k in range(count):
        own_weights[k] = weights[first + k]
    for row in range(0, count, 4):
        w0, w1, w2, w3 = fours.take(own_weights, fours.spaced(row, 1))
        for i in range(len(out)):
            out[i] += w0 * block[row, i] + w1 * block[row + 1, i] + w2 * block[row + 2, i] + w3 * block[row + 3, i]


@kernel(fastmath=REORDER)
def _impose(block: Array, first: int, coordinates: Array, before: Array, x: Array) -> None:
    """Move x along the block's rows until it has the wanted `coordinates`, and write those that it had to `before`.

    The block's part of both arrays begins at `first`. Memory is read once: in each turn x is moved along four rows
    while it is multiplied by the next four. One more turn at the end makes the last move.
    """
    count = min(BLOCK_ROWS, len(before) - first)
    moves = np.zeros(4, block.dtype)
    totals = np.zeros(4)
    for row in range(0, count + 4, 4):
        rows = fours.spaced(row if row < count else row - 4, 1)
        earlier_rows = fours.spaced(max(row - 4, 0), 1)
        weights = fours.take(moves, fours.FIRST_FOUR)
        totals[:] = 0
        for begin in range(0, len(x), _RUN):
            sums = fours.four_times(block.dtype.type(0))
            # Unsigned, or the check for a negative index keeps the loop from vectorising.
            for i in range(np.uint64(begin), np.uint64(min(begin + _RUN, len(x)))):
                moved = x[i] + fours.dot(weights, fours.take_column(block, earlier_rows, i))
                x[i] = moved
                sums = fours.add_scaled(sums, fours.take_column(block, rows, i), moved)
            for k in range(4):
                totals[k] += sums[k]
        for k in range(min(4, count - row)):
            before[first + row + k] = totals[k]
            moves[k] = coordinates[first + row + k] - totals[k]
