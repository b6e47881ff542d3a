"""What a prior says of each entry, and a non-linear channel of each z, in expectation propagation."""

import math
from typing import NamedTuple

import numpy as np

from mcs_sweep.model.arrays import LEAST_VARIANCE, Array
from mcs_sweep.model.priors import Prior
from mcs_sweep.recovery.problem.assumed_model import AssumedModel

# As a share of y's power. With less noise, the normal equations would be singular.
LEAST_NOISE = 1e-10
# The share of each update that a site takes: speed against oscillation.
STEP = 0.7
# The shares of non-zeros that are tried: time against detail.
_RHO_GRID = np.concatenate([np.geomspace(0.002, 0.3, 12), np.linspace(0.4, 1, 7)])


class Denoised(NamedTuple):
    """The posterior of each entry of one factor, and that factor's share of non-zeros."""

    mean: Array
    variance: Array
    rho: float


def denoise_fixed(prior: Prior, x_unit: float, observed: Array, noise: Array) -> Denoised:
    """Entries that are seen through Gaussian noise, under a prior that holds in the user's units."""
    unit = math.sqrt(x_unit)
    _, mean, variance = prior.denoise(unit * observed, x_unit * noise)
    return Denoised(mean / unit, variance / x_unit, getattr(prior, "rho", 1))


def denoise_sparse(rho: float | None, power: Array, observed: Array, noise: Array) -> Denoised:
    """The same under a Bernoulli-Gauss prior with a power for each column. Without `rho`, the likeliest is taken."""
    shares = np.reshape(rho or _RHO_GRID, (-1, 1, 1))
    total = power / shares + noise  # the variance with which a non-zero is observed
    log_zero = np.log1p(-shares) - 0.5 * (observed**2 / noise + np.log(noise))
    log_non_zero = np.log(shares) - 0.5 * (observed**2 / total + np.log(total))
    log_either = np.logaddexp(log_zero, log_non_zero)
    log_likelihood = log_either.sum(axis=(1, 2))
    log_likelihood[-1] += 3  # a factor stays dense unless the evidence for zeros is greater than this
    best = log_likelihood.argmax()

    active = np.exp(log_non_zero[best] - log_either[best])  # the probability of a non-zero
    gain = power / shares[best] / total[best]  # a non-zero has the mean gain·observed, and the variance gain·noise
    variance = active * gain * noise + active * (1 - active) * (gain * observed) ** 2
    return Denoised(active * gain * observed, variance, rho or float(active.mean()))


class OutputSites:
    """Each y of a non-linear channel acts as a linear measurement, with a target and a weight of its own."""

    dispersion: float  # how much worse each y is predicted from the others than the posterior expects
    z_variance: float  # of a typical such prediction

    def __init__(self, model: AssumedModel, z: Array, misfit: float) -> None:
        self._model = model
        self.weights = self.targets = np.zeros_like(z)
        variance = np.clip(misfit, 1e-3, 0.3)  # less would trust the candidate too far, and more would forget it
        self._match(z, np.full_like(z, variance), step=1.0)

    def residual(self, weighted_z: Array) -> Array:
        """The targets less z, where both are multiplied by the roots of the weights."""
        return np.sqrt(self.weights) * self.targets - weighted_z

    def update(self, residual: Array, leverage: Array) -> None:
        """Set the sites anew after a fit that has left this weighted residual."""
        held_out_mean = self.targets - residual / np.sqrt(self.weights) / (1 - leverage)
        held_out_variance = leverage / (1 - leverage) / self.weights + LEAST_NOISE
        self._match(held_out_mean, held_out_variance, STEP)

    def _match(self, mean: Array, variance: Array, step: float) -> None:
        """Move each site towards the Gaussian that, with this cavity, gives z the moments that the channel gives."""
        _, slope, curvature = self._model.score(mean, variance)
        self.z_variance = float(np.median(variance))
        self.dispersion = np.sum(slope**2 * variance) / max(np.sum(curvature * variance), LEAST_VARIANCE)
        curvature = np.clip(curvature, 1e-4 / variance, 0.9999 / variance)  # keeps a weight positive and finite
        weights = 1 / (1 / curvature - variance)
        kept = (1 - step) * self.weights
        added = step * weights
        self.weights = kept + added
        self.targets = (kept * self.targets + added * (mean + slope / curvature)) / self.weights
