"""A table as its columns' means plus a few principal components of the standardised columns.

The fit is variational Bayesian PCA (Ilin and Raiko, JMLR 11, 2010). Each row of a factor has a Gaussian posterior, and
the noise and the strength of each component are learned. So a row with few entries stays near the means, where least
squares could send it anywhere.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import sparse

from mcs_sweep.model.arrays import Array
from mcs_sweep.recovery.problem.sample import Sample
from mcs_sweep.recovery.progress import Progress

_MOST_STEPS = 100
_CONVERGED = 1e-3  # the relative change of the noise in one step
_LEAST_VARIANCE = 1e-10  # keeps the precisions invertible


class Factor(NamedTuple):
    """The posterior of U or of V: a mean and a covariance matrix for each row."""

    mean: Array
    covariance: Array

    def second_moments(self) -> Array:
        """The expected outer product of each row with itself."""
        return self.covariance + self.mean[:, :, None] * self.mean[:, None, :]


def fit_standardised(sample: Sample, rank: int, rng: Generator, progress: Progress) -> tuple[Array, Array]:
    """The factors u and v, in the table's units. After `rank` components, a further column holds the means."""
    cells = sample.with_mirror_images()
    means = cells.column_means(cells.values)
    u = np.ones((sample.shape[0], 1))
    v = means[:, None]
    if rank:
        spreads = sample.spreads
        standardised = (cells.values - means[cells.columns]) / spreads[cells.columns]
        scores, loadings, offsets = _principal_components(cells, standardised, rank, rng, progress)
        u = np.column_stack([scores, u])
        v = np.column_stack([spreads[:, None] * loadings, means + spreads * offsets])
    if sample.is_symmetric:  # the mean of u·vᵀ and its transpose
        return np.hstack([u, v]) / math.sqrt(2), np.hstack([v, u]) / math.sqrt(2)
    return u, v


def _principal_components(
    cells: Sample, values: Array, rank: int, rng: Generator, progress: Progress
) -> tuple[Array, Array, Array]:
    """The scores, the loadings and the columns' offsets that explain these values of the cells."""
    places = cells.rows, cells.columns
    is_known = sparse.csr_array((np.ones(len(values)), places), cells.shape)
    table = sparse.csr_array((values, places), cells.shape)

    # The start is near the leading singular vectors, with little noise: much would switch off the weak components.
    directions = rng.standard_normal((cells.shape[1], rank))
    for _ in range(5):
        directions = np.linalg.qr(table.T @ (table @ directions)).Q
    strengths = np.full(rank, 1 / rank)
    v = Factor(directions * math.sqrt(cells.shape[1] / rank), np.zeros((cells.shape[1], rank, rank)))
    offsets = np.zeros(cells.shape[1])
    noise = 0.01

    for _ in progress.steps(_MOST_STEPS):
        table = sparse.csr_array((values - offsets[cells.columns], places), cells.shape)
        u = _posterior(table @ v.mean, _sums(is_known, v.second_moments()), np.ones(rank), noise)
        u_moments = _sums(is_known.T, u.second_moments())
        v = _posterior(table.T @ u.mean, u_moments, strengths, noise)
        strengths = np.diagonal(v.second_moments().mean(axis=0)) + _LEAST_VARIANCE

        fitted = np.einsum("lr,lr->l", u.mean[cells.rows], v.mean[cells.columns])
        offsets = cells.column_means(values - fitted)
        residual = values - fitted - offsets[cells.columns]
        # The expected squared residual also holds the variance of the fitted values.
        uncertainty = np.vdot(u_moments, v.second_moments()) - fitted @ fitted
        before = noise
        noise = max((residual @ residual + uncertainty) / len(values), _LEAST_VARIANCE)
        if abs(noise - before) < _CONVERGED * noise:
            break
    return u.mean, v.mean, offsets


def _sums(is_known: sparse.sparray, matrices: Array) -> Array:
    """For each row of the mask, the sum of the matrices that belong to its known columns."""
    sums = is_known @ matrices.reshape(len(matrices), -1)
    return sums.reshape(-1, *matrices.shape[1:])


def _posterior(projections: Array, grams: Array, prior_variances: Array, noise: float) -> Factor:
    """Bayesian linear regression for each row of a factor, from the two sides of its normal equations."""
    covariance = np.linalg.inv(grams / noise + np.diag(1 / prior_variances))
    return Factor(np.einsum("nrs,ns->nr", covariance, projections) / noise, covariance)
