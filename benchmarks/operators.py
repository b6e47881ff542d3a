"""An iteration of the default solver on each other operator: against the main path, and against BLAS."""

import time
from collections.abc import Callable, Iterator

import numpy as np

from benchmarks.measure import Point, Row
from mcs_sweep.model.parameters import build_problem
from mcs_sweep.operators.dense import stored_tensor
from mcs_sweep.solvers.interface import Observation
from mcs_sweep.solvers.pbigamp.engine import PBiGAMP
from mcs_sweep.solvers.run import Run
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.solvers.starts import random_start
from mcs_sweep.trials.cost import choose_storage, with_safe_step
from mcs_sweep.trials.instance import draw_instance

# It does some work, and returns how many times.
Work = Callable[[], int]


def run(quick: bool = False) -> Iterator[Row]:
    point, rounds = {"rho": 0.6, "alpha": 0.84, "size": 60 if quick else 200}, 1 if quick else 25
    main = _solving(point | {"ensemble": "fast"}, 400)[0]
    for name in ("rank-one", "entries"):
        own = _solving(point | {"ensemble": name}, 400)[0]
        yield _row(f"An iteration with `{name}`, against the main path", "2×", own, main, rounds)

    # At equal α a symmetric X has half the measurements. At twice the α it has as many.
    for alpha, what in ((0.84, "α"), (1.68, "L")):
        for size in (60,) if quick else (200, 2000):
            sized = point | {"ensemble": "fast", "size": size}
            iterations = 400 if size < 1000 else 40
            usual = _solving(sized, iterations)[0]
            symmetric = _solving(sized | {"symmetric": True, "alpha": alpha}, iterations)[0]
            name = f"A symmetric fast iteration at M = {size:,}, against the usual one at the same {what}"
            yield _row(name, "1×", symmetric, usual, rounds)

    dense, observation = _solving(point, 20)
    matrix = stored_tensor(observation.operator)[0].reshape(len(observation.y), -1)
    x = np.ones(matrix.shape[1], np.float32)
    name = "A dense iteration, one start, against one float32 product by BLAS"
    yield _row(name, "1.5×", dense, lambda: len([matrix @ x for _ in range(20)]), rounds)

    # The ensemble is folded at the first α, and bidiagonal at the second.
    folded, bidiagonal = (_solving(point | {"ensemble": "fast", "rank": 16, "alpha": a}, 30)[0] for a in (0.93, 0.94))
    yield _row("A fast iteration at rank 16, just above L/(MP) = 0.15 against below", "", bidiagonal, folded, rounds)


def _solving(point: Point, iterations: int) -> tuple[Work, Observation]:
    problem = build_problem(point)
    settings = with_safe_step(problem, AmpSettings(max_iterations=iterations, tolerance=0))
    observation = draw_instance(problem, choose_storage(problem, settings)).observation

    def solve() -> int:
        run = Run(observation, settings)
        PBiGAMP(run, calibrated=True).run_from(random_start(observation, np.random.default_rng(0)))
        return run.iterations

    return solve, observation


def _row(name: str, target: str, own: Work, other: Work, rounds: int) -> Row:
    first, second = np.min([(_seconds(own), _seconds(other)) for _ in range(rounds + 1)], axis=0)
    return Row(name, f"{first / second:.2f}×", target, f"{1e6 * first:,.1f} µs against {1e6 * second:,.1f} µs")


def _seconds(work: Work) -> float:
    began = time.thread_time()
    count = work()
    return (time.thread_time() - began) / count
