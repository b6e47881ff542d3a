"""Algorithms of three kinds as their authors would write them, and a few that misbehave."""

import random
from dataclasses import dataclass
from itertools import count

import numpy as np

import mcs_sweep


def natural_step(observation):
    return observation.rank * min(observation.shape) / len(observation.y)


@dataclass(frozen=True)
class SmallStart(mcs_sweep.Solver):
    """Gradient descent. It finds X's components one by one, and pauses between them."""

    reports = ("loss", "rank")
    extra: int = 0

    def iterate(self, observation, rng):
        y, width = observation.y, observation.rank + self.extra
        u, v = observation.start or (1e-6 * rng.standard_normal((length, width)) for length in observation.shape)
        step = 0.25 * natural_step(observation) / np.sqrt(np.mean(y**2))
        yield u, v, {"rank": width}
        while True:
            residual = y - observation.forward(u, v)
            back_u, back_v = observation.backward(residual, u, v)
            u, v = u + step * back_u, v + step * back_v
            yield u, v, {"loss": residual @ residual}


@dataclass(frozen=True)
class SlowDescent(mcs_sweep.Solver):
    """Gradient descent from a small start, with so short a step that it needs thousands of iterations."""

    def iterate(self, observation, rng):
        y = observation.y
        u, v = (1e-6 * rng.standard_normal((length, observation.rank)) for length in observation.shape)
        step = 0.02 * natural_step(observation) / np.sqrt(np.mean(y**2))
        while True:
            back_u, back_v = observation.backward(y - observation.forward(u, v), u, v)
            u, v = u + step * back_u, v + step * back_v
            yield u, v


@dataclass(frozen=True)
class Projection(mcs_sweep.Solver):
    """Singular value projection. It works on X itself, and never looks at its start."""

    def iterate(self, observation, rng):
        x, rank = np.zeros(observation.shape), observation.rank
        step = 0.4 * rank * x.size / len(observation.y)
        while True:
            left, values, right = np.linalg.svd(x + step * observation.adjoint(observation.y - observation.apply(x)))
            x = left[:, :rank] * values[:rank] @ right[:rank]
            yield x


@dataclass(frozen=True)
class Subgradient(mcs_sweep.Solver):
    """On the sum of absolute residuals, with steps that shrink geometrically."""

    def iterate(self, observation, rng):
        u, v = (0.3 * rng.standard_normal((length, observation.rank)) for length in observation.shape)
        for k in range(400):
            back_u, back_v = observation.backward(np.sign(observation.y - observation.forward(u, v)), u, v)
            step = 0.7 * 0.97**k * natural_step(observation)
            u, v = u + step * back_u, v + step * back_v
            yield u, v


@dataclass(frozen=True)
class Pausing(mcs_sweep.Solver):
    """Alternating least squares, which first stands still for 30 iterations beside its answer."""

    offset: float = 0.0

    def iterate(self, observation, rng):
        A, y = observation.tensor(), observation.y
        v = np.linalg.svd(observation.adjoint(y))[2][0]
        for _ in range(60):
            u = np.linalg.lstsq(A @ v, y)[0]
            v = np.linalg.lstsq(A.mT @ u, y)[0]
        for k in count():
            yield np.outer(u, v) * (1 + self.offset * (k < 30))


@dataclass(frozen=True)
class Scripted(mcs_sweep.Solver):
    """Each start yields what the test has put in `script`."""

    reports = ("note",)
    script = ()

    def iterate(self, observation, rng):
        yield self.script[observation.start_number]


@dataclass(frozen=True)
class Ranking(Scripted):
    def objective(self, observation, u, v):
        return np.abs(u @ v.T).sum()


@dataclass(frozen=True)
class Careless(mcs_sweep.Solver):
    source: str = "numpy"

    def iterate(self, observation, rng):
        draw = {"numpy": np.random.rand, "python": random.random, "rng": rng.random}[self.source]
        np.random.rand()  # as another thread might
        yield np.full(observation.shape, 1.0) + draw() * np.eye(*observation.shape)


@dataclass(frozen=True)
class Unseeded(mcs_sweep.Solver):
    def iterate(self, observation, rng):
        yield np.random.default_rng().standard_normal(observation.shape)
