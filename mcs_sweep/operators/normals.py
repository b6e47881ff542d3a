"""Gaussian numbers in bulk. Box-Muller on NumPy's vector functions is several times faster than its own sampler."""

import math

import numpy as np

from mcs_sweep.model.arrays import Array

# Numbers are made in blocks that fit the cache.
_BLOCK = 2**16


def standard_normals(rng: np.random.Generator, shape: tuple[int, ...], dtype: type[np.floating]) -> Array:
    """Draw an array of standard normals. They have single precision whatever the type, and their tails end at 6.8."""
    normals = np.empty(math.prod(shape), dtype)
    for begin in range(0, len(normals), _BLOCK):
        _fill_block(rng, normals[begin : begin + _BLOCK])
    return normals.reshape(shape)


def _fill_block(rng: np.random.Generator, block: Array) -> None:
    """Draw points in the plane by radius and angle. Their two coordinates fill the two halves of the block."""
    half = (len(block) + 1) // 2
    bits = rng.bit_generator.random_raw(half).view(np.uint32)

    # radius = √(−2 log(uniform)), computed in place.
    radius = bits[:half].astype(np.float32)
    radius += 0.5
    radius *= 2.0**-32
    np.log(radius, out=radius)
    radius *= -2
    np.sqrt(radius, out=radius)

    angle = bits[half:].view(np.int32).astype(np.float32)
    angle *= math.pi * 2.0**-31

    np.multiply(np.cos(angle), radius, out=block[:half])
    remaining = len(block) - half
    np.multiply(np.sin(angle[:remaining]), radius[:remaining], out=block[half:])
