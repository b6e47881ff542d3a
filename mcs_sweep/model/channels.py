"""Separable output channels. The built-in ones add Gaussian noise, then apply a non-linearity."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mcs_sweep.model.arrays import LEAST_VARIANCE, Array, flatten
from mcs_sweep.model.checks import non_negative, positive, whole
from mcs_sweep.model.intervals import score_intervals


class Channel(ABC):
    """The law of y given z. Subclass it as a frozen dataclass; a field `delta` receives the spec's Δ."""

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
            The measurements, and the belief z ~ N(mean, variance). They broadcast against each other.
        """

    @property
    def outcomes(self) -> Sequence[float] | Array:
        """The values of y that have a probability of their own. At all others, `score` gives a density."""
        return ()

    @property
    def thresholds(self) -> Sequence[float] | Array:
        """The values of z, ascending, at which the law of y may jump or bend."""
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
        non_negative("delta", self.delta)

    def total_variance(self, variance: Array) -> Array:
        """That of z plus that of the noise; never zero."""
        return np.maximum(np.add(variance, self.delta, dtype=float), LEAST_VARIANCE)

    @abstractmethod
    def transform(self, noisy: Array) -> Array:
        """The non-linearity."""

    def sample(self, rng: np.random.Generator, z: Array) -> Array:
        return self.transform(z + math.sqrt(self.delta) * rng.standard_normal(z.shape))


@dataclass(frozen=True)
class GaussianChannel(NoisyChannel):
    """Additive noise alone."""

    def transform(self, noisy: Array) -> Array:
        return noisy

    def score(self, y: Array, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        total = self.total_variance(variance)
        slope = (y - mean) / total
        return -0.5 * (slope * (y - mean) + np.log(2 * np.pi * total)), slope, np.ones_like(slope) / total


@dataclass(frozen=True)
class AbsChannel(NoisyChannel):
    """The magnitude, as in real phase retrieval."""

    def transform(self, noisy: Array) -> Array:
        return np.abs(noisy)

    def score(self, y: Array, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        total = self.total_variance(variance)
        y, size = np.abs(y), np.abs(mean)
        gap, evidence = y - size, y * size / total
        odds = np.exp(-2 * evidence)
        flipped = odds / (1 + odds)
        log_likelihood = np.log1p(odds) - 0.5 * (gap**2 / total + np.log(2 * np.pi * total))
        # Two forms of one value: the first keeps its digits at a small mean, the second at a small variance.
        pull = np.where(evidence < 1, y * np.tanh(evidence) - size, gap - 2 * y * flipped)
        return log_likelihood, np.sign(mean) * pull / total, (1 - 4 * y**2 * flipped * (1 - flipped) / total) / total

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf


@dataclass(frozen=True)
class BinnedChannel(NoisyChannel):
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
        return self.outcomes[np.searchsorted(self.thresholds, noisy, side="right")]

    def score(self, y: Array, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        edges = np.concatenate([[-np.inf], self.thresholds, [np.inf]])
        interval = np.searchsorted(self.thresholds, y, side="right")
        shape, flat = flatten(edges[interval], edges[interval + 1], mean, self.total_variance(variance))
        log_likelihood, slope, stiffness = score_intervals(*flat).reshape(3, *shape)
        return log_likelihood, slope, stiffness


@dataclass(frozen=True)
class SignChannel(BinnedChannel):
    """One bit."""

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
        whole("channel_levels", self.levels, 2, 4096)
        positive("channel_step", self.step)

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
}
