"""What the dispatcher asks of a place that runs batches."""

from collections.abc import Collection
from concurrent.futures import Future
from typing import Protocol

from mcs_sweep.sweep.tasks import Batch, Outcome

COMPILING = "the compiler"  # what an executor waits for while it compiles kernels


class Executor(Protocol):
    """Runs batches.

    A batch's future ends with an Outcome, with MachineFault, or with an exception of this file. Any other exception
    stops the sweep.
    """

    @property
    def threads(self) -> int:
        """How many batches can run at once."""

    @property
    def planned_threads(self) -> int:
        """How many could run at once if all jobs that may be asked for had started."""

    def has_room(self, in_flight: Collection[Batch], batch: Batch) -> bool:
        """Whether to submit this batch while those are unfinished."""

    def submit(self, batch: Batch, alone: bool) -> Future[Outcome]:
        """Start a batch. One sent `alone` has its worker to itself, and ends with WorkerDied only if it ran."""

    def interim_results(self) -> list[tuple[Future[Outcome], Outcome]]:
        """What running batches have handed back since the last call. Each outcome goes on where the last one ended."""

    def news(self) -> list[str]:
        """New lines for the user. Raises if the sweep cannot go on."""

    def waiting_for(self) -> str:
        """What the next result depends on, in words that follow "waiting for"."""

    def stop(self) -> None:
        """Ask running batches to end now."""


class WorkerDied(Exception):
    """A batch's worker died, more often than its cluster allows. The batch may be innocent."""


class PointStuck(Exception):
    """A point outlasted `amp.timeout`, and its worker had to be killed. The argument is its position in the batch."""


class TaskLost(Exception):
    """A batch or its result was lost on the way. It is simply sent again."""
