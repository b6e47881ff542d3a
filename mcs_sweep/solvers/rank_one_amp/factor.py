"""One unknown factor: its messages, and the steps of an iteration that concern it alone.

Its entries are scaled to a power of 1, and its vectors to a length of about 1. It is held transposed, as (R, M).
"""

import math
from typing import NamedTuple

import numpy as np

from mcs_sweep.compilation.kernels import subroutine
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.priors import MixtureFamily
from mcs_sweep.operators.rank_one import add_combinations, fill_projections
from mcs_sweep.solvers.pbigamp.denoising import denoise_column, store_mean
from mcs_sweep.solvers.pbigamp.vectors import blend, copy, mean_product, scale

# The curvature has the same expectation as the scores' power, but while the overlap is small it can be negative.
# So a precision is at least this share of that power.
LEAST_PRECISION_SHARE = 0.15
_LEAST_PRECISION = 1e-12


class Factor(NamedTuple):
    """The state of a factor in one start. Rows of M entries are padded with zeros, as the vectors are."""

    # The operator's own vectors, one for each measurement.
    vectors: Array
    length: int
    # The prior's weights, means and variances.
    components: Array
    # The position of this factor's first projection among all those of a measurement.
    first: int
    # The posterior: its mean, and the R × R covariance of a row of U, averaged over the rows.
    mean: Array
    covariance: Array
    # What the measurements say of each row x of U: a likelihood exp(field·x − xᵀ precision x/2).
    field: Array
    precision: Array
    # The scores, damped as the field is.
    past_scores: Array
    # Sums over the measurements that this iteration has scored so far: of score × vector, and of score².
    gradient: Array
    score_power: Array


def initial_factor(
    vectors: Array, prior: MixtureFamily, first: int, mean: Array, variance: float, measurements: int
) -> Factor:
    """Return a factor before its first iteration. `mean` and `variance` are at unit power."""
    rank, length = mean.shape
    padded = np.zeros((rank, vectors.shape[1]))
    padded[:, :length] = mean
    weights, centres, variances = prior.components
    return Factor(
        vectors=vectors,
        length=length,
        components=np.array([weights, centres / math.sqrt(prior.power), variances / prior.power]),
        first=first,
        mean=padded,
        covariance=variance * np.eye(rank),
        field=np.zeros(padded.shape),
        precision=np.zeros((rank, rank)),
        past_scores=np.zeros((rank, measurements)),
        gradient=np.zeros(padded.shape),
        score_power=np.zeros(rank),
    )


@subroutine(allocates=True)
def predict_projections(factor: Factor, begin: int, end: int, means: Array) -> None:
    """Fill this factor's rows of `means` with what the other measurements say of the projections of a block."""
    rank = len(factor.mean)
    vectors = _vectors_of_block(factor, begin, end)
    products = np.empty((rank, len(vectors)))
    fill_projections(products, vectors, factor.mean)
    for r in range(rank):
        row = means[factor.first + r]
        copy(row, products[r])
        scale(row, 1 / math.sqrt(factor.length))
        # The Onsager term takes out what the estimate has learned from this very measurement.
        for q in range(rank):
            blend(1.0, row, -factor.covariance[r, q], factor.past_scores[q, begin:end])


@subroutine(allocates=True)
def gather_scores(factor: Factor, begin: int, end: int, scores: Array, step: float) -> None:
    """Add the scores of a block of measurements to the factor's sums."""
    rank = len(factor.mean)
    count = end - begin
    vectors = _vectors_of_block(factor, begin, end)
    weights = np.zeros((rank, len(vectors)))
    for r in range(rank):
        row = scores[factor.first + r]
        copy(weights[r, :count], row)
        factor.score_power[r] += count * mean_product(row, row)
        blend(1 - step, factor.past_scores[r, begin:end], step, row)
    add_combinations(factor.gradient, vectors, weights)


@subroutine(allocates=True)
def _vectors_of_block(factor: Factor, begin: int, end: int) -> Array:
    """The products take the vectors in fours, so the last block includes the padding."""
    return factor.vectors[begin : end + -end % 4]


@subroutine
def update_field(factor: Factor, curvature: Array, step: float, is_close: bool) -> None:
    """Move the field and the precision by `step` towards what all the scores say, and empty the sums.

    `curvature` is summed over the measurements. `is_close` says whether the estimate explains most of y.
    """
    rank = len(factor.mean)
    for r in range(rank):
        blend(1 - step, factor.field[r], step / math.sqrt(factor.length), factor.gradient[r])
        least_precision = max(LEAST_PRECISION_SHARE * factor.score_power[r] / factor.length, _LEAST_PRECISION)
        for q in range(rank):
            response = curvature[factor.first + r, factor.first + q] / factor.length
            precision = max(response, least_precision) if q == r else response
            # This Onsager term takes out what the scores have learned from the estimate. Where it is below the
            # precision, the estimate shrinks. That tames a sparse start, but would destroy a close fit.
            onsager = precision if is_close else response
            blend(1.0, factor.field[r], step * onsager, factor.mean[q])
            factor.precision[r, q] += step * (precision - factor.precision[r, q])
        scale(factor.gradient[r], 0.0)
        factor.score_power[r] = 0.0


@subroutine(allocates=True)
def update_posterior(factor: Factor) -> None:
    """Denoise each column in turn, given the latest estimates of the others.

    For a Gaussian prior this is a Gauss-Seidel sweep towards the exact posterior, and at rank 1 it is exact.
    """
    rank = len(factor.mean)
    length = factor.length
    field = np.empty(length)
    mean = np.empty(length)
    scratch = np.empty((2 * factor.components.shape[1] + 2, length))
    for r in range(rank):
        # The covariance is the derivative of the mean in the field, so it follows the same steps.
        derivative = factor.covariance[r]
        copy(field, factor.field[r])
        for q in range(rank):
            derivative[q] = 1.0 if q == r else 0.0
        for q in range(rank):
            if q != r:
                blend(1.0, field, -factor.precision[r, q], factor.mean[q])
                blend(1.0, derivative, -factor.precision[r, q], factor.covariance[q])
        variance, _ = denoise_column(factor.components, field, factor.precision[r, r], mean, scratch)
        store_mean(factor.mean[r], mean)
        scale(derivative, variance)
