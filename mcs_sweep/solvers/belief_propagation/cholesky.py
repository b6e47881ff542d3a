"""From a small precision matrix to products with its covariance, for kernels. Nothing here allocates."""

import math

from mcs_sweep.compilation.kernels import inlined
from mcs_sweep.model.arrays import Array

# A difference below this share of its terms is only rounding.
ROUNDING = 1e-15

# The numbers 0 to R − 1. A tuple's length is part of its type, so each rank is compiled with its loops unrolled.
Axes = tuple[int, ...]


@inlined
def invert_cholesky(precision: Array, root: Array, axes: Axes) -> None:
    """Fill `root` with the lower triangle T for which TᵀT is the covariance. This uses up the precision's lower half.

    Products with T keep their digits where those with the covariance itself would not.
    """
    rank = len(axes)
    for r in range(rank):
        # Row r of the Cholesky factor replaces that of the precision.
        pivot = precision[r, r]
        for s in range(r):
            total = precision[r, s]
            for k in range(s):
                total -= precision[r, k] * precision[s, k]
            precision[r, s] = total * root[s, s]
            pivot -= precision[r, s] ** 2
        root[r, r] = 1 / math.sqrt(max(pivot, ROUNDING * precision[r, r]))

        # Row r of its inverse.
        for s in range(r):
            total = 0.0
            for k in range(s, r):
                total -= precision[r, k] * root[k, s]
            root[r, s] = total * root[r, r]


@inlined
def apply_covariance(root: Array, x: Array, whitened: Array, product: Array, axes: Axes) -> float:
    """With the covariance C = TᵀT, fill `whitened` with Tx and `product` with Cx. Return xᵀCx."""
    rank = len(axes)
    square = 0.0
    for r in range(rank):
        total = 0.0
        for s in range(r + 1):
            total += root[r, s] * x[s]
        whitened[r] = total
        square += total**2
    for s in range(rank):
        total = 0.0
        for r in range(s, rank):
            total += root[r, s] * whitened[r]
        product[s] = total
    return square
