"""Completing a 100,000 × 100,000 matrix of rank 5 at an oversampling of 1.5, beside one of a tenth of its side."""

import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

from threadpoolctl import threadpool_limits

import mcs_sweep
from benchmarks.measure import Row, peak_bytes
from benchmarks.propagation import model_at


class _Outcome(NamedTuple):
    error: float
    iterations: int
    # Of one iteration, with its share of the set-up.
    seconds: float
    peak_bytes: float


def _complete(size: int) -> _Outcome:
    """Make one run with the default solver, after a small one that loads the compiled code."""
    for each in (100, size):
        found = mcs_sweep.run({"model": model_at(each, 1.5), "amp": {}}, workers=1, progress=False).squeeze()
    iterations = int(found.amp_iterations)
    return _Outcome(float(found.amp_nmse_x), iterations, float(found.amp_cpu_seconds) / iterations, peak_bytes())


def run(quick: bool = False) -> Iterator[Row]:
    size = 3000 if quick else 100_000
    # A process of its own has no earlier peak of memory.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), threadpool_limits, (1,)) as pool:
        small, large = pool.map(_complete, (size // 10, size))
    yield Row(f"M = {size:,}: the error of X", f"{large.error:.1e}", "< 1e-6", f"after {large.iterations} iterations")
    yield Row(f"M = {size:,}: memory of the whole process", f"{large.peak_bytes / 1e9:.2f} GB", "≤ 2 GB")
    yield Row(
        f"An iteration at M = {size:,} over one at a tenth of that",
        f"{large.seconds / small.seconds:.1f}",
        "≤ 15",
        f"{1e3 * large.seconds:.0f} ms against {1e3 * small.seconds:.1f} ms",
    )
