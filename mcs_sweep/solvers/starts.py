"""First estimates."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from mcs_sweep.errors import Cancelled
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.priors import Prior
from mcs_sweep.model.problem import Laws
from mcs_sweep.model.samples import SampleFault, checked_sample
from mcs_sweep.solvers.interface import Observation, Start

# Each costs a pass over the operator, and sharpens the singular vectors.
SPECTRAL_ITERATIONS = 30
_MOST_REDRAWS = 100_000


class OnlyZeros(SampleFault):
    """A prior is too sparse to draw a column from."""


def _sample(prior: Prior, rng: np.random.Generator, *shape: int) -> Array:
    return checked_sample(prior, prior.sample(rng, shape), shape)


def draw_factor(prior: Prior, rng: np.random.Generator, rank: int, length: int) -> Array:
    """A transposed factor. A column of zeros has nothing to recover, so it is drawn again."""
    factor = _sample(prior, rng, rank, length)
    for column in factor:
        for _ in range(_MOST_REDRAWS):
            if column.any():
                break
            column[:] = _sample(prior, rng, length)
        else:
            raise OnlyZeros(prior, f"gives only zeros in {length} entries: raise rho or size")
    return factor


def random_start(observation: Observation, rng: np.random.Generator) -> Start:
    """Draws from the priors."""
    laws, (_, rows, columns) = observation.laws, observation.operator.shape

    def draw(prior: Prior, length: int) -> Array:
        try:
            return draw_factor(prior, rng, observation.rank, length)
        except OnlyZeros:  # a belief may be too sparse to draw from
            return math.sqrt(prior.power) * rng.standard_normal((observation.rank, length))

    v = draw(laws.prior_v, columns)
    if observation.known_ut is not None:
        # GAMP starts at the prior's mean; a small random part breaks the symmetry of a channel such as abs.
        return Start(observation.known_ut, 0.1 * v, 0.0, laws.prior_v.power)
    return Start(draw(laws.prior_u, rows), v, laws.prior_u.power, laws.prior_v.power)


def chance_overlap_start(start: Start, observation: Observation) -> Start:
    """The start, scaled to the overlap that it has with the signal by chance, so that its variances are true."""
    u, v = (factor / math.sqrt(factor.shape[1]) for factor in (start.u, start.v))
    return start._replace(u=u, v=v) if observation.known_ut is None else start


def spectral_start(observation: Observation, rng: np.random.Generator, cancelled: Callable[[], bool]) -> Start:
    """The leading singular vectors of Σ y_l A_l, by subspace iteration, at the priors' power."""
    operator, laws = observation.operator, observation.laws
    u, v = (_orthonormal(rng.standard_normal((observation.rank, length))) for length in operator.shape[1:])
    g = (observation.y - observation.y.mean())[None]
    for t in range(SPECTRAL_ITERATIONS):
        if cancelled():
            raise Cancelled
        back_u, back_v = operator.backward(g, u[None], v[None])
        observation.tally.products += 1
        if t % 2:
            u = _orthonormal(back_u[0])
        else:
            v = _orthonormal(back_v[0])
    left, _, right = np.linalg.svd(u @ back_u[0].T)
    power_u, power_v = laws.prior_u.power, laws.prior_v.power
    return Start(
        math.sqrt(power_u * u.shape[1]) * left.T @ u, math.sqrt(power_v * v.shape[1]) * right @ v, power_u, power_v
    )


def _orthonormal(rows: Array) -> Array:
    return np.ascontiguousarray(np.linalg.qr(rows.T)[0].T)


def informed_start(u: Array, v: Array, laws: Laws, nmse: float, known_u: bool, rng: np.random.Generator) -> Start:
    """The truth, seen through Gaussian noise that leaves this nMSE, as in the informed state evolution."""
    mean_u, variance_u = (u, 0.0) if known_u else _blur(u, laws.prior_u, nmse, rng)
    mean_v, variance_v = _blur(v, laws.prior_v, nmse, rng)
    return Start(mean_u, mean_v, variance_u, variance_v)


def _blur(truth: Array, prior: Prior, nmse: float, rng: np.random.Generator) -> tuple[Array, float]:
    # The noise level is set on a large sample of the prior, so that it does not depend on the instance.
    sample, jitter = _sample(prior, rng, 20_000), rng.standard_normal(20_000)

    def posterior(x: Array, deviates: Array, log_noise: float) -> tuple[Array, float]:
        noise = prior.power * math.exp(log_noise)
        _, mean, variance = prior.denoise(x + math.sqrt(noise) * deviates, np.asarray(noise))
        return mean, float(np.mean(variance))

    def excess(log_noise: float) -> float:
        return posterior(sample, jitter, log_noise)[1] / prior.power - nmse

    low, high = math.log(nmse) - 5, 25.0
    log_noise = high if excess(high) <= 0 else brentq(excess, low, high, xtol=1e-2)
    return posterior(truth, rng.standard_normal(truth.shape), log_noise)
