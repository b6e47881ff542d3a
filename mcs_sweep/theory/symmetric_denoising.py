"""The eigenvalues of Y = X + √t Z for a symmetric X, and the best estimate of X that keeps Y's eigenvectors.

X is UUᵀ/√(RM) with r = R/M ≤ 1, so that its eigenvalues have the mean √r and the variance 1. Z is a symmetric Gaussian
matrix whose eigenvalues have the variance 1. Let √r·k be the best value to put in place of an eigenvalue λ of Y. Free
probability then gives everything as a function of k. With u = 1/(t + k), the squared size of Y's Stieltjes transform,

    λ = √r (k + t(1 + u/r − 1/k)),   density of λ = √r·area/π,

where `area` is twice that of a triangle with the sides 1, √(u/r) and 1/√k. The spectrum is where that triangle exists.
"""

from collections.abc import Callable

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.theory.numerics.quadrature import TANH_SINH_NODES, TANH_SINH_WEIGHTS


def merging_noise(r: float) -> float:
    """The t above which the band of the noise and that of the signal are one."""
    return float((r ** (-1 / 3) - 1) ** 3)


def overlaps(t: Array, r: float) -> Array:
    """The mean square of the best estimate's eigenvalues, at each t. It is 1 + r less the error."""
    total = np.zeros(t.size)
    noise = t[:, None]
    for low, high in _bands(t, r):
        width = np.log(high / low)
        k = low[:, None] * np.exp(np.outer(width, TANH_SINH_NODES))
        first, second = _sides(k, noise, r)
        # Heron's formula.
        heron = (first + second + 1) * (first + second - 1) * (1 + first - second) * (1 - first + second)
        area = np.sqrt(np.maximum(heron, 0)) / 2
        # dλ/dk over √r, and then the density of log k.
        slope = 1 + noise * (second**4 - r * first**4)
        density = r * area * slope * k / np.pi
        total += width * ((r * k**2 * density) @ TANH_SINH_WEIGHTS)
    return total


def _sides(k: Array, t: Array, r: float) -> tuple[Array, Array]:
    """The two sides of the triangle that vary."""
    return 1 / np.sqrt(r * (t + k)), 1 / np.sqrt(k)


def _bands(t: Array, r: float) -> list[tuple[Array, Array]]:
    """The range of k in the band of the noise, and in that of the signal. Merged bands meet at the narrowest place."""

    def difference(k: Array) -> Array:
        first, second = _sides(k, t, r)
        return first - second

    lowest = _edge(lambda k: difference(k) > -1, inside=np.ones(t.size), outside=np.minimum(r * t, 1) / 8)
    highest = _edge(lambda k: np.add(*_sides(k, t, r)) > 1, inside=np.ones(t.size), outside=np.full(t.size, 8 / r))
    # The gap is where the difference is above 1. It has one maximum, which moves to infinity as r nears 1.
    narrowest = np.clip(t / max(r ** (-1 / 3) - 1, 1e-100), lowest, highest)
    end_of_noise = _edge(lambda k: difference(k) < 1, inside=lowest, outside=narrowest)
    start_of_signal = _edge(lambda k: difference(k) < 1, inside=highest, outside=narrowest)
    return [(lowest, end_of_noise), (start_of_signal, highest)]


def _edge(is_inside: Callable[[Array], Array], inside: Array, outside: Array) -> Array:
    """The k at which a band ends, by bisection. It is `outside` itself if the band reaches that far."""
    for _ in range(58):
        middle = np.sqrt(inside * outside)
        stays = is_inside(middle)
        inside = np.where(stays, middle, inside)
        outside = np.where(stays, outside, middle)
    return inside
