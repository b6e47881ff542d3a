"""An iteration under each other channel, and one that learns, against the main path: the fast ensemble at M = 200."""

from collections.abc import Iterator

import numpy as np

from benchmarks.measure import Point, Row
from mcs_sweep.model.parameters import build_problem
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.trials.trial import run_trial

_MAIN = {"rho": 0.6, "alpha": 0.84, "size": 200, "ensemble": "fast"}
_CASES: dict[str, tuple[Point, Point]] = {
    **{f"the {name} channel": ({"channel": name}, {}) for name in ("sign", "quantized", "abs", "outliers")},
    "`learn`": ({}, {"learn": ("rho", "power", "delta")}),
}
_ITERATIONS = 400


def run(quick: bool = False) -> Iterator[Row]:
    cases, rounds = [({}, {}), *_CASES.values()], 1 if quick else 15
    times = [[[_each(model | {"seed": seed}, amp) for model, amp in cases] for seed in range(5)] for _ in range(rounds)]
    main, *others = np.min(times, axis=0).mean(axis=0)
    for name, seconds in zip(_CASES, others, strict=True):
        detail = f"{1e6 * seconds:.1f} µs against {1e6 * main:.1f} µs; {_ITERATIONS} iterations with their set-up"
        yield Row(f"An iteration with {name}, against the main path", f"{seconds / main:.2f}×", "2×", detail)


def _each(model: Point, amp: Point) -> float:
    """Processor seconds for an iteration, without the drawing."""
    result = run_trial(build_problem(_MAIN | model), AmpSettings(max_iterations=_ITERATIONS, tolerance=0, **amp))
    return result.cpu_seconds / result.iterations
