"""Separable output channels. The built-in ones add Gaussian noise, then apply a non-linearity."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numba.core.dispatcher import Dispatcher

from mcs_sweep.model.arrays import LEAST_VARIANCE, Array, stacked
from mcs_sweep.model.checks import NON_NEGATIVE, POSITIVE, SCALE, Domain, check_whole_number
from mcs_sweep.model.scores import score_intervals, score_magnitudes, score_outliers

# A kernel of scores.py, and what it needs to know of y and of the channel: a row or a number for each quantity.
Scorer = tuple[Dispatcher, tuple[Array | float, ...]]


class Channel(ABC):
    """The distribution of y given z. Subclass it as a frozen dataclass; a field `delta` receives the spec's Δ."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, z: Array) -> Array:
        """One measurement of each z.

        Parameters
        ----------
        rng
            The source of all randomness.
        z
            The values of A(X), without noise.
        """

    @abstractmethod
    def score(self, y: Array, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        """The log likelihood of y, its slope in `mean`, and minus its second derivative.

        These are log f₀, ĝ and −ḡ in the paper.

        Parameters
        ----------
        y, mean, variance
            The measurements, and the estimate z ~ N(mean, variance). They broadcast against each other.
        """

    @property
    def outcomes(self) -> Sequence[float] | Array:
        """The values of y that have a probability of their own. At all others, `score` gives a density."""
        return ()

    @property
    def thresholds(self) -> Sequence[float] | Array:
        """The values of z, ascending, at which the distribution of y may jump or bend."""
        return (0.0,)

    @property
    def support(self) -> tuple[float, float]:
        """The least and the greatest y."""
        return -math.inf, math.inf


@dataclass(frozen=True)
class NoisyChannel(Channel):
    """A fixed function of z + N(0, delta)."""

    delta: float = 1e-12

    def __post_init__(self) -> None:
        NON_NEGATIVE.check("delta", self.delta)

    def total_variance(self, variance: Array) -> Array:
        """The variance of z plus that of the noise. It is never zero."""
        return np.maximum(np.add(variance, self.delta, dtype=float), LEAST_VARIANCE)

    @property
    def noise_variances(self) -> tuple[float, ...]:
        """The variances of the Gaussians that the noise is a mixture of, ascending."""
        return (self.delta,)

    @abstractmethod
    def transform(self, noisy: Array) -> Array:
        """Apply the non-linearity to z plus noise."""

    def sample(self, rng: np.random.Generator, z: Array) -> Array:
        noise = math.sqrt(self.delta) * rng.standard_normal(z.shape)
        return self.transform(z + noise)


@dataclass(frozen=True)
class GaussianChannel(NoisyChannel):
    """Additive noise alone."""

    def transform(self, noisy: Array) -> Array:
        return noisy

    def score(self, y: Array, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        total = self.total_variance(variance)
        residual = y - mean
        slope = residual / total
        log_likelihood = -0.5 * (slope * residual + np.log(2 * np.pi * total))
        curvature = np.ones_like(slope) / total
        return log_likelihood, slope, curvature


@dataclass(frozen=True)
class CompiledChannel(NoisyChannel):
    """A channel whose score is a compiled kernel. The solver's compiled loop and `score` both call that kernel."""

    @abstractmethod
    def scorer(self, y: Array) -> Scorer:
        """Return the kernel, and the rows of its input that follow the mean and the variance of z."""

    def score(self, y: Array, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        scorer, rows = self.scorer(y)
        given = stacked(mean, self.total_variance(variance), *rows)
        scores = np.empty((3, *given.shape[1:]))
        # The kernel takes flat rows, and writes its three results into `scores`.
        scorer(given.reshape(len(given), -1), scores.reshape(3, -1))
        return scores[0], scores[1], scores[2]


@dataclass(frozen=True)
class OutliersChannel(CompiledChannel):
    """Additive noise, and in a `share` of the measurements further Gaussian noise of the given variance."""

    share: float = 0.1
    variance: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        Domain(low=0, high=1).check("channel_share", self.share)
        Domain(low=0, high=SCALE.high).check("channel_variance", self.variance)

    @property
    def noise_variances(self) -> tuple[float, ...]:
        return self.delta, self.delta + self.variance

    def transform(self, noisy: Array) -> Array:
        return noisy

    def sample(self, rng: np.random.Generator, z: Array) -> Array:
        """Add outliers to the Gaussian channel's measurements. With one seed, a greater share only adds more."""
        y = super().sample(rng, z)
        is_outlier = rng.random(z.shape) < self.share
        further_noise = math.sqrt(self.variance) * rng.standard_normal(z.shape)
        return np.where(is_outlier, y + further_noise, y)

    @np.errstate(divide="ignore")
    def scorer(self, y: Array) -> Scorer:
        return score_outliers, (y, self.variance, np.log1p(-self.share), np.log(self.share))


@dataclass(frozen=True)
class AbsChannel(CompiledChannel):
    """The magnitude, as in real phase retrieval."""

    def transform(self, noisy: Array) -> Array:
        return np.abs(noisy)

    def scorer(self, y: Array) -> Scorer:
        return score_magnitudes, (np.abs(y),)

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf


@dataclass(frozen=True)
class BinnedChannel(CompiledChannel):
    """Reports which of a few intervals the noisy value fell in."""

    @property
    @abstractmethod
    def thresholds(self) -> Array:
        """The borders between the intervals, ascending."""

    @property
    @abstractmethod
    def outcomes(self) -> Array:
        """What is reported for each interval; it lies inside it."""

    def transform(self, noisy: Array) -> Array:
        interval = np.searchsorted(self.thresholds, noisy, side="right")
        return self.outcomes[interval]

    def scorer(self, y: Array) -> Scorer:
        edges = np.concatenate([[-np.inf], self.thresholds, [np.inf]])
        interval = np.searchsorted(edges[1:-1], y, side="right")
        return score_intervals, (edges[interval], edges[interval + 1])


@dataclass(frozen=True)
class SignChannel(BinnedChannel):
    """The sign, which is one bit of each measurement."""

    @property
    def thresholds(self) -> Array:
        return np.zeros(1)

    @property
    def outcomes(self) -> Array:
        return np.array([-1.0, 1.0])


@dataclass(frozen=True)
class QuantizedChannel(BinnedChannel):
    """The nearest of `levels` values that are `step` apart and centred on zero."""

    levels: int = 8
    step: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        check_whole_number("channel_levels", self.levels, 2, 4096)
        POSITIVE.check("channel_step", self.step)

    @property
    def thresholds(self) -> Array:
        return self.step * (np.arange(1, self.levels) - self.levels / 2)

    @property
    def outcomes(self) -> Array:
        return self.step * (np.arange(self.levels) - (self.levels - 1) / 2)


CHANNELS: dict[str, type[Channel]] = {
    "gaussian": GaussianChannel,
    "sign": SignChannel,
    "quantized": QuantizedChannel,
    "abs": AbsChannel,
    "outliers": OutliersChannel,
}
