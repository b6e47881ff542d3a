"""`amp.timeout`. Solvers look at the clock between iterations, and a point that is stuck inside one is left behind."""

import ctypes
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from contextlib import suppress
from contextvars import copy_context
from pathlib import Path
from typing import Any

import psutil

from mcs_sweep.solvers.clocks import wall_clock

Result = Mapping[str, Any]
# An iteration that is under way at the limit gets time to end: these seconds, or this share of the limit if it is more.
_GRACE_SECONDS = 2.0
_GRACE_SHARE = 0.1
_POLL_SECONDS = 0.1
# Set once a thread has been left behind. Only the end of the process is sure to free what it holds.
STUCK = threading.Event()


class _TimedThread(threading.Thread):
    """Computes one point, and knows its deadline."""

    def __init__(self, seconds: float, compute: Callable[[], Result]) -> None:
        super().__init__(name=threading.current_thread().name, daemon=True)
        self.result: Future[Result] = Future()
        # Gives the result should this thread get stuck.
        self.so_far: Callable[[], Result] = dict
        # Negative until the deadline. The clock starts when the thread does.
        self.seconds_late: Callable[[], float] = lambda: -seconds
        self._seconds = seconds
        self._compute = compute
        self._variables = copy_context()

    def run(self) -> None:
        """Set the deadline, and put what the computation returns or raises into `result`."""
        clock = wall_clock.of_this_thread()
        deadline = clock() + self._seconds
        self.seconds_late = lambda: clock() - deadline
        try:
            result = self._variables.run(self._compute)
            if self.seconds_late() > 0:
                _kill(self.programs())
            self.result.set_result(result)
        except BaseException as error:
            self.result.set_exception(error)

    def programs(self) -> list[psutil.Process]:
        """The processes that this thread has started, and theirs. Only Linux tells them from other threads'."""
        found = []
        with suppress(OSError):
            for pid in Path(f"/proc/self/task/{self.native_id}/children").read_text().split():
                with suppress(psutil.Error):  # it has just ended
                    child = psutil.Process(int(pid))
                    found += [child, *child.children(recursive=True)]
        return found


def _kill(programs: list[psutil.Process]) -> None:
    """End those of the processes that still run."""
    for program in programs:
        with suppress(psutil.Error):
            program.kill()


def within(seconds: float, compute: Callable[[], Result]) -> Result:
    """Return what `compute` does. If it does not heed the time limit, return what it has offered so far."""
    grace_seconds = max(_GRACE_SECONDS, _GRACE_SHARE * seconds)
    thread = _TimedThread(seconds, compute)
    thread.start()
    while not wait([thread.result], _POLL_SECONDS).done:
        if thread.seconds_late() > grace_seconds:
            STUCK.set()
            programs = thread.programs()  # they are listed only while the thread lives
            # This ends a loop in Python, which would slow all other threads. It cannot end a call that is under way.
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit))
            _kill(programs)
            return thread.so_far()
    # `result()` alone would overlook an exception whose truth value is false.
    error = thread.result.exception()
    if error is not None:
        raise error
    return thread.result.result()


def is_out_of_time() -> bool:
    """Whether the point that this thread computes has a time limit, and is past it."""
    thread = threading.current_thread()
    return isinstance(thread, _TimedThread) and thread.seconds_late() > 0


def offer(so_far: Callable[[], Result]) -> None:
    """Say how another thread gets this point's result, should this one get stuck."""
    thread = threading.current_thread()
    if isinstance(thread, _TimedThread):
        thread.so_far = so_far
