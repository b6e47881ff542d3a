"""A cluster description tried with one worker and one point, step by step."""

import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
from distributed import Client

from mcs_sweep.cluster import clients
from mcs_sweep.cluster.autoscaling import Autoscaler
from mcs_sweep.cluster.descriptions import Description, read_description
from mcs_sweep.cluster.kinds import Local, Ssh
from mcs_sweep.errors import InputError, MachineFault, SweepStopped
from mcs_sweep.spec.reading import read_spec
from mcs_sweep.spec.spec import Spec
from mcs_sweep.sweep.batches import Backlog
from mcs_sweep.sweep.checks import checked_work
from mcs_sweep.sweep.executors.distributed import open_cluster
from mcs_sweep.sweep.executors.interface import Executor, TaskLost, WorkerDied
from mcs_sweep.sweep.tasks import Batch
from mcs_sweep.terminal.messages import duration, printable

SMALL_SPEC = {"model": {"rho": 0.3, "size": 10}, "grid": {"alpha": [2.0]}, "amp": {"max_iterations": 20}}
POINT_SECONDS = 120  # more, for a worker that has yet to compile the kernels
LOG_SECONDS = 5  # how long a job's log may take to appear


class _StepFailed(Exception):
    """A step has failed, and has said so."""


def check_cluster(path: Path, spec: Spec | None, wait_seconds: float) -> bool:
    """Print each step, and return whether all worked. With a spec, the point is its first one."""
    description = read_description(path)
    works = list(checked_work(spec or read_spec(SMALL_SPEC)).values())
    task_bytes = max(work.memory_bytes() for work in works)
    first_point = Backlog([(works[-1], np.array([0]))]).take(0.0)
    check = _Check(wait_seconds)
    with _with_one_worker(description) as trial:
        launching = clients.launch(trial, task_bytes)
        try:
            with ExitStack() as stack:
                with _step("Start a worker" if isinstance(trial, Local) else "Start the scheduler"):
                    client = stack.enter_context(launching)
                if not isinstance(trial, Local):
                    check.follow_job(client)
                with _step("Call the worker, and compare its code"):
                    executor = stack.enter_context(open_cluster(client, task_bytes))
                with _step("Run one point, and fetch it"):
                    check.run_point(executor, first_point)
        except _StepFailed:
            check.print_log()  # after the job's end, which is when PBS delivers it
            return False
    _print("The description works.")
    return True


@contextmanager
def _with_one_worker(description: Description) -> Iterator[Description]:
    """The description cut down to one worker. A batch job gets a temporary folder for its log, if it has none."""
    if isinstance(description, Local):
        yield description.model_copy(update={"workers": 1})
    elif isinstance(description, Ssh):
        yield description.model_copy(update={"hosts": description.hosts[:1]})
    elif description.logs:
        yield description.model_copy(update={"min_jobs": 1, "max_jobs": 1})
    else:
        try:  # here, since the nodes seldom share this machine's folder of temporary files
            folder = tempfile.TemporaryDirectory(prefix="mcs-sweep-check-", dir=Path.cwd(), ignore_cleanup_errors=True)
        except OSError as error:
            raise InputError(f'Cannot keep the job\'s log here: {error.strerror}. Set logs = "FOLDER".') from None
        with folder as logs:
            yield description.model_copy(update={"min_jobs": 1, "max_jobs": 1, "logs": logs})


@contextmanager
def _step(title: str) -> Iterator[None]:
    """Print whether the block worked. Raises _StepFailed if it did not."""
    began = time.monotonic()
    try:
        yield
    except (InputError, SweepStopped, MachineFault, OSError) as error:
        _print(f"FAILED  {title}: {error}")
        raise _StepFailed from None
    _print(f"ok      {title} ({duration(time.monotonic() - began)})")


def _print(text: str) -> None:
    print(printable(text), flush=True)


class _Check:
    """The steps that wait for something, each for up to `wait_seconds`."""

    def __init__(self, wait_seconds: float) -> None:
        self._wait_seconds = wait_seconds
        self._autoscaler: Autoscaler | None = None

    def follow_job(self, client: Client) -> None:
        """Print the job's script, and wait for the job to be submitted, to start, and to connect."""
        autoscaler = self._autoscaler = client.cluster.autoscaler
        script = autoscaler.source.script(client.cluster.scheduler_address, "NAME")
        _print(f"\nThe job's script:\n\n{script}")

        def has_started() -> bool:
            is_running = any(job.state.stage == "running" for job in autoscaler.jobs.copy().values())
            return is_running or autoscaler.setbacks.has_had_worker or autoscaler.setbacks.failed_rounds > 0

        with _step("Submit the job"):
            self._wait(lambda: autoscaler.first_job, lambda: "The batch system does not answer.")
        with _step("Wait for the job to start"):
            self._wait(has_started, lambda: f"The queue has {autoscaler.summary()}.")
        with _step("Wait for its worker to connect"):
            self._wait(client.nthreads, autoscaler.connection_hint)

    def run_point(self, executor: Executor, batch: Batch) -> None:
        """Run a batch of one point, and raise SweepStopped unless it gives a result."""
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

    def _wait(self, condition: Callable[[], object], explain: Callable[[], str], more_seconds: float = 0) -> None:
        """Wait until the condition holds. Unlike a sweep, raise SweepStopped at the job's first setback."""
        seconds = self._wait_seconds + more_seconds
        deadline = time.monotonic() + seconds
        while not condition():
            if self._autoscaler:
                setbacks = self._autoscaler.setbacks
                if setbacks.refusal:
                    raise SweepStopped(f"The batch system refuses it: {setbacks.refusal}")
                if setbacks.failed_rounds:
                    raise SweepStopped(setbacks.last_failure)
            if time.monotonic() > deadline:
                raise SweepStopped(f"Gave up after {duration(seconds)} (--wait). {explain()}")
            time.sleep(0.1)

    def print_log(self) -> None:
        """Print the end of the job's log, if a job was submitted."""
        if not self._autoscaler or not self._autoscaler.first_job:
            return
        deadline = time.monotonic() + LOG_SECONDS
        while time.monotonic() < deadline:
            log = self._autoscaler.source.log(self._autoscaler.first_job)
            if log:
                _print(f"\nThe end of the worker's log:\n\n{log}")
                return
            time.sleep(0.2)
        _print("There is no log: the job did not start, or its node cannot write to the folder of logs.")
