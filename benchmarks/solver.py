"""The solver's speed on one core: against Algorithm 1, against the hardware, and as the size grows."""

import multiprocessing
import time
import timeit
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.accuracy import solve_many
from benchmarks.measure import Row, peak_bytes
from mcs_sweep.model.parameters import build_problem
from mcs_sweep.solvers.pbigamp.engine import PBiGAMP
from mcs_sweep.solvers.run import Run
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.solvers.starts import random_start
from mcs_sweep.trials.cost import choose_storage
from mcs_sweep.trials.instance import draw_instance
from mcs_sweep.trials.trial import run_trial

POINT = {"rho": 0.6, "alpha": 0.9}


def run(quick: bool = False) -> Iterator[Row]:
    size = 60 if quick else 200
    yield from _iterations(size)
    yield from _lazy(size, (1000, 10_000) if quick else (10_000, 100_000))
    yield _per_recovery(size, 2 if quick else 5)


def _least_seconds(action: Callable[[], object], repeat: int = 5) -> float:
    return min(timeit.repeat(action, number=1, repeat=repeat))


def _paper_seconds(size: int, iterations: int) -> float:
    return solve_many(1, {**POINT, "size": size}, method="paper", max_iterations=iterations, tolerance=0)[0].seconds


def _iterations(size: int) -> Iterator[Row]:
    problem, settings = build_problem({**POINT, "size": size}), AmpSettings(max_iterations=30, tolerance=0)
    observation, rng = draw_instance(problem, choose_storage(problem, settings)).observation, np.random.default_rng(0)

    def each(count: int) -> float:
        starts = [random_start(observation, rng) for _ in range(count)]
        run = Run(observation, settings, given_start=starts.__getitem__)
        engine = PBiGAMP(run, calibrated=True)
        return _least_seconds(lambda: engine.run_starts(range(count))) / (count * settings.usual_iterations)

    # A difference of two runs, so that making the squared copy does not count.
    short, long = (min(_paper_seconds(size, count) for _ in range(3)) for count in (2, 22))
    paper, single, batched = (long - short) / 20, each(1), each(20)
    for name, seconds, target in (("one start", single, "15×"), ("each of 20 starts", batched, "30×")):
        detail = f"{1e3 * seconds:.2f} ms against {1e3 * paper:.1f} ms"
        yield Row(f"One dense iteration, M = {size}, {name}", f"{paper / seconds:.1f}×", target, detail)

    entries = int(np.prod(problem.shape))
    stream, square = np.ones(2**27, np.float32), np.ones((2000, 2000), np.float32)
    bandwidth = stream.nbytes / _least_seconds(lambda: stream.reshape(-1, 4096) @ stream[:4096])
    peak = 2 * len(square) ** 3 / _least_seconds(lambda: square @ square)
    read, done = 4 * entries / single, 4 * entries / batched
    detail = f"{read / 1e9:.1f} GB/s against {bandwidth / 1e9:.1f} GB/s for BLAS reading 512 MiB"
    yield Row("One start, against the memory bandwidth", f"{read / bandwidth:.0%}", "", detail)
    detail = f"{done / 1e9:.0f} GFLOP/s against {peak / 1e9:.0f} GFLOP/s for a square float32 product"
    yield Row("20 starts, against the matrix-product peak", f"{done / peak:.0%}", "", detail)


def _per_recovery(size: int, count: int) -> Row:
    """Both with their default settings. The default solver gets more instances, because they are cheap."""
    point = {"rho": 0.6, "alpha": 1.0, "size": size}
    costs, details = [], []
    for results in (solve_many(5 * count, point), solve_many(count, point, method="paper")):
        seconds, recovered = sum(result.seconds for result in results), sum(result.success for result in results)
        costs.append(seconds / max(recovered, 1))
        details.append(f"{seconds:.1f} s for {recovered:.0f} of {len(results)}")
    ratio = f"{'' if recovered else 'over '}{costs[1] / costs[0]:.0f}×"
    return Row(f"Time per recovered instance, M = {size}, (0.6, 1.0)", ratio, "100×", " against ".join(details))


def _whole_solve(size: int, seed: int) -> tuple[float, float, float, int]:
    """In a fresh process: seconds with the drawing, peak bytes before and after, and iterations."""
    with threadpool_limits(1):
        solve_many(1, {**POINT, "size": 500}, max_iterations=20)
        before, began = peak_bytes(), time.perf_counter()
        result = run_trial(build_problem({**POINT, "size": size, "seed": seed}), AmpSettings())
    if not result.success:
        raise RuntimeError(f"The instance of size {size} was not recovered.")
    return time.perf_counter() - began, before, peak_bytes(), result.iterations


def _lazy(paper_size: int, sizes: tuple[int, int]) -> Iterator[Row]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        small, large = (np.mean(list(pool.map(_whole_solve, [size] * 3, range(3))), axis=0) for size in sizes)
    paper = _paper_seconds(paper_size, 100)
    yield Row(
        f"A whole solve at M = {sizes[1]:,}, against 100 iterations of Algorithm 1 at M = {paper_size}",
        f"{large[0] / paper:.2f}× the time, {large[2] / 1e9:.2f} GB",
        "at most 2×, under 1 GB",
        f"{large[0]:.1f} s for {large[3]:.0f} iterations against {paper:.1f} s; the whole process's peak; mean of 3",
    )
    grown = large[2] - large[1], small[2] - small[1]
    yield Row(
        f"Lazy time and memory from M = {sizes[0]:,} to {sizes[1]:,}",
        f"{large[0] / small[0]:.1f}×, {grown[0] / grown[1]:.1f}×",
        "at most 12×",
        f"from {small[0]:.2f} s and {grown[1] / 1e6:.0f} MB to {large[0]:.1f} s and {grown[0] / 1e6:.0f} MB",
    )
