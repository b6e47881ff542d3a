"""Which entries of X are measured: a *mask*, drawn evenly among those with enough entries in every row and column."""

import math

import numpy as np

from mcs_sweep.compilation.kernels import kernel, subroutine
from mcs_sweep.model.arrays import Array
from mcs_sweep.operators.interface import Shape

# The row and the column of each measured entry.
Mask = tuple[Array, Array]

# Each entry gets about this many chances to move. One in e⁸ = 3,000 gets none.
_MOVES_PER_ENTRY = 8


def fewest_measurements(rows: int, columns: int, least: int, symmetric: bool) -> int:
    """Return the number of entries with which `draw_mask` can give every row and column `least` of them."""
    if symmetric:
        return math.ceil(least * (rows + 1) / 2)
    return least * max(rows, columns)


def draw_mask(shape: Shape, least: int, symmetric: bool, rng: np.random.Generator) -> Mask:
    """Draw L different entries, in the order of the rows. Those of a symmetric X lie on or above its diagonal.

    If the first draw leaves a row or a column with fewer than `least`, so would nearly every other. Then the entries
    are laid out regularly, and moved at random by a Markov chain in whose limit all allowed masks are equally likely.
    """
    _, rows, columns = shape
    # Rows and columns are both *lines*. The rows are numbered first, and in a symmetric X they are the columns too.
    first_column = 0 if symmetric else rows
    lines = first_column + columns

    i, j = _any_mask(shape, symmetric, rng)
    if _entries_in_lines(i, first_column + j, lines).min() >= least:
        return i, j

    i, j = _regular_mask(shape, symmetric)
    row_order = rng.permutation(rows)
    column_order = row_order if symmetric else rng.permutation(columns)
    places = np.column_stack([row_order[i], first_column + column_order[j]])
    spare = _entries_in_lines(places[:, 0], places[:, 1], lines) - least
    _move_at_random(places, spare, (0, first_column), (rows, columns), rng)

    i = places.min(axis=1)
    j = places.max(axis=1) - first_column
    return np.divmod(np.sort(i * columns + j), columns)


def _entries_in_lines(row_lines: Array, column_lines: Array, lines: int) -> Array:
    """Count the entries in each line. One on the diagonal of a symmetric X counts once."""
    off_diagonal = row_lines != column_lines
    return np.bincount(row_lines, minlength=lines) + np.bincount(column_lines[off_diagonal], minlength=lines)


def _any_mask(shape: Shape, symmetric: bool, rng: np.random.Generator) -> Mask:
    """Draw one of all masks."""
    measurements, rows, columns = shape
    # Number the entries that may be measured, row by row.
    first_columns = np.arange(rows) if symmetric else np.zeros(rows, int)
    row_ends = np.cumsum(columns - first_columns)
    numbers = np.sort(rng.choice(row_ends[-1], measurements, replace=False))
    i = np.searchsorted(row_ends, numbers, side="right")
    return i, columns - (row_ends[i] - numbers)


def _regular_mask(shape: Shape, symmetric: bool) -> Mask:
    """Fill one wrapped diagonal after another, so that all rows fill at the same pace, as do all columns."""
    measurements, rows, columns = shape
    if not symmetric:
        count = np.arange(measurements)
        # A diagonal that wraps around both edges closes after this many entries.
        length = math.lcm(rows, columns)
        return count % rows, (count + count // length) % columns
    # The antidiagonals i + j = 1, 2, ... are their own mirror images. At least half of each is in the upper triangle.
    count = np.arange(min(2 * measurements + rows, rows**2))
    i = count % rows
    j = (1 + count // rows - i) % rows
    kept = np.flatnonzero(i <= j)[:measurements]
    return i[kept], j[kept]


@kernel
def _move_at_random(
    places: Array, spare: Array, first_lines: tuple[int, int], lengths: tuple[int, int], rng: np.random.Generator
) -> None:
    """Move entries along their rows and columns. Each move is as likely as its reverse, so no mask is favoured.

    `places` has the two lines of each entry, and `spare` how many entries each line can lose. Both are kept up to date.
    """
    entries = len(places)
    lines = len(spare)
    taken = {_cell(places[entry, 0], places[entry, 1], lines): True for entry in range(entries)}

    for _ in range(_MOVES_PER_ENTRY * entries):
        # An entry is to leave one of its two lines, and to stay in the other.
        entry, side = divmod(int(2 * entries * rng.random()), 2)
        leaves = places[entry, side]
        stays = places[entry, 1 - side]
        is_diagonal = leaves == stays

        if is_diagonal or spare[leaves] > 0:
            joins = first_lines[side] + int(lengths[side] * rng.random())
            # On the diagonal both sides offer the same move, which would then be twice as likely as its reverse.
            if _cell(joins, stays, lines) in taken or (is_diagonal and side == 1):
                continue
            spare[leaves] -= not is_diagonal
            spare[joins] += joins != stays
        else:
            # The line has none to spare, so another entry must come to it in exchange.
            other = int(entries * rng.random())
            joins = places[other, side]
            other_stays = places[other, 1 - side]
            meets_diagonal = joins == stays or other_stays in (joins, leaves)
            if meets_diagonal or _cell(joins, stays, lines) in taken or _cell(leaves, other_stays, lines) in taken:
                continue
            del taken[_cell(joins, other_stays, lines)]
            taken[_cell(leaves, other_stays, lines)] = True
            places[other, side] = leaves

        del taken[_cell(leaves, stays, lines)]
        taken[_cell(joins, stays, lines)] = True
        places[entry, side] = joins


@subroutine
def _cell(line: int, other_line: int, lines: int) -> int:
    """Number the cell in which two lines cross, in either order."""
    return min(line, other_line) * lines + max(line, other_line)
