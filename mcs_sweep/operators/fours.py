"""Arithmetic on tuples of four numbers, or of four vector registers, for the inner loops of kernels.

A loop over four rows of a matrix at once uses each number that it loads four times. Numba keeps a tuple in registers,
but never an array, so the four running sums of such a loop are a tuple. Every function here is inlined.
"""

from typing import Any

from mcs_sweep.compilation.kernels import REORDER, subroutine
from mcs_sweep.model.arrays import Array
from mcs_sweep.operators.lanes import load, repeat, total

Four = tuple[Any, Any, Any, Any]
FIRST_FOUR = (0, 1, 2, 3)

_in_order = subroutine(forceinline=True)
# Sums of numbers may be reordered, so that the caller's loop vectorises. Sums of registers never are.
_in_any_order = subroutine(forceinline=True, fastmath=REORDER)


@_in_order
def four_times(value: Any) -> Four:
    """Four copies of a value."""
    return value, value, value, value


@_in_order
def spaced(first: int, step: int) -> Four:
    """Four indices that lie `step` apart."""
    return first, first + step, first + 2 * step, first + 3 * step


@_in_order
def at_most(indices: Four, last: int) -> Four:
    """The indices, with `last` in place of any that lies beyond it."""
    return min(indices[0], last), min(indices[1], last), min(indices[2], last), min(indices[3], last)


@_in_order
def take(values: Array, indices: Four) -> Four:
    """Four entries of a vector."""
    return values[indices[0]], values[indices[1]], values[indices[2]], values[indices[3]]


@_in_order
def take_column(matrix: Array, rows: Four, column: int) -> Four:
    """The entries of four rows in one column."""
    return matrix[rows[0], column], matrix[rows[1], column], matrix[rows[2], column], matrix[rows[3], column]


@_in_any_order
def add_scaled(sums: Four, values: Four, factor: Any) -> Four:
    """sums + values · factor, for each of the four."""
    return (
        sums[0] + values[0] * factor,
        sums[1] + values[1] * factor,
        sums[2] + values[2] * factor,
        sums[3] + values[3] * factor,
    )


@_in_any_order
def dot(weights: Four, values: Four) -> Any:
    """Σ weights · values."""
    return weights[0] * values[0] + weights[1] * values[1] + weights[2] * values[2] + weights[3] * values[3]


@_in_any_order
def add_dot(start: Any, weights: Four, values: Four) -> Any:
    """start + Σ weights · values, with the terms added to `start` one by one. That rounds differently from `dot`."""
    return start + weights[0] * values[0] + weights[1] * values[1] + weights[2] * values[2] + weights[3] * values[3]


@_in_order
def load_each(array: Array, starts: Four, offset: int) -> Four:
    """Load a register from `offset` places after each of four flat indices."""
    return (
        load(array, starts[0] + offset),
        load(array, starts[1] + offset),
        load(array, starts[2] + offset),
        load(array, starts[3] + offset),
    )


@_in_order
def repeat_each(numbers: Four | Array) -> Four:
    """Fill a register with each of the first four numbers."""
    return repeat(numbers[0]), repeat(numbers[1]), repeat(numbers[2]), repeat(numbers[3])


@_in_order
def total_each(registers: Four) -> Four:
    """Sum the lanes of each register."""
    return total(registers[0]), total(registers[1]), total(registers[2]), total(registers[3])
