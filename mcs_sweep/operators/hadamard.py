"""Random signs and the Hadamard transform, with which the fast operators mix. Sizes are powers of two."""

import numpy as np
from scipy.linalg import hadamard

from mcs_sweep.compilation.kernels import subroutine
from mcs_sweep.model.arrays import Array
from mcs_sweep.operators.lanes import LANES, load, repeat, store

# The Hadamard matrix of order LANES, flat.
PATTERNS = hadamard(LANES, float).ravel()


def random_signs(rng: np.random.Generator, count: int) -> Array:
    """Draw `count` times −1.0 or 1.0, from one random bit each."""
    random_bytes = np.frombuffer(rng.bytes(count // 8 + 1), np.uint8)
    return 1.0 - 2.0 * np.unpackbits(random_bytes, count=count)


@subroutine
def transform(x: Array, size: int, patterns: Array) -> None:
    """Apply the Hadamard transform to the first `size` numbers of x, in place. `patterns` is a multiple of PATTERNS."""
    # The levels that mix the lanes of one register are a product with a small matrix.
    for i in range(0, size, LANES):
        # Unsigned indices need no check for a negative one.
        mixed = repeat(x[np.uint64(i)]) * load(patterns, 0)
        for lane in range(1, LANES):
            mixed = mixed + repeat(x[np.uint64(i + lane)]) * load(patterns, LANES * lane)
        store(x, i, mixed)
    transform_lanes(x, size)


@subroutine
def transform_lanes(x: Array, size: int) -> None:
    """Apply those levels of the transform that mix whole registers, in place.

    A level replaces each two numbers that lie `gap` apart by their sum and their difference.
    """
    gap = LANES
    # Two levels at a time, which halves the passes over memory.
    while 4 * gap <= size:
        for block in range(0, size, 4 * gap):
            for i in range(block, block + gap, LANES):
                sum_low, difference_low = _butterfly(x, i, gap)
                sum_high, difference_high = _butterfly(x, i + 2 * gap, gap)
                store(x, i, sum_low + sum_high)
                store(x, i + gap, difference_low + difference_high)
                store(x, i + 2 * gap, sum_low - sum_high)
                store(x, i + 3 * gap, difference_low - difference_high)
        gap *= 4
    # An odd number of levels leaves one over.
    if gap < size:
        for i in range(0, gap, LANES):
            summed, difference = _butterfly(x, i, gap)
            store(x, i, summed)
            store(x, i + gap, difference)


@subroutine(forceinline=True)
def _butterfly(x: Array, i: int, gap: int) -> tuple[Array, Array]:
    """The sum and the difference of the registers at i and at i + gap."""
    first = load(x, i)
    second = load(x, i + gap)
    return first + second, first - second
