"""When a start has converged, and when it has solved the instance. Neither test sees the truth."""

import math

from mcs_sweep.compilation.kernels import subroutine
from mcs_sweep.model.channels import Channel, GaussianChannel, OutliersChannel

# A start has converged after this many stationary iterations in a row. One alone may be where an oscillation turns.
STATIONARY_ITERATIONS = 2
# Shares of the signal's power: below the first, z is at the trivial fixed point; above the second, it has blown up.
TRIVIAL = 1e-10
BLOWN_UP = 1e8
# A change within this many rounding errors of z is none. A larger margin would cut the last of the descent.
ROUNDING_MARGIN = 200
# The variance of z has settled once it moves by less than this share.
_SETTLED = 0.01

# The bounds of a solution. Looser ones would end the search at a wrong estimate; tighter ones spend needless starts.
# Under Gaussian noise, its misfit in units of Δ, of the signal's power and of the rounding error.
_SOLVED_BY_DELTA = 100
_SOLVED_BY_POWER = 1e-4
_SOLVED_BY_ROUNDING = 1000
# Under other channels, its variance of z in units of the signal's power, and its misfit.
_SOLVED_VARIANCE = 1e-8
_SOLVED_MISFIT = 0.1


@subroutine
def is_stationary(
    change: float,
    z_power: float,
    z_variance: float,
    old_variance: float,
    is_trivial: bool,
    tolerance: float,
    rounding: float,
) -> bool:
    """Whether an iteration left z as it was. `change` is the mean square by which z would have moved undamped."""
    is_within_tolerance = change <= tolerance * min(z_variance, z_power)
    variance_has_settled = z_variance >= (1 - _SETTLED) * old_variance
    is_only_rounding = change <= ROUNDING_MARGIN * rounding * z_power and variance_has_settled
    return tolerance > 0 and (is_within_tolerance or is_trivial or is_only_rounding)


@subroutine
def is_decaying(z_power: float, old_power: float, z_variance: float, old_variance: float) -> bool:
    """Whether the trivial fixed point attracts: z still falls although the variances have settled.

    A random start of a sparse prior also dips to zero, with tiny variances, and grows again once they have recovered.
    """
    return z_power <= old_power and abs(z_variance - old_variance) < _SETTLED * z_variance


def is_solved(channel: Channel, misfit: float, z_variance: float, power: float, rounding: float) -> bool:
    """Whether an estimate fits y so well that no other start could do better.

    The misfit is a mean square under Gaussian noise, and otherwise minus the mean log likelihood.
    """
    if not isinstance(channel, GaussianChannel | OutliersChannel):
        return z_variance <= _SOLVED_VARIANCE * power and misfit <= _SOLVED_MISFIT
    # At the solution the mean square is about Δ α/(α − ρ).
    close = _SOLVED_BY_POWER * power
    noise_level = min(_SOLVED_BY_DELTA * channel.delta, close) + _SOLVED_BY_ROUNDING * rounding * power
    if isinstance(channel, GaussianChannel):
        return misfit <= noise_level
    # A variance can fall by itself, so y must bear it out. This bound on the entropy of y about a close estimate has
    # the misfit's units, and leaves room for more outliers than expected.
    log_variance = (1 - channel.share) * math.log(close) + channel.share * math.log(close + channel.variance)
    most_entropy = 0.5 * (log_variance + math.log(8 * math.pi * math.e))
    return z_variance <= noise_level and misfit <= most_entropy
