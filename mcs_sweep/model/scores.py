"""The scores of the built-in channels, with their digits in the far tails, in loops that vectorise.

The rows of `given` are the mean of z, its variance plus Δ, and then what the channel makes of y. Those of `scores`
receive the log likelihood, its slope in the mean, and minus its second derivative.
"""

import math
from functools import partial

import numpy as np

from mcs_sweep.compiled import inlined, kernel
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.elementary import even_and_odd, exp, log, small_tanh

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_UNDERFLOW = -700.0
# In standard deviations. In a narrower interval a series errs less than a difference of two tails: both by 1e-13.
_NARROW = 0.03
# The edge that is mapped to the middle of the polynomial's range. With it, this degree reaches the last digit.
_MIDDLE_EDGE, _DEGREE = 5.0, 27

# The solver's loop takes such a kernel by its address, and so is compiled once for all channels.
_scorer = partial(kernel, fastmath={"contract"}, _nrt=False, no_cfunc_wrapper=False)


@_scorer
def score_magnitudes(given: Array, scores: Array) -> None:
    """The last row given is |y|."""
    for i in range(given.shape[1]):
        mean, precision, y = given[0, i], 1 / given[1, i], given[2, i]
        size = abs(mean)
        gap, evidence = y - size, y * size * precision
        odds = exp(-2 * evidence, _UNDERFLOW)
        flipped = odds / (1 + odds)
        # Two forms of one value: the first keeps its digits at a small mean, the second at a small variance.
        pull = y * small_tanh(evidence) - size if evidence < 0.3 else gap - 2 * y * flipped
        scores[0, i] = 0.5 * (log((1 + odds) ** 2 * precision) - gap * gap * precision) - _LOG_ROOT_TWO_PI
        scores[1, i] = (-pull if mean < 0 else pull) * precision
        scores[2, i] = (1 - 4 * y * y * flipped * (1 - flipped) * precision) * precision


@_scorer
def score_outliers(given: Array, scores: Array) -> None:
    """The last rows given are y, an outlier's further variance, and the log shares of inliers and of outliers."""
    for i in range(given.shape[1]):
        gap, further = given[2, i] - given[0, i], given[3, i]
        sharp, broad = 1 / given[1, i], 1 / (given[1, i] + further)
        log_peak_in, log_peak_out = given[4, i] + 0.5 * log(sharp), given[5, i] + 0.5 * log(broad)
        # How much harder an inlier pulls. As a difference it would have no digits at a tiny further variance.
        apart = gap * (further * broad) * sharp
        log_odds = log_peak_out - log_peak_in + 0.5 * gap * apart
        odds = exp(-abs(log_odds), _UNDERFLOW)
        likelier = 1 / (1 + odds)
        inlier, outlier = (odds * likelier, likelier) if log_odds > 0 else (likelier, odds * likelier)
        log_peak, own = (log_peak_out, broad) if log_odds > 0 else (log_peak_in, sharp)
        precision = inlier * sharp + outlier * broad
        scores[0, i] = log_peak - 0.5 * gap * gap * own + log(1 + odds) - _LOG_ROOT_TWO_PI
        scores[1, i] = gap * precision
        scores[2, i] = precision - (inlier * apart) * (outlier * apart)


@_scorer
def score_intervals(given: Array, scores: Array) -> None:
    """The last rows given are the ends of the interval that z fell in."""
    for i in range(given.shape[1]):
        mean, scale, low, high = given[0, i], 1 / math.sqrt(given[1, i]), given[2, i], given[3, i]
        mirrored = mean - low > high - mean
        near = (mean - high if mirrored else low - mean) * scale
        # An end beyond this has no weight, and an infinite one would give NaN.
        width = min((high - low) * scale, 40 + 4 * abs(near))
        is_narrow = (width < _NARROW) & (width * (near + width / 2) < _NARROW)
        wide, narrow = _cut_wide(near, width), _cut_narrow(near + width / 2, width)
        factor, exponent, shift, shrinkage = narrow if is_narrow else wide
        scores[0, i] = log(factor) + exponent
        scores[1, i] = (-shift if mirrored else shift) * scale
        scores[2, i] = shrinkage * scale * scale


@inlined
def _cut_wide(near: float, width: float) -> tuple[float, float, float, float]:
    """A standard normal in [near, near + width], as one tail less another.

    Its mass as a factor and an exponent, its mean, and one minus its variance.
    """
    edge, far = abs(near), near + width
    excess, far_excess, log_density = _excess(edge), _excess(far), -near * near / 2 - _LOG_ROOT_TWO_PI
    density, mills_ratio, far_mean = exp(log_density, _UNDERFLOW), 1 / (edge + excess), far + far_excess
    below = density * mills_ratio
    mean = edge + excess if near > 0 else density / (1 - below)
    excess = excess if near > 0 else mean - near
    lost = exp(-width * (near + width / 2), _UNDERFLOW) * mean / far_mean
    gain = 1 / (1 - lost)
    apart, outside = (width + far_excess - excess) * gain, below + lost * (1 - below)
    shrinkage = (mean * excess - lost * far_mean * far_excess) * gain + lost * apart * apart
    factor = (1 - lost) * mills_ratio if near > 0 else 1 - outside
    # Of a mass near 1, the exponent is what rounding took from the factor.
    return factor, log_density if near > 0 else (1 - factor) - outside, mean - lost * apart, shrinkage


@inlined
def _cut_narrow(middle: float, width: float) -> tuple[float, float, float, float]:
    """The same, as a series in the width."""
    square, second, fourth = middle * middle, width**2 * (1 / 24), width**4 * (1 / 2880)
    exponent = (square - 1) * second - (square * (square + 4) - 2) * fourth - square / 2 - _LOG_ROOT_TWO_PI
    shift = middle * (1 - 2 * second + (4 * square + 8) * fourth)
    return width, exponent, shift, 1 - 2 * second + (12 * square + 8) * fourth


@inlined
def _excess(edge: float) -> float:
    """How far the mean of a standard normal above `edge` lies beyond it, for any edge from 0 up."""
    inverse = 1 / (edge + _MIDDLE_EDGE)
    even, odd = even_and_odd(_EXCESS, 1 - 2 * _MIDDLE_EDGE * inverse)
    return (even + odd) * inverse


def _fit_excess() -> tuple[float, ...]:
    """The polynomial in `_excess`, through Chebyshev's points."""
    places = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
    edges = _MIDDLE_EDGE * (1 + places) / (1 - places)
    excess = np.zeros_like(edges)
    for k in range(300, 0, -1):  # Laplace's continued fraction, which is too slow near 0
        excess = k / (edges + excess)
    for i, edge in enumerate(edges[edges < 1.2]):
        excess[i] = 2 * math.exp(-edge * edge / 2 - _LOG_ROOT_TWO_PI) / math.erfc(edge / math.sqrt(2)) - edge
    return tuple(np.linalg.solve(np.vander(places), excess * (edges + _MIDDLE_EDGE)).tolist())


_EXCESS = _fit_excess()
