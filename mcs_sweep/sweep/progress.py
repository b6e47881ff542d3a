"""How far a run is and how long it will take, for the terminal and for `status`."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

from mcs_sweep.messages import duration, printable, say
from mcs_sweep.progress_bar import Show, progress_bar
from mcs_sweep.store.lease import Heartbeat
from mcs_sweep.sweep.batches import Backlog, Work

_REFRESH_SECONDS = 0.25
_FEWEST_MARKS = 16
_SHORTEST_PAUSE_SECONDS = 5.0  # between plain lines
STALL_SECONDS = 15.0


@dataclass
class _Tally:
    total: int
    estimated_seconds: float
    done: int = 0
    spent_seconds: float = 0.0  # as estimated

    @property
    def seconds_left(self) -> float:
        # The total comes from a sample, and may be used up before the points are.
        return max(
            self.estimated_seconds - self.spent_seconds, self.estimated_seconds * (1 - self.done / self.total) / 20
        )


class Progress:
    """Time left goes by the estimated work that is left, since points differ in cost a thousandfold."""

    def __init__(self, beat: Heartbeat, shown: bool) -> None:
        self._beat, self._shown = beat, shown
        self._show: Show | None = None
        self._label = ""
        self._tallies: dict[Work, _Tally] = {}
        self._marks: deque[tuple[float, float, int]] = deque()  # the time, the work done and the points done
        self._began = self._advanced = self._refreshed = self._printed = time.monotonic()

    @contextmanager
    def following(self, backlog: Backlog, label: str = "") -> Iterator[None]:
        self._label, self._began = label, time.monotonic()
        self._tallies = {work: _Tally(len(cells), work.seconds(cells)) for work, cells in backlog.waiting}
        self._marks = deque([(self._began, 0.0, 0)])
        self._advanced, self._beat.computing = self._began, True
        with progress_bar(self._describe()) if self._shown else nullcontext() as self._show:
            yield

    def advance(self, work: Work, points: int, estimated_seconds: float) -> None:
        tally, self._advanced = self._tallies[work], time.monotonic()
        tally.done += points
        tally.spent_seconds += estimated_seconds

    def core_seconds_left(self) -> float:
        return sum(tally.seconds_left * work.pace for work, tally in self._tallies.items())

    def tick(self, threads: int, waiting_for: Callable[[], str]) -> None:
        now = time.monotonic()
        if now - self._refreshed < _REFRESH_SECONDS:
            return
        self._refreshed, self._beat.workers = now, threads
        self._beat.waiting_for = waiting_for() if now - self._advanced > STALL_SECONDS else None
        tallies = list(self._tallies.values())
        spent, left = sum(tally.spent_seconds for tally in tallies), sum(tally.seconds_left for tally in tallies)
        if spent > self._marks[-1][1]:
            self._marks.append((now, spent, tallies[-1].done))
        # Workers come and go, so only the later half of the run counts, and at most an hour.
        while len(self._marks) > _FEWEST_MARKS and now - self._marks[0][0] > min((now - self._began) / 2, 3600):
            self._marks.popleft()
        then, spent_then, done_then = self._marks[0]
        # The first moments of work say little: they include loading and compiling the kernels.
        if spent > spent_then and (spent > min(1.0, left / 10) or now - self._began > 60):
            self._beat.rate = (tallies[-1].done - done_then) / (now - then)
            self._beat.seconds_left = left * (now - then) / (spent - spent_then)
        if self._show:
            self._show(spent / (spent + left), self._describe())
        elif self._shown and now - self._printed > min(max(_SHORTEST_PAUSE_SECONDS, (now - self._began) / 10), 600):
            self._printed = now
            say(self._describe())

    def _describe(self) -> str:
        counts = [f"{work.kind.title} {t.done:,}/{t.total:,}" for work, t in self._tallies.items()]
        if waiting_for := self._beat.waiting_for:
            stall = f"no result for {duration(time.monotonic() - self._advanced)}: waiting for {printable(waiting_for)}"
            return self._label + ", ".join([*counts, stall])
        left = self._beat.seconds_left
        if self._beat.workers and left is None and not any(tally.done for tally in self._tallies.values()):
            return "no results yet (a first run compiles the kernels)"
        return self._label + ", ".join([*counts, "time left unknown" if left is None else f"{duration(left)} left"])
