"""Priors and channels as a user would write them, known to the package only through the base classes."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from mcs_sweep import Channel, Prior
from mcs_sweep.model.channels import AbsChannel, GaussianChannel, SignChannel
from mcs_sweep.model.scores import score_intervals


def log_normal(x, variance):
    return -0.5 * (x**2 / variance + np.log(2 * np.pi * variance))


def interval(low, high, mean, variance):
    given = np.array(np.broadcast_arrays(mean, variance, low, high), dtype=float, order="C")
    score_intervals(given.reshape(4, -1), scores := np.empty((3, given[0].size)))
    return scores.reshape(3, *given.shape[1:])


@dataclass(frozen=True)
class SpikeAndSlab(Prior):
    """Bernoulli-Gauss, written afresh."""

    rho: float = 1.0

    @property
    def power(self):
        return self.rho

    @property
    def atoms(self):
        return (0.0,)

    def sample(self, rng, shape):
        return rng.standard_normal(shape) * (rng.random(shape) < self.rho)

    def denoise(self, observed, noise):
        spike = math.log1p(-self.rho) + log_normal(observed, noise)
        slab = math.log(self.rho) + log_normal(observed, 1 + noise)
        on, mean = expit(slab - spike), observed / (1 + noise)
        return np.logaddexp(spike, slab), on * mean, on * (noise / (1 + noise) + expit(spike - slab) * mean**2)


@dataclass(frozen=True)
class ForgetsItsAtom(SpikeAndSlab):
    atoms = ()


@dataclass(frozen=True)
class WrongPower(SpikeAndSlab):
    power = 0.301


@dataclass(frozen=True)
class Coin(Prior):
    power = 1.0
    atoms = (-1.0, 1.0)

    def sample(self, rng, shape):
        return rng.choice(self.atoms, shape)

    def denoise(self, observed, noise):
        log_density = np.logaddexp(log_normal(observed - 1, noise), log_normal(observed + 1, noise)) - math.log(2)
        return log_density, np.tanh(observed / noise), 4 * expit(2 * observed / noise) * expit(-2 * observed / noise)


@dataclass(frozen=True)
class Uniform(Prior):
    """Its edges turn sharp at low noise, and nothing tells the theory where they are."""

    power = 1 / 3

    def sample(self, rng, shape):
        return rng.uniform(-1, 1, shape)

    def denoise(self, observed, noise):
        log_mass, slope, stiffness = interval(-1.0, 1.0, observed, noise)
        return log_mass - math.log(2), observed + noise * slope, noise * (1 - noise * stiffness)


@dataclass(frozen=True)
class FlippedSign(Channel):
    flip: float = 0.05
    outcomes = (-1.0, 1.0)

    def sample(self, rng, z):
        return np.where((z > 0) != (rng.random(z.shape) < self.flip), 1.0, -1.0)

    def score(self, y, mean, variance):
        log_agree, slope, stiffness = SignChannel(0.0).score(y, mean, variance)
        likelihood = self.flip + (1 - 2 * self.flip) * np.exp(log_agree)
        honest = (1 - 2 * self.flip) * np.exp(log_agree) / likelihood
        return np.log(likelihood), honest * slope, honest * (stiffness - (1 - honest) * slope**2)


@dataclass(frozen=True)
class ForgetsItsOutcomes(FlippedSign):
    outcomes = ()


@dataclass(frozen=True)
class PlainNoise(Channel):
    """The Gaussian channel, without its shortcuts."""

    delta: float = 0.0

    def sample(self, rng, z):
        return GaussianChannel(self.delta).sample(rng, z)

    def score(self, y, mean, variance):
        return GaussianChannel(self.delta).score(y, mean, variance)


@dataclass(frozen=True)
class Amplified(Channel):
    """The magnitude times 30: y is not in the units of z, and tells just what |z + noise| tells."""

    delta: float = 0.0
    support = (0.0, math.inf)

    def sample(self, rng, z):
        return AbsChannel(self.delta).sample(rng, z) * 30

    def score(self, y, mean, variance):
        log_likelihood, slope, stiffness = AbsChannel(self.delta).score(y / 30, mean, variance)
        return log_likelihood - math.log(30), slope, stiffness


@dataclass(frozen=True)
class Rectified(Channel):
    """max(z, 0): an atom beside a density."""

    outcomes = (0.0,)
    support = (0.0, math.inf)

    def sample(self, rng, z):
        return np.maximum(z, 0)

    def score(self, y, mean, variance):
        cut, kept = SignChannel(0.0).score(-1.0, mean, variance), GaussianChannel(0.0).score(y, mean, variance)
        return tuple(np.where(y > 0, b, a) for a, b in zip(cut, kept, strict=True))
