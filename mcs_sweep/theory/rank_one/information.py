"""The mean Fisher information J of a rank-one measurement about each factor: γ_u = α J_u / share_u, and so for V.

The factors have a power of 1 here. One with the overlap m and the error V = 1 − m has the *log odds* log(m/V). In
units of √V, the estimate of its projection is Gaussian with the variance m/V, and the noise is Δ/(V_u V_v).

J is split in two. The *linear* part is what the mean of y tells, if y is taken for a Gaussian. It needs only one
integral, and is all there is at a small error or under much noise. The *excess* is what the shape of y's distribution
adds. That is tabulated once against the estimates and the noise, and then serves every prior and every Δ.
"""

import math
from abc import ABC, abstractmethod
from functools import lru_cache

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import gammaln, log_expit

from mcs_sweep.model.arrays import Array
from mcs_sweep.theory.rank_one.measurement import product_fisher, square_fisher

# About the relative error of J, against finer tables. Where one factor's J is far below the other's, its error is more.
ACCURACY = 1e-6

# Where the excess is computed. The nodes are closest near 1, and beyond their ends it changes J by less than ACCURACY.
_ANGLES = 1.2 * np.sinh(np.linspace(0, 2.54, 40))
_ESTIMATES = np.sinh(_ANGLES)
_LOG_NOISES = 1 + 6 * np.sinh(np.linspace(-2, 1.7, 54))
_NOISES = np.exp(_LOG_NOISES)
# Splines that give the weight of each node in an interpolation. The excess is even in each estimate.
_DEGREE = 7
_MIRRORED = np.arange(1 - _ANGLES.size, _ANGLES.size)
_ANGLE_WEIGHTS = make_interp_spline(
    np.sign(_MIRRORED) * _ANGLES[abs(_MIRRORED)], np.eye(_ANGLES.size)[abs(_MIRRORED)], _DEGREE
)
_NOISE_WEIGHTS = make_interp_spline(_LOG_NOISES, np.eye(_LOG_NOISES.size), _DEGREE)
# Below these log odds, J is in proportion to the overlaps.
_LEAST_ODDS = -18.0


class Information(ABC):
    """J for one kind of measurement."""

    # The number of projections in a measurement, and in each factor's estimate.
    _projections: int
    _dimension: int

    def log_fisher(self, odds_u: Array, odds_v: Array, log_delta: float) -> tuple[Array, Array]:
        """log J_u and log J_v at these log odds, under a noise of log(Δ/Q_z)."""
        # Smaller overlaps would leave the excess few digits, so J is scaled down from larger ones.
        shift = np.minimum(np.maximum(odds_u, odds_v) - _LEAST_ODDS, 0)
        odds_u = odds_u - shift
        odds_v = odds_v - shift
        log_error_u = log_expit(-odds_u)
        log_error_v = log_expit(-odds_v)
        log_noise = log_delta - log_error_u - log_error_v
        log_floor = np.logaddexp(0, log_noise)

        noise_weights = _NOISE_WEIGHTS(log_noise.clip(_LOG_NOISES[0], _LOG_NOISES[-1]))
        excess_u, excess_v = self._excess(noise_weights, self._estimate_weights(odds_u), self._estimate_weights(odds_v))
        linear_u, linear_v = self._log_linear(odds_u, odds_v, log_floor)
        scaled_u = linear_u + np.log1p(excess_u * np.exp(-log_floor - linear_u))
        scaled_v = linear_v + np.log1p(excess_v * np.exp(-log_floor - linear_v))
        return scaled_u - log_error_u + shift, scaled_v - log_error_v + shift

    @abstractmethod
    def _excess(self, noise_weights: Array, weights_u: Array, weights_v: Array) -> tuple[Array, Array]:
        """The excess for U and for V, times 1 + noise. The weights are indexed [point, node]."""

    def _estimate_weights(self, odds: Array) -> Array:
        """The weight of each node in an average over the estimate, indexed [point, node].

        The estimate's square, per dimension, is exp(odds) times a χ² variable over its mean.
        """
        log_squares, interpolation = _fine_estimates(self._dimension)
        half = self._dimension / 2
        log_gamma_variable = log_squares - np.maximum(odds, 2 * _LEAST_ODDS)[:, None] + math.log(half)
        density = np.exp(half * log_gamma_variable - np.exp(log_gamma_variable) - gammaln(half))
        return density @ interpolation

    def _log_linear(self, odds_u: Array, odds_v: Array, log_floor: Array) -> tuple[Array, Array]:
        """The logs of E[b²/variance] and E[a²/variance], for the estimates a and b, where variance = a² + b² + floor.

        With 1/variance = ∫ exp(−λ·variance) dλ, the averages over a and b have closed forms.
        """
        log_variance = np.logaddexp.reduce([odds_u, odds_v, log_floor])
        share_u, share_v, share_floor = np.exp(np.array([odds_u, odds_v, log_floor]) - log_variance)[:, :, None]
        # The trapezoid rule in log λ. It must reach the scale of the smaller estimate too.
        step = 0.5
        rates = np.exp(np.arange(-19, 17 + abs(odds_u - odds_v).max(), step))
        damping_u = 1 / (1 + 4 * rates * share_u / self._projections)
        damping_v = 1 / (1 + 4 * rates * share_v / self._projections)
        integrand = step * rates * np.exp(-rates * share_floor) * (damping_u * damping_v) ** (self._projections / 4)
        linear_u = odds_v - log_variance + np.log(np.sum(integrand * damping_v, axis=1))
        linear_v = odds_u - log_variance + np.log(np.sum(integrand * damping_u, axis=1))
        return linear_u, linear_v


