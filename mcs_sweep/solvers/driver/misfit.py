"""How well an estimate that `iterate` yielded fits the measurements."""

import math
from dataclasses import replace

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import GaussianChannel
from mcs_sweep.solvers.interface import Observation, Tally
from mcs_sweep.solvers.stopping import is_solved
from mcs_sweep.solvers.yields import Iterate

# A solver gives no variance of z, so a small share of z² stands in for it.
_VARIANCE_SHARE = 0.01
# Where y has a density, that share alone would hide an exact fit among near ones.
_FINER_VARIANCE_SHARES = (1e-6, 1e-10)


def predicted(observation: Observation, estimate: Iterate) -> Array:
    """Return z = A(X) for an estimate. The product is the sweep's own, so it is not counted as the solver's."""
    uncounted = replace(observation, tally=Tally())
    if len(estimate) == 2:
        return uncounted.forward(*estimate)
    return uncounted.apply(*estimate)


def misfit_of(observation: Observation, z: Array, variance_share: float = _VARIANCE_SHARE) -> float:
    """Return the mean square residual under Gaussian noise, and otherwise minus the mean log likelihood."""
    channel = observation.laws.channel
    if isinstance(channel, GaussianChannel):
        return float(np.mean((observation.y - z) ** 2))
    z_power = np.mean(z**2) or observation.power
    variance = np.full(len(z), variance_share * z_power)
    log_likelihood, _, _ = channel.score(observation.y, z, variance)
    return -float(np.mean(log_likelihood))


def score_by_fit(observation: Observation, estimate: Iterate, fits_least_squares: bool) -> tuple[float, bool]:
    """Return a start's score, of which less is better, and whether it fits y so well that no other could do better."""
    channel = observation.laws.channel
    z = predicted(observation, estimate)
    misfit = misfit_of(observation, z)
    solved = is_solved(channel, misfit, math.inf, observation.power, observation.operator.rounding)

    scores = [misfit]
    if isinstance(channel, GaussianChannel):
        if not fits_least_squares:
            scores.append(_laplace_misfit(observation.y - z))
    elif len(channel.outcomes) == 0:
        scores += [misfit_of(observation, z, share) for share in _FINER_VARIANCE_SHARES]
    return min(scores), solved


def misfit_of_estimate(observation: Observation, estimate: Iterate, fits_least_squares: bool = True) -> float:
    """Return the score of `score_by_fit` alone."""
    score, _ = score_by_fit(observation, estimate, fits_least_squares)
    return score


def _laplace_misfit(residual: Array) -> float:
    """Fit a Laplace distribution to the residuals, and return the variance of a Gaussian with the same entropy.

    With outliers this is below the mean square, which would prefer a wrong start that leans towards them.
    """
    scale = float(np.mean(np.abs(residual)))
    return 2 * math.e / math.pi * scale**2
