"""Zero-mean separable priors: one object samples, denoises and guides the theory's integrals."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from mcs_sweep.compiled import kernel
from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import LEAST_VARIANCE, Array, stacked
from mcs_sweep.model.checks import DENSITY, SCALE, numbers
from mcs_sweep.model.samples import checked_sample


class Prior(ABC):
    """The law of one entry of a factor. Subclass it as a frozen dataclass; a field `rho` receives the spec's ρ."""

    @property
    @abstractmethod
    def power(self) -> float:
        """The second moment, Q in the paper."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Independent draws.

        Parameters
        ----------
        rng
            The source of all randomness.
        shape
            That of the array to return.
        """

    @abstractmethod
    def denoise(self, observed: Array, noise: Array) -> tuple[Array, Array, Array]:
        """The log density of `observed`, and the posterior mean and variance of x: log f₀, f̂ and f̄ in the paper.

        Parameters
        ----------
        observed, noise
            x + N(0, noise), and that variance. They broadcast against each other.
        """

    @property
    def atoms(self) -> tuple[float, ...]:
        """The values that have a probability of their own."""
        return ()


class MixtureFamily(Prior):
    """Priors made of Gaussians and atoms."""

    @abstractmethod
    def _parts(self) -> list[tuple[float, float, float]]:
        """The weight, mean and variance of each component."""

    @cached_property
    def components(self) -> Array:
        """Rows of weights, means and variances, for the components that can occur."""
        return np.ascontiguousarray(np.array([part for part in self._parts() if part[0] > 0], dtype=float).T)

    @property
    def power(self) -> float:
        weights, means, variances = self.components
        return math.fsum(weights * (means**2 + variances))

    @property
    def atoms(self) -> tuple[float, ...]:
        return tuple(float(mean) for _, mean, variance in self.components.T if variance == 0)

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        weights, means, variances = self.components
        chosen = np.searchsorted(np.cumsum(weights)[:-1], rng.random(shape), side="right")
        return means[chosen] + np.sqrt(variances)[chosen] * rng.standard_normal(shape)

    def denoise(self, observed: Array, noise: Array) -> tuple[Array, Array, Array]:
        given = stacked(observed, noise)
        shape, (log_density, mean, variance) = given.shape[1:], denoise_mixture(self.components, *given.reshape(2, -1))
        return log_density.reshape(shape), mean.reshape(shape), variance.reshape(shape)


def kurtosis(prior: Prior) -> float:
    """The fourth moment over the squared second one: 3 for a Gaussian, and 3/ρ for Bernoulli-Gauss."""
    if not isinstance(prior, MixtureFamily):
        return _sampled_kurtosis(prior)
    weights, means, variances = prior.components
    squares, variances = means**2 / prior.power, variances / prior.power
    return float(weights @ (squares**2 + 6 * squares * variances + 3 * variances**2))


@lru_cache(maxsize=256)
def _sampled_kurtosis(prior: Prior) -> float:
    squares = checked_sample(prior, prior.sample(np.random.default_rng(0), (2**18,)), (2**18,)) ** 2 / prior.power
    return float(np.mean(squares**2) / np.mean(squares) ** 2) if squares.any() else float(len(squares))


@kernel
def denoise_mixture(components: Array, observed: Array, noise: Array) -> tuple[Array, Array, Array]:
    log_density, mean, variance = np.empty(observed.size), np.empty(observed.size), np.empty(observed.size)
    count = components.shape[1]
    offset, inverse, odds, centre = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    for i in range(observed.size):
        level = LEAST_VARIANCE if noise[i] == 0 else noise[i]
        if i == 0 or noise[i] != noise[i - 1]:
            for k in range(count):
                inverse[k] = 1 / (components[2, k] + level)
                offset[k] = math.log(components[0, k]) + 0.5 * math.log(inverse[k] / (2 * math.pi))
        top = -math.inf
        for k in range(count):
            gap = observed[i] - components[1, k]
            odds[k] = offset[k] - 0.5 * gap * gap * inverse[k]
            centre[k] = components[1, k] + components[2, k] * inverse[k] * gap
            top = max(top, odds[k])
        total = first = spread = 0.0
        for k in range(count):
            excess = odds[k] - top
            odds[k] = 1.0 if excess == 0 else 0.0 if excess < -700 else math.exp(excess)
            total += odds[k]
            first += odds[k] * centre[k]
        first /= total
        # A sum of positive terms: the second moment less the squared mean has no digits left at small noise.
        for k in range(count):
            spread += odds[k] * (components[2, k] * level * inverse[k] + (centre[k] - first) ** 2)
        log_density[i], mean[i], variance[i] = top + math.log(total), first, spread / total
    return log_density, mean, variance


