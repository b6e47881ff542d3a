"""The power of z that y shows, and priors that are scaled to it."""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from mcs_sweep.model.channels import GaussianChannel, OutliersChannel
from mcs_sweep.model.priors import BernoulliGauss, Gaussian
from mcs_sweep.solvers.interface import Observation
from mcs_sweep.solvers.pbigamp import tuning

# The priors whose field `variance` sets their power.
SCALABLE = (BernoulliGauss, Gaussian)


def likely_power(observation: Observation) -> float:
    """Return the mean z² that y suggests: the priors' own where y says nothing of it, as with the sign channel."""
    channel = observation.laws.channel
    y = observation.y
    expected = observation.power
    if type(channel) is GaussianChannel:
        # Less than the chance variation of the noise's own power cannot be seen.
        detectable = min(channel.delta * math.sqrt(2 / len(y)), expected)
        return max(float(np.mean(y**2)) - channel.delta, detectable, 1e-12 * expected)

    def minus_log_posterior(log_gain: float) -> float:
        """Score a gain of the expected power, under a standard normal prior on its logarithm."""
        variance = np.full(len(y), expected * math.exp(log_gain))
        log_likelihood, _, _ = channel.score(y, np.zeros(len(y)), variance)
        return log_gain**2 / 2 - float(np.sum(log_likelihood))

    with np.errstate(all="ignore"):
        best = minimize_scalar(minus_log_posterior, bounds=(-8, 8), options={"xatol": 1e-3})
    return expected * math.exp(best.x)


def least_power(observation: Observation) -> float:
    """Return a z² that the true one all but surely exceeds. A higher floor would keep a run from the solution."""
    channel = observation.laws.channel
    count = float(len(observation.y))
    if isinstance(channel, OutliersChannel):
        # With outliers as large as z, y tells its power as well as about this many clean measurements would.
        count = max(count * (1 - channel.share) ** 2, 1.0)
    share = max(tuning.least_noise_share(count), tuning.LEAST_POWER_SHARE)
    return share * likely_power(observation)


def calibrate_power(observation: Observation) -> Observation:
    """Scale the priors to the power that y shows: a small sparse instance is far from its prior's."""
    assumed = observation.laws
    unknown_priors = ("prior_u", "prior_v") if observation.structure.is_bilinear else ("prior_v",)
    scalable = [name for name in unknown_priors if isinstance(getattr(assumed, name), SCALABLE)]
    if not scalable:
        return observation
    # z² is the product of the priors' powers, so they share the gain.
    gain = (likely_power(observation) / observation.power) ** (1 / len(scalable))
    for name in scalable:
        prior = getattr(assumed, name)
        assumed = replace(assumed, **{name: replace(prior, variance=gain * prior.variance)})
    return replace(observation, laws=assumed)
