"""Mixing the columns of the factors so that they become sparse, while X stays as it is.

A least-squares fit finds U and V only up to such a mixing, which hides their zeros.
"""

import math

import numpy as np
from numpy.linalg import eigh, norm, qr, svd
from numpy.random import Generator

from mcs_sweep.model.arrays import Array
from mcs_sweep.recovery.problem.layout import TINY_NORM, Layout

# A square below this share of its column's mean counts as zero.
_NEAR_ZERO = 1e-3


def sparsest(layout: Layout, factors: Array, rng: Generator) -> Array:
    """The factors with the most zeros that can be found, or the given ones if chance explains those zeros."""
    rank = factors.shape[1]
    if rank == 1:
        return factors
    choices = [factors]
    for side in layout.sides:
        directions = _sparse_directions(qr(factors[side]).Q, rng)
        if directions is not None:
            choices.append(layout.remixed(factors, side, directions))

    def density(choice: Array) -> float:
        return sum(_density(choice[side]).sum() for side in layout.sides)

    best = min(choices, key=density)
    return best if density(best) < _density_by_chance(factors.size, rank) else factors


def _density(columns: Array) -> Array:
    """A smooth stand-in for the number of non-zeros in each column."""
    squares = columns**2
    return np.log(squares / (squares.mean(axis=0) + TINY_NORM) + _NEAR_ZERO).sum(axis=0)


def _density_by_chance(entries: int, rank: int) -> float:
    """The least `_density` that mixing may give to Gaussian factors, with a margin."""
    gaussian = -1.19 * entries  # the mean for such entries
    # Mixing can put R − 1 zeros into each column of any factor, so those are no sign of sparsity.
    free_zeros = 1.5 * math.log(_NEAR_ZERO) * rank * (rank - 1)
    # The second margin is as from 2% of zeros. Fewer are not worth columns that slow conjugate gradients.
    margin = max(4 * math.sqrt(entries), 0.1 * entries)
    return gaussian + free_zeros - margin


def _sparse_directions(basis: Array, rng: Generator) -> Array | None:
    """R independent combinations of the orthonormal columns that are sparse, or None if too few are found."""
    length, rank = basis.shape
    # A row with a single non-zero points along the combination that holds it. Eight for each column seldom miss one.
    some_rows = basis[rng.permutation(length)[: 8 * rank]]
    directions = np.hstack([some_rows.T, np.eye(rank)])
    directions /= norm(directions, axis=0) + TINY_NORM

    # Reweighted least squares, for all of them at once. A slower fall of the smoothing would fix the zeros later.
    for smoothing in np.geomspace(0.3, 1e-6, 25) / length:
        weights = 1 / ((basis @ directions) ** 2 + smoothing)
        weighted_grams = (basis.T * weights.T[:, None, :]) @ basis
        directions = eigh(weighted_grams).eigenvectors[:, :, 0].T

    chosen = directions[:, :0]
    for index in np.argsort(_density(basis @ directions)):
        wider = np.column_stack([chosen, directions[:, index]])
        if svd(wider, compute_uv=False).min() > 0.1:  # with less, unmixing would amplify errors
            chosen = wider
        if chosen.shape[1] == rank:
            return chosen
    return None
