"""The factors from which Gauss-Newton starts."""

import numpy as np
from numpy.random import Generator
from scipy.sparse.linalg import aslinearoperator

from mcs_sweep.model.arrays import Array
from mcs_sweep.recovery.problem.measurements import Measurements


def spectral_start(data: Measurements, rank: int, rng: Generator) -> Array:
    """The leading singular vectors of Σ y_l A_l."""
    return _normalised(data, data.layout.leading(data.back_projection, rank, rng), rng)


def start_away_from(data: Measurements, factors: Array, rng: Generator) -> Array | None:
    """A spectral start that is orthogonal to the columns of these factors. None if they leave nothing."""
    left, right = (aslinearoperator(np.linalg.qr(factor).Q) for factor in data.layout.split(factors))
    back = aslinearoperator(data.back_projection)
    back -= left @ left.T @ back
    back -= back @ right @ right.T
    away = data.layout.leading(back, factors.shape[1], rng)
    return _normalised(data, away, rng) if away.any() else None


def random_start(data: Measurements, rank: int, rng: Generator) -> Array:
    """Gaussian factors."""
    return _normalised(data, rng.standard_normal((data.layout.length, rank)), rng)


def widened(data: Measurements, factors: Array, rank: int, rng: Generator) -> Array:
    """The factors, with random columns up to this rank that are as strong as the part of y that they miss."""
    missed = min(data.misfit(factors) / data.power, 1)
    added = random_start(data, rank, rng)[:, factors.shape[1] :]
    return np.hstack([factors, missed**0.25 * added])


def _normalised(data: Measurements, factors: Array, rng: Generator) -> Array:
    """The factors with columns of one length, such that z has about the power of y."""
    # This moves a start off exact zeros and symmetries. More would spoil a good one.
    jitter = 1e-3 * (np.abs(factors).mean() or 1.0)
    factors = factors + jitter * rng.standard_normal(factors.shape)
    sizes = np.sqrt(np.mean(factors**2, axis=0))
    wanted_size = (data.power / factors.shape[1]) ** 0.25
    return factors / sizes * wanted_size
