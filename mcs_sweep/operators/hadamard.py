"""Random signs and the Hadamard transform, with which the fast operators mix. Sizes are powers of two."""

import numpy as np

from mcs_sweep.compiled import subroutine
from mcs_sweep.model.arrays import Array
from mcs_sweep.operators.lanes import LANES, load, repeat, store

# The Hadamard matrix of order LANES, flat.
PATTERNS = 1.0 - 2.0 * (np.bitwise_count(np.arange(LANES)[:, None] & np.arange(LANES)) & 1).ravel()


def random_signs(rng: np.random.Generator, count: int) -> Array:
    return 1.0 - 2.0 * np.unpackbits(np.frombuffer(rng.bytes(count // 8 + 1), np.uint8), count=count)


@subroutine
def transform(x: Array, size: int, patterns: Array) -> None:
    """The whole transform of the first `size` numbers, in place. `patterns` is a multiple of PATTERNS."""
    for i in range(0, size, LANES):
        mixed = repeat(x[np.uint64(i)]) * load(patterns, 0)
        for lane in range(1, LANES):
            mixed = mixed + repeat(x[np.uint64(i + lane)]) * load(patterns, LANES * lane)
        store(x, i, mixed)
    transform_lanes(x, size)


@subroutine
def transform_lanes(x: Array, size: int) -> None:
    """The Hadamard transform of each lane, in place, two levels at a time."""
    gap = LANES
    while 4 * gap <= size:
        for block in range(0, size, 4 * gap):
            for i in range(block, block + gap, LANES):
                a, b, c, d = load(x, i), load(x, i + gap), load(x, i + 2 * gap), load(x, i + 3 * gap)
                a, b, c, d = a + b, a - b, c + d, c - d
                store(x, i, a + c)
                store(x, i + gap, b + d)
                store(x, i + 2 * gap, a - c)
                store(x, i + 3 * gap, b - d)
        gap *= 4
    if gap < size:
        for i in range(0, gap, LANES):
            a, b = load(x, i), load(x, i + gap)
            store(x, i, a + b)
            store(x, i + gap, a - b)
