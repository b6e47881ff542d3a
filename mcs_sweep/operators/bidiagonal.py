"""The fast operator where L is not small beside M·P: a bidiagonal matrix between two orthogonal mixings.

Householder reflections reduce a Gaussian matrix to a bidiagonal one with independent χ entries. So this operator has
exactly a Gaussian one's singular values, and only its singular vectors are imitated.
"""

import math
from typing import NamedTuple

import numpy as np

from mcs_sweep.compiled import kernel, subroutine
from mcs_sweep.model.arrays import Array
from mcs_sweep.operators.hadamard import PATTERNS, random_signs, transform
from mcs_sweep.operators.interface import CompiledOperator, rounding_of

# One round spreads an entry over its block. The second spreads it over all, with Gaussian weights.
_ROUNDS = 2
# The fewest numbers that a mixing takes.
_SMALLEST_BLOCK = 32


class Mixing(NamedTuple):
    """A map with orthonormal rows. A round flips signs and transforms, block by block, and then picks its outputs."""

    length: int
    # By round, block and place. The last block ends at `length`, so it may overlap the one before.
    signs: Array
    picks: tuple[Array, ...]
    # Scaled, so that the transform of a block is orthogonal.
    patterns: Array


class Bidiagonal(NamedTuple):
    """A = leftᵀ B right, where the square matrix B has `diagonal`, and `below` under it."""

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
    """Always in double precision. L and M·P are at least `_SMALLEST_BLOCK`."""

    passes: Bidiagonal

    def __init__(self, shape: tuple[int, int, int], rank: int, rng: np.random.Generator) -> None:
        self.shape, self.rounding = shape, rounding_of(np.float64)
        measurements, entries = shape[0], shape[1] * shape[2]
        fewer, more = sorted((measurements, entries))
        diagonal, below = (
            np.sqrt(rng.chisquare(freedom) / (rank * entries))
            for freedom in (more - np.arange(fewer), np.arange(fewer - 1, 0, -1))
        )
        left, right = (_draw_mixing(rng, length, fewer) for length in (measurements, entries))
        self.passes = Bidiagonal(left, diagonal, below, right)

    def apply(self, x: Array) -> Array:
        return _apply_kernel(self.passes, np.array(x, float, order="C").ravel())

    def adjoint(self, g: Array) -> Array:
        return _adjoint_kernel(self.passes, np.array(g, float)).reshape(self.shape[1:])


def _draw_mixing(rng: np.random.Generator, length: int, outputs: int) -> Mixing:
    # Four to eight blocks: their overlap then adds at most a quarter to the work.
    block = max(1 << (length // 4).bit_length() - 1, _SMALLEST_BLOCK)
    shape = _ROUNDS, math.ceil(length / block), block
    signs = random_signs(rng, math.prod(shape)).astype(np.float32).reshape(shape)
    picks = tuple(rng.permutation(length)[:count].astype(np.uint32) for count in (length, outputs))
    return Mixing(length, signs, picks, PATTERNS / math.sqrt(block))


@subroutine(allocates=True)
def _apply(operator: Bidiagonal, x: Array) -> Array:
    """It overwrites the flat `x`."""
    inner, diagonal, below = _mix(operator.right, x), operator.diagonal, operator.below
    for i in range(len(below), 0, -1):
        inner[i] = diagonal[i] * inner[i] + below[i - 1] * inner[i - 1]
    inner[0] *= diagonal[0]
    return _unmix(operator.left, inner)


@subroutine(allocates=True)
def _adjoint(operator: Bidiagonal, g: Array) -> Array:
    """It overwrites `g`, and the result is flat."""
    inner, diagonal, below = _mix(operator.left, g), operator.diagonal, operator.below
    for i in range(len(below)):
        inner[i] = diagonal[i] * inner[i] + below[i] * inner[i + 1]
    inner[-1] *= diagonal[-1]
    return _unmix(operator.right, inner)


@subroutine(allocates=True)
def _mix(mixing: Mixing, values: Array) -> Array:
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
    _, blocks, size = mixing.signs.shape
    for turn in range(_ROUNDS - 1, -1, -1):
        picks, values = mixing.picks[turn], np.zeros(mixing.length)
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
    for i in range(len(signs)):
        values[i] *= signs[i]


_apply_kernel, _adjoint_kernel = kernel(_apply), kernel(_adjoint)
