"""A cluster description tried with one worker and one point, step by step."""

import math
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import numpy as np
from distributed import Client

from mcs_sweep.cluster import clients, eligibility
from mcs_sweep.cluster.autoscaling import Autoscaler
from mcs_sweep.cluster.descriptions import read_description
from mcs_sweep.cluster.kinds import BatchSystem, Local, Ssh
from mcs_sweep.errors import InputError, MachineFault, SweepStopped
from mcs_sweep.messages import duration, printable
from mcs_sweep.spec.spec import Spec, read_spec
from mcs_sweep.sweep.batches import checked_work
from mcs_sweep.sweep.executors.distributed import Cluster
from mcs_sweep.sweep.executors.interface import TaskLost, WorkerDied
from mcs_sweep.sweep.tasks import Batch

SMALL_SPEC = {"model": {"rho": 0.3, "size": 10}, "grid": {"alpha": [2.0]}, "amp": {"max_iterations": 20}}
POINT_SECONDS = 120  # more, for a worker that has yet to compile the kernels


class _StepFailed(Exception):
    pass


def check_cluster(path: Path, spec: Spec | None, wait_seconds: float) -> bool:
    """Prints each step, and says whether all worked. With a spec, the point is its first one."""
    wanted = read_description(path)
    parts = checked_work(spec or read_spec(SMALL_SPEC))
    task_bytes = max(work.memory_bytes() for work in parts.values())
    if wanted.memory:
        eligibility.require_room(task_bytes, eligibility.memory_for_tasks(wanted.memory))
    with ExitStack() as keeping_logs:
        check = _Check(wait_seconds)
        try:
            with ExitStack() as stack:
                if isinstance(wanted, Local):
                    with check.step("Start a worker"):
                        client = stack.enter_context(clients.local_processes(1, task_bytes, wanted.memory))
                else:
                    client = check.start_job(_with_one_job(wanted, keeping_logs), stack)
                with check.step("Call the worker, and compare its code"):
                    executor = stack.enter_context(closing(Cluster(client, task_bytes)))
                with check.step("Run one point, and fetch it"):
                    check.run_point(executor, [*parts.values()][-1].pack(np.array([0]), 0.0))
        except _StepFailed:
            check.print_log()
            return False
    _print("The description works.")
    return True


def _with_one_job(wanted: Ssh | BatchSystem, stack: ExitStack) -> Ssh | BatchSystem:
    if isinstance(wanted, Ssh):
        return wanted.model_copy(update={"hosts": wanted.hosts[:1]})
    if not (logs := wanted.logs):
        try:  # here, since the nodes seldom share this machine's folder of temporary files
            folder = tempfile.TemporaryDirectory(prefix="mcs-sweep-check-", dir=Path.cwd(), ignore_cleanup_errors=True)
        except OSError as error:
            raise InputError(f'Cannot keep the job\'s log here: {error.strerror}. Set logs = "FOLDER".') from None
        logs = stack.enter_context(folder)
    return wanted.model_copy(update={"min_jobs": 1, "max_jobs": 1, "logs": logs})


def _print(text: str) -> None:
    print(printable(text), flush=True)


class _Check:
    def __init__(self, wait_seconds: float) -> None:
        self._wait_seconds = wait_seconds
        self._jobs: Autoscaler | None = None
        self._name = self._log = ""

    @contextmanager
    def step(self, title: str) -> Iterator[None]:
        began = time.monotonic()
        try:
            yield
        except (InputError, SweepStopped, MachineFault, OSError) as error:
            _print(f"FAILED  {title}: {error}")
            self._read_log()
            raise _StepFailed from None
        _print(f"ok      {title} ({duration(time.monotonic() - began)})")

    def _wait(self, condition: Callable[[], object], cause: Callable[[], str], more_seconds: float = 0) -> None:
        deadline = time.monotonic() + self._wait_seconds + more_seconds
        while not condition():
            if self._jobs and (refusal := self._jobs.refusal):
                raise SweepStopped(f"The batch system refuses it: {refusal}. {refusal.cure}".strip())
            if self._jobs and self._jobs.failed_rounds:
                raise SweepStopped(f"The job {self._jobs.last_fate}. {self._jobs.last_state.cure}".strip())
            if time.monotonic() > deadline:
                raise SweepStopped(f"Gave up after {duration(self._wait_seconds + more_seconds)} (--wait). {cause()}")
            time.sleep(0.1)

    def start_job(self, wanted: Ssh | BatchSystem, stack: ExitStack) -> Client:
        with self.step("Start the scheduler"):
            client = stack.enter_context(clients.job_client(wanted))
        jobs = self._jobs = client.cluster.autoscaler
        _print(f"\nThe job's script:\n\n{jobs.source.script(client.cluster.scheduler_address, 'NAME')}")
        with self.step("Submit the job"):
            self._wait(lambda: jobs.jobs or jobs.failed_rounds, jobs.summary)
            self._name = next(iter(jobs.jobs), "")

        def has_begun() -> bool:
            return bool(jobs.failed_rounds) or any(
                min(job.running_at, job.arrived_at) < math.inf for job in jobs.jobs.values()
            )

        with self.step("Wait for the job to start"):
            self._wait(has_begun, lambda: f"The queue has {jobs.summary()}.")
        with self.step("Wait for its worker to connect"):
            self._wait(client.nthreads, jobs.way_to_scheduler)
        return client

    def run_point(self, executor: Cluster, batch: Batch) -> None:
        future = executor.submit(batch, alone=False)

        def is_done() -> bool:
            executor.news()  # raises what would stop a sweep
            return future.done()

        self._wait(is_done, lambda: f"It was waiting for {executor.waiting_for()}.", POINT_SECONDS + batch.seconds)
        try:
            causes = future.result().causes
        except (WorkerDied, TaskLost):
            raise SweepStopped("The worker died, or its connection broke.") from None
        if causes:
            raise SweepStopped(f"The point failed: {causes[0]}")

    def _read_log(self) -> None:
        if self._jobs:
            with suppress(KeyError):  # the job was just released
                self._log = self._jobs.last_log or self._jobs.source.log(self._name) or self._log

    def print_log(self) -> None:
        """After the job's end, which is when PBS delivers it."""
        if self._jobs and (self._name or self._jobs.failed_rounds):
            deadline = time.monotonic() + min(self._wait_seconds, 5)
            while not self._log and time.monotonic() < deadline:
                time.sleep(0.2)
                self._read_log()
            missing = "There is no log: the job did not start, or its node cannot write to the folder of logs."
            _print(f"\nThe end of the worker's log:\n\n{self._log}" if self._log else missing)
