"""The fast operator where L is not small beside M·P: a bidiagonal matrix between two orthogonal mixings.

Householder reflections reduce a Gaussian matrix to a bidiagonal one with independent χ entries. So this operator has
exactly a Gaussian one's singular values, and only its singular vectors are imitated.
"""

import math
from typing import NamedTuple

import numpy as np

from mcs_sweep.compilation.kernels import kernel, subroutine
from mcs_sweep.model.arrays import Array
from mcs_sweep.operators.hadamard import PATTERNS, random_signs, transform
from mcs_sweep.operators.interface import CompiledOperator, Shape

# One round spreads an entry over its block. The second spreads it over all, with Gaussian weights.
_ROUNDS = 2
# The fewest numbers that a mixing takes.
_SMALLEST_BLOCK = 32


class Mixing(NamedTuple):
    """A random map with orthonormal rows, which takes `length` numbers.

    Each round flips signs and applies the Hadamard transform, block by block, and then picks its outputs.
    """

    length: int
    # By round, block and place. The last block ends at `length`, so it may overlap the one before.
    signs: Array
    # By round: the places of the outputs.
    picks: tuple[Array, ...]
    # The Hadamard matrix of order LANES, scaled so that the transform of a block is orthogonal.
    patterns: Array


class Bidiagonal(NamedTuple):
    """The operator as its `Passes`: A = leftᵀ B right, where the square B has `diagonal`, and `below` under it."""

    left: Mixing
    diagonal: Array
    below: Array
    right: Mixing

    def forward(self, u: Array, v: Array) -> Array:
        return _apply(self, (u.T @ v).ravel())

    def backward(self, g: Array, u: Array, v: Array) -> tuple[Array, Array]:
        w = _adjoint(self, g.copy()).reshape(u.shape[1], v.shape[1])
        return v @ w.T, u @ w

    def work(self, u: Array, v: Array) -> int:
        # Mixing a number takes about as long as this many multiplications.
        return u.size * v.shape[1] + 50 * (self.left.length + self.right.length)


class BidiagonalOperator(CompiledOperator):
    """The bidiagonal operator, always in double precision. L and M·P are at least `_SMALLEST_BLOCK`."""

    passes: Bidiagonal

    def __init__(self, shape: Shape, rank: int, rng: np.random.Generator) -> None:
        self.shape = shape
        measurements, rows, columns = shape
        entries = rows * columns
        shorter, longer = sorted((measurements, entries))
        # The degrees of freedom of the χ entries fall by one from each row to the next.
        diagonal = np.sqrt(rng.chisquare(longer - np.arange(shorter)) / (rank * entries))
        below = np.sqrt(rng.chisquare(np.arange(shorter - 1, 0, -1)) / (rank * entries))
        left = _draw_mixing(rng, measurements, shorter)
        right = _draw_mixing(rng, entries, shorter)
        self.passes = Bidiagonal(left, diagonal, below, right)

    def apply(self, x: Array) -> Array:
        return _apply_kernel(self.passes, np.array(x, float, order="C").ravel())

    def adjoint(self, g: Array) -> Array:
        return _adjoint_kernel(self.passes, np.array(g, float)).reshape(self.shape[1:])


def _draw_mixing(rng: np.random.Generator, length: int, outputs: int) -> Mixing:
    """Draw a mixing of `length` numbers into `outputs` numbers."""
    # A power of two that gives four to eight blocks: their overlap then adds at most a quarter to the work.
    block = max(2 ** (length.bit_length() - 3), _SMALLEST_BLOCK)
    blocks = math.ceil(length / block)
    signs = random_signs(rng, _ROUNDS * blocks * block).astype(np.float32).reshape(_ROUNDS, blocks, block)
    # The first round keeps all numbers, in another order.
    shuffled = rng.permutation(length).astype(np.uint32)
    kept = rng.permutation(length)[:outputs].astype(np.uint32)
    return Mixing(length, signs, (shuffled, kept), PATTERNS / math.sqrt(block))


@subroutine(allocates=True)
def _apply(operator: Bidiagonal, x: Array) -> Array:
    """A(x) for a flattened matrix, which is overwritten."""
    left, diagonal, below, right = operator
    inner = _mix(right, x)
    # Multiply by B in place, from the last row up.
    for i in range(len(below), 0, -1):
        inner[i] = diagonal[i] * inner[i] + below[i - 1] * inner[i - 1]
    inner[0] *= diagonal[0]
    return _unmix(left, inner)


@subroutine(allocates=True)
def _adjoint(operator: Bidiagonal, g: Array) -> Array:
    """Σ g_l A_l as a flattened matrix. g is overwritten."""
    left, diagonal, below, right = operator
    inner = _mix(left, g)
    # Multiply by Bᵀ in place, from the first row down.
    for i in range(len(below)):
        inner[i] = diagonal[i] * inner[i] + below[i] * inner[i + 1]
    inner[-1] *= diagonal[-1]
    return _unmix(right, inner)


@subroutine(allocates=True)
def _mix(mixing: Mixing, values: Array) -> Array:
    """Apply the mixing to `values`, which are overwritten."""
    _, blocks, size = mixing.signs.shape
    for turn in range(_ROUNDS):
        for number in range(blocks):
            block = values[min(number * size, mixing.length - size) :]
            _flip(block, mixing.signs[turn, number])
            transform(block, size, mixing.patterns)
        picks = mixing.picks[turn]
        picked = np.empty(len(picks))
        for i in range(len(picks)):
            picked[i] = values[picks[i]]
        values = picked
    return values


@subroutine(allocates=True)
def _unmix(mixing: Mixing, picked: Array) -> Array:
    """Apply the transpose of the mixing: all its steps in reverse order."""
    _, blocks, size = mixing.signs.shape
    for turn in range(_ROUNDS - 1, -1, -1):
        picks = mixing.picks[turn]
        values = np.zeros(mixing.length)
        for i in range(len(picks)):
            values[picks[i]] = picked[i]
        for number in range(blocks - 1, -1, -1):
            block = values[min(number * size, mixing.length - size) :]
            transform(block, size, mixing.patterns)
            _flip(block, mixing.signs[turn, number])
        picked = values
    return picked


@subroutine
def _flip(values: Array, signs: Array) -> None:
    """Multiply the first values by the signs, in place."""
    for i in range(len(signs)):
        values[i] *= signs[i]


# The same functions, for calls from Python.
_apply_kernel = kernel(_apply)
_adjoint_kernel = kernel(_adjoint)
