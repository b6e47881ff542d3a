"""Averages of the denoiser of a Gaussian mixture, over the observation of one entry.

A mixture is given as `components`: rows of weights, means and variances. The integrals use Gauss-Legendre panels that
need no adapting, because the integrand changes quickly only in two kinds of place, and both are known: at the peak of
each component, and at each *switch*, where the posterior passes from one component to another.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from mcs_sweep.compilation.kernels import kernel
from mcs_sweep.model.arrays import Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
# Panel edges: in standard deviations from a component's peak, and from a switch in units of its width.
_AROUND_PEAK = np.array([-10.0, -6.3, -3.0, 0.0, 3.0, 6.3, 10.0])
_AROUND_SWITCH = np.array([-26.0, -12.0, -5.0, -1.5, 0.0, 1.5, 5.0, 12.0, 26.0])
# A weight whose log is below this counts as zero.
_NEGLIGIBLE = -600

# A *denoiser* is an array with one row for each component, and these columns. With x = observed − CENTRE, the
# component's log weight in the posterior is CONSTANT + LINEAR·x + SQUARE·x², its mean is MEAN + GAIN·x, and its
# variance is VARIANCE. WEIGHT is working space.
CENTRE, CONSTANT, LINEAR, SQUARE, MEAN, GAIN, VARIANCE, WEIGHT = range(8)


class _Posterior(NamedTuple):
    """The posterior at one observation. Its normalisation is `weight_sum`·exp(`log_scale`)."""

    log_scale: float
    weight_sum: float
    mean: float
    variance: float


@kernel
def _denoiser(components: Array, signal: float, precision: float, centred: bool) -> Array:
    """The denoiser whose posterior is the mixture times exp(signal·observed·x − precision·x²/2).

    If `centred`, the log weights leave out (signal·observed)²/(2·precision). All components share that term, and at a
    high precision it would swamp the rest.
    """
    denoiser = np.zeros((components.shape[1], 8))
    for k, row in enumerate(denoiser):
        weight, mean, variance = components[:, k]
        shrink = 1 / (1 + precision * variance)
        row[CONSTANT] = math.log(weight) + 0.5 * math.log(shrink)
        row[VARIANCE] = variance * shrink
        row[GAIN] = row[VARIANCE] * signal
        if centred:
            row[CENTRE] = mean * (precision / signal)
            row[MEAN] = mean
            row[SQUARE] = -0.5 * shrink * signal * (signal / precision)
        else:
            row[CONSTANT] -= 0.5 * shrink * precision * mean * mean
            row[LINEAR] = shrink * signal * mean
            row[MEAN] = shrink * mean
            row[SQUARE] = 0.5 * signal * row[GAIN]
    return denoiser


@kernel
def _optimal_denoiser(components: Array, precision: float) -> Array:
    """The denoiser for observed = x + N(0, 1/precision). Its normalisation is in proportion to that one's density."""
    # A literal True would make Numba compile `_denoiser` a second time.
    return _denoiser(components, precision, precision, precision > 0)


@kernel(inline="always")
def _posterior(denoiser: Array, observed: float) -> _Posterior:
    """Apply a denoiser to one observation."""
    count = len(denoiser)
    log_scale = -math.inf
    for k in range(count):
        x = observed - denoiser[k, CENTRE]
        denoiser[k, WEIGHT] = denoiser[k, CONSTANT] + x * (denoiser[k, LINEAR] + x * denoiser[k, SQUARE])
        log_scale = max(log_scale, denoiser[k, WEIGHT])

    weight_sum = mean = variance = 0.0
    for k in range(count):
        log_weight = denoiser[k, WEIGHT] - log_scale
        # Most of the time goes into exp, so it is called only where it is needed.
        if log_weight == 0:
            weight = 1.0
        elif log_weight < _NEGLIGIBLE:
            weight = 0.0
        else:
            weight = math.exp(log_weight)
        denoiser[k, WEIGHT] = weight
        weight_sum += weight
        mean += weight * (denoiser[k, MEAN] + denoiser[k, GAIN] * (observed - denoiser[k, CENTRE]))
    mean /= weight_sum

    for k in range(count):
        gap = denoiser[k, MEAN] + denoiser[k, GAIN] * (observed - denoiser[k, CENTRE]) - mean
        variance += denoiser[k, WEIGHT] * (denoiser[k, VARIANCE] + gap * gap)
    return _Posterior(log_scale, weight_sum, mean, variance / weight_sum)


@kernel
def _insert_edges(edges: Array, count: int, centre: float, width: float, offsets: Array) -> int:
    """Insert each centre + width·offset that lies within the first `count` sorted edges, and return the new count."""
    for offset in offsets:
        edge = centre + width * offset
        if edges[0] < edge < edges[count - 1]:
            k = count
            while edges[k - 1] > edge:
                edges[k] = edges[k - 1]
                k -= 1
            edges[k] = edge
            count += 1
    return count


@kernel
def _insert_switches(edges: Array, count: int, denoiser: Array) -> int:
    """Insert edges around the switches between each pair of components, and return the new count.

    The posterior has a pole at a complex observation where two log weights differ by iπ, so that the weights cancel.
    Its real part is the place of a switch, and its imaginary part the width.
    """
    for j in range(len(denoiser)):
        for k in range(j):
            narrow = denoiser[k]
            wide = denoiser[j]
            if wide[SQUARE] < narrow[SQUARE]:
                narrow, wide = wide, narrow
            # The poles solve ax² + bx + c = 0, where x is measured from the narrow component's centre.
            apart = narrow[CENTRE] - wide[CENTRE]
            wide_log_weight = wide[CONSTANT] + apart * (wide[LINEAR] + apart * wide[SQUARE])
            a = narrow[SQUARE] - wide[SQUARE]
            b = narrow[LINEAR] - wide[LINEAR] - 2 * wide[SQUARE] * apart
            c = complex(narrow[CONSTANT] - wide_log_weight, math.pi)
            # This form of the quadratic formula has no cancellation.
            q = -0.5 * (b + math.copysign(1.0, b) * cmath.sqrt(b * b - 4 * a * c))
            if q != 0:
                for pole in (c / q, q * (1 / a)):
                    count = _insert_edges(edges, count, narrow[CENTRE] + pole.real, abs(pole.imag), _AROUND_SWITCH)
    return count


