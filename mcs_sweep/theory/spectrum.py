"""The singular values of Y = X + √t Z, and the best estimate of X that keeps Y's singular vectors.

X is M × P with entries of variance 1, and Z is standard normal. Throughout, c = M/P ≤ 1, r = R/M, and s is a singular
value of Y/√P. Free probability gives s² = ω(1 + T)(1 + cT) with T = t/ω + 1/(ω − 1/r), and Im T/(πs²) is the density of
s². That is a quartic in ω, but it need not be solved: where s is real, k = |ω|/|ω − 1/r| rises with s, and fixes
q = |ω − 1/r|² by a quadratic. So ω is the apex of a triangle with known sides, and the bands are where that exists.
"""

import math

import numpy as np

from mcs_sweep.compiled import kernel, subroutine
from mcs_sweep.model.arrays import Array

# Tanh-sinh nodes on (0, 1), since the density has square-root edges. They give about 14 digits.
_STEPS = np.arange(-64, 65) / 20
_NODES = 1 / (1 + np.exp(-np.pi * np.sinh(_STEPS)))
_WEIGHTS = np.pi / 20 * np.cosh(_STEPS) * _NODES * _NODES[::-1]
# Outside this range of rt, rounding costs more digits than the limits of small and of large noise do.
_LEAST_NOISE, _MOST_NOISE = 1e-6, 1e7
# Shrinking as for this rt, where the noise is less, leaves an error of its square.
_LEAST_SHRUNK = 1e-10


@subroutine
def _far_side(k: float, t: float, r: float, c: float) -> tuple[float, float]:
    """q, and its derivative by log k. It solves (q − 1/r)(q − c/r) = cq(k + t/k)²."""
    lift = c * (k + t / k) ** 2
    root = math.sqrt(((1 - c) / r) ** 2 + lift * (2 * (1 + c) / r + lift))
    q = ((1 + c) / r + lift + root) / 2
    return q, 2 * c * (k * k - (t / k) ** 2) * q / root


@subroutine
def _point(k: float, t: float, r: float, c: float) -> tuple[float, float, float]:
    """s², ξ/s, and the density of log k times s²."""
    (q, q_slope), a, v = _far_side(k, t, r, c), 1 / r, k * k
    side = math.sqrt(q)
    outer, inner = (k + 1) * side, (k - 1) * side
    height = math.sqrt(max((outer + a) * (outer - a) * (a + inner) * (a - inner), 0.0)) * r / 2
    offset = (outer * inner - a * a) * r / 2
    real, imaginary = (t * (offset + a) / v + offset) / q, height * (t / v + 1) / q
    square = k * side * math.sqrt(((1 + real) ** 2 + imaginary**2) * ((1 + c * real) ** 2 + (c * imaginary) ** 2))
    shrunk = a * c * (t - v) / q + (1 + c) * v + r * c * (v + t) * (v - 1)  # sξ
    by_q = a * (a * (1 + c) + c * (2 * t + v + 1) - 2 * a * a * c / q) / (q * q) + r * (v - 1)
    slope = 2 * v * (r * q - a * c / q) + by_q * q_slope
    return square, min(max(shrunk / max(square, 1e-300), 0.0), 1.0), imaginary * slope / math.pi


@subroutine
def _edge(low: float, high: float, sign: float, t: float, r: float, c: float) -> float:
    """Where |k + sign|√q rises through 1/r, on the way from `low` to `high`. There the triangle is flat."""
    for _ in range(62):
        k = math.sqrt(low * high)
        low, high = (k, high) if (r * (k + sign)) ** 2 * _far_side(k, t, r, c)[0] < 1 else (low, k)
    return k


@subroutine
def _bands(t: float, r: float, c: float) -> tuple[float, float, float, float]:
    """The ends, in k, of the band of the noise and of that of the signal. Once merged, they meet at the neck."""
    low = first = _edge(1.0, min(math.sqrt(c) * t * r, 1.0) / 8, -1.0, t, r, c)
    high = last = _edge(1.0, 8 / math.sqrt(r), -1.0, t, r, c)
    for _ in range(50):  # (k + 1)√q is log-convex, and the gap is where it is below 1/r
        neck = math.sqrt(low * high)
        q, q_slope = _far_side(neck, t, r, c)
        low, high = (neck, high) if neck / (1 + neck) + q_slope / (2 * q) < 0 else (low, neck)
    return first, _edge(neck, first, 1.0, t, r, c), _edge(neck, last, 1.0, t, r, c), last


@kernel
def merging_noise(r: float, c: float) -> float:
    """The t above which the two bands are one."""
    low, high = _LEAST_NOISE / r, 8 / (r * math.sqrt(c))
    for _ in range(40):
        t = math.sqrt(low * high)
        _, left, right, _ = _bands(t, r, c)
        low, high = (t, high) if right > left * (1 + 1e-14) else (low, t)
    return t


@kernel
def overlap(t: float, r: float, c: float) -> float:
    """E ξ², the share of X that the best estimate holds. It keeps its digits at a large t, where 1 − mmse does not."""
    ends, total = _bands(t, r, c), 0.0
    for low, high in (ends[:2], ends[2:]):
        width = math.log(high / low)
        for i in range(len(_NODES)):
            _, kept, density = _point(low * math.exp(width * _NODES[i]), t, r, c)
            total += width * _WEIGHTS[i] * kept * kept * density
    return total


@kernel
def mmse(t: float, r: float, c: float) -> float:
    """The least mean square error of an entry of X."""
    if math.sqrt(c) * r * t > _MOST_NOISE:
        return t / (1 + t)
    least = _LEAST_NOISE / r
    if t >= least:
        return 1 - overlap(t, r, c)
    freedom = r * (1 + c - r * c)  # X's degrees of freedom for each entry, which is mmse/t at t = 0
    return t * (freedom + ((1 - overlap(least, r, c)) / least - freedom) * t / least)


@kernel
def shrink(values: Array, t: float, r: float, c: float) -> Array:
    """ξ at each singular value. One outside the bands, as happens at a finite size, is shrunk much like a lone spike.

    Across the gap ξ/s rises like √(1 − edge²/s²). A straight line, or a jump halfway, would lose a weak component.
    """
    t = max(t, _LEAST_SHRUNK / r)
    ends, shrunk = _bands(t, r, c), np.empty(len(values))
    (noise_end, noise_kept, _), (signal_end, signal_kept, _) = _point(ends[1], t, r, c), _point(ends[2], t, r, c)
    for i in range(len(values)):
        wanted = values[i] ** 2
        low, high = ends[:2] if wanted <= noise_end else ends[2:]
        for _ in range(28):
            k = math.sqrt(low * high)
            square, kept, _ = _point(k, t, r, c)
            low, high = (k, high) if square < wanted else (low, k)
        if noise_end < wanted < signal_end:
            share = math.sqrt((1 - noise_end / wanted) / (1 - noise_end / signal_end))
            kept = noise_kept + share * (signal_kept - noise_kept)
        elif high == ends[3]:
            kept = 1 - (1 - kept) * square / wanted
        shrunk[i] = kept * values[i]
    return shrunk
