"""The likelihood of the symmetric case: y = |h|² + noise, where h holds the R projections of U.

Given its length, the *radius*, h follows a von Mises-Fisher distribution on a sphere. Only the integral over the radius
is left, and without noise not even that. By symmetry the score points along h's mean.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ive

from mcs_sweep.compilation.kernels import REORDER, inlined, subroutine
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.elementary import exp, log
from mcs_sweep.solvers.pbigamp.vectors import average, mean_product

# Far beyond this rank the Bessel functions underflow.
MOST_RANK = 64
# Where Δ is below this share of y², y all but fixes the radius.
SHARP = 1e-4
# Elsewhere the integral has this many nodes. They reach at least this many standard deviations to either side.
NODES = 16
REACH = 5.0
# A y that is more standard deviations than this from its prediction would have a posterior too narrow for the nodes.
MOST_SURPRISE = 5.0
_TABLE_SEGMENTS = 2048
_LEAST_LOG_WEIGHT = -700.0


class SquaredLength(NamedTuple):
    """The measurements, as a `Likelihood`. It gives all R projections their average variance."""

    y: Array
    delta: float
    # From `sphere_table`.
    sphere: Array

    def predict(self, means: Array, variances: Array, z: Array) -> tuple[float, float, float]:
        rank = len(means)
        variance = average(variances)
        _fill_squared_lengths(z, means)
        return rank * variance, 4 * variance * average(z), 2 * rank * variance**2

    def score(self, begin: int, means: Array, variances: Array, scores: Array, curvature: Array) -> None:
        rank, count = means.shape
        variance = average(variances)
        y = self.y[begin : begin + count]
        rows = np.empty((4, count))
        lengths, gains, excesses, weighted = rows[0], rows[1], rows[2], rows[3]
        _fill_squared_lengths(lengths, means)
        for i in range(count):
            lengths[i] = math.sqrt(lengths[i] + 1e-16 * variance)  # zero would have no direction

        # The score is gain·mean. So the curvature is −gain across the mean, and has an excess along it.
        for i in range(count):
            score, along = _score_length(y[i], self.delta, lengths[i], variance, rank, self.sphere)
            gains[i] = score / lengths[i]
            excesses[i] = (along + gains[i]) / lengths[i] ** 2

        for r in range(rank):
            for i in range(count):
                scores[r, i] = gains[i] * means[r, i]
                weighted[i] = excesses[i] * means[r, i]
            for q in range(rank):
                curvature[r, q] += count * mean_product(weighted, means[q])
            curvature[r, r] -= count * average(gains)


@subroutine
def _fill_squared_lengths(squares: Array, means: Array) -> None:
    """squares[:] = np.sum(means**2, axis=0)"""
    for i in range(len(squares)):
        squares[i] = 0.0
    for r in range(len(means)):
        for i in range(len(squares)):
            squares[i] += means[r, i] ** 2


@inlined
def _score_length(
    y: float, delta: float, length: float, variance: float, rank: int, sphere: Array
) -> tuple[float, float]:
    """Return one measurement's score and curvature along h's mean, which has this `length`."""
    if y > 0 and delta <= SHARP * y**2:
        # The noise only blurs the radius a little, as more variance of h would.
        variance += delta / (4 * y)
        _, shift, spread = _on_sphere(math.sqrt(y), length, variance, rank, sphere)
    else:
        # A surprising y is scored as if the variances were larger. Only noise can explain a negative one.
        delta = max(delta, (min(y, 0.0) / MOST_SURPRISE) ** 2)
        surprise = _surprise(y, delta, length, variance, rank)
        widening = max(surprise / MOST_SURPRISE, 1.0) ** 2
        variance *= widening
        reach = REACH + 1.25 * min(surprise, MOST_SURPRISE)
        shift, spread = _integrate(y, widening * delta, length, variance, reach, rank, sphere)
    precision = 1 / variance
    return shift * precision, (1 - spread * precision) * precision


@inlined
def _surprise(y: float, delta: float, length: float, variance: float, rank: int) -> float:
    """Estimate how many standard deviations the radius and the noise must move, to explain y."""
    expected = math.sqrt(length**2 + (rank - 1) * variance)
    observed = math.sqrt(max(y, 0.0))
    return abs(y - expected**2) / (math.sqrt(delta) + (expected + observed) * math.sqrt(variance))


@subroutine(fastmath=REORDER)
def _integrate(
    y: float, delta: float, length: float, variance: float, reach: float, rank: int, sphere: Array
) -> tuple[float, float]:
    """Return the posterior mean and variance of h's shift along its mean, by an integral over the radius."""
    # The nodes cover the radii that both y and the prediction allow.
    expected = math.sqrt(length**2 + (rank - 1) * variance)
    y_reach = reach * math.sqrt(delta)
    radius_reach = reach * math.sqrt(variance)
    least = max(math.sqrt(max(y - y_reach, 0.0)), expected - radius_reach)
    most = min(math.sqrt(max(y, 0.0) + y_reach), expected + radius_reach)
    spacing = (most - least) / NODES

    total = sum_shift = sum_square = 0.0
    for node in range(NODES):
        radius = least + (node + 0.5) * spacing
        log_mass, shift, spread = _on_sphere(radius, length, variance, rank, sphere)
        log_likelihood = -0.5 * (y - radius**2) ** 2 / delta
        weight = exp(log_mass + log_likelihood, _LEAST_LOG_WEIGHT)
        total += weight
        sum_shift += weight * shift
        sum_square += weight * (spread + shift**2)
    mean_shift = sum_shift / total
    return mean_shift, sum_square / total - mean_shift**2


