"""Operations on vectors for compiled code. Unlike NumPy's, they allocate nothing."""

from mcs_sweep.compilation.kernels import REORDER, subroutine
from mcs_sweep.model.arrays import Array


@subroutine(fastmath=REORDER)
def mean_product(a: Array, b: Array) -> float:
    """np.mean(a * b)"""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total / len(a)


@subroutine(fastmath=REORDER)
def average(values: Array) -> float:
    """np.mean(values)"""
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total / len(values)


@subroutine(fastmath=REORDER)
def blend(keep: float, into: Array, weight: float, other: Array) -> None:
    """into[:] = keep * into + weight * other"""
    for i in range(len(into)):
        into[i] = keep * into[i] + weight * other[i]


@subroutine
def scale(values: Array, gain: float) -> None:
    for i in range(len(values)):
        values[i] *= gain


@subroutine
def copy(into: Array, values: Array) -> None:
    for i in range(len(into)):
        into[i] = values[i]
