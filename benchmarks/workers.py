"""How many workers one sweep keeps busy, and what a kill of the run then loses.

The run is real: its scheduler, TLS, autoscaler, dispatcher and store, in a process of its own. Its jobs are imitated
workers in this process, which needs the other core. `python -m benchmarks.workers COUNT` tries another number of them.
"""

import asyncio
import logging
import multiprocessing
import random
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from multiprocessing.connection import Connection
from typing import NamedTuple
from unittest.mock import patch

import psutil
from distributed.utils import silence_logging_cmgr

from benchmarks.imitated_worker import POINT_SECONDS, ImitatedWorker, Site
from benchmarks.measure import Row
from mcs_sweep.cluster import clients, tls
from mcs_sweep.cluster.jobs import JobState
from mcs_sweep.cluster.kinds import BatchSystem
from mcs_sweep.spec.reading import read_spec
from mcs_sweep.store.folder import open_folder
from mcs_sweep.sweep.batches import batch_seconds
from mcs_sweep.sweep.driver import run_sweep
from mcs_sweep.sweep.executors.backend import Backend
from mcs_sweep.sweep.status import read_report

_SETTLING_SECONDS = 10
_WINDOW_SECONDS = 20
# Jobs start a few at a time.
_JOINING_AT_ONCE = 3


class Figures(NamedTuple):
    """What was measured once all workers had begun."""

    seconds_to_begin: float
    busy_share: float
    tasks_per_second: float
    # The share of one core that the run's process used.
    load: float
    # For each worker, the finished work that the store lacked after the kill.
    lost_seconds: float


class _ImitatedJobs:
    """A JobSource whose queue is a pipe to the process that imitates the workers."""

    has_leftovers = False

    def __init__(self, pipe: Connection) -> None:
        self._pipe = pipe
        self._names: list[str] = []

    def start(self, scheduler: str) -> str:
        self._names.append(f"job-{len(self._names)}")
        self._pipe.send((scheduler, self._names[-1]))
        return self._names[-1]

    def look(self) -> dict[str, JobState]:
        return dict.fromkeys(self._names, JobState("pending"))

    def release(self, name: str) -> None:
        raise RuntimeError(f"{name} was released, though there is work for it")

    def close(self) -> None:
        self._pipe.close()


def _sweep(count: int, folder: str, pipe: Connection) -> None:
    """Run a sweep of four million points on `count` jobs, until this process is killed."""
    keys = {"kind": "slurm", "cores": 1, "memory": "4GB", "walltime": "04:00:00", "tls": f"{folder}/tls"}
    description = BatchSystem.model_validate(keys | {"max_jobs": count})
    grid = {
        "rho": {"start": 0.005, "stop": 1, "count": 200},
        "alpha": {"start": 0.2, "stop": 1.2, "count": 200},
        "seed": {"count": 100},
    }
    spec = read_spec({"model": {"size": 200}, "grid": grid, "amp": {}})
    with patch.object(clients, "BatchQueue", lambda *_: _ImitatedJobs(pipe)), clients.job_client(description) as client:
        run_sweep(spec, open_folder(f"{folder}/store.zarr"), Backend(client=client), progress=False)


async def _start_workers(count: int, folder: str, pipe: Connection) -> list[ImitatedWorker]:
    """Start a worker for each job that the run submits, and return once all have begun to compute."""
    workers: list[ImitatedWorker] = []
    site = None
    while len(workers) < count:
        scheduler, name = await asyncio.to_thread(pipe.recv)
        site = site or await Site.of(scheduler, tls.load_security(f"{folder}/tls"))
        workers.append(ImitatedWorker(site, name))
        workers[-1].start()
        if len(workers) > _JOINING_AT_ONCE:
            await workers[-_JOINING_AT_ONCE].has_joined.wait()
    while not all(worker.points_done() for worker in workers):
        await asyncio.sleep(0.5)
    return workers


async def _measure(count: int, folder: str) -> Figures:
    """Start the run and its workers, watch them for a while, and kill the run."""
    tls.write_tls_folder(f"{folder}/tls")
    ours, its = multiprocessing.Pipe()
    sweep = multiprocessing.get_context("spawn").Process(target=_sweep, args=(count, folder, its))
    began = time.monotonic()
    sweep.start()
    its.close()

    def totals() -> tuple[float, float, int, float]:
        """The time, the points and tasks done, and the run's processor time."""
        processor = psutil.Process(sweep.pid).cpu_times()
        points = sum(worker.points_done() for worker in workers)
        tasks = sum(worker.finished_tasks for worker in workers)
        return time.monotonic(), points, tasks, processor.user + processor.system

    try:
        workers = await _start_workers(count, folder, ours)
        seconds_to_begin = time.monotonic() - began
        # Tasks last longer than we watch. Ending each worker's first one at random gives a long sweep's rate at once.
        for worker in workers:
            worker.ends_task_at = time.time() + random.uniform(0, batch_seconds(count))
        await asyncio.sleep(_SETTLING_SECONDS)
        before = totals()
        await asyncio.sleep(_WINDOW_SECONDS)
        seconds, points, tasks, processor_seconds = (new - old for new, old in zip(totals(), before, strict=True))
        finished = sum(int(worker.points_done()) for worker in workers)
    finally:
        sweep.kill()
        sweep.join()

    stored = read_report(open_folder(f"{folder}/store.zarr")).parts["amp"]["done"]
    busy_share = points * POINT_SECONDS / (count * seconds)
    lost_seconds = (finished - stored) * POINT_SECONDS / count
    return Figures(seconds_to_begin, busy_share, tasks / seconds, processor_seconds / seconds, lost_seconds)


def rows(count: int) -> Iterator[Row]:
    """Measure with this many workers."""
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    with tempfile.TemporaryDirectory() as folder, silence_logging_cmgr(logging.ERROR):
        found = asyncio.run(_measure(count, folder))
    yield Row(
        f"The share of their time in which {count:,} imitated workers are busy",
        f"{found.busy_share:.1%}",
        "5,000 kept busy",
        f"{found.tasks_per_second:.0f} tasks a second; the run uses {found.load:.0%} of a core; "
        f"all had joined and begun after {found.seconds_to_begin:.0f} s",
    )
    yield Row("Finished work that a kill of that run loses, for each worker", f"{found.lost_seconds:.1f} s", "seconds")


def run(quick: bool = False) -> Iterator[Row]:
    yield from rows(500 if quick else 2000)


if __name__ == "__main__":
    print(*rows(int(sys.argv[1])), sep="\n")
