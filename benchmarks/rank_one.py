"""An iteration of rank-one AMP, against the same algorithm in plain NumPy and against its products alone."""

import time
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from benchmarks import rank_one_numpy
from benchmarks.measure import Point, Row
from mcs_sweep.model.parameters import build_problem
from mcs_sweep.model.problem import Problem
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.trials.cost import choose_storage
from mcs_sweep.trials.instance import Instance, draw_instance
from mcs_sweep.trials.trial import solve_instance

_SYMMETRIC = {"symmetric": True}
CASES: dict[str, Point] = {
    "bilinear": {"rho": 0.6, "alpha": 0.9, "delta": 0.0},
    "symmetric, rank 1": _SYMMETRIC | {"alpha": 1.3, "delta": 0.0},
    "symmetric, rank 1, with noise": _SYMMETRIC | {"alpha": 1.3, "delta": 0.01},
    "symmetric, rank 3": _SYMMETRIC | {"rank": 3, "alpha": 1.15, "delta": 0.0},
}
_ITERATIONS = 80
_SETTINGS = AmpSettings(method="rank-one-amp", max_iterations=_ITERATIONS, tolerance=0)

Work = Callable[[], object]


def _compiled(problem: Problem, instance: Instance) -> Work:
    """A whole run as a sweep makes it, with its setting up."""
    return lambda: solve_instance(instance, problem, _SETTINGS, lambda: False)


def _plain_numpy(problem: Problem, instance: Instance, point: Point) -> Work:
    """As many iterations in NumPy, on the same instance."""
    observation = instance.observation
    both = observation.vectors or ()
    vectors = [each / np.sqrt(problem.size) for each in observation.structure.of_free_factors(*both)]
    rho = point.get("rho", 1.0)
    unit = observation.operator.scale * problem.size * rho
    rng = np.random.default_rng(0)
    start = [0.1 * rng.standard_normal((problem.rank, problem.size)) for _ in vectors]

    def work() -> None:
        steps = rank_one_numpy.iterate(vectors, observation.y / unit, point["delta"] / unit**2, rho, start, 0.99)
        list(islice(steps, _ITERATIONS))

    return work


def _products(problem: Problem, instance: Instance) -> Work:
    """As many iterations' products with the vectors, by BLAS in single precision."""
    observation = instance.observation
    both = observation.operator.vectors or ()
    vectors = [np.ascontiguousarray(each) for each in observation.structure.of_free_factors(*both)]
    factor = np.ones((problem.size, problem.rank), np.float32)

    def work() -> None:
        for _ in range(_ITERATIONS):
            projections = [each @ factor for each in vectors]
            for each, weights in zip(vectors, projections, strict=True):
                weights.T @ each

    return work


def _microseconds(works: tuple[Work, Work], repeats: int) -> list[float]:
    """Time an iteration of each, in turns, so that both meet the same load."""
    least = [np.inf, np.inf]
    for _ in range(repeats):
        for index, work in enumerate(works):
            began = time.process_time()
            work()
            least[index] = min(least[index], time.process_time() - began)
    return [1e6 * seconds / _ITERATIONS for seconds in least]


def _draw(point: Point, size: int) -> tuple[Problem, Instance]:
    problem = build_problem(point | {"ensemble": "rank-one", "size": size})
    return problem, draw_instance(problem, choose_storage(problem, _SETTINGS))


def run(quick: bool = False) -> Iterator[Row]:
    small, large = (30, 60) if quick else (200, 2000)
    for name, point in CASES.items():
        problem, instance = _draw(point, small)
        works = _compiled(problem, instance), _plain_numpy(problem, instance, point)
        ours, theirs = _microseconds(works, repeats=2 if quick else 10)
        yield Row(
            f"An iteration of rank-one-amp against plain NumPy: {name}, M = {small}",
            f"{theirs / ours:.1f} times quicker",
            "10 times",
            f"{ours:.0f} µs and {theirs:.0f} µs",
        )
    for name, point in CASES.items():
        problem, instance = _draw(point, large)
        ours, theirs = _microseconds((_compiled(problem, instance), _products(problem, instance)), repeats=3)
        yield Row(
            f"An iteration of rank-one-amp over its products by BLAS: {name}, M = {large}",
            f"{ours / theirs:.2f} times",
            "at most 1.5 times",
            f"{ours:.0f} µs and {theirs:.0f} µs",
        )
