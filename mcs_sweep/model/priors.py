"""Zero-mean separable priors: one object samples, denoises and guides the theory's integrals."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from mcs_sweep.compilation.kernels import inlined, kernel
from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import LEAST_VARIANCE, Array, stacked
from mcs_sweep.model.checks import DENSITY, NON_NEGATIVE, SCALE, Domain, check_numbers
from mcs_sweep.model.samples import checked_sample

_MOST_COMPONENTS = 64
# The draws from which the kurtosis of a user's prior is estimated.
_KURTOSIS_DRAWS = 2**18
# What each list of a `Mixture` may hold. The limits keep its second moment within a float's range.
_MIXTURE_LISTS = {
    "weights": NON_NEGATIVE,
    "means": Domain(low=-1e50, high=1e50),
    "variances": Domain(low=0, high=SCALE.high),
}


class Prior(ABC):
    """The distribution of one entry of a factor.

    Subclass it as a frozen dataclass; a field `rho` receives the spec's ρ.
    """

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
    """A prior that is a mixture of Gaussians. An atom is a component whose variance is 0."""

    @abstractmethod
    def _parts(self) -> list[tuple[float, float, float]]:
        """The weight, mean and variance of each component."""

    @cached_property
    def components(self) -> Array:
        """Three rows: the weights, means and variances of the components whose weight is not zero."""
        table = np.array(self._parts(), dtype=float).T
        weights = table[0]
        return np.ascontiguousarray(table[:, weights > 0])

    @cached_property
    def power(self) -> float:
        weights, means, variances = self.components
        return math.fsum(weights * (means**2 + variances))

    @property
    def atoms(self) -> tuple[float, ...]:
        _, means, variances = self.components
        return tuple(means[variances == 0].tolist())

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        weights, means, variances = self.components
        borders = np.cumsum(weights)[:-1]
        chosen = np.searchsorted(borders, rng.random(shape), side="right")
        return means[chosen] + np.sqrt(variances)[chosen] * rng.standard_normal(shape)

    def denoise(self, observed: Array, noise: Array) -> tuple[Array, Array, Array]:
        given = stacked(observed, noise)
        posterior = np.empty((3, *given.shape[1:]))
        denoise_mixture(self.components, given.reshape(2, -1), posterior.reshape(3, -1))
        return posterior[0], posterior[1], posterior[2]


@kernel
def denoise_mixture(components: Array, given: Array, posterior: Array) -> None:
    """Compute the posterior of each x from x + N(0, noise), where x is drawn from a mixture of Gaussians.

    The rows of `components` are the weights, means and variances. Those of `given` are the observed values and the
    noise. Those of `posterior` receive the log density of the observed value, and the mean and the variance of x.
    """
    weights = components[0]
    means = components[1]
    variances = components[2]
    count = len(weights)
    # Under each component: the precision and the log peak of the observed value's density, which depend on the noise
    # alone; and then how likely the component is, and the posterior mean of x if it is the true one.
    precisions = np.empty(count)
    log_peaks = np.empty(count)
    log_odds = np.empty(count)
    odds = np.empty(count)
    centres = np.empty(count)
    for i in range(given.shape[1]):
        observed = given[0, i]
        noise = LEAST_VARIANCE if given[1, i] == 0 else given[1, i]
        is_noise_new = i == 0 or given[1, i] != given[1, i - 1]
        if is_noise_new:
            for k in range(count):
                precisions[k] = 1 / (variances[k] + noise)
                log_peaks[k] = math.log(weights[k]) + 0.5 * math.log(precisions[k] / (2 * math.pi))

        greatest = -math.inf
        for k in range(count):
            gap = observed - means[k]
            log_odds[k] = log_peaks[k] - 0.5 * gap * gap * precisions[k]
            centres[k] = means[k] + variances[k] * precisions[k] * gap
            greatest = max(greatest, log_odds[k])

        total = mean = 0.0
        for k in range(count):
            odds[k] = _quick_exp(log_odds[k] - greatest)
            total += odds[k]
            mean += odds[k] * centres[k]
        mean /= total

        # A sum of positive terms: the second moment less the squared mean has no digits left at small noise.
        spread = 0.0
        for k in range(count):
            spread += odds[k] * (variances[k] * noise * precisions[k] + (centres[k] - mean) ** 2)
        posterior[0, i] = greatest + math.log(total)
        posterior[1, i] = mean
        posterior[2, i] = spread / total


@inlined
def _quick_exp(x: float) -> float:
    """exp(x) for x ≤ 0, with no call to the C library in the two most common cases."""
    if x == 0:
        return 1.0
    return 0.0 if x < -700 else math.exp(x)


def kurtosis(prior: Prior) -> float:
    """The fourth moment over the squared second one: 3 for a Gaussian, and 3/ρ for Bernoulli-Gauss."""
    if not isinstance(prior, MixtureFamily):
        return _sampled_kurtosis(prior)
    weights, means, variances = prior.components
    # Scale to a power of 1 first, so that no fourth power overflows.
    squared_means = means**2 / prior.power
    variances = variances / prior.power
    fourth_moments = squared_means**2 + 6 * squared_means * variances + 3 * variances**2
    return float(weights @ fourth_moments)


@lru_cache(maxsize=256)
def _sampled_kurtosis(prior: Prior) -> float:
    """Estimate the kurtosis from a fixed sample."""
    shape = (_KURTOSIS_DRAWS,)
    drawn = prior.sample(np.random.default_rng(0), shape)
    squares = checked_sample(prior, drawn, shape) ** 2 / prior.power
    if not squares.any():
        return _KURTOSIS_DRAWS  # as if one draw had not been zero
    return float(np.mean(squares**2) / np.mean(squares) ** 2)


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
        for name, domain in _MIXTURE_LISTS.items():
            checked = check_numbers(f"prior_{name}", getattr(self, name), domain)
            object.__setattr__(self, name, checked)  # the dataclass is frozen
        if not len(self.weights) == len(self.means) == len(self.variances) <= _MOST_COMPONENTS:
            raise InputError(f"A mixture needs weights, means and variances of one length, up to {_MOST_COMPONENTS}.")
        if abs(sum(self.weights) - 1) > 1e-9:
            raise InputError(f"A mixture's weights must sum to 1, not {list(self.weights)}.")
        second_moment = SCALE.check(
            "The second moment that prior_means and prior_variances give", self.power / self.rho
        )
        mean = np.dot(self.weights, self.means)
        if abs(mean) > 1e-9 * math.sqrt(second_moment):
            raise InputError(f"A mixture must have zero mean, and this one has {mean:.6g}: shift its means.")

    def _parts(self) -> list[tuple[float, float, float]]:
        parts = [(1 - self.rho, 0.0, 0.0)]
        for weight, mean, variance in zip(self.weights, self.means, self.variances, strict=True):
            parts.append((self.rho * weight, mean, variance))
        return parts


PRIORS: dict[str, type[Prior]] = {
    "bernoulli-gauss": BernoulliGauss,
    "gaussian": Gaussian,
    "rademacher": Rademacher,
    "mixture": Mixture,
}
