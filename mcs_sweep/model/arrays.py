"""The array type that the numerical layers share."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]

# Stands in for a variance of zero; its inverse can still be squared.
LEAST_VARIANCE = 1e-100


def stacked(*arrays: ArrayLike) -> Array:
    """Float64 copies of one shape along a new first axis, contiguous as a kernel takes them."""
    stack = np.empty((len(arrays), *np.broadcast(*arrays).shape))
    for k, array in enumerate(arrays):
        stack[k] = array
    return stack
