"""Beliefs that are fitted to the measurements: once from the power of y, or by expectation-maximisation (EM)."""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import GaussianChannel
from mcs_sweep.model.priors import BernoulliGauss, Gaussian, Prior
from mcs_sweep.solvers.interface import Observation

SCALABLE = (BernoulliGauss, Gaussian)
# EM waits until the misfit is below this share of y². Before that it would learn that y is all noise, and stay there.
LEARN_BELOW = 0.7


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


def learn_prior(
    prior: Prior, names: tuple[str, ...], observed: Array, noise: Array, posterior: tuple[Array, Array, Array]
) -> Prior:
    """One EM step for ρ and the power. While the power is not learned it stays fixed, whatever ρ becomes."""
    if not isinstance(prior, SCALABLE):
        return prior
    log_density, mean, variance = posterior
    power = float(np.mean(mean**2 + variance)) if "power" in names else prior.power
    if isinstance(prior, Gaussian):
        return Gaussian(power)
    rho = active = prior.rho
    if rho < 1:
        log_zero = math.log1p(-rho) - 0.5 * (observed**2 / noise + np.log(2 * np.pi * noise))
        active = float(np.clip(1 - np.mean(np.exp(log_zero - log_density)), 0.5 / observed.size, 1 - 1e-6))
    if "rho" in names:
        rho = active
    return BernoulliGauss(rho, power / (active if "power" in names else rho))
