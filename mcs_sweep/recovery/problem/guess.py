"""A user's guess of X, from which the first start begins."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.recovery.problem.inputs import real_array
from mcs_sweep.recovery.problem.layout import Layout


class Guess(NamedTuple):
    """A guess at unit scale, with its factors if it was given as factors."""

    layout: Layout
    x: Array
    factors: Array | None

    def at_rank(self, rank: int, rng: Generator) -> Array:
        """Factors of at most this rank. Nearly empty columns are left out, so that the search draws them anew."""
        factors = self.factors
        if factors is None or factors.shape[1] > rank:
            factors = self.layout.leading(self.x, rank, rng)
        lengths = np.linalg.norm(factors, axis=0)
        return factors[:, lengths > 1e-6 * lengths.max()]


def read_guess(start: object, layout: Layout, x_unit: float) -> Guess:
    """Check a matrix or a tuple (u, v), and bring it to unit scale."""
    shape = layout.rows, layout.columns
    refusal = InputError(
        f"start must be a guess of X, of shape {shape}, or a tuple of factors, (M, R) and (P, R). "
        "It must be in X's units, and not all zeros."
    )
    factors = None
    if isinstance(start, tuple) and len(start) == 2:
        # column_stack makes a vector into a column.
        u, v = (np.column_stack([real_array("start", factor)]) / math.sqrt(x_unit) for factor in start)
        rank = u.shape[1]
        if u.shape != (layout.rows, rank) or v.shape != (layout.columns, rank):
            raise refusal
        factors = layout.join(u, v)
        u, v = layout.split(factors)
        x = u @ v.T
    else:
        x = real_array("start", start) / x_unit
    # Powers of the entries must stay within a float's range.
    if x.shape != shape or not 1e-50 < np.abs(x).max() < 1e50:
        raise refusal
    return Guess(layout, x, factors)
