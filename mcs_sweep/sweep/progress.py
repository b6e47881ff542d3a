"""How far a run is and how long it will take, for the terminal and for `status`.

Points differ in cost a thousandfold, so progress is counted in work: the points' estimated seconds.
"""

import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import NamedTuple

from mcs_sweep.store.lease import Heartbeat
from mcs_sweep.sweep.batches import Backlog, Work
from mcs_sweep.sweep.executors.interface import COMPILING
from mcs_sweep.terminal.messages import duration, printable, say
from mcs_sweep.terminal.progress_bar import progress_bar

_REFRESH_SECONDS = 0.25
_FEWEST_MARKS = 16
_SHORTEST_PAUSE_SECONDS = 5.0  # between plain lines
_LONGEST_PAUSE_SECONDS = 600.0
STALL_SECONDS = 15.0


@dataclass
class _Tally:
    """The progress of one part."""

    points: int
    work: float
    points_done: int = 0
    work_done: float = 0.0

    @property
    def work_left(self) -> float:
        # The total comes from a sample, and may be used up before the points are.
        share_of_points_left = 1 - self.points_done / self.points
        return max(self.work - self.work_done, self.work * share_of_points_left / 20)


class _Mark(NamedTuple):
    """What was done at some moment: the work of all parts, and the points of the last one."""

    time: float
    work: float
    points: int


class Progress:
    """Follows a backlog's progress, writes it into the store's heartbeat, and shows it if `shown`."""

    def __init__(self, beat: Heartbeat, shown: bool) -> None:
        self._beat = beat
        self._shown = shown

    @contextmanager
    def following(self, backlog: Backlog, label: str = "") -> Iterator[None]:
        """Start counting anew, for this backlog. The other methods are for use inside the block."""
        self._label = label
        self._began_at = self._advanced_at = self._refreshed_at = self._printed_at = time.monotonic()
        self._tallies = {work: _Tally(len(cells), work.seconds(cells)) for work, cells in backlog.waiting}
        self._marks = deque([_Mark(self._began_at, 0.0, 0)])
        self._beat.computing = True
        with progress_bar(self._describe()) if self._shown else nullcontext() as self._bar:
            yield

    def advance(self, work: Work, points: int, estimated_seconds: float) -> None:
        """Count finished points."""
        self._advanced_at = time.monotonic()
        self._tallies[work].points_done += points
        self._tallies[work].work_done += estimated_seconds

    def core_seconds_left(self) -> float:
        """How long one core would need for the rest, at the measured pace."""
        return sum(tally.work_left * work.pace for work, tally in self._tallies.items())

    def tick(self, threads: int, waiting_for: Callable[[], str]) -> None:
        """Refresh the heartbeat and the display, at most a few times a second."""
        now = time.monotonic()
        if now - self._refreshed_at < _REFRESH_SECONDS:
            return
        self._refreshed_at = now
        self._beat.workers = threads
        has_stalled = now - self._advanced_at > STALL_SECONDS
        self._beat.waiting_for = waiting_for() if has_stalled else None

        tallies = list(self._tallies.values())
        work_done = sum(tally.work_done for tally in tallies)
        work_left = sum(tally.work_left for tally in tallies)
        self._estimate_speed(_Mark(now, work_done, tallies[-1].points_done), work_left)

        # Without a bar, lines come more rarely as the run goes on.
        pause = min(max(_SHORTEST_PAUSE_SECONDS, (now - self._began_at) / 10), _LONGEST_PAUSE_SECONDS)
        if self._bar:
            self._bar(work_done / (work_done + work_left), self._describe())
        elif self._shown and now - self._printed_at > pause:
            self._printed_at = now
            say(self._describe())

    def _estimate_speed(self, now: _Mark, work_left: float) -> None:
        """Put the rate and the time left into the heartbeat, judging by the recent marks."""
        if now.work > self._marks[-1].work:
            self._marks.append(now)
        # Workers come and go, so only the later half of the run counts, and at most an hour.
        elapsed = now.time - self._began_at
        oldest_time = now.time - min(elapsed / 2, 3600)
        while len(self._marks) > _FEWEST_MARKS and self._marks[0].time < oldest_time:
            self._marks.popleft()

        then = self._marks[0]
        # The first moments of work say little: they include loading and compiling the kernels.
        is_under_way = now.work > min(1.0, work_left / 10) or elapsed > 60
        if is_under_way and now.work > then.work:
            seconds = now.time - then.time
            self._beat.rate = (now.points - then.points) / seconds
            self._beat.seconds_left = work_left * seconds / (now.work - then.work)

    def _describe(self) -> str:
        """The progress line."""
        beat = self._beat
        if beat.waiting_for == COMPILING:
            outlook = "compiling the kernels, which later runs reuse"
        elif beat.waiting_for:
            stalled_seconds = time.monotonic() - self._advanced_at
            outlook = f"no result for {duration(stalled_seconds)}: waiting for {printable(beat.waiting_for)}"
        elif beat.seconds_left is not None:
            outlook = f"{duration(beat.seconds_left)} left"
        elif beat.workers and self._advanced_at == self._began_at:
            return "no results yet (a first run compiles the kernels)"
        else:
            outlook = "time left unknown"
        counts = [f"{work.kind.title} {tally.points_done:,}/{tally.points:,}" for work, tally in self._tallies.items()]
        return self._label + ", ".join([*counts, outlook])
