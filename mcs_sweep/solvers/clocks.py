"""Clocks that stand still while kernels compile."""

import threading
import time
from collections.abc import Callable

from numba.core import event


class _WorkClock(event.Listener, threading.local):
    """Seconds, less those that this thread has spent compiling, loading machine code, or waiting for another to."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock, self._lost, self._depth, self._began = clock, 0.0, 0, 0.0

    def __call__(self) -> float:
        return self._clock() - self._lost

    def on_start(self, _: event.Event) -> None:
        self._depth += 1
        if self._depth == 1:
            self._began = self._clock()

    def on_end(self, _: event.Event) -> None:
        if self._depth == 1:
            self._lost += self._clock() - self._began
        self._depth -= 1

    def of_this_thread(self) -> Callable[[], float]:
        """The clock in a form that another thread can read, also in the middle of a compilation."""
        own = vars(self)
        return lambda: (own["_began"] if own["_depth"] else self._clock()) - own["_lost"]


# A point has one thread, also in BLAS, and shares its process with other points.
wall_clock, processor_clock = _WorkClock(time.perf_counter), _WorkClock(time.thread_time)
event.register("numba:compiler_lock", wall_clock)
event.register("numba:compiler_lock", processor_clock)
