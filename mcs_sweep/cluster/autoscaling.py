"""A cluster of jobs that follows the amount of work, and replaces jobs that end.

Dask's own adaptive scaling waits for ever on a job that ended before its worker called in, and asks for all its jobs at
once however often the batch system refuses them.
"""

import math
import threading
import time
from collections import Counter
from dataclasses import dataclass
from typing import Any

from distributed import SchedulerPlugin, SpecCluster

from mcs_sweep.cluster.eligibility import memory_for_tasks, memory_wanted
from mcs_sweep.cluster.jobs import CommandFailed, JobSource, JobState
from mcs_sweep.errors import InputError, SweepStopped
from mcs_sweep.messages import counted

ATTEMPTS = 3
STEP_SECONDS = 0.5
LONGEST_PAUSE, LONGEST_REFUSAL_PAUSE = 300, 30
UNEXPLAINED_REFUSAL_SECONDS = 600
IDLE_SECONDS = 30
HINT_SECONDS = 30
RESTART_SECONDS = 60  # a worker that its nanny starts again is back within this time
LOOPBACK_HINT = "The scheduler is on loopback. For workers on other machines, set listen and tls in the description."


class JobCluster(SpecCluster):
    """A scheduler in this process. Its `autoscaler` brings the workers."""

    def __init__(self, source: JobSource, **options: Any) -> None:
        super().__init__(**options)
        self.autoscaler = Autoscaler(self, source)


class _TaskActivity(SchedulerPlugin):
    """When a task last finished, and how many long-lived jobs have come and gone since."""

    finished_at = -math.inf
    wasted_jobs = 0

    def transition(self, key: object, start: str, finish: str, *args: object, **kwargs: object) -> None:
        if finish == "memory":
            self.finished_at, self.wasted_jobs = time.monotonic(), 0


@dataclass
class Job:
    """Times are infinite until the thing has happened."""

    state: JobState
    running_at: float = math.inf
    arrived_at: float = math.inf
    seen_at: float = math.inf
    is_dismissed: bool = False


