"""Very large grids. Each runs in a process of its own, so that the memory measured is the sweep's."""

import itertools
import multiprocessing
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

import psutil

from benchmarks.measure import Row
from mcs_sweep.operators.interface import OperatorKind
from mcs_sweep.parts import solver as solver_part
from mcs_sweep.solvers.interface import Status
from mcs_sweep.spec.reading import read_spec
from mcs_sweep.store.folder import open_folder
from mcs_sweep.sweep.driver import run_sweep
from mcs_sweep.sweep.executors.backend import Backend
from mcs_sweep.trials.trial import TrialResult


@dataclass(frozen=True)
class Usage:
    seconds: float
    files: int
    megabytes: list[float]  # resident, through the run


def solver_left_out() -> Any:
    """A patch under which a solver point returns at once, with numbers that do not compress."""
    numbers = itertools.count(1)

    def trivial(*_: Any) -> TrialResult:
        noise = 1 / next(numbers)
        return TrialResult(noise, noise, noise, 1.0, 1, 1, noise, Status.CONVERGED, OperatorKind.DENSE)

    return patch.object(solver_part, "run_prepared", trivial)


def leave_solver_out() -> None:
    """Apply that patch from now on, in this process."""
    solver_left_out().start()


def _sweep(spec: dict[str, Any]) -> Usage:
    leave_solver_out()
    megabytes, finished = [], threading.Event()

    def sample_memory() -> None:
        while not finished.wait(0.02):
            megabytes.append(psutil.Process().memory_info().rss / 1e6)

    with tempfile.TemporaryDirectory() as folder:
        threading.Thread(target=sample_memory, daemon=True).start()
        began = time.perf_counter()
        summary = run_sweep(read_spec(spec), open_folder(folder), Backend(), progress=False)
        seconds = time.perf_counter() - began
        finished.set()
        if summary.failed:
            raise RuntimeError(f"{summary.failed} points of the benchmark failed")
        return Usage(seconds, sum(path.is_file() for path in Path(folder).rglob("*")), megabytes)


def _apart(spec: dict[str, Any]) -> Usage:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_sweep, spec).result()


def _grid(rhos: int, alphas: int) -> dict[str, Any]:
    return {"rho": {"start": 0.001, "stop": 1, "count": rhos}, "alpha": {"start": 0.1, "stop": 1.2, "count": alphas}}


def rows(quick: bool) -> Iterator[Row]:
    side = 100 if quick else 1000
    theory = _apart({"grid": _grid(side, side), "se": {}})
    yield Row(
        f"Theory diagram of {side:,} × {side:,}",
        f"{theory.files} files, {max(theory.megabytes):.0f} MB",
        "under 1,000 files and 1 GB",
        f"{theory.seconds:.1f} s",
    )
    points = 100_000 if quick else 1_000_000
    small, large = (
        _apart({"grid": _grid(count // 5000, 50) | {"seed": {"count": 100}}, "amp": {}})
        for count in (points // 10, points)
    )
    few, many = 1e7 * small.seconds / points, 1e6 * large.seconds / points
    yield Row(
        f"Cost of a trivial point, among {points:,} against among {points // 10:,}",
        f"{many / few:.2f}×",
        "at most 1×",
        f"{many:.1f} µs against {few:.1f} µs, with the solver left out",
    )
    half = len(large.megabytes) // 2
    early, late = max(large.megabytes[:half]), max(large.megabytes[half:])
    yield Row(
        f"Peak memory in the second half of {points:,} trivial points, against the first",
        f"{late / early:.2f}×",
        "no growth",
        f"{late:.0f} MB against {early:.0f} MB",
    )