@lru_cache(maxsize=16)
def _fine_estimates(dimension: int) -> tuple[Array, Array]:
    """The trapezoid rule in the log of an estimate's square: its nodes, and its step times each one's interpolation."""
    step = min(0.4, 1 / math.sqrt(dimension))
    least = 2 * _LEAST_ODDS - 8 - 32 / dimension
    log_squares = np.arange(least, 2 * math.log(_ESTIMATES[-1]), step)
    return log_squares, step * _ANGLE_WEIGHTS(np.arcsinh(np.exp(log_squares / 2)))


class ProductInformation(Information):
    """y = st + noise, where s is a projection of U and t is one of V."""

    _projections = 2
    _dimension = 1

    def __init__(self) -> None:
        noise, a, b = np.meshgrid(_NOISES, _ESTIMATES, _ESTIMATES, indexing="ij")
        linear = b**2 / (a**2 + b**2 + 1 + noise)
        self._table = (product_fisher(_ESTIMATES, _NOISES) - linear) * (1 + noise)
        self._table[:, 0, 0] = 0  # by symmetry; its rounding would outweigh a small overlap

    def _excess(self, noise_weights: Array, weights_u: Array, weights_v: Array) -> tuple[Array, Array]:
        at_noise = np.tensordot(noise_weights, self._table, axes=1)
        excess_u = weights_u[:, None, :] @ at_noise @ weights_v[:, :, None]
        excess_v = weights_v[:, None, :] @ at_noise @ weights_u[:, :, None]
        return excess_u.ravel(), excess_v.ravel()


class SquareInformation(Information):
    """y = |h|²/√(2R) + noise, where h holds a projection of each of U's R columns.

    As everywhere in a symmetric model, U counts as two equal factors. Each gets half of the information.
    """

    def __init__(self, rank: int) -> None:
        self._projections = self._dimension = rank
        self._table = np.zeros((_NOISES.size, _ESTIMATES.size))
        for n, noise in enumerate(_NOISES):
            for k, a in enumerate(_ESTIMATES[1:], start=1):
                fisher = square_fisher(rank, math.sqrt(rank) * a, 2 * rank * noise) / 2
                linear = a**2 / (2 * a**2 + 1 + noise)
                self._table[n, k] = (fisher - linear) * (1 + noise)

    def _excess(self, noise_weights: Array, weights_u: Array, weights_v: Array) -> tuple[Array, Array]:
        excess = np.sum((noise_weights @ self._table) * weights_u, axis=1)
        return excess, excess


@lru_cache(maxsize=64)
def information_of(is_symmetric: bool, rank: int) -> Information:
    """The information of rank-one measurements of a symmetric X of this rank, or of any other X of rank 1."""
    return SquareInformation(rank) if is_symmetric else ProductInformation()
