"""The estimates of U and V under mixture priors, in loops that vectorise, and the EM steps that learn such a prior.

The posterior agrees with `denoise_mixture` to rounding, and is several times faster.
"""

import math
from typing import NamedTuple

import numpy as np

from mcs_sweep.compiled import subroutine
from mcs_sweep.model.arrays import LEAST_VARIANCE, Array
from mcs_sweep.model.elementary import exp
from mcs_sweep.model.priors import MixtureFamily, Prior
from mcs_sweep.solvers.memory.iteration import mean_product, store_mean
from mcs_sweep.solvers.memory.learning import SCALABLE
from mcs_sweep.solvers.memory.state import Factor

# Below this, odds count as zero: subnormal numbers are slow.
_LEAST_LOG_ODDS = -300.0


class Belief(NamedTuple):
    """Each start's prior for one factor, and working space. A prior that is no mixture has no components."""

    components: Array
    learns_rho: bool
    learns_power: bool
    mean: Array
    scratch: Array


def initial_belief(prior: Prior, factor: Factor, learn: tuple[str, ...]) -> Belief:
    components = prior.components if isinstance(prior, MixtureFamily) else np.empty((3, 0))
    (starts, _, length), learn = factor.mean.shape, learn if isinstance(prior, SCALABLE) else ()
    scratch = np.empty((2 + 2 * components.shape[1], length))
    return Belief(components[None].repeat(starts, axis=0), "rho" in learn, "power" in learn, np.empty(length), scratch)


@subroutine
def denoise_factor(factor: Factor, belief: Belief, s: int, may_learn: bool) -> None:
    """Update the estimate, and the prior for the next iteration. A power that is not learned stays, whatever ρ does."""
    components, mean, (_, rank, length) = belief.components[s], belief.mean, factor.mean.shape
    power = zeros = 0.0
    for r in range(rank):
        variance, share = denoise_column(components, factor.field[s, r], factor.precision[s, r], mean, belief.scratch)
        factor.variance[s, r] = variance
        power, zeros = power + (store_mean(factor.mean[s, r], mean) + variance) / rank, zeros + share / rank
    if may_learn & (belief.learns_rho | belief.learns_power) & math.isfinite(power):
        # The prior is a Gaussian, after an atom at zero if ρ is below 1.
        rho, is_sparse = components[0, -1], components.shape[1] > 1
        active = min(max(1 - zeros, 0.5 / (rank * length)), 1 - 1e-6) if is_sparse else 1.0
        if belief.learns_rho:
            components[0, 0], components[0, -1] = 1 - active, active
        components[2, -1] = (power if belief.learns_power else rho * components[2, -1]) / active


@subroutine(fastmath={"contract"})
def denoise_column(
    components: Array, field: Array, precision: float, mean: Array, scratch: Array
) -> tuple[float, float]:
    """Under the prior times exp(field·x − precision·x²/2): the mean variance, and the first component's share.

    It fills `mean`. `scratch` has two rows for each component, and two more.
    """
    count, length, noise = components.shape[1], len(field), max(1 / precision, LEAST_VARIANCE)
    top, total = scratch[2 * count], scratch[2 * count + 1]
    for k in range(count):
        centre, spread, odds, centres = components[1, k], components[2, k], scratch[k], scratch[count + k]
        inverse = 1 / (spread + noise)
        offset = math.log(components[0, k]) + 0.5 * math.log(inverse)
        for i in range(length):
            gap = field[i] * noise - centre
            odds[i], centres[i] = offset - 0.5 * inverse * gap * gap, centre + spread * inverse * gap
            top[i] = top[i] if (k > 0) & (top[i] > odds[i]) else odds[i]
    for i in range(length):
        total[i] = mean[i] = 0.0
    for k in range(count):
        odds, centres = scratch[k], scratch[count + k]
        for i in range(length):
            odds[i] = exp(odds[i] - top[i], _LEAST_LOG_ODDS)
            total[i] += odds[i]
            mean[i] += odds[i] * centres[i]
    for i in range(length):
        total[i] = 1 / total[i]
        mean[i] *= total[i]
    variance, share = 0.0, mean_product(scratch[0], total)
    for k in range(count):
        odds, centres, inner = scratch[k], scratch[count + k], components[2, k] * noise / (components[2, k] + noise)
        for i in range(length):
            odds[i] *= inner + (centres[i] - mean[i]) ** 2
        variance += mean_product(odds, total)
    return variance, share
