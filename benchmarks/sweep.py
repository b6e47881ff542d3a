"""What the sweep's machinery costs: overhead, use of a second core, and very large grids."""

import tempfile
import time
from collections.abc import Iterator
from typing import Any
from unittest.mock import patch

import numpy as np

import mcs_sweep
from benchmarks import sweep_scale
from benchmarks.measure import Row
from mcs_sweep.cluster import clients
from mcs_sweep.parts import solver as solver_part
from mcs_sweep.trials.trial import run_prepared


def _spec(size: int, seeds: int, **amp: Any) -> dict[str, Any]:
    grid = {"rho": [0.1, 0.6], "alpha": {"start": 0.4, "stop": 1.0, "step": 0.1}, "seed": {"count": seeds}}
    return {"model": {"size": size}, "grid": grid, "amp": amp}


def _seconds(spec: dict[str, Any], **options: Any) -> float:
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        mcs_sweep.run(spec, f"{folder}/store.zarr", progress=False, **options)
        return time.perf_counter() - began


def _overhead(quick: bool) -> Row:
    """One worker's time outside trials, plus all CPU time outside trials. What is both counts twice."""
    inside = np.zeros(2)

    def timed_trial(*arguments: Any) -> Any:
        inside[:] -= time.perf_counter(), time.thread_time()
        result = run_prepared(*arguments)
        inside[:] += time.perf_counter(), time.thread_time()
        return result

    seeds, cpu_before = 5 if quick else 30, time.process_time()
    with patch.object(solver_part, "run_prepared", timed_trial):
        wall = _seconds(_spec(50, seeds, starts=20) | {"se": {}}, workers=1)
    waiting, bookkeeping = (wall, time.process_time() - cpu_before) - inside
    return Row(
        f"Sweep overhead, the paper's M = 50 experiment with {seeds} seeds",
        f"{(waiting + bookkeeping) / inside[1]:.1%}",
        "under 5%",
        f"{waiting:.2f} s of waiting and {bookkeeping:.2f} s of CPU, against {inside[1]:.1f} s drawing and solving",
    )


def _two_against_one(quick: bool) -> Iterator[Row]:
    """The best of a few alternating runs, since a shared machine's speed drifts. Processes are timed once up."""
    specs = {50: _spec(50, 10 if quick else 30), 200: _spec(200, 1 if quick else 2, max_iterations=100)}
    with clients.local_processes(1, 0) as single, clients.local_processes(2, 0) as double:
        backends: dict[str, list[dict[str, Any]]] = {
            "threads": [{"workers": 1}, {"workers": 2}],
            "processes": [{"client": single}, {"client": double}],
        }
        for kind, pair in backends.items():
            for size, spec in specs.items():
                rounds = [[_seconds(spec, **backend) for backend in pair] for _ in range(1 if quick else 3)]
                one, two = np.min(rounds, axis=0)
                yield Row(
                    f"Two {kind} against one, M = {size}",
                    f"{one / two:.2f}×",
                    "1.7×",
                    f"{one:.1f} s against {two:.1f} s",
                )


def run(quick: bool = False) -> Iterator[Row]:
    for size in (50, 200):  # compile or load the kernels
        _seconds({"model": {"size": size}, "grid": {"alpha": [0.6]}, "se": {}, "amp": {"starts": 3}})
    yield _overhead(quick)
    yield from _two_against_one(quick)
    yield from sweep_scale.rows(quick)
