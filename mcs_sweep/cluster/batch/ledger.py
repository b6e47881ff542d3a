"""Which jobs in a batch system belong to one run.

Each job has a random name, which stands in its comment and in its script's path, where a listing shows it. So a job
is found even if the answer to its submission was lost. Where a site erases both, the id in that answer, the receipt,
counts.
"""

import logging
import re
import shlex
import time
from collections.abc import Collection
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

from pydantic import BaseModel

from mcs_sweep.cluster.batch.interface import Commands, JobId, Listed
from mcs_sweep.cluster.batch.systems import SYSTEMS
from mcs_sweep.cluster.jobs import CommandFailed, JobState

logger = logging.getLogger(__name__)


class OurJob(NamedTuple):
    """A job of this run in the system's list."""

    name: str
    id: JobId
    state: JobState


class Ledger(BaseModel):
    """All that is needed to find and cancel a run's jobs, also from another process."""

    kind: str
    prefix: str  # a job's name is this and a number
    servers: set[str] = set()
    receipts: dict[str, JobId] = {}  # by the job's name, until a listing shows that name, or the job's end
    queued: set[JobId] = set()  # our jobs that had not ended at the last listing
    # Until this time, a submission that brought no receipt may still become a job. 0 if there was none.
    doubt_until: float = 0.0

    @cached_property
    def commands(self) -> Commands:
        return SYSTEMS[self.kind]()

    @property
    def known_jobs(self) -> set[JobId]:
        """Our jobs that are not known to have ended."""
        return self.queued.union(self.receipts.values())

    @property
    def is_in_doubt(self) -> bool:
        return time.time() < self.doubt_until

    @property
    def may_have_jobs(self) -> bool:
        return bool(self.known_jobs) or self.is_in_doubt

    def listing(self) -> dict[JobId, Listed]:
        """List all of this user's jobs. Only their details can reveal one that came without a receipt."""
        listing: dict[JobId, Listed] = {}
        for server in self.servers or [""]:
            listing |= self.commands.jobs(server, with_details=self.doubt_until > 0)
        return listing

    def look(self) -> list[OurJob]:
        """List our jobs, and bring the ledger up to date."""
        listing = self.listing()
        names = {}
        for job_id, listed in listing.items():
            match = re.search(rf"{self.prefix}\d+", listed.details)
            if match:
                names[job_id] = match.group()
                self.receipts.pop(match.group(), None)  # the name is better evidence
        names |= {job_id: name for name, job_id in self.receipts.items() if job_id in listing}

        ever_listed = self.queued.union(names)
        self.queued = {job_id for job_id in names if listing[job_id].state.stage != "ended"}
        ended = ever_listed - self.queued
        self.receipts = {name: job_id for name, job_id in self.receipts.items() if job_id not in ended}
        return [OurJob(name, job_id, listing[job_id].state) for job_id, name in names.items()]

    def cancel(self, jobs: Collection[JobId]) -> None:
        """Try to cancel jobs. Only a later listing tells if it worked: it also fails for a job that has just ended."""
        for command in self._cancel_commands(jobs):
            logger.info("Cancelling jobs: %s", shlex.join(command))
            with suppress(CommandFailed):
                self.commands.run(command)

    def cancel_all(self) -> None:
        """Try once to cancel all our jobs. Those left are in `queued`. Raises CommandFailed without a listing."""
        try:
            self.look()
        finally:
            self.cancel(self.known_jobs)
        if self.known_jobs:
            self.look()
        if not self.queued:
            self.receipts = {}  # these jobs were cancelled, and no listing has ever shown them

    def cancel_by_hand(self) -> str:
        """The shell line that cancels what is known to be left."""
        commands = self._cancel_commands(self.known_jobs)
        return "; ".join(map(shlex.join, commands))

    def _cancel_commands(self, jobs: Collection[JobId]) -> list[list[str]]:
        """One command for each server that has some of these jobs."""
        commands = []
        for server in {job.server for job in jobs}:
            numbers = sorted(job.number for job in jobs if job.server == server)
            commands.append(self.commands.cancel_command(server, numbers))
        return commands
