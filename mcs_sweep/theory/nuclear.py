"""The line above which the matrix of least nuclear norm that fits noiseless linear measurements is X."""

import math

import numpy as np
from scipy.optimize import brentq

# The midpoint rule in the angle of the Marchenko-Pastur law. It gives about seven digits.
_ANGLES = (np.arange(2000) + 0.5) * np.pi / 2000
_COSINES, _WEIGHTS = np.cos(_ANGLES), 2 * np.sin(_ANGLES) ** 2 / _ANGLES.size


def alpha_nuclear(rank_ratio: float | None, aspect: float, known_u: bool = False) -> float:
    """It holds for any X of that rank. The method makes no use of a known U, but α then counts V's entries alone."""
    r, c = rank_ratio or 0.0, min(aspect, 1 / aspect)
    # The statistical dimension of the norm's cone of descent, over RP: X's degrees of freedom, and a surplus.
    dimension = 1 + c - r * c + _surplus(r, c)
    return dimension / (1 + c) * (1 + aspect if known_u else 1)


def _surplus(r: float, c: float) -> float:
    if r in (0, 1):
        return (1 - r) * (1 + math.sqrt(c)) ** 2
    # The singular values of the Gaussian block that lies outside X's rows and columns.
    ratio = c * (1 - r) / (1 - r * c)
    squares = 1 + ratio + 2 * math.sqrt(ratio) * _COSINES
    values, weights = np.sqrt(squares), (1 - r) / r * _WEIGHTS / squares
    cut = brentq(lambda cut: cut - weights @ np.maximum(values - cut, 0), 0, 2)
    return float((1 - r * c) * (cut**2 + weights @ np.maximum(values - cut, 0) ** 2))