@dataclass(frozen=True)
class BernoulliGauss(MixtureFamily):
    """Zero, or with probability `rho` a Gaussian of the given variance."""

    rho: float = 1.0
    variance: float = 1.0

    def __post_init__(self) -> None:
        DENSITY.check("rho", self.rho)
        SCALE.check("prior_variance", self.variance)

    def _parts(self) -> list[tuple[float, float, float]]:
        return [(1 - self.rho, 0.0, 0.0), (self.rho, 0.0, self.variance)]


@dataclass(frozen=True)
class Gaussian(MixtureFamily):
    """A centred Gaussian."""

    variance: float = 1.0

    def __post_init__(self) -> None:
        SCALE.check("prior_variance", self.variance)

    def _parts(self) -> list[tuple[float, float, float]]:
        return [(1.0, 0.0, self.variance)]


@dataclass(frozen=True)
class Rademacher(MixtureFamily):
    """Zero, or with probability `rho` a random sign."""

    rho: float = 1.0

    def __post_init__(self) -> None:
        DENSITY.check("rho", self.rho)

    def _parts(self) -> list[tuple[float, float, float]]:
        return [(1 - self.rho, 0.0, 0.0), (self.rho / 2, -1.0, 0.0), (self.rho / 2, 1.0, 0.0)]


@dataclass(frozen=True)
class Mixture(MixtureFamily):
    """Zero, or with probability `rho` a draw from Gaussians and atoms (variance 0) whose overall mean is zero."""

    weights: tuple[float, ...]
    means: tuple[float, ...]
    variances: tuple[float, ...]
    rho: float = 1.0

    def __post_init__(self) -> None:
        DENSITY.check("rho", self.rho)
        for name in ("weights", "means", "variances"):
            object.__setattr__(self, name, numbers(f"prior_{name}", getattr(self, name)))
        if not 1 <= len(self.weights) == len(self.means) == len(self.variances) <= 64:
            raise InputError("A mixture needs weights, means and variances of one length, from 1 to 64.")
        if min(self.weights) < 0 or abs(sum(self.weights) - 1) > 1e-9:
            raise InputError(f"A mixture's weights must be positive and sum to 1, not {list(self.weights)}.")
        if max(map(abs, self.means)) > 1e50 or max(self.variances) > 1e100:
            raise InputError("prior_means must be within ±1e50, and prior_variances at most 1e100.")
        if min(self.variances) < 0 or self.power == 0:
            raise InputError("A mixture's variances must be 0 or more, and it must not be all zeros.")
        SCALE.check("The second moment that prior_means and prior_variances give", self.power / self.rho)
        mean = float(np.dot(self.weights, self.means))
        if abs(mean) > 1e-9 * math.sqrt(self.power / self.rho):
            raise InputError(f"A mixture must have zero mean, and this one has {mean:.6g}: shift its means.")

    def _parts(self) -> list[tuple[float, float, float]]:
        parts = zip(self.weights, self.means, self.variances, strict=True)
        return [(1 - self.rho, 0.0, 0.0), *((self.rho * weight, mean, variance) for weight, mean, variance in parts)]


PRIORS: dict[str, type[Prior]] = {
    "bernoulli-gauss": BernoulliGauss,
    "gaussian": Gaussian,
    "rademacher": Rademacher,
    "mixture": Mixture,
}
