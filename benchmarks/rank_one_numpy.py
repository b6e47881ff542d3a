"""Rank-one AMP in plain NumPy, for the benchmark to time and for the tests to compare with.

It shares no code with the compiled solver, and leaves out its guards against surprising y and vanishing variances.
The prior is Bernoulli-Gauss with a power of 1, and the vectors have a length of about 1.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import expit, ive

from mcs_sweep.model.arrays import Array

# From y, Δ, and the projections' means and variances: their scores, and their average curvature as a matrix.
Score = Callable[[Array, float, Array, Array], tuple[Array, Array]]


def product_score(y: Array, delta: float, means: Array, variances: Array, nodes: int = 32) -> tuple[Array, Array]:
    """Score y = st + noise, by an integral over the projection that is further from zero."""
    spreads = np.sqrt(variances)[:, None]
    standard = means / spreads
    is_swapped = abs(standard[1]) > abs(standard[0])
    far, near = np.where(is_swapped, standard[::-1], standard)[:, :, None]
    y = y[:, None] / spreads.prod()
    delta = delta / variances.prod()

    width = np.clip(0.5 * np.sqrt(y**2 / (near**2 + 1) + delta), 1e-6, abs(far) + 6.5)
    first = np.arcsinh((far - 6.5) / width)
    last = np.arcsinh((far + 6.5) / width)
    s = width * np.sinh(first + (last - first) * np.linspace(0, 1, nodes))
    offset = s - far
    residual = y - s * near
    y_variance = s**2 + delta
    weight = np.sqrt((s**2 + width**2) / y_variance) * np.exp(-(offset**2 + residual**2 / y_variance) / 2)
    weight /= weight.sum(axis=1, keepdims=True)

    slope = s * residual / y_variance
    scores = np.array([np.sum(weight * offset, axis=1), np.sum(weight * slope, axis=1)])
    bends = np.array(
        [np.sum(weight * (1 - offset**2), axis=1), np.sum(weight * (s**2 / y_variance - slope**2), axis=1)]
    )
    curvatures = bends + scores**2
    scores = np.where(is_swapped, scores[::-1], scores)
    curvatures = np.where(is_swapped, curvatures[::-1], curvatures)
    return scores / spreads, np.diag(curvatures.mean(axis=1) / variances)


def length_score(y: Array, delta: float, means: Array, variances: Array, nodes: int = 16) -> tuple[Array, Array]:
    """Score y = |h|² + noise. Without noise, y gives h's length. With noise, that is integrated over."""
    rank = len(means)
    variance = variances.mean()
    length = np.linalg.norm(means, axis=0)
    if delta == 0:
        shift, spread = _on_sphere(np.sqrt(y), length, variance, rank)
    else:
        expected = np.sqrt(length**2 + (rank - 1) * variance)
        least = np.maximum(np.sqrt(np.maximum(y - 7 * delta**0.5, 0)), expected - 7 * variance**0.5)
        most = np.minimum(np.sqrt(np.maximum(y, 0) + 7 * delta**0.5), expected + 7 * variance**0.5)
        radius = least + (most - least) * (np.arange(nodes)[:, None] + 0.5) / nodes
        exponent = (radius - length) ** 2 / variance + (y - radius**2) ** 2 / delta
        weight = radius ** (rank / 2) * ive(rank / 2 - 1, radius * length / variance) * np.exp(-exponent / 2)
        weight /= weight.sum(axis=0)
        shifts, spreads = _on_sphere(radius, length, variance, rank)
        shift = np.sum(weight * shifts, axis=0)
        spread = np.sum(weight * (spreads + shifts**2), axis=0) - shift**2

    direction = means / length
    along = (1 - spread / variance) / variance
    across = -shift / (variance * length)
    curvature = across.mean() * np.eye(rank) + direction * (along - across) @ direction.T / len(y)
    return direction * shift / variance, curvature


def _on_sphere(radius: Array, length: Array, variance: float, rank: int) -> tuple[Array, Array]:
    """The mean and the variance of h's shift along its mean, given its length."""
    concentration = radius * length / variance
    cosine = ive(rank / 2, concentration) / ive(rank / 2 - 1, concentration)
    return radius * cosine - length, radius**2 * (1 - cosine**2 - (rank - 1) * cosine / concentration)


def denoise(field: Array, precision: float, rho: float) -> tuple[Array, float]:
    """The posterior means of Bernoulli-Gauss entries, and their average variance."""
    variance = 1 / (rho + precision)
    mean = variance * field
    if rho == 1:
        return mean, variance
    is_nonzero = expit(np.log(rho / (1 - rho)) + np.log(rho * variance) / 2 + field * mean / 2)
    return is_nonzero * mean, float(np.mean(is_nonzero * variance + is_nonzero * (1 - is_nonzero) * mean**2))


def iterate(
    vectors: list[Array], y: Array, delta: float, rho: float, start: list[Array], variance: float
) -> Iterator[list[Array]]:
    """Yield the free factors after each iteration. There are two of rank 1, or one of any rank; each is transposed."""
    score: Score = product_score if len(vectors) == 2 else length_score
    rank = len(start[0])
    identity = np.eye(rank)
    means = [mean.copy() for mean in start]
    covariances = [variance * identity for _ in means]
    fields = [np.zeros_like(mean) for mean in means]
    precisions = [np.zeros((rank, rank)) for _ in means]
    past_scores = np.zeros((len(means), rank, len(y)))
    share = 1.0
    while True:
        projections = np.vstack([means[f] @ a.T - covariances[f] @ past_scores[f] for f, a in enumerate(vectors)])
        variances = np.concatenate([np.diag(covariance) for covariance in covariances])
        scores, curvature = score(y, delta, projections, variances)
        for f, a in enumerate(vectors):
            own = slice(f * rank, (f + 1) * rank)
            per_row = a.shape[0] / a.shape[1]
            response = per_row * curvature[own, own]
            shortfall = np.maximum(0.15 * per_row * np.mean(scores[own] ** 2, axis=1) - np.diag(response), 0)
            past_scores[f] += share * (scores[own] - past_scores[f])
            fields[f] += share * (scores[own] @ a + response @ means[f] - fields[f])
            precisions[f] += share * (response + np.diag(shortfall) - precisions[f])
            for r in range(rank):
                coupling = precisions[f][r] * (1 - identity[r])
                means[f][r], spread = denoise(fields[f][r] - coupling @ means[f], precisions[f][r, r], rho)
                covariances[f][r] = spread * (identity[r] - coupling @ covariances[f])
        share = 1.5 / (rank + 2)
        yield means
