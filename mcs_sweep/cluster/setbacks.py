"""What has gone wrong with a run's jobs, how long to pause after it, and when to give up.

A batch system's words do not tell whether an obstacle will pass: a site that starts nodes on demand says "Can Never
Run" while it does, and one that is being reconfigured refuses good jobs. So every obstacle gets the same patience.
Only a job that waits its turn may wait for ever.
"""

import logging
import time

from mcs_sweep.cluster.jobs import CommandFailed, JobState, QueueFull
from mcs_sweep.errors import InputError
from mcs_sweep.files.patience import patience_seconds
from mcs_sweep.terminal.messages import duration

logger = logging.getLogger(__name__)

ATTEMPTS = 3
LONGEST_PAUSE = 300  # seconds, after jobs that brought no worker
LONGEST_REFUSAL_PAUSE = 30
SITE_HINT = "Check queue, account, walltime, cores and memory against what the site allows."


class Setbacks:
    """The record of refused submissions, failed listings, and jobs that brought no worker."""

    def __init__(self) -> None:
        self.patience = patience_seconds()
        self.refusal: CommandFailed | None = None  # of the last submission
        self.silence: CommandFailed | None = None  # why the jobs could not be listed the last time
        self.failed_rounds = 0  # since a worker last arrived
        self.last_failure = ""  # what became of the last job that brought no worker
        self.has_had_worker = False
        self._was_blocked = False  # that job
        self._refusal_pause = 1
        self._paused_until = self._unhindered_at = time.monotonic()

    @property
    def is_pausing(self) -> bool:
        """Whether it is too soon after a setback to submit another job."""
        return time.monotonic() < self._paused_until

    def note_arrival(self) -> None:
        """Record that a job's worker has reached the scheduler."""
        self.has_had_worker = True
        self.failed_rounds = 0

    def note_refusal(self, refusal: CommandFailed) -> None:
        """Record a refused submission, and pause twice as long as after the one before."""
        pause = 2 * self._refusal_pause if self.refusal else 1
        self._refusal_pause = min(pause, LONGEST_REFUSAL_PAUSE)
        self._paused_until = time.monotonic() + self._refusal_pause
        self.refusal = refusal
        logger.info("A job was refused, and will be tried again in %d s: %s", self._refusal_pause, refusal)

    def note_failed_job(self, state: JobState, last_words: str) -> None:
        """Record a job that brought no worker. Jobs that fail within one pause count as one round."""
        if self.is_pausing:
            return
        self._was_blocked = state.stage == "blocked"
        if self._was_blocked:
            self.last_failure = f"A job was {state} for {duration(self.patience)}. {SITE_HINT}"
        else:
            self.last_failure = f"A job {state} before its worker reached the scheduler. {last_words}"
        self._paused_until = time.monotonic() + min(2**self.failed_rounds, LONGEST_PAUSE)
        self.failed_rounds += 1

    def obstacle(self, has_jobs: bool) -> CommandFailed | None:
        """The failed command that matters: the listing while there are jobs, and otherwise the submission."""
        return self.silence if has_jobs else self.refusal

    def give_up_if_hopeless(self, has_jobs: bool, has_workers: bool) -> None:
        """Raise InputError if further jobs would fare no better. Call it at every step, as it also keeps the time."""
        obstacle = self.obstacle(has_jobs)
        if has_workers or obstacle is None or isinstance(obstacle, QueueFull):
            self._unhindered_at = time.monotonic()
        elif time.monotonic() - self._unhindered_at > self.patience:
            raise InputError(
                f"For {duration(self.patience)} the batch system has answered: {obstacle}. "
                f"{SITE_HINT} `mcs-sweep check` shows the job's script."
            )
        # If the description has worked before, jobs that end early point to bad nodes, and others may be good.
        is_descriptions_fault = self._was_blocked or not self.has_had_worker
        if self.failed_rounds >= ATTEMPTS and is_descriptions_fault and not has_jobs:
            raise InputError(f"No worker reached the scheduler in {ATTEMPTS} attempts. {self.last_failure}")

    def describe(self) -> list[str]:
        """A line for the user about each setback that lasts."""
        lines = []
        if self.refusal:
            lines.append(f"The batch system refused a job, which will be tried again: {self.refusal}")
        if self.silence:
            lines.append(f"The batch system does not list its jobs, and will be asked again: {self.silence}")
        if self.failed_rounds:
            lines.append(f"Trying another job. {self.last_failure}")
        return lines
