"""The estimates of U and V under mixture priors, in loops that vectorise, and the EM steps that learn such a prior.

The posterior agrees with `denoise_mixture` to rounding, and is several times faster.
"""

import math
from typing import NamedTuple

import numpy as np

from mcs_sweep.compilation.kernels import subroutine
from mcs_sweep.model.arrays import LEAST_VARIANCE, Array
from mcs_sweep.model.elementary import exp
from mcs_sweep.model.priors import MixtureFamily, Prior
from mcs_sweep.solvers.pbigamp.calibration import SCALABLE
from mcs_sweep.solvers.pbigamp.state import Factor
from mcs_sweep.solvers.pbigamp.vectors import mean_product

# The rows of a mixture's `components`, which has a column for each Gaussian or atom.
_WEIGHT = 0
_CENTRE = 1
_VARIANCE = 2
# Below this, odds count as zero: subnormal numbers are slow.
_LEAST_LOG_ODDS = -300.0


class Denoiser(NamedTuple):
    """The assumed prior of one factor, as compiled code takes it."""

    # A copy for each start, which may learn its own. A prior that is no mixture has no components.
    components: Array
    learns_rho: bool
    learns_power: bool
    # Working space.
    mean: Array
    scratch: Array


def make_denoiser(prior: Prior, factor: Factor, learn: tuple[str, ...]) -> Denoiser:
    """Prepare the denoising of a factor. `learn` is `amp.learn`."""
    starts, _, length = factor.mean.shape
    components = prior.components if isinstance(prior, MixtureFamily) else np.empty((3, 0))
    can_learn = isinstance(prior, SCALABLE)
    return Denoiser(
        components=components[None].repeat(starts, axis=0),
        learns_rho=can_learn and "rho" in learn,
        learns_power=can_learn and "power" in learn,
        mean=np.empty(length),
        scratch=np.empty((2 * components.shape[1] + 2, length)),
    )


@subroutine
def denoise_factor(factor: Factor, denoiser: Denoiser, s: int, may_learn: bool) -> None:
    """Update the posterior of the start at position `s` from its fields, and its prior for the next iteration."""
    _, rank, length = factor.mean.shape
    components = denoiser.components[s]
    power = zeros = 0.0
    for r in range(rank):
        variance, first_share = denoise_column(
            components, factor.field[s, r], factor.precision[s, r], denoiser.mean, denoiser.scratch
        )
        factor.variance[s, r] = variance
        mean_square = store_mean(factor.mean[s, r], denoiser.mean)
        power += (mean_square + variance) / rank
        zeros += first_share / rank

    if may_learn & (denoiser.learns_rho | denoiser.learns_power) & math.isfinite(power):
        # The prior's last component is a Gaussian. If ρ is below 1, the first is an atom at zero.
        rho = components[_WEIGHT, -1]
        if not denoiser.learns_power:  # it then stays, whatever ρ does
            power = rho * components[_VARIANCE, -1]
        new_rho = 1.0
        if components.shape[1] > 1:
            half_an_entry = 0.5 / (rank * length)
            new_rho = min(max(1 - zeros, half_an_entry), 1 - 1e-6)
        if denoiser.learns_rho:
            components[_WEIGHT, 0] = 1 - new_rho
            components[_WEIGHT, -1] = new_rho
        components[_VARIANCE, -1] = power / new_rho


@subroutine(fastmath={"contract"})
def denoise_column(
    components: Array, field: Array, precision: float, mean: Array, scratch: Array
) -> tuple[float, float]:
    """Fill `mean` with the posterior means under the prior times exp(field·x − precision·x²/2).

    Return the mean posterior variance, and the first component's mean posterior weight. `scratch` has two rows for
    each component, and two more.
    """
    count = components.shape[1]
    length = len(field)
    noise = max(1 / precision, LEAST_VARIANCE)
    top_log_odds = scratch[2 * count]
    normaliser = scratch[2 * count + 1]

    # For each component and entry: its log odds, and the posterior mean if the entry is from that component.
    for k in range(count):
        odds = scratch[k]
        centres = scratch[count + k]
        centre = components[_CENTRE, k]
        spread = components[_VARIANCE, k]
        inverse = 1 / (spread + noise)
        offset = math.log(components[_WEIGHT, k]) + 0.5 * math.log(inverse)
        for i in range(length):
            distance = field[i] * noise - centre
            odds[i] = offset - 0.5 * inverse * distance * distance
            centres[i] = centre + spread * inverse * distance
            top_log_odds[i] = top_log_odds[i] if (k > 0) & (top_log_odds[i] > odds[i]) else odds[i]

    # The odds against the likeliest component, which cannot overflow, and the mean under them.
    for i in range(length):
        normaliser[i] = mean[i] = 0.0
    for k in range(count):
        odds = scratch[k]
        centres = scratch[count + k]
        for i in range(length):
            odds[i] = exp(odds[i] - top_log_odds[i], _LEAST_LOG_ODDS)
            normaliser[i] += odds[i]
            mean[i] += odds[i] * centres[i]
    for i in range(length):
        normaliser[i] = 1 / normaliser[i]
        mean[i] *= normaliser[i]
    first_share = mean_product(scratch[0], normaliser)

    # The variance within the components, plus that between them.
    variance = 0.0
    for k in range(count):
        odds = scratch[k]
        centres = scratch[count + k]
        within = components[_VARIANCE, k] * noise / (components[_VARIANCE, k] + noise)
        for i in range(length):
            odds[i] *= within + (centres[i] - mean[i]) ** 2
        variance += mean_product(odds, normaliser)
    return variance, first_share


@subroutine
def store_mean(column: Array, mean: Array) -> float:
    """Copy `mean` into `column`, and return its mean square. Negligible entries become zero: subnormals are slow."""
    power = mean_product(mean, mean)
    negligible = 1e-12 * math.sqrt(power)
    for i in range(len(mean)):
        column[i] = 0.0 if abs(mean[i]) < negligible else mean[i]
    return power