class Autoscaler:
    """A thread, since a batch system's commands can take minutes. Other threads only read, or call `dismiss`."""

    def __init__(self, cluster: SpecCluster, source: JobSource) -> None:
        self.source, self._cluster = source, cluster
        self.jobs: dict[str, Job] = {}
        self.refusal: CommandFailed | None = None
        self.silence: CommandFailed | None = None  # why the jobs cannot be listed
        self.failed_rounds, self.last_words, self.last_log = 0, "", ""
        self.last_state = JobState("ended")  # of the last job that brought no worker
        self._activity = _TaskActivity()
        cluster.scheduler.add_plugin(self._activity)
        self._has_had_worker = False
        self._refusals, self._refused_since = 0, math.inf
        self._surplus_since = self._busy_since = math.inf
        self._started_at = self._changed_at = self._looked_at = self._paused_until = time.monotonic()
        self._fault: Exception | None = None
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._keep_scaling, name="mcs-sweep jobs", daemon=True)

    def __enter__(self) -> None:
        self._thread.start()

    def __exit__(self, *_: object) -> None:
        self._stopped.set()
        self._thread.join()

    def dismiss(self, name: str) -> None:
        """Replace this worker's job."""
        if job := self.jobs.get(name):
            job.is_dismissed = True

    def _keep_scaling(self) -> None:
        try:
            while not self._stopped.wait(STEP_SECONDS):
                self._step()
        except Exception as error:
            self._fault = error

    def _step(self) -> None:
        target, is_busy = self._cluster.sync(self._demand)
        now = time.monotonic()
        for name in is_busy.keys() & self.jobs.keys():
            job = self.jobs[name]
            if job.arrived_at > now:
                job.arrived_at, self.failed_rounds, self._has_had_worker = now, 0, True
            job.seen_at = now
        # Workers retire by themselves, but one that its nanny has restarted counts its lifetime from then.
        old = [name for name, job in self.jobs.items() if now - job.arrived_at > self.source.lifetime]
        self._count_waste(old)
        lost = [name for name, job in self.jobs.items() if job.is_dismissed or now - job.seen_at > RESTART_SECONDS]
        self._release({*old, *lost, *self._surplus(target, is_busy)})
        self._busy_since = now
        self._look(absent=[name for name in self.jobs if name not in is_busy])
        self._submit(target)
        self._busy_since = math.inf

    async def _demand(self) -> tuple[int, dict[str, bool]]:
        """The jobs that would give room to each unfinished task, and whether each worker has work or results."""
        scheduler, job = self._cluster.scheduler, self.source.description
        shares = [
            max(1 / job.cores, memory_wanted(task.resource_restrictions) / memory_for_tasks(job.memory))
            for task in scheduler.tasks.values()
            if task.state in ("no-worker", "queued", "processing")
        ]
        target = min(max(math.ceil(math.fsum(shares)), self.source.least), self.source.most)
        return target, {
            worker.name: bool(worker.processing or worker.has_what) for worker in scheduler.workers.values()
        }

    def _surplus(self, target: int, is_busy: dict[str, bool]) -> list[str]:
        """Jobs that have not been needed for a while: first those that still wait in the queue, and no busy one."""
        now = time.monotonic()
        self._surplus_since = min(self._surplus_since, now) if len(self.jobs) > target else math.inf
        if now - self._surplus_since < IDLE_SECONDS:
            return []
        idle = sorted((name for name in reversed(self.jobs) if not is_busy.get(name)), key=lambda name: name in is_busy)
        return idle[: len(self.jobs) - target]

    def _release(self, names: set[str]) -> None:
        if names:
            self._cluster.sync(self._retire, names)
            self.source.release(names)
            self.jobs = {name: job for name, job in self.jobs.items() if name not in names}
            self._changed_at = time.monotonic()

    async def _retire(self, names: set[str]) -> None:
        """So that the scheduler counts no death against their tasks."""
        scheduler = self._cluster.scheduler
        for address in [address for address, worker in scheduler.workers.items() if worker.name in names]:
            await scheduler.remove_worker(address, expected=True, stimulus_id=f"mcs-sweep-retire-{time.time()}")

    def _count_waste(self, leaving: list[str]) -> None:
        long_ago = time.monotonic() - self.source.lifetime / 2
        arrivals = [self.jobs[name].arrived_at for name in leaving]
        self._activity.wasted_jobs += sum(self._activity.finished_at < arrival < long_ago for arrival in arrivals)

    def _look(self, absent: list[str]) -> None:
        now = time.monotonic()
        if not absent and not self.source.has_leftovers:
            self._changed_at, self.silence = now, None
            return
        # The longer jobs have waited in the queue, the more rarely it is asked about them.
        if now - self._looked_at < min(max((now - self._changed_at) / 10, 1), 60):
            return
        self._looked_at = now
        try:
            states, self.silence = self.source.look(), None
        except CommandFailed as failure:  # a batch system that is down says nothing about its jobs
            self.silence = failure
            return
        for name, job in self.jobs.items():
            job.state = states[name]
            job.running_at = min(job.running_at, now) if job.state.stage == "running" else math.inf
        ended = [name for name in absent if states[name].stage in ("ended", "stuck")]
        never_arrived = [name for name in ended if self.jobs[name].arrived_at > now]
        if never_arrived and now >= self._paused_until:
            self.last_state, self.last_log = states[never_arrived[0]], self.source.log(never_arrived[0])
            self.last_words = self.last_state.cure or self.source.last_words(never_arrived[0])
            self._paused_until = now + min(2**self.failed_rounds, LONGEST_PAUSE)
            self.failed_rounds += 1
        self._count_waste(ended)
        self._release(set(ended))

    def _submit(self, target: int) -> None:
        """One after another, so that a batch system that refuses is asked only once in each pause."""
        began = time.monotonic()
        if len(self.jobs) >= target:
            self.refusal, self._refused_since = None, math.inf
        while len(self.jobs) < target and began >= self._paused_until and not self._stopped.is_set():
            try:
                name = self.source.start(self._cluster.scheduler_address)
            except CommandFailed as refusal:
                self._paused_until = time.monotonic() + min(2 ** min(self._refusals, 10), LONGEST_REFUSAL_PAUSE)
                self._refused_since = math.inf if refusal.will_pass else min(self._refused_since, began)
                self.refusal, self._refusals = refusal, self._refusals + 1
                return
            self.jobs = self.jobs | {name: Job(JobState("pending"))}
            self.refusal, self._refusals, self._refused_since = None, 0, math.inf
            self._changed_at = time.monotonic()
            if self._changed_at - began > 5:
                return

    def troubles(self) -> list[str]:
        """Lines for the user. Raises InputError if further jobs would only waste the allocation."""
        if self._fault:
            raise SweepStopped(f"The jobs can no longer be managed ({self._fault!r}). Run the same command again.")
        if self._activity.wasted_jobs >= ATTEMPTS:
            raise InputError(
                f"{ATTEMPTS} jobs ran out of time while no task finished. What is done is stored. "
                "Raise walltime, so that one point fits in a job, and run again."
            )
        lines = []
        if refusal := self.refusal:
            if not self.jobs and self._is_hopeless(refusal):
                cure = f"{refusal.cure} `mcs-sweep check` shows its script.".lstrip()
                raise InputError(f"The batch system refuses the job: {refusal}. {cure}")
            lines.append(f"The batch system refused a job, which will be tried again: {refusal}")
        if silence := self.silence:
            lines.append(f"The batch system does not list its jobs, and will be asked again: {silence}")
        if self.failed_rounds >= ATTEMPTS and not self.jobs and (self.last_state.cure or not self._has_had_worker):
            hints = self._hints() if self.last_state.stage == "ended" else []
            failure = f"No worker reached the scheduler in {ATTEMPTS} attempts."
            raise InputError(" ".join([failure, f"The last job {self.last_fate}.", self.last_words, *hints]))
        if self.failed_rounds:
            lines.append(f"A job {self.last_fate}, and will be tried again. {self.last_words}")
        return lines + self._hints()

    @property
    def last_fate(self) -> str:
        state = self.last_state
        fate = "could not start" if state.stage == "stuck" else "ended before its worker reached the scheduler"
        return f"{fate} ({state.reason})" if state.reason else fate

    def _is_hopeless(self, refusal: CommandFailed) -> bool:
        """A description that has worked gets more time: a site that is being reconfigured refuses good jobs too."""
        is_too_long = time.monotonic() - self._refused_since > UNEXPLAINED_REFUSAL_SECONDS
        if self._has_had_worker:
            return is_too_long and bool(refusal.cure)
        return is_too_long or (refusal.will_pass is False and self._refusals >= ATTEMPTS)

    def _hints(self) -> list[str]:
        now = time.monotonic()
        if self._has_had_worker or now - self._started_at <= HINT_SECONDS:
            return []
        is_overdue = self.failed_rounds or any(now - job.running_at > HINT_SECONDS for job in self.jobs.values())
        return [self.way_to_scheduler()] if is_overdue or self.source.description.on_loopback else []

    def way_to_scheduler(self) -> str:
        """What to try when no worker connects."""
        if self.source.description.on_loopback:
            return LOOPBACK_HINT
        return (
            f"No worker has reached the scheduler at {self._cluster.scheduler_address}. If the nodes know this "
            "machine by another address, set listen or interface; if a firewall is in the way, set port."
        )

    def summary(self) -> str:
        """Where the jobs are."""
        if time.monotonic() - self._busy_since > 10:
            return "the batch system is slow to answer"
        if failure := self.silence or (None if self.jobs else self.refusal):
            return str(failure)
        counts = Counter(job.state for job in self.jobs.values())
        parts = [f"{counted(n, 'job')} {s.stage}" + (f" ({s.reason})" if s.reason else "") for s, n in counts.items()]
        return ", ".join(parts) or "no job is in the queue"
