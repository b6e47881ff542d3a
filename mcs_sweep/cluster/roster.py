"""The workers of a cluster as one sweep sees them: which are fit for its tasks, and which to avoid."""

import logging
import math
import random
import time
from collections.abc import Callable
from typing import Any

from mcs_sweep.cluster import eligibility
from mcs_sweep.cluster.connection import Connection
from mcs_sweep.cluster.reachability import describe_unreachable, unreachable_workers
from mcs_sweep.errors import InputError

logger = logging.getLogger(__name__)

RESTART_SECONDS = 10  # workers that are back within this time are not missed
UNFIT_JOB_SECONDS = 60
AVOID_SECONDS = 300
# Dask weighs every worker that may take a task. The least busy of this many is as good as the least busy of all.
FEW_WORKERS = 64


class Roster:
    """The last survey of the workers. A fit one has our code, and room for a task of `task_bytes`.

    It refuses a cluster that has other code at the start, or only workers that are too small. Lines for the user go to
    `tell`.
    """

    def __init__(self, connection: Connection, task_bytes: int, tell: Callable[[str], None]) -> None:
        self.workers: dict[str, dict[str, Any]] = {}  # the scheduler's record of each, by its address
        self.fit: set[str] = set()
        self.has_results = False  # whether any worker has delivered one
        self._connection = connection
        self._fit_in_order: list[str] = []
        self._random = random.Random()
        self._task_bytes = task_bytes
        self._tell = tell
        self._fit_seen_at = -math.inf
        self._avoided_until: dict[str, float] = {}
        self._called: set[str] = set()
        self._told: list[str] = []
        complaints = self._survey()
        if complaints:
            raise InputError(complaints[0])

    def update(self) -> None:
        """Survey the workers, and tell of each trouble once while it lasts. Raises if waiting is pointless."""
        complaints = self._survey()
        autoscaler = self._connection.autoscaler
        unfit_seconds = time.monotonic() - self._fit_seen_at
        never_had_fit_worker = unfit_seconds == math.inf
        # After an upgrade on disk, each job that we submit would idle until its wall time.
        new_jobs_are_unfit = autoscaler and unfit_seconds > UNFIT_JOB_SECONDS
        if complaints and (never_had_fit_worker or new_jobs_are_unfit):
            raise InputError(complaints[0])

        lines = [f"{complaint} The sweep goes on without that worker." for complaint in complaints]
        if autoscaler:
            lines += autoscaler.troubles()
        if unfit_seconds > RESTART_SECONDS:
            lines.append("Waiting for workers. What is done is stored: you can stop now and resume later.")
        for line in dict.fromkeys(lines):
            if line not in self._told:
                self._tell(line)
        self._told = lines

        # A firewall would otherwise show only with the first result, which may be an hour away.
        # The first few workers are enough to show it.
        uncalled = set(list(self.fit - self._called)[: FEW_WORKERS - len(self._called)])
        if not self.has_results and uncalled:
            self.find_unreachable(uncalled)
            self._called |= uncalled

    def _survey(self) -> list[str]:
        """Ask the scheduler for its workers, and return the complaints about them."""
        workers = self._connection.workers()
        for address in workers.keys() - self.workers.keys():
            logger.info("Worker %s has joined, at %s", workers[address]["name"], address)
        for address in self.workers.keys() - workers.keys():
            logger.info("The worker at %s has left", address)

        complaints = []
        spare_bytes = {}  # of the workers with our code
        for address, worker in workers.items():
            if self._connection.address.startswith("tls://") and not address.startswith("tls://"):
                raise InputError(f"The worker at {address} listens without TLS. Give it the scheduler's certificate.")
            for resource, amount in worker["resources"].items():
                if resource == eligibility.OUR_RESOURCE:
                    spare_bytes[address] = int(amount)
                elif resource.startswith(eligibility.CODE_PREFIX):
                    code = resource.removeprefix(eligibility.CODE_PREFIX)
                    complaints.append(eligibility.describe_other_code(f"Worker {address}", code))

        self.workers = workers
        self.fit = {address for address, spare in spare_bytes.items() if spare >= self._task_bytes}
        self._fit_in_order = list(self.fit)
        self.threads = sum(worker["nthreads"] for worker in workers.values())
        self.surveyed_at = time.monotonic()
        if self.fit:
            self._fit_seen_at = self.surveyed_at
        elif spare_bytes:
            complaints.append(eligibility.describe_lack_of_room(self._task_bytes, max(spare_bytes.values())))
        return complaints

    def avoid(self, address: str) -> None:
        """Prefer other workers to this one for some minutes."""
        logger.info("Avoiding the worker at %s for %d s", address, AVOID_SECONDS)
        self._avoided_until[address] = time.monotonic() + AVOID_SECONDS

    def candidates(self) -> set[str] | None:
        """The workers among which Dask should place a task, or None for all. Avoided ones are left out, if others fit.

        Those of a large cluster are a random sample.
        """
        now = time.monotonic()
        avoided = {address for address, until in self._avoided_until.copy().items() if now < until}
        fit = self._fit_in_order
        if len(fit) > FEW_WORKERS:
            sample = set(self._random.sample(fit, FEW_WORKERS)) - avoided
            if sample:
                return sample
        if avoided.isdisjoint(self.fit):
            return None
        return self.fit - avoided or None

    def find_unreachable(self, addresses: set[str]) -> set[str]:
        """Return those of the workers that the scheduler cannot call. They are avoided, and their jobs replaced.

        Raises InputError if it can call no worker at all, and none has ever delivered a result.
        """
        client = self._connection.client
        unreachable = unreachable_workers(client, addresses)
        if not unreachable:
            return unreachable
        others = self.fit - unreachable
        if not self.has_results and unreachable_workers(client, others) == others:
            raise InputError(describe_unreachable(unreachable))
        self._tell(f"{describe_unreachable(unreachable)} The sweep goes on with other workers.")
        for address in unreachable & self.workers.keys():
            self.avoid(address)
            if self._connection.autoscaler:
                self._connection.autoscaler.dismiss(self.workers[address]["name"])
        return unreachable
