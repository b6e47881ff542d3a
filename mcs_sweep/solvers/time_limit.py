"""`amp.timeout`. Methods look at the clock between iterations, and a point that is stuck inside one is left behind."""

import ctypes
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from contextvars import copy_context
from typing import Any

from mcs_sweep.solvers.clocks import wall_clock

Result = Mapping[str, Any]
# An iteration that is under way at the limit gets this long to end: the more of these seconds and this share of it.
_GRACE_SECONDS, _GRACE_SHARE = 2.0, 0.1
_POLL_SECONDS = 0.1
# Set once a thread has been left behind. Only the end of the process is sure to free what it holds.
STUCK = threading.Event()


class _TimedThread(threading.Thread):
    def __init__(self, seconds: float, compute: Callable[[], Result]) -> None:
        super().__init__(name=threading.current_thread().name, daemon=True)
        self.result: Future[Result] = Future()
        self.so_far: Callable[[], Result] = dict
        self.seconds_over: Callable[[], float] = lambda: -seconds
        self._seconds, self._compute, self._variables = seconds, compute, copy_context()

    def run(self) -> None:
        clock = wall_clock.of_this_thread()
        deadline = clock() + self._seconds
        self.seconds_over = lambda: clock() - deadline
        try:
            self.result.set_result(self._variables.run(self._compute))
        except BaseException as error:
            self.result.set_exception(error)


def within(seconds: float, compute: Callable[[], Result]) -> Result:
    """What `compute` returns. If it does not heed the limit, what it has offered so far."""
    thread = _TimedThread(seconds, compute)
    thread.start()
    while not wait([thread.result], _POLL_SECONDS).done:
        if thread.seconds_over() > max(_GRACE_SECONDS, _GRACE_SHARE * seconds):
            STUCK.set()
            # This ends a loop in Python, which would slow all other threads. It cannot end a call that is under way.
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit))
            return thread.so_far()
    if (error := thread.result.exception()) is not None:  # `result` overlooks one whose truth value is false
        raise error
    return thread.result.result()


def is_out_of_time() -> bool:
    thread = threading.current_thread()
    return isinstance(thread, _TimedThread) and thread.seconds_over() > 0


def offer(so_far: Callable[[], Result]) -> None:
    """Say how another thread gets this point's result, should this one get stuck."""
    if isinstance(thread := threading.current_thread(), _TimedThread):
        thread.so_far = so_far
