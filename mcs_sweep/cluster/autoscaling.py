"""A cluster of jobs that follows the amount of work, and replaces jobs that end.

Dask's own adaptive scaling waits for ever on a job that ended before its worker called in, and asks for all its jobs at
once however often the batch system refuses them.
"""

import logging
import math
import threading
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from distributed import SchedulerPlugin, SpecCluster

from mcs_sweep.cluster.eligibility import memory_amount, memory_for_tasks
from mcs_sweep.cluster.jobs import CommandFailed, JobSource, JobState
from mcs_sweep.cluster.kinds import BatchSystem, Ssh
from mcs_sweep.cluster.setbacks import Setbacks
from mcs_sweep.errors import InputError, SweepStopped
from mcs_sweep.terminal.messages import counted, duration

logger = logging.getLogger(__name__)

STEP_SECONDS = 0.5
IDLE_SECONDS = 30  # how long jobs must be surplus before they are released
HINT_SECONDS = 30  # how long the first worker may take before the user gets a hint
RESTART_SECONDS = 60  # a worker that its nanny starts again is back within this time
SUBMITTING_SECONDS = 5  # the most that one step spends on submissions
MOST_WASTED_JOBS = 3


class JobCluster(SpecCluster):
    """A scheduler in this process, whose workers are brought by an autoscaler."""

    autoscaler: "Autoscaler"


class _TaskActivity(SchedulerPlugin):
    """When a task last finished, and how many jobs have since used up their time."""

    finished_at = -math.inf
    wasted_jobs = 0

    def transition(self, key: object, start: str, finish: str, *args: object, **kwargs: object) -> None:
        """Called by the scheduler whenever a task changes its state. That of a finished task is "memory"."""
        if finish == "memory":
            self.finished_at = time.monotonic()
            self.wasted_jobs = 0


@dataclass
class Job:
    """What is known of one job. The times of its worker are infinite until that has reached the scheduler."""

    state: JobState
    stage_began_at: float
    arrived_at: float = math.inf
    seen_at: float = math.inf
    is_dismissed: bool = False

    @property
    def has_arrived(self) -> bool:
        return self.arrived_at < math.inf

    @property
    def seconds_in_stage(self) -> float:
        return time.monotonic() - self.stage_began_at


