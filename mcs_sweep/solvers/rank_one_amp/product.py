"""The likelihood of the bilinear case: y = st + noise, where s and t are the projections of u and of v.

Given s, y is Gaussian, so the integral over t is explicit. That over s is numerical. Its loop over the nodes is the
outer one, so that the processor works on several measurements at once.
"""

import math
from typing import NamedTuple

import numpy as np

from mcs_sweep.compilation.kernels import inlined, subroutine
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.elementary import exp, log
from mcs_sweep.solvers.pbigamp.vectors import average, mean_product

# The integral has this many nodes, and reaches this many standard deviations to either side of the mean.
NODES = 32
REACH = 6.5
# A y that is more standard deviations than this from its prediction would have its posterior beyond the nodes.
MOST_SURPRISE = 5.0
_LEAST_LOG_WEIGHT = -300.0


class Product(NamedTuple):
    """The measurements, as a `Likelihood`."""

    y: Array
    delta: float

    def predict(self, means: Array, variances: Array, z: Array) -> tuple[float, float, float]:
        for i in range(len(z)):
            z[i] = means[0, i] * means[1, i]
        power_s = mean_product(means[0], means[0])
        power_t = mean_product(means[1], means[1])
        return 0.0, variances[0] * power_t + variances[1] * power_s, variances[0] * variances[1]

    def score(self, begin: int, means: Array, variances: Array, scores: Array, curvature: Array) -> None:
        spread_s = math.sqrt(variances[0])
        spread_t = math.sqrt(variances[1])
        count = means.shape[1]
        standard = _standardise(self.y[begin : begin + count], self.delta, means[0], means[1], spread_s, spread_t)
        moments = _integrate(standard)

        curvatures = np.empty_like(scores)
        _restore_units(standard, moments, 0, spread_s, scores[0], curvatures[0])
        _restore_units(standard, moments, 1, spread_t, scores[1], curvatures[1])
        curvature[0, 0] += count * average(curvatures[0])
        curvature[1, 1] += count * average(curvatures[1])


class _Standard(NamedTuple):
    """The measurements in units in which both projections have a variance of 1.

    The integral runs over the projection whose mean is further from zero. y says less about that one, so the integrand
    is wide.
    """

    y: Array
    delta: Array
    far_mean: Array
    near_mean: Array
    # 0 where the far projection is s, and 1 where it is t.
    far_index: Array
    # Below 1 for a surprising y, which is scored as if all standard deviations were larger by its inverse.
    shrink: Array


@subroutine(allocates=True)
def _standardise(
    ys: Array, delta: float, means_s: Array, means_t: Array, spread_s: float, spread_t: float
) -> _Standard:
    """Change to the units of the integral."""
    rows = np.empty((6, len(ys)))
    standard = _Standard(rows[0], rows[1], rows[2], rows[3], rows[4], rows[5])
    per_s = 1 / spread_s
    per_t = 1 / spread_t
    delta *= (per_s * per_t) ** 2
    for i in range(len(ys)):
        y = ys[i] * per_s * per_t
        s = means_s[i] * per_s
        t = means_t[i] * per_t
        # About how many standard deviations the projections and the noise must move, to explain y.
        gap = abs(y - s * t)
        surprise = gap / math.sqrt(s * s + t * t + gap / 2 + delta)
        shrink = MOST_SURPRISE / surprise if surprise > MOST_SURPRISE else 1.0

        is_t_further = abs(t) > abs(s)
        standard.y[i] = y * shrink**2
        standard.delta[i] = delta * shrink**2
        standard.far_mean[i] = shrink * (t if is_t_further else s)
        standard.near_mean[i] = shrink * (s if is_t_further else t)
        standard.far_index[i] = 1.0 if is_t_further else 0.0
        standard.shrink[i] = shrink
    return standard


class _Moments(NamedTuple):
    """Sums over the nodes, each weighted by the posterior."""

    total: Array
    # Of the far projection's offset from its mean, and of the square of that.
    offset: Array
    square: Array
    # Of the near projection's score, were the far one known, and of its curvature less the square of that score.
    slope: Array
    bend: Array


@subroutine(allocates=True, fastmath={"contract"})
def _integrate(standard: _Standard) -> _Moments:
    """Sum over the nodes of the far projection, which is called s here."""
    count = len(standard.y)
    rows = np.zeros((5, count))
    moments = _Moments(rows[0], rows[1], rows[2], rows[3], rows[4])
    growing, decaying, growth, decay = _first_nodes(standard)
    for _ in range(NODES):
        for i in range(count):
            s = growing[i] - decaying[i]
            spacing = growing[i] + decaying[i]
            growing[i] *= growth[i]
            decaying[i] *= decay[i]

            offset = s - standard.far_mean[i]
            residual = standard.y[i] - s * standard.near_mean[i]
            y_precision = 1 / (s * s + standard.delta[i] + 1e-30)
            log_weight = -0.5 * (offset * offset + residual * residual * y_precision)
            weight = spacing * math.sqrt(y_precision) * exp(log_weight, _LEAST_LOG_WEIGHT)
            slope = s * residual * y_precision

            moments.total[i] += weight
            moments.offset[i] += weight * offset
            moments.square[i] += weight * offset * offset
            moments.slope[i] += weight * slope
            moments.bend[i] += weight * (s * s * y_precision - slope * slope)
    return moments


@subroutine(allocates=True, fastmath={"contract"})
def _first_nodes(standard: _Standard) -> tuple[Array, Array, Array, Array]:
    """Place the nodes. The integrand is nearly singular at s = 0, so they are even in θ, where s = width·sinh θ.

    Return the two exponentials whose difference is s at the first node, and their ratios from one node to the next.
    """
    rows = np.empty((4, len(standard.y)))
    growing, decaying, growth, decay = rows[0], rows[1], rows[2], rows[3]
    for i in range(len(standard.y)):
        mean = standard.far_mean[i]
        # Within this of zero, s is too small to explain y.
        width = 0.5 * math.sqrt(standard.y[i] ** 2 / (standard.near_mean[i] ** 2 + 1) + standard.delta[i])
        width = min(max(width, 1e-6), abs(mean) + REACH)
        first = _exp_arcsinh((mean - REACH) / width)
        last = _exp_arcsinh((mean + REACH) / width)
        growing[i] = 0.5 * width * first
        decaying[i] = 0.5 * width / first
        decay[i] = exp(log(first / last) / (NODES - 1), _LEAST_LOG_WEIGHT)
        growth[i] = 1 / decay[i]
    return growing, decaying, growth, decay


@inlined
def _exp_arcsinh(x: float) -> float:
    """exp(arcsinh x), in a form that loses no digits."""
    of_magnitude = abs(x) + math.sqrt(x * x + 1)
    return of_magnitude if x > 0 else 1 / of_magnitude


@subroutine
def _restore_units(
    standard: _Standard, moments: _Moments, index: int, spread: float, scores: Array, curvatures: Array
) -> None:
    """Fill in the scores and the curvatures of s, whose `index` is 0, or of t."""
    for i in range(len(scores)):
        is_far = standard.far_index[i] == index
        far_sums = (moments.offset[i], moments.total[i] - moments.square[i])
        near_sums = (moments.slope[i], moments.bend[i])
        score_sum, curvature_sum = far_sums if is_far else near_sums
        score = score_sum / moments.total[i]
        unit = standard.shrink[i] / spread
        scores[i] = unit * score
        curvatures[i] = unit**2 * (curvature_sum / moments.total[i] + score**2)
