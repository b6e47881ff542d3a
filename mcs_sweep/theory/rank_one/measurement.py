"""The Fisher information of one rank-one measurement y about the means of the projections that it is made of.

A *projection* is the product of a factor with the measurement's vector. Given the estimate of the factor it is
Gaussian, and here it is scaled to a variance of 1. y also holds Gaussian noise, of the variance `noise`.

The Fisher information is ∫ (∂p/∂mean)²/p dy, where p is the density of y. Without noise p is singular at y = 0.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import gammaln, hyp0f1, ive

from mcs_sweep.compilation.kernels import REORDER, kernel
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.elementary import exp

# A Gaussian is followed this many standard deviations from its mean.
_REACH = 6.5
# The longest step of the trapezoid rule in a logarithm. It gives about seven digits.
_LONGEST_STEP = 0.2
_LEGENDRE_NODES, _LEGENDRE_WEIGHTS = np.polynomial.legendre.leggauss(32)
# SciPy's Bessel functions end at about this argument, and ₀F₁ overflows soon after the second.
_LARGEST_ARGUMENT = 1e9
_LARGE_ARGUMENT = 500.0


@kernel
def _nodes_around_zero(mean: float, deviation: float, reach: float, finest: float) -> tuple[Array, Array]:
    """Nodes and weights for mean ± reach that resolve a bump of this deviation, and at zero a peak of width `finest`.

    This is the trapezoid rule in asinh(x/finest), which is even in log|x| away from zero.
    """
    step = min(_LONGEST_STEP, 0.75 * deviation / math.hypot(mean + 2 * deviation, finest))
    angles = np.arange(math.asinh((mean - reach) / finest), math.asinh((mean + reach) / finest), step)
    return finest * np.sinh(angles), step * finest * np.cosh(angles)


@kernel(fastmath=REORDER)
def _product_fisher(mean_s: float, mean_t: float, noise: float) -> tuple[float, float]:
    """The information of y = st + noise about the mean of s, and about that of t, which must not be the larger.

    Given s, y is Gaussian with the mean s·mean_t and the variance s² + noise. That leaves one integral, over s.
    """
    s, weights = _nodes_around_zero(mean_s, 0.8, _REACH, min(math.sqrt(noise) / (1 + mean_t), 1.0))
    precisions = 1 / (s * s + noise)
    weights = weights * np.exp(-((s - mean_s) ** 2) / 2) * np.sqrt(precisions) / (2 * math.pi)

    deviation = math.sqrt(mean_s**2 + mean_t**2 + 1 + noise)
    least_deviation = math.sqrt(max(mean_s - _REACH, 0.0) ** 2 + noise)
    # A product's tails are only exponential, so they reach further than a Gaussian's.
    ys, y_weights = _nodes_around_zero(mean_s * mean_t, deviation, _REACH * deviation + 20, least_deviation)

    about_s = about_t = 0.0
    for i in range(ys.size):
        density = slope_s = slope_t = 0.0
        for k in range(s.size):
            residual = ys[i] - s[k] * mean_t
            joint = weights[k] * exp(-residual * residual * precisions[k] / 2, -100.0)
            density += joint
            slope_s += joint * (s[k] - mean_s)
            slope_t += joint * s[k] * residual * precisions[k]
        if density > 0:
            about_s += y_weights[i] * slope_s**2 / density
            about_t += y_weights[i] * slope_t**2 / density
    return about_s, about_t


def product_fisher(means: Array, noises: Array) -> Array:
    """The information of y = st + noise about the mean of s, indexed [noise, mean of s, mean of t]. Means ascend."""
    fisher = np.empty((noises.size, means.size, means.size))
    for n, noise in enumerate(noises):
        for larger, smaller in zip(*np.tril_indices(means.size), strict=True):
            about_each = _product_fisher(means[larger], means[smaller], noise)
            fisher[n, larger, smaller], fisher[n, smaller, larger] = about_each
    return fisher


def square_fisher(rank: int, length: float, noise: float) -> float:
    """The information of y = |h|² + noise about the mean of h, a vector of `rank` projections.

    Only the `length` of that mean matters. Given its radius |h|, h follows a von Mises-Fisher distribution.
    """
    mean = length**2 + rank
    deviation = math.sqrt(4 * length**2 + 2 * rank + noise)
    typical_radius = math.sqrt(length**2 + rank - 1)
    least_radius = max(typical_radius - _REACH, 0.0)
    greatest_radius = typical_radius + _REACH
    finest = math.sqrt(least_radius**2 + noise)
    y, y_weights = _nodes_around_zero(mean, deviation, _REACH * deviation + _REACH**2, finest)

    # For each y, a row of the radii that are likely, and whose squares lie within the noise's reach of it.
    noise_reach = _REACH * math.sqrt(noise)
    low = np.sqrt(np.clip(y - noise_reach, least_radius**2, greatest_radius**2))[:, None]
    high = np.sqrt(np.clip(y + noise_reach, least_radius**2, greatest_radius**2))[:, None]
    is_possible = (high > low).ravel()
    half_widths = (high - low)[is_possible] / 2
    radii = low[is_possible] + half_widths * (1 + _LEGENDRE_NODES)

    log_sphere, misalignment = _sphere_averages(rank)(np.arcsinh(radii * length)).transpose(2, 0, 1)
    log_norm = (1 - rank / 2) * math.log(2) - gammaln(rank / 2) - math.log(2 * math.pi * noise) / 2
    log_radial = (rank - 1) * np.log(radii) - (radii - length) ** 2 / 2 + log_sphere
    log_noise = -((y[is_possible, None] - radii**2) ** 2) / (2 * noise)
    joint = half_widths * _LEGENDRE_WEIGHTS * np.exp(log_norm + log_radial + log_noise)

    score = radii * (1 - misalignment) - length
    density = joint.sum(axis=1)
    slope = (joint * score).sum(axis=1)
    return float(y_weights[is_possible] @ (slope**2 / np.maximum(density, 1e-300)))


@lru_cache(maxsize=1)
def _sphere_averages(rank: int) -> CubicSpline:
    """Averages over the directions of h, against asinh(x), where x is the radius times the length of the mean.

    With θ the angle between h and its mean, they are log E exp(x(cos θ − 1)), and the posterior mean of 1 − cos θ.
    A spline is ten times faster than the Bessel functions that it is made from.
    """
    angles = np.linspace(0, math.asinh(_LARGEST_ARGUMENT), 4000)
    x = np.sinh(angles)
    order = rank / 2 - 1
    # At a high rank the Bessel functions underflow for a small x, so there the same is written with ₀F₁.
    small = x[x < _LARGE_ARGUMENT]
    large = x[x >= _LARGE_ARGUMENT]
    series = hyp0f1(order + 1, small**2 / 4)
    bessel = ive(order, large)
    log_averages = [np.log(series) - small, np.log(bessel) + gammaln(order + 1) - order * np.log(large / 2)]
    cosines = [small / rank * hyp0f1(order + 2, small**2 / 4) / series, ive(order + 1, large) / bessel]
    return CubicSpline(angles, np.column_stack([np.concatenate(log_averages), 1 - np.concatenate(cosines)]))
