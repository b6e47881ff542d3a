"""What the dispatcher asks of a place that runs batches."""

from collections.abc import Collection
from concurrent.futures import Future
from typing import Protocol

from mcs_sweep.sweep.tasks import Batch, Outcome


class Executor(Protocol):
    """Runs batches. A future ends with an Outcome, with MachineFault or an exception below, or stops the sweep."""

    threads: int

    def has_room(self, in_flight: Collection[Batch], batch: Batch) -> bool: ...

    def submit(self, batch: Batch, alone: bool) -> Future[Outcome]:
        """A batch sent `alone` shares its worker with no other sweep, and ends with WorkerDied only if it ran."""

    def news(self) -> list[str]:
        """Lines for the user. Raises if the sweep cannot go on."""

    def waiting_for(self) -> str:
        """What the next result depends on, in words that follow "waiting for"."""

    def stop(self) -> None:
        """Ask running batches to end now."""


class WorkerDied(Exception):
    """A batch's worker died, more often than its cluster allows. The batch may be innocent."""


class PointStuck(Exception):
    """The point at this position of a batch outlasted `amp.timeout`, and its worker had to be killed."""


class TaskLost(Exception):
    """A batch or its result was lost on the way. It is simply sent again."""
