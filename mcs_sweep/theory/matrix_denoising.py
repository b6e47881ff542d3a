"""The singular values of Y = X + √t Z, and the best estimate of X that keeps Y's singular vectors.

X is M × P with entries of variance 1, and Z is standard normal. Throughout, c = M/P ≤ 1, r = R/M, s is a singular
value of Y/√P, and ξ is the best value to put in its place. Free probability gives, for a complex ω,

    s² = ω(1 + T)(1 + cT),   T = t/ω + 1/(ω − 1/r),   density of s² = |Im T|/(πs²).

That is a quartic in ω, but it need not be solved. Where s is real, k = |ω|/|ω − 1/r| rises with s, and fixes
q = |ω − 1/r|² by a quadratic. So ω is the apex of a triangle over the base from 0 to 1/r, with sides k√q and √q, and
everything is a function of k. The spectrum has two bands, the noise's and the signal's: where that triangle exists.
"""

import math
from typing import NamedTuple

import numpy as np

from mcs_sweep.compilation.kernels import kernel, subroutine
from mcs_sweep.model.arrays import Array
from mcs_sweep.theory.numerics.quadrature import TANH_SINH_NODES, TANH_SINH_WEIGHTS

# Outside this range of rt, rounding costs more digits than the limits of small and of large noise do.
_LEAST_NOISE = 1e-6
_MOST_NOISE = 1e7
# Shrinking as for this rt, where the noise is less, leaves an error of its square.
_LEAST_SHRUNK = 1e-10


class _Point(NamedTuple):
    """The spectrum at one k."""

    square: float  # s²
    kept: float  # ξ/s
    weight: float  # s² times the density of log k


class _Band(NamedTuple):
    """The range of k of one band of singular values."""

    low: float
    high: float


@subroutine
def _squared_side(k: float, t: float, r: float, c: float) -> tuple[float, float]:
    """q, the larger root of (q − 1/r)(q − c/r) = cq(k + t/k)², and its derivative by log k."""
    coupling = c * (k + t / k) ** 2
    root = math.sqrt(((1 - c) / r) ** 2 + coupling * (2 * (1 + c) / r + coupling))
    q = ((1 + c) / r + coupling + root) / 2
    return q, 2 * c * (k * k - (t / k) ** 2) * q / root


@subroutine
def _point(k: float, t: float, r: float, c: float) -> _Point:
    """The singular value at this k, how far it is shrunk, and how common it is."""
    q, q_slope = _squared_side(k, t, r, c)
    base = 1 / r
    k2 = k * k
    side = math.sqrt(q)

    # ω = base + offset + i·height, by Heron's formula and the law of cosines.
    side_sum = (k + 1) * side
    side_gap = (k - 1) * side
    heron = (side_sum + base) * (side_sum - base) * (base + side_gap) * (base - side_gap)
    height = math.sqrt(max(heron, 0.0)) * r / 2
    offset = (side_sum * side_gap - base * base) * r / 2

    # T = real − i·imaginary, and s² = |ω|·|1 + T|·|1 + cT|.
    real = (t * (offset + base) / k2 + offset) / q
    imaginary = height * (t / k2 + 1) / q
    square = k * side * math.sqrt(((1 + real) ** 2 + imaginary**2) * ((1 + c * real) ** 2 + (c * imaginary) ** 2))

    # sξ = s² − t(1 + c + 2c Re T), written in k and q.
    s_xi = base * c * (t - k2) / q + (1 + c) * k2 + r * c * (k2 + t) * (k2 - 1)
    kept = s_xi / max(square, 1e-300)

    # The derivative of s² by log k, through q and directly.
    by_q = base * (base * (1 + c) + c * (2 * t + k2 + 1) - 2 * base * base * c / q) / (q * q) + r * (k2 - 1)
    square_slope = 2 * k2 * (r * q - base * c / q) + by_q * q_slope
    return _Point(square, min(max(kept, 0.0), 1.0), imaginary * square_slope / math.pi)


