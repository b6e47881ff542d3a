"""The first estimates from which a solver can start: random, spectral and informed."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from mcs_sweep.errors import Cancelled
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.priors import Prior
from mcs_sweep.model.problem import Distributions
from mcs_sweep.model.samples import SampleFault, checked_sample
from mcs_sweep.model.structure import Structure
from mcs_sweep.solvers.interface import Observation, Start

# Each costs a pass over the operator, and sharpens the singular vectors.
SPECTRAL_ITERATIONS = 30
_MOST_REDRAWS = 100_000
# The entries of a prior on which the noise of an informed start is set.
_SAMPLE_SIZE = 20_000


class OnlyZeros(SampleFault):
    """A prior is too sparse to draw a column from."""


def _sample(prior: Prior, rng: np.random.Generator, *shape: int) -> Array:
    return checked_sample(prior, prior.sample(rng, shape), shape)


def draw_factor(prior: Prior, rng: np.random.Generator, rank: int, length: int) -> Array:
    """Draw a transposed factor. A column of zeros has nothing to recover, so it is drawn again."""
    factor = _sample(prior, rng, rank, length)
    for column in factor:
        redraws = 0
        while not column.any():
            if redraws == _MOST_REDRAWS:
                raise OnlyZeros(prior, f"gives only zeros in {length} entries: raise rho or size")
            column[:] = _sample(prior, rng, length)
            redraws += 1
    return factor


def random_start(observation: Observation, rng: np.random.Generator) -> Start:
    """Draw the unknown factors from the assumed priors."""
    assumed = observation.laws
    rows, columns = observation.shape

    def draw(prior: Prior, length: int) -> Array:
        try:
            return draw_factor(prior, rng, observation.rank, length)
        except OnlyZeros:  # the assumed prior may be far sparser than the true one
            return math.sqrt(prior.power) * rng.standard_normal((observation.rank, length))

    v = draw(assumed.prior_v, columns)
    if observation.known_ut is not None:
        # GAMP starts at the prior's mean; a small random part breaks the symmetry of a channel such as abs.
        return Start(observation.known_ut, 0.1 * v, variance_u=0.0, variance_v=assumed.prior_v.power)
    u = v if observation.symmetric else draw(assumed.prior_u, rows)
    return Start(u, v, assumed.prior_u.power, assumed.prior_v.power)


def chance_overlap_start(start: Start, observation: Observation) -> Start:
    """Scale a random start down to the overlap that it has with the signal by chance. Its variances are then true."""
    if not observation.structure.is_bilinear:  # it is small already
        return start
    rows, columns = observation.shape
    return start._replace(u=start.u / math.sqrt(rows), v=start.v / math.sqrt(columns))


def spectral_start(observation: Observation, rng: np.random.Generator, cancelled: Callable[[], bool]) -> Start:
    """Find the leading singular vectors of Σ y_l A_l by subspace iteration, and give them the priors' power."""
    rows, columns = observation.shape
    u = _orthonormal(rng.standard_normal((observation.rank, rows)))
    v = _orthonormal(rng.standard_normal((observation.rank, columns)))
    u, v = observation.structure.tied(u, v)
    centred_y = observation.y - observation.y.mean()
    for iteration in range(SPECTRAL_ITERATIONS):
        if cancelled():
            raise Cancelled
        # The operator takes and gives stacks of starts, here of one.
        (back_u,), (back_v,) = observation.operator.backward(centred_y[None], u[None], v[None])
        observation.tally.products += 1
        if observation.symmetric:
            u = v = _orthonormal(back_u)
        elif iteration % 2:
            u = _orthonormal(back_u)
        else:
            v = _orthonormal(back_v)

    # u and v span the singular vectors. The SVD of the R × R matrix between them pairs these up.
    left, _, right = np.linalg.svd(u @ back_u.T)
    power_u = observation.laws.prior_u.power
    power_v = observation.laws.prior_v.power
    u = math.sqrt(power_u * rows) * left.T @ u
    v = math.sqrt(power_v * columns) * right @ v
    return Start(*observation.structure.tied(u, v), power_u, power_v)


def _orthonormal(rows: Array) -> Array:
    """Return orthonormal rows with the same span."""
    return np.ascontiguousarray(np.linalg.qr(rows.T).Q.T)


def informed_start(
    u: Array, v: Array, priors: Distributions, nmse: float, structure: Structure, rng: np.random.Generator
) -> Start:
    """Estimate the true u and v through Gaussian noise that leaves this nMSE, as the informed state evolution does."""
    variance_u = 0.0
    if "u" in structure.free_factors:
        u, variance_u = _seen_through_noise(u, priors.prior_u, nmse, rng)
    if structure.is_symmetric:
        return Start(u, u, variance_u, variance_u)
    v, variance_v = _seen_through_noise(v, priors.prior_v, nmse, rng)
    return Start(u, v, variance_u, variance_v)


def _seen_through_noise(truth: Array, prior: Prior, nmse: float, rng: np.random.Generator) -> tuple[Array, float]:
    """Return a factor's posterior mean, and its mean variance, under the noise at which the prior has this nMSE."""
    # The noise level is set on a large sample of the prior, so that it does not depend on the instance.
    sample = _sample(prior, rng, _SAMPLE_SIZE)
    sample_deviates = rng.standard_normal(_SAMPLE_SIZE)

    def posterior(x: Array, deviates: Array, log_noise: float) -> tuple[Array, float]:
        noise = prior.power * math.exp(log_noise)
        _, mean, variance = prior.denoise(x + math.sqrt(noise) * deviates, np.asarray(noise))
        return mean, float(np.mean(variance))

    def excess_nmse(log_noise: float) -> float:
        _, variance = posterior(sample, sample_deviates, log_noise)
        return variance / prior.power - nmse

    # Under a prior whose mean is not zero, even the most noise may leave less error than is wanted.
    log_noise = 25.0
    if excess_nmse(log_noise) > 0:
        log_noise = brentq(excess_nmse, math.log(nmse) - 5, log_noise, xtol=1e-2)
    return posterior(truth, rng.standard_normal(truth.shape), log_noise)
