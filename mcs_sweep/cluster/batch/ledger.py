"""Which jobs in a batch system belong to one run.

Each job has a random name, which stands in its comment and in its script's path, where a listing shows it. So a job
is found even if the answer to its submission was lost. Where a site erases both, the id in that answer counts.
"""

import re
import shlex
import time
import uuid
from collections.abc import Collection
from contextlib import suppress
from functools import cached_property

from pydantic import BaseModel, Field

from mcs_sweep.cluster.batch.interface import Commands, JobId, Listed
from mcs_sweep.cluster.batch.systems import SYSTEMS
from mcs_sweep.cluster.jobs import CommandFailed, JobState


class Ledger(BaseModel):
    """All that is needed to cancel the jobs, also from another process."""

    kind: str
    prefix: str = Field(default_factory=lambda: f"mcs-sweep-{uuid.uuid4().hex[:12]}-")
    servers: set[str] = set()
    receipts: dict[str, JobId] = {}  # as printed at submission, until a listing shows the job's name or its end
    queued: list[JobId] = []  # at the last listing
    needs_details: bool = False
    doubt_until: float = 0.0  # a submission that got no answer may still become a job

    @cached_property
    def commands(self) -> Commands:
        return SYSTEMS[self.kind]()

    @property
    def _left(self) -> set[JobId]:
        return {*self.queued, *self.receipts.values()}

    @property
    def may_have_jobs(self) -> bool:
        return bool(self._left) or time.time() < self.doubt_until

    def listing(self) -> dict[JobId, Listed]:
        """All of this user's jobs."""
        listing: dict[JobId, Listed] = {}
        for server in sorted(self.servers) or [""]:
            listing |= self.commands.jobs(server, self.needs_details)
        return listing

    def look(self) -> dict[JobId, tuple[str, JobState]]:
        """Our jobs in the system's list, with their names."""
        listing = self.listing()
        names = {
            job: found[0] for job, row in listing.items() if (found := re.search(rf"{self.prefix}\d+", row.details))
        }
        for name in names.values():
            self.receipts.pop(name, None)
        for name, job in list(self.receipts.items()):
            if job in listing:
                names[job] = name
            if listing[job].state.stage == "ended" if job in listing else job in self.queued:
                del self.receipts[name]
        self.queued = [job for job in names if listing[job].state.stage != "ended"]
        return {job: (name, listing[job].state) for job, name in names.items()}

    def cancel(self, jobs: Collection[JobId]) -> None:
        """Only a later listing tells whether it worked: the commands also fail for a job that has just ended."""
        for command in self._cancel_commands(jobs):
            with suppress(CommandFailed):
                self.commands.ask(command)

    def _cancel_commands(self, jobs: Collection[JobId]) -> list[list[str]]:
        return [
            self.commands.cancel_command(server, sorted({job.number for job in jobs if job.server == server}))
            for server in sorted({job.server for job in jobs})
        ]

    def cancel_all(self) -> bool:
        """One try. True once a listing shows none of our jobs. Raises CommandFailed if there is no listing."""
        try:
            self.look()
        except CommandFailed:
            self.cancel(self._left)
            raise
        if self._left:
            self.cancel(self._left)
            self.look()
        if not self.queued:
            self.receipts = {}
        return not self.queued

    def by_hand(self) -> str:
        """The shell line that cancels what is known to be left."""
        return "; ".join(map(shlex.join, self._cancel_commands(self._left)))
