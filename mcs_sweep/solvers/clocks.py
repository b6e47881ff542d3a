"""Clocks that stand still while kernels compile, and while the sweep watches a solver."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from numba.core import event


class _WorkClock(event.Listener, threading.local):
    """Seconds, less those that this thread has spent compiling, loading machine code, or waiting for another to.

    Numba does all three under its compiler's lock, and reports each use of that. Each thread has its own attributes.
    """

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._paused_seconds = 0.0
        self._paused_at = 0.0
        # One kernel may compile another, so the lock is taken many times over.
        self._depth = 0

    def __call__(self) -> float:
        now = self._paused_at if self._depth else self._clock()
        return now - self._paused_seconds

    def on_start(self, _: event.Event | None = None) -> None:
        """Pause, as the thread asks for the lock."""
        self._depth += 1
        if self._depth == 1:
            self._paused_at = self._clock()

    def on_end(self, _: event.Event | None = None) -> None:
        """Go on, once the thread has let go of the lock."""
        if self._depth == 1:
            self._paused_seconds += self._clock() - self._paused_at
        self._depth -= 1

    def of_this_thread(self) -> Callable[[], float]:
        """Return this thread's clock in a form that another can read, also in the middle of a compilation."""
        attributes = vars(self)

        def read() -> float:
            now = attributes["_paused_at"] if attributes["_depth"] else self._clock()
            return now - attributes["_paused_seconds"]

        return read


wall_clock = _WorkClock(time.perf_counter)
# A point has one thread, also in BLAS, and shares its process with other points.
processor_clock = _WorkClock(time.thread_time)
event.register("numba:compiler_lock", wall_clock)
event.register("numba:compiler_lock", processor_clock)


@contextmanager
def uncharged() -> Iterator[None]:
    """Stop this thread's clocks, and so its time limit, for work that is not the solver's."""
    processor_clock.on_start()
    wall_clock.on_start()
    try:
        yield
    finally:
        wall_clock.on_end()
        processor_clock.on_end()
