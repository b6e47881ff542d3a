"""Priors that are scaled to the power that y shows."""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from mcs_sweep.model.channels import GaussianChannel, OutliersChannel
from mcs_sweep.model.priors import BernoulliGauss, Gaussian
from mcs_sweep.solvers.interface import Observation
from mcs_sweep.solvers.memory import tuning

SCALABLE = (BernoulliGauss, Gaussian)


def likely_power(observation: Observation) -> float:
    """The mean z² that y suggests; the priors' own where y says nothing of it, as with the sign channel."""
    channel, y, expected = observation.laws.channel, observation.y, observation.power
    if type(channel) is GaussianChannel:
        # Less than the chance variation of the noise's own power cannot be seen.
        detectable = min(channel.delta * math.sqrt(2 / len(y)), expected)
        return max(float(np.mean(y**2)) - channel.delta, detectable, 1e-12 * expected)

    def minus_log_posterior(log_gain: float) -> float:
        """Under a standard normal prior on the log of the gain."""
        log_likelihood = channel.score(y, np.zeros(len(y)), np.full(len(y), expected * math.exp(log_gain)))[0]
        return log_gain**2 / 2 - float(np.sum(log_likelihood))

    with np.errstate(all="ignore"):
        return expected * math.exp(minimize_scalar(minus_log_posterior, bounds=(-8, 8), options={"xatol": 1e-3}).x)


def least_power(observation: Observation) -> float:
    """A z² that the true one exceeds all but surely. A floor above the truth would keep a run from the solution."""
    channel, count = observation.laws.channel, float(len(observation.y))
    if isinstance(channel, OutliersChannel):
        # With outliers as large as z, y tells its power as well as about this many clean measurements would.
        count = max(count * (1 - channel.share) ** 2, 1.0)
    return max(tuning.least_noise_share(count), tuning.LEAST_POWER_SHARE) * likely_power(observation)


def calibrate_power(observation: Observation) -> Observation:
    """Scale the priors to the power that y shows: a small sparse instance is far from its prior's."""
    laws = observation.laws
    unknown = ("prior_u", "prior_v") if observation.known_ut is None else ("prior_v",)
    priors = {name: prior for name in unknown if isinstance(prior := getattr(laws, name), SCALABLE)}
    if not priors:
        return observation
    gain = (likely_power(observation) / observation.power) ** (1 / len(priors))
    scaled: dict = {name: replace(prior, variance=gain * prior.variance) for name, prior in priors.items()}
    return replace(observation, laws=replace(laws, **scaled))
