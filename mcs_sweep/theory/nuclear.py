"""The α above which the matrix of least nuclear norm that fits noiseless linear measurements is X.

For a symmetric X, that matrix is sought among the positive semidefinite ones.

Throughout, c ≤ 1 is X's shorter side over its longer one, and r is the rank over the shorter side.
"""

import math

import numpy as np
from scipy.optimize import brentq

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.structure import TWO_FREE_FACTORS, Structure

# The midpoint rule in the angle of the Marchenko-Pastur distribution. It gives about seven digits.
_ANGLES = (np.arange(2000) + 0.5) * np.pi / 2000
_COSINES = np.cos(_ANGLES)
_WEIGHTS = 2 * np.sin(_ANGLES) ** 2 / _ANGLES.size


def alpha_nuclear(rank_ratio: float | None, aspect: float) -> float:
    """`nuclear_line`, for two free factors."""
    return nuclear_line(rank_ratio, aspect, TWO_FREE_FACTORS)


def nuclear_line(rank_ratio: float | None, aspect: float, structure: Structure) -> float:
    """That α, for any X of this rank. The method ignores a known U, which sets only the unit of α.

    It needs as many measurements as the statistical dimension of the norm's cone of descent, which is
    R·max(M, P)·(1 + c − rc + surplus). Without the surplus, that counts X's degrees of freedom.
    """
    r = rank_ratio or 0.0
    if structure.is_symmetric:
        return 1 - r / 2 + _symmetric_surplus(r)
    c = min(aspect, 1 / aspect)
    dimension = 1 + c - r * c + _surplus(r, c)
    entries_per_unknown = (1 + aspect) / structure.unknowns(aspect, 1, 1)
    return dimension / (1 + c) * entries_per_unknown


def _surplus(r: float, c: float) -> float:
    """(1 − rc) · min over Λ of [Λ² + (1/r − 1) E max(s − Λ, 0)²].

    s is a singular value of the Gaussian block that lies outside X's rows and columns.
    """
    if r in (0, 1):
        return (1 - r) * (1 + math.sqrt(c)) ** 2
    block_aspect = c * (1 - r) / (1 - r * c)
    squares = 1 + block_aspect + 2 * math.sqrt(block_aspect) * _COSINES
    return (1 - r * c) * _least_over_cuts(np.sqrt(squares), (1 - r) / r * _WEIGHTS / squares)


def _symmetric_surplus(r: float) -> float:
    """(1 − r)/2 · min over Λ of [Λ² + (1/r − 1) E max(x − Λ, 0)²], for the least trace of a positive semidefinite X.

    x is an eigenvalue of the symmetric Gaussian block that lies outside X's span.
    """
    if r in (0, 1):
        return 2 * (1 - r)
    return (1 - r) / 2 * _least_over_cuts(2 * _COSINES, (1 - r) / r * _WEIGHTS)


def _least_over_cuts(values: Array, weights: Array) -> float:
    """The minimum over Λ of Λ² + Σ weight·max(value − Λ, 0)², for values of at most 2."""
    # There the derivative vanishes.
    cut = brentq(lambda cut: cut - weights @ np.maximum(values - cut, 0), 0, 2)
    return float(cut**2 + weights @ np.maximum(values - cut, 0) ** 2)