@inlined
def _on_sphere(radius: float, length: float, variance: float, rank: int, sphere: Array) -> tuple[float, float, float]:
    """Return the log density of a radius, up to a constant, and the mean and variance there of h's shift."""
    breadth = rank * variance / (rank * variance + radius * length)
    # This form also keeps NaN from becoming an index.
    position = _TABLE_SEGMENTS * (breadth if breadth < 1 else 1.0)
    deficit = _interpolate(sphere[0], position)
    cosine_variance = breadth**2 * _interpolate(sphere[1], position)
    log_mass = _interpolate(sphere[2], position) + 0.5 * (rank - 1) * log(radius**2 * breadth / variance)

    offset = radius - length
    return log_mass - 0.5 * offset**2 / variance, offset - radius * deficit, radius**2 * cosine_variance


@inlined
def _interpolate(values: Array, position: float) -> float:
    # With an unsigned index Numba needs no test for a negative one.
    below = np.uint32(position)
    above = np.uint32(position + 1)
    return values[below] + (position - below) * (values[above] - values[below])


@cache
def sphere_table(rank: int) -> Array:
    """Tabulate the von Mises-Fisher distribution over its *breadth* R/(R + κ), from 0 to 1. κ is its concentration.

    The rows are 1 less the mean cosine, the cosine's variance, and the log of the normalising constant. The last two
    are divided by the powers of the breadth that make them smooth at 0.
    """
    breadth = np.linspace(0, 1, _TABLE_SEGMENTS + 1)[1:-1]
    concentration = rank * (1 / breadth - 1)
    order = rank / 2 - 1
    bessel = ive(order, concentration)
    cosine = ive(order + 1, concentration) / bessel
    cosine_variance = 1 - cosine**2 - (rank - 1) * cosine / concentration
    log_mass = np.log(bessel) - order * np.log(concentration) - (rank - 1) / 2 * np.log(breadth)
    inside = np.array([1 - cosine, cosine_variance / breadth**2, log_mass])

    narrow = [0.0, (rank - 1) / (2 * rank**2), -0.5 * math.log(2 * math.pi) - (rank - 1) / 2 * math.log(rank)]
    uniform = [1.0, 1 / rank, -order * math.log(2) - math.lgamma(order + 1)]
    # Interpolation at a breadth of 1 reads one column further.
    return np.ascontiguousarray(np.column_stack([narrow, inside, uniform, uniform]))
