"""The array type that the numerical layers share, and a helper that packs arrays for a kernel."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]

# Stands in for a variance of zero; its inverse can still be squared.
LEAST_VARIANCE = 1e-100


def stacked(*arrays: ArrayLike) -> Array:
    """Broadcast the arrays to one shape, and stack them in a new contiguous array of float64."""
    shape = np.broadcast(*arrays).shape
    stack = np.empty((len(arrays), *shape))
    for k, array in enumerate(arrays):
        stack[k] = array
    return stack
