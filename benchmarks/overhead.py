"""What the sweep adds to a user's solver, against a bare loop of as many iterations on the same instances."""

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


def run(quick: bool = False) -> Iterator[Row]:
    for name, case in _CASES.items():
        rounds = [_each(_MODEL | case, 1 if quick else 16) for _ in range(1 if quick else 5)]
        # The median round leaves out compiling, and the machine's drift.
        swept, bare = sorted(rounds, key=lambda times: times[0] / times[1])[len(rounds) // 2]
        detail = f"{1e6 * swept:.0f} µs against {1e6 * bare:.0f} µs for an iteration"
        yield Row(f"Gradient descent in a sweep against a bare loop, {name}", f"{swept / bare:.2f}×", "1.5×", detail)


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
