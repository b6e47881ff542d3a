"""Rearrangements of an estimate that an operator may confuse with it."""

from collections.abc import Iterator

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.recovery.descent import Candidate
from mcs_sweep.recovery.factors import Layout
from mcs_sweep.recovery.measurements import Measurements

_NEAR = 0.02  # a matrix that misses this share of y's power, beyond twice the estimate's misfit, may refine to a fit


def find_ambiguities(data: Measurements, factors: Array) -> list[Candidate]:
    """The rearrangements of these factors that nearly fit y, the best first."""
    allowed = 2 * data.misfit(factors) + _NEAR * data.power
    found = (Candidate(other, data.misfit(other)) for other in _rearrangements(data.layout, factors))
    return sorted((each for each in found if each.misfit <= allowed), key=lambda each: each.misfit)


def _rearrangements(layout: Layout, factors: Array) -> Iterator[Array]:
    """Shifts, mirror images and transposes, which convolutions and symmetric measurements do not see."""
    if layout.symmetric:
        yield from (np.roll(factors, 1, 0), np.roll(factors, -1, 0), factors[::-1])
        return
    (u, v), rank = layout.split(factors), factors.shape[1]
    pairs = [(np.roll(u, i, 0), np.roll(v, j, 0)) for i, j in ((1, -1), (-1, 1), (1, 1), (-1, -1))]
    pairs += [(u[::-1], v[::-1]), (u[::-1], v), (u, v[::-1])]
    if len(u) == len(v):
        pairs += [(v, u), (-v, u), (v[::-1], u[::-1])]
        # Each component can also be transposed alone.
        pairs += [(np.where(one, v, u), np.where(one, u, v)) for one in np.eye(rank, dtype=bool) if rank > 1]
    yield from map(np.vstack, pairs)