@subroutine
def _edge(short: float, long: float, sign: float, t: float, r: float, c: float) -> float:
    """The k at which the triangle is flat, |k + sign|√q = 1/r, between a k where that is less and one where it is more.

    A sign of −1 gives the outer edges of the spectrum, and +1 those of the gap between its bands.
    """
    for _ in range(62):
        k = math.sqrt(short * long)
        q, _ = _squared_side(k, t, r, c)
        if (r * (k + sign)) ** 2 * q < 1:
            short = k
        else:
            long = k
    return k


@subroutine
def _bands(t: float, r: float, c: float) -> tuple[_Band, _Band]:
    """The band of the noise and that of the signal. Once they have merged, they meet at the narrowest place."""
    first = _edge(1.0, min(math.sqrt(c) * t * r, 1.0) / 8, -1.0, t, r, c)
    last = _edge(1.0, 8 / math.sqrt(r), -1.0, t, r, c)
    # The gap is where (k + 1)√q is below 1/r. That is log-convex, so bisecting its slope finds its minimum.
    low = first
    high = last
    for _ in range(50):
        narrowest = math.sqrt(low * high)
        q, q_slope = _squared_side(narrowest, t, r, c)
        if narrowest / (1 + narrowest) + q_slope / (2 * q) < 0:
            low = narrowest
        else:
            high = narrowest
    noise = _Band(first, _edge(narrowest, first, 1.0, t, r, c))
    signal = _Band(_edge(narrowest, last, 1.0, t, r, c), last)
    return noise, signal


@kernel
def merging_noise(r: float, c: float) -> float:
    """The t above which the two bands are one, by bisection."""
    low = _LEAST_NOISE / r
    high = 8 / (r * math.sqrt(c))
    for _ in range(40):
        t = math.sqrt(low * high)
        noise, signal = _bands(t, r, c)
        if signal.low > noise.high * (1 + 1e-14):
            low = t
        else:
            high = t
    return t


@kernel
def overlap(t: float, r: float, c: float) -> float:
    """E ξ², the share of X that the best estimate holds. It keeps its digits at a large t, where 1 − mmse does not."""
    total = 0.0
    for band in _bands(t, r, c):
        width = math.log(band.high / band.low)
        for i in range(len(TANH_SINH_NODES)):
            point = _point(band.low * math.exp(width * TANH_SINH_NODES[i]), t, r, c)
            total += width * TANH_SINH_WEIGHTS[i] * point.kept * point.kept * point.weight
    return total


@kernel
def mmse(t: float, r: float, c: float) -> float:
    """The least mean square error of an entry of X, 1 − E ξ²."""
    if math.sqrt(c) * r * t > _MOST_NOISE:
        return t / (1 + t)
    least = _LEAST_NOISE / r
    if t >= least:
        return 1 - overlap(t, r, c)
    # Below that, mmse/t runs straight to its value at t = 0: X's degrees of freedom for each entry.
    at_zero = r * (1 + c - r * c)
    at_least = (1 - overlap(least, r, c)) / least
    return t * (at_zero + (at_least - at_zero) * t / least)


@kernel
def shrink(values: Array, t: float, r: float, c: float) -> Array:
    """ξ at each singular value. One outside the bands, as happens at a finite size, is shrunk much like a lone spike.

    Across the gap ξ/s rises like √(1 − edge²/s²). A straight line, or a jump halfway, would lose a weak component.
    """
    t = max(t, _LEAST_SHRUNK / r)
    noise, signal = _bands(t, r, c)
    gap_start = _point(noise.high, t, r, c)
    gap_end = _point(signal.low, t, r, c)
    shrunk = np.empty(len(values))
    for i in range(len(values)):
        square = values[i] ** 2
        # Bisect for the k of this singular value, or for the nearest edge of its band.
        low, high = noise if square <= gap_start.square else signal
        for _ in range(28):
            k = math.sqrt(low * high)
            point = _point(k, t, r, c)
            if point.square < square:
                low = k
            else:
                high = k

        if gap_start.square < square < gap_end.square:
            rise = math.sqrt((1 - gap_start.square / square) / (1 - gap_start.square / gap_end.square))
            kept = gap_start.kept + rise * (gap_end.kept - gap_start.kept)
        elif high == signal.high:
            # Above the spectrum, what is taken away falls like 1/s².
            kept = 1 - (1 - point.kept) * point.square / square
        else:
            kept = point.kept
        shrunk[i] = kept * values[i]
    return shrunk