@kernel
def _panel_edges(true: Array, noise: float, optimal: Array, assumed: Array, is_even: bool) -> Array:
    """Sorted edges for observed = x + N(0, noise), that resolve the true mixture and two denoisers.

    If the integrand `is_even`, they cover only the positive half.
    """
    means = true[1]
    variances = true[2]
    room = 2 + _AROUND_PEAK.size * len(optimal) + _AROUND_SWITCH.size * (len(optimal) ** 2 + len(assumed) ** 2)
    edges = np.zeros(room)
    for k in range(means.size):
        reach = _AROUND_PEAK[-1] * math.sqrt(variances[k] + noise)
        edges[1] = max(edges[1], means[k] + reach)
        if not is_even:
            edges[0] = min(edges[0], means[k] - reach)
    count = 2
    for k in range(means.size):
        count = _insert_edges(edges, count, means[k], math.sqrt(variances[k] + noise), _AROUND_PEAK)
    count = _insert_switches(edges, count, optimal)
    count = _insert_switches(edges, count, assumed)
    return edges[:count]


@kernel
def _gauss_legendre(edges: Array, factor: float) -> tuple[Array, Array]:
    """The nodes and weights that give `factor` times an integral over these panels."""
    nodes = np.empty(edges.size * _NODES.size)
    weights = np.empty(nodes.size)
    filled = 0
    for k in range(edges.size - 1):
        half_width = (edges[k + 1] - edges[k]) / 2
        if half_width > 0:
            for j in range(_NODES.size):
                nodes[filled] = edges[k] + half_width * (1 + _NODES[j])
                weights[filled] = factor * half_width * _WEIGHTS[j]
                filled += 1
    return nodes[:filled], weights[:filled]


@kernel
def mixture_log_odds(components: Array, precisions: Array, is_even: bool) -> Array:
    """log(m / MSE) of the Bayes-optimal denoiser at each precision: m = E[mean²] and MSE = E[variance]."""
    result = np.empty(precisions.size)
    for i, precision in enumerate(precisions):
        denoiser = _optimal_denoiser(components, precision)
        edges = _panel_edges(components, 1 / precision, denoiser, denoiser[:0], is_even)
        # The density's constant factor cancels in the ratio.
        nodes, weights = _gauss_legendre(edges, 1.0)
        overlap = error = 0.0
        for j in range(nodes.size):
            posterior = _posterior(denoiser, nodes[j])
            if posterior.log_scale > _NEGLIGIBLE:
                weight = weights[j] * posterior.weight_sum * math.exp(posterior.log_scale)
                overlap += weight * posterior.mean * posterior.mean
                error += weight * posterior.variance
        result[i] = math.log(overlap / error)
    return result


@kernel
def mixture_moments(
    true: Array, assumed: Array, assumed_power: float, is_even: bool, signal: float, noise: float, precision: float
) -> tuple[float, float, float, float, float]:
    """The overlap, power, variance, residual and evidence of the assumed denoiser, as `Moments` defines them.

    Its field is B = signal·x + N(0, noise), and the observation is B/signal. The true x enters only through its
    optimal estimate, so one integral over the observation is enough.
    """
    true_precision = signal * signal / noise
    centred = precision * assumed_power > 1
    optimal_denoiser = _optimal_denoiser(true, true_precision)
    assumed_denoiser = _denoiser(assumed, signal, precision, centred)
    edges = _panel_edges(true, 1 / true_precision, optimal_denoiser, assumed_denoiser, is_even)
    normalisation = math.sqrt(true_precision / (2 * math.pi)) * (2 if is_even else 1)
    nodes, weights = _gauss_legendre(edges, normalisation)

    probabilities, optimal_means, means = np.zeros((3, nodes.size))
    overlap = power = variance = residual = evidence = 0.0
    for i, observed in enumerate(nodes):
        optimal = _posterior(optimal_denoiser, observed)
        if optimal.log_scale < _NEGLIGIBLE:
            continue
        probability = weights[i] * optimal.weight_sum * math.exp(optimal.log_scale)
        log_scale, weight_sum, mean, posterior_variance = _posterior(assumed_denoiser, observed)
        # Add −B·mean + precision·mean²/2 to log Z. With the term that centring left out, that is a square.
        if centred:
            log_scale += 0.5 * precision * (signal / precision * observed - mean) ** 2
        else:
            log_scale += mean * (0.5 * precision * mean - signal * observed)
        overlap += probability * optimal.mean * mean
        power += probability * mean * mean
        variance += probability * posterior_variance
        residual += probability * optimal.variance
        evidence += probability * (log_scale + math.log(weight_sum))
        probabilities[i] = probability
        optimal_means[i] = optimal.mean
        means[i] = mean

    # The residual is the optimal error, plus the distance of the best multiple of the estimate from the optimal one.
    for i in range(nodes.size):
        residual += probabilities[i] * (optimal_means[i] - overlap / power * means[i]) ** 2
    return overlap, power, variance, residual, evidence
