"""The compiled loop: iterations, and the tests that end them. docs/rank-one.md has the equations."""

import math
from typing import NamedTuple

import numpy as np

from mcs_sweep.compilation.kernels import kernel, subroutine
from mcs_sweep.model.arrays import Array
from mcs_sweep.solvers.pbigamp.state import CONVERGED, DIVERGED, PENDING
from mcs_sweep.solvers.pbigamp.vectors import blend, copy, mean_product
from mcs_sweep.solvers.rank_one_amp.factor import (
    Factor,
    gather_scores,
    predict_projections,
    update_field,
    update_posterior,
)
from mcs_sweep.solvers.rank_one_amp.likelihood import Likelihood, predict, score
from mcs_sweep.solvers.stopping import BLOWN_UP, STATIONARY_ITERATIONS, TRIVIAL, is_decaying, is_stationary

# The integrals need a variance that is above rounding, and that does not vanish beside the noise.
LEAST_VARIANCE = 1e-24
LEAST_SHARE_OF_NOISE = 1e-4
# The variances and the noise must explain this share of the misfit. Otherwise the variances of a small instance can
# fall far faster than its error. With a share of 0.5, fewer sparse instances are recovered.
LEAST_SHARE_OF_MISFIT = 0.15
# A misfit below this share of y's power is a close fit.
_CLOSE_FIT = 0.1
# Variances that grow by less than this factor in an iteration have settled.
_SETTLED_GROWTH = 1.01


class Rules(NamedTuple):
    """The numbers that stay the same throughout a run."""

    step: float
    tolerance: float
    rounding: float
    # The measurements in a block. It is a multiple of four.
    block: int


class Progress(NamedTuple):
    """How far a start has come."""

    iterations: int = 0
    status: int = PENDING
    # The mean square by which each y differs from what the other measurements predict.
    misfit: float = math.inf
    z_power: float = 0.0
    z_variance: float = 0.0
    # The factor by which the next scores take the variances to be larger.
    widening: float = 1.0
    # How many of the latest iterations left z as it was.
    stationary: int = 0


@kernel
def advance(
    likelihood: Likelihood, factors: tuple[Factor, ...], z: Array, rules: Rules, progress: Progress, count: int
) -> Progress:
    """Make `count` iterations, or fewer if the start ends. They change `factors`, and `z`, the latest prediction."""
    projections = len(factors) * len(factors[0].mean)
    means = np.empty((projections, len(z)))
    variances = np.empty(projections)
    least_variance = max(LEAST_VARIANCE, LEAST_SHARE_OF_NOISE * min(likelihood.delta, 1.0))
    close_misfit = _CLOSE_FIT * mean_product(likelihood.y, likelihood.y)

    for _ in range(count):
        for factor in factors:
            for r in range(len(factor.mean)):
                variances[factor.first + r] = max(factor.covariance[r, r], least_variance)
        step = rules.step if progress.iterations else 1.0
        curvature = _score_all(likelihood, factors, variances, progress.widening, step, rules.block, means)
        progress = _review(likelihood, means, variances, z, rules, progress)
        if progress.status == DIVERGED:
            break
        for factor in factors:
            update_field(factor, curvature, step, progress.misfit < close_misfit)
            update_posterior(factor)
        if progress.status == CONVERGED:
            break
    return progress


@subroutine(allocates=True)
def _score_all(
    likelihood: Likelihood,
    factors: tuple[Factor, ...],
    variances: Array,
    widening: float,
    step: float,
    block: int,
    means: Array,
) -> Array:
    """Predict each measurement's projections, which fills `means`, and give its scores to the factors.

    A block's vectors are still in the cache for their second product, so they are read from memory only once.
    Return the sum of the curvatures.
    """
    projections, measurements = means.shape
    widened = np.empty(projections)
    for k in range(projections):
        # Beyond the prior's variance of 1, the scores would be too weak to leave an estimate of zero.
        widened[k] = max(min(widening * variances[k], 1.0), variances[k])
    curvature = np.zeros((projections, projections))
    for begin in range(0, measurements, block):
        end = min(begin + block, measurements)
        block_means = np.empty((projections, end - begin))
        scores = np.empty((projections, end - begin))
        for factor in factors:
            predict_projections(factor, begin, end, block_means)
        score(likelihood, begin, block_means, widened, scores, curvature)
        for factor in factors:
            gather_scores(factor, begin, end, scores, step)
        for k in range(projections):
            copy(means[k, begin:end], block_means[k])
    return curvature


@subroutine(allocates=True)
def _review(likelihood: Likelihood, means: Array, variances: Array, z: Array, rules: Rules, last: Progress) -> Progress:
    """Predict z anew, and tell whether the start has ended. Unlike the factors, z cannot drift along a symmetry."""
    move = np.empty(len(z))
    copy(move, z)
    offset, linear, quadratic = predict(likelihood, means, variances, z)
    z_variance = linear + quadratic
    blend(-1.0, move, 1.0, z)
    change = mean_product(move, move) / rules.step**2
    z_power = mean_product(z, z)

    residual = np.empty(len(z))
    for i in range(len(z)):
        residual[i] = likelihood.y[i] - z[i] - offset
    misfit = mean_product(residual, residual)
    # The widening k solves k·linear + k²·quadratic = wanted.
    wanted = max(LEAST_SHARE_OF_MISFIT * misfit - likelihood.delta, z_variance)
    widening = 2 * wanted / (linear + math.sqrt(linear**2 + 4 * quadratic * wanted))

    is_trivial = z_power < TRIVIAL and is_decaying(z_power, last.z_power, z_variance, last.z_variance)
    is_still = is_stationary(change, z_power, z_variance, last.z_variance, is_trivial, rules.tolerance, rules.rounding)
    # An estimate that is too sure of itself hardly moves until its variances have grown again.
    is_held_back = z_variance > _SETTLED_GROWTH * last.z_variance
    stationary = last.stationary + 1 if is_still and not is_held_back else 0

    status = CONVERGED if stationary >= STATIONARY_ITERATIONS else PENDING
    most_power = BLOWN_UP * max(mean_product(likelihood.y, likelihood.y), 1.0)
    if not z_power < most_power:  # also if it is NaN
        status = DIVERGED
    return Progress(last.iterations + 1, status, misfit, z_power, z_variance, widening, stationary)