class Autoscaler:
    """Submits, watches and releases jobs, inside a `with` block.

    It works in a thread of its own, since a batch system's commands can take minutes. Other threads only read, call
    `dismiss` or set `held_tasks`.
    """

    def __init__(self, cluster: SpecCluster, description: Ssh | BatchSystem, source: JobSource) -> None:
        self.description = description
        self.source = source
        self.setbacks = Setbacks()
        self.jobs: dict[str, Job] = {}
        self.first_job = ""
        # Gives the memory of each task that a sweep holds back until there are workers for it.
        self.held_tasks: Callable[[], list[int]] = list
        self._cluster = cluster
        self._activity = _TaskActivity()
        cluster.scheduler.add_plugin(self._activity)
        self._all_needed_at = self._changed_at = self._looked_at = time.monotonic()
        self._fault: Exception | None = None
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._keep_scaling, name="mcs-sweep jobs", daemon=True)

    def __enter__(self) -> None:
        self._thread.start()

    def __exit__(self, *_: object) -> None:
        self._stopped.set()
        self._thread.join()

    def dismiss(self, name: str) -> None:
        """Have the job of this worker replaced."""
        job = self.jobs.get(name)
        if job:
            job.is_dismissed = True

    def _keep_scaling(self) -> None:
        """Take steps until told to stop. An error ends them, and `troubles` raises it."""
        try:
            while not self._stopped.wait(STEP_SECONDS):
                self._step()
        except InputError as error:
            self._fault = error
        except Exception as error:
            self._fault = SweepStopped(f"The jobs can no longer be managed ({error!r}). Run the same command again.")

    def _step(self) -> None:
        """Release the jobs that are spent, idle or failed, and submit those that are lacking."""
        target = self._cluster.sync(self._jobs_needed)
        is_busy = self._cluster.sync(self._connected_workers)
        self._note_workers(is_busy)
        self._release_spent_jobs()
        self._release_surplus(target, is_busy)
        if self.jobs.keys() - is_busy.keys() or self.source.has_leftovers:
            self._look_if_due()
            self._release_failed_jobs(is_busy)
        else:  # every job has its worker, so the queue has nothing to tell
            self._changed_at = time.monotonic()
            self.setbacks.silence = None
        self.setbacks.give_up_if_hopeless(has_jobs=bool(self.jobs), has_workers=bool(is_busy))
        self._submit(target)

    async def _jobs_needed(self) -> int:
        """How many jobs would give room to every unfinished task. It runs in the scheduler's thread."""
        share_by_cores = 1 / self.description.cores
        job_bytes = memory_for_tasks(self.description.memory)
        at_scheduler = [
            memory_amount(task.resource_restrictions)
            for task in self._cluster.scheduler.tasks.values()
            if task.state in ("no-worker", "queued", "processing")
        ]
        shares = [max(share_by_cores, task_bytes / job_bytes) for task_bytes in at_scheduler + self.held_tasks()]
        needed = math.ceil(math.fsum(shares))
        return min(max(needed, self.description.min_jobs), self.description.max_jobs)

    async def _connected_workers(self) -> dict[str, bool]:
        """For each worker's name, whether it has work or results. It runs in the scheduler's thread."""
        workers = self._cluster.scheduler.workers.values()
        return {worker.name: bool(worker.processing or worker.has_what) for worker in workers}

    def _note_workers(self, is_busy: dict[str, bool]) -> None:
        """Record which jobs have a connected worker. Those are running, whatever the last listing said."""
        for name in is_busy.keys() & self.jobs.keys():
            job = self.jobs[name]
            job.state = JobState("running")
            job.seen_at = time.monotonic()
            if not job.has_arrived:
                job.arrived_at = job.seen_at
                self.setbacks.note_arrival()

    def _release_spent_jobs(self) -> None:
        """Release the jobs whose workers are too old, gone for good, or dismissed."""
        now = time.monotonic()
        for name, job in self.jobs.copy().items():
            # Workers retire by themselves, but one that its nanny has restarted counts its lifetime from then.
            if now - job.arrived_at > self.description.lifetime:
                self._count_if_wasted(job)
                self._release(name, "its time is up")
            elif job.is_dismissed or now - job.seen_at > RESTART_SECONDS:
                self._release(name, "its worker cannot be reached")

    def _release_surplus(self, target: int, is_busy: dict[str, bool]) -> None:
        """Release jobs that have not been needed for a while: first the newest without a worker, and no busy one."""
        surplus = len(self.jobs) - target
        if surplus <= 0:
            self._all_needed_at = time.monotonic()
        elif time.monotonic() - self._all_needed_at > IDLE_SECONDS:
            idle = [name for name in reversed(self.jobs) if not is_busy.get(name)]
            idle.sort(key=lambda name: name in is_busy)
            for name in idle[:surplus]:
                self._release(name, "it is not needed")

    def _look_if_due(self) -> None:
        """Ask for the jobs' states. The longer nothing has been submitted or released, the more rarely."""
        now = time.monotonic()
        interval = min(max((now - self._changed_at) / 10, 1), 60)
        if now - self._looked_at < interval:
            return
        self._looked_at = now
        try:
            states = self.source.look()
        except CommandFailed as failure:  # a batch system that is down says nothing about its jobs
            self.setbacks.silence = failure
            return
        self.setbacks.silence = None
        for name, job in self.jobs.items():
            if states[name].stage != job.state.stage:
                logger.info("Job %s is %s", name, states[name])
                job.stage_began_at = now
            job.state = states[name]

    def _release_failed_jobs(self, is_busy: dict[str, bool]) -> None:
        """Of the jobs without a worker, release those that have ended, or were blocked for too long."""
        for name, job in self.jobs.copy().items():
            is_stuck = job.state.stage == "blocked" and job.seconds_in_stage > self.setbacks.patience
            has_failed = job.state.stage == "ended" or is_stuck
            if has_failed and name not in is_busy:
                if not job.has_arrived:
                    self.setbacks.note_failed_job(job.state, self.source.last_words(name))
                self._count_if_wasted(job)
                self._release(name, f"it is {job.state}")

    def _count_if_wasted(self, job: Job) -> None:
        """Count a job that has used over half of its time while no task finished. Raise InputError after a few."""
        half_a_lifetime_ago = time.monotonic() - self.description.lifetime / 2
        if self._activity.finished_at < job.arrived_at < half_a_lifetime_ago:
            self._activity.wasted_jobs += 1
        if self._activity.wasted_jobs >= MOST_WASTED_JOBS:
            raise InputError(
                f"{MOST_WASTED_JOBS} jobs ran out of time while no task finished. What is done is stored. "
                "Raise walltime, so that one point fits in a job, and run again."
            )

    def _release(self, name: str, why: str) -> None:
        """Give up a job and its worker."""
        logger.info("Releasing job %s: %s", name, why)
        self._cluster.sync(self._remove_worker, name)
        self.source.release(name)
        del self.jobs[name]
        self._changed_at = time.monotonic()

    async def _remove_worker(self, name: str) -> None:
        """Tell the scheduler that a worker's end is expected, so that it counts no death against its tasks."""
        scheduler = self._cluster.scheduler
        if name in scheduler.aliases:
            await scheduler.remove_worker(scheduler.aliases[name], expected=True, stimulus_id=f"release-{name}")

    def _submit(self, target: int) -> None:
        """Submit jobs one after another, so that a batch system that refuses is asked only once in each pause."""
        deadline = time.monotonic() + SUBMITTING_SECONDS
        while len(self.jobs) < target:
            if self.setbacks.is_pausing or self._stopped.is_set() or time.monotonic() > deadline:
                return
            try:
                name = self.source.start(self._cluster.scheduler_address)
            except CommandFailed as refusal:
                self.setbacks.note_refusal(refusal)
                return
            self.setbacks.refusal = None
            self._changed_at = time.monotonic()
            self.jobs[name] = Job(JobState("pending"), self._changed_at)
            self.first_job = self.first_job or name
        self.setbacks.refusal = None  # no further job is wanted

    def troubles(self) -> list[str]:
        """Lines for the user about what holds the jobs up. Raises if the sweep cannot go on."""
        if self._fault:
            raise self._fault
        lines = self.setbacks.describe()
        for job in self.jobs.copy().values():
            if job.state.stage == "blocked":
                lines.append(f"A job is {job.state}. It gets {duration(self.setbacks.patience)}, and is then replaced.")
            # On loopback the hint does not wait for the job to start, which may take hours.
            should_have_called = job.state.stage == "running" or self.description.address.is_loopback
            if should_have_called and job.seconds_in_stage > HINT_SECONDS and not self.setbacks.has_had_worker:
                lines.append(self.connection_hint())
        return lines

    def connection_hint(self) -> str:
        """What to try when no worker connects."""
        if self.description.address.is_loopback:
            return "The scheduler is on loopback. For workers on other machines, set listen or interface."
        return (
            f"No worker has reached the scheduler at {self._cluster.scheduler_address}. If the nodes know this "
            "machine by another address, set listen or interface; if a firewall is in the way, set port."
        )

    def summary(self) -> str:
        """A few words on where the jobs are, such as "2 jobs pending (Priority), 1 job running"."""
        obstacle = self.setbacks.obstacle(has_jobs=bool(self.jobs))
        if obstacle:
            return str(obstacle)
        counts = Counter(job.state for job in self.jobs.copy().values())
        parts = [f"{counted(count, 'job')} {state}" for state, count in counts.items()]
        return ", ".join(parts) or "no job is in the queue"
