"""What the sweep adds to a user's solver: to each point, and to each iteration."""

import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

import mcs_sweep
from benchmarks.measure import Point, Row
from mcs_sweep.model.arrays import Array
from mcs_sweep.solvers.interface import Observation

_MODEL = {"ensemble": "fast", "size": 200}
# The last comes to rest without a fit, and so is tested for rest until its limit.
_CASES: dict[str, Point] = {
    "rank 1": {"alpha": 4},
    "rank 3": {"alpha": 4, "rank": 3},
    "noise that it does not expect": {"alpha": 4, "delta": 1e-2, "assumed_delta": 1e-12},
}


@dataclass(frozen=True)
class Descent(mcs_sweep.Solver):
    def iterate(self, observation: Observation, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        y, rank = observation.y, observation.rank
        u, v = (1e-3 * rng.standard_normal((length, rank)) for length in observation.shape)
        step = 0.2 * rank * min(observation.shape) / len(y)
        while True:
            back_u, back_v = observation.backward(y - observation.forward(u, v), u, v)
            u, v = u + step * back_u, v + step * back_v
            yield u, v


@dataclass(frozen=True)
class Idle(mcs_sweep.Solver):
    def iterate(self, observation: Observation, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        rows, columns = observation.shape
        yield np.ones((rows, 1)), np.ones((columns, 1))


def run(quick: bool = False) -> Iterator[Row]:
    yield _idle_point(quick)
    for name, case in _CASES.items():
        rounds = [_each(_MODEL | case, 1 if quick else 16) for _ in range(1 if quick else 5)]
        # The median round leaves out compiling, and the machine's drift.
        swept, bare = sorted(rounds, key=lambda times: times[0] / times[1])[len(rounds) // 2]
        detail = f"{1e6 * swept:.0f} µs against {1e6 * bare:.0f} µs for an iteration"
        yield Row(f"Gradient descent in a sweep against a bare loop, {name}", f"{swept / bare:.2f}×", "1.5×", detail)


def _idle_point(quick: bool) -> Row:
    """Compare a point whose solver does nothing with a bare draw of its instance."""
    rounds = [_idle_and_bare(100 if quick else 2000) for _ in range(1 if quick else 5)]
    swept, bare = sorted(rounds, key=lambda times: times[0] / times[1])[len(rounds) // 2]
    measure = "A point of size 8 whose solver does nothing, against a bare draw of its instance in NumPy"
    return Row(measure, f"{swept / bare:.1f}×", "4.5×", f"{1e6 * swept:.0f} µs against {1e6 * bare:.0f} µs")


def _idle_and_bare(seeds: int) -> tuple[float, float]:
    """Processor time for a seed: of the whole call of `run`, and of drawing the factors, the operator and y."""
    size, measurements = 8, 32
    spec = {"model": {"size": size, "alpha": 2}, "grid": {"seed": {"count": seeds}}, "amp": {"method": Idle}}
    began = time.process_time()
    mcs_sweep.run(spec, workers=1, progress=False)
    swept = time.process_time() - began

    began = time.process_time()
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        u, v = rng.standard_normal((2, size))
        tensor = rng.standard_normal((measurements, size, size)) / size
        _ = tensor @ v @ u + 1e-6 * rng.standard_normal(measurements)
    return swept / seeds, (time.process_time() - began) / seeds


def _each(model: Point, seeds: int) -> tuple[float, float]:
    """Processor time for an iteration: of the whole call of `run`, and of drawing each instance and looping."""
    spec = {"model": model, "grid": {"seed": {"count": seeds}}, "amp": {"method": Descent, "threshold": 0.01}}
    began = time.process_time()
    counts = mcs_sweep.run(spec, workers=1, progress=False).amp_iterations.values.tolist()
    swept = time.process_time() - began
    began = time.process_time()
    for seed, count in enumerate(counts):
        observation = mcs_sweep.instance(**model, seed=seed).observation
        deque(islice(Descent().iterate(observation, np.random.default_rng(0)), count), maxlen=0)
    return swept / sum(counts), (time.process_time() - began) / sum(counts)
