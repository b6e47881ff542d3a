"""The mass, mean and variance of a standard normal in an interval, for kernels. They keep their digits in the tails.

The *excess* of an edge is how far the mean of the normal's tail above that edge lies beyond it.
"""

import math

import numpy as np

from mcs_sweep.compilation.kernels import inlined
from mcs_sweep.model.elementary import even_and_odd, exp

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# The exponential of anything less counts as zero.
UNDERFLOW = -700.0
# In an interval narrower than this, a series errs less than a difference of two tails: both by 1e-13.
_NARROW = 0.03
# The edge that is mapped to the middle of the range of the polynomial in `_excess`.
_MIDDLE_EDGE = 5.0
# With that mapping, a polynomial of this degree reaches the last digit.
_DEGREE = 27

# A factor and an exponent, which give the mass as factor · exp(exponent); the mean; and one minus the variance.
Moments = tuple[float, float, float, float]


@inlined
def truncated_normal(near: float, width: float) -> Moments:
    """The moments of a standard normal in [near, near + width]. The interval's middle must not be negative."""
    middle = near + width / 2
    is_narrow = (width < _NARROW) & (width * middle < _NARROW)
    # Both are computed, since a branch around either would keep the caller's loop from vectorising.
    wide = _from_tails(near, width)
    narrow = _from_series(middle, width)
    return narrow if is_narrow else wide


@inlined
def _from_tails(near: float, width: float) -> Moments:
    """The moments in a wide interval, as those of the tail above its near end less the tail above its far end."""
    is_beyond_peak = near > 0
    edge = abs(near)
    far = near + width
    excess = _excess(edge)
    far_excess = _excess(far)

    # The tail above |near|. Mills' ratio is its mass divided by the density at its edge.
    log_density = -near * near / 2 - LOG_ROOT_TWO_PI
    density = exp(log_density, UNDERFLOW)
    mills_ratio = 1 / (edge + excess)
    far_mean = far + far_excess
    tail_mass = density * mills_ratio

    # The tail above `near` itself. If that is negative, its mass is 1 − tail_mass.
    mean = edge + excess if is_beyond_peak else density / (1 - tail_mass)
    excess = excess if is_beyond_peak else mean - near

    # Take away the share of it that lies above the far end.
    lost = exp(-width * (near + width / 2), UNDERFLOW) * mean / far_mean
    gain = 1 / (1 - lost)
    apart = (width + far_excess - excess) * gain  # the mean of what is lost, less the mean of what is left
    outside = tail_mass + lost * (1 - tail_mass)
    shrinkage = (mean * excess - lost * far_mean * far_excess) * gain + lost * apart * apart

    if is_beyond_peak:
        factor = (1 - lost) * mills_ratio
        exponent = log_density
    else:
        factor = 1 - outside
        exponent = (1 - factor) - outside  # what rounding took from a mass near 1
    return factor, exponent, mean - lost * apart, shrinkage


@inlined
def _from_series(middle: float, width: float) -> Moments:
    """The moments in a narrow interval, as a series up to the fourth power of its width."""
    square = middle * middle
    second = width**2 * (1 / 24)
    fourth = width**4 * (1 / 2880)
    exponent = (square - 1) * second - (square * (square + 4) - 2) * fourth - square / 2 - LOG_ROOT_TWO_PI
    mean = middle * (1 - 2 * second + (4 * square + 8) * fourth)
    shrinkage = 1 - 2 * second + (12 * square + 8) * fourth
    return width, exponent, mean, shrinkage


@inlined
def _excess(edge: float) -> float:
    """The excess of any edge from 0 up, by a polynomial in a variable that maps those edges to [−1, 1)."""
    inverse = 1 / (edge + _MIDDLE_EDGE)
    even, odd = even_and_odd(_EXCESS_POLYNOMIAL, 1 - 2 * _MIDDLE_EDGE * inverse)
    return (even + odd) * inverse


def _fit_excess() -> tuple[float, ...]:
    """Find the polynomial of `_excess`, by interpolating at Chebyshev's points."""
    places = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
    edges = _MIDDLE_EDGE * (1 + places) / (1 - places)
    # Laplace's continued fraction.
    excess = np.zeros_like(edges)
    for k in range(300, 0, -1):
        excess = k / (edges + excess)
    # That converges too slowly for the first few edges, at which the definition keeps its digits.
    for i, edge in enumerate(edges[edges < 1.2]):
        density = math.exp(-edge * edge / 2 - LOG_ROOT_TWO_PI)
        excess[i] = 2 * density / math.erfc(edge / math.sqrt(2)) - edge
    coefficients = np.linalg.solve(np.vander(places), excess * (edges + _MIDDLE_EDGE))
    return tuple(coefficients.tolist())


_EXCESS_POLYNOMIAL = _fit_excess()
