"""One BLAS thread for each task, whatever the environment says: the cores go to points, not to products."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import scipy.linalg  # noqa: F401  (Numba would load SciPy's own BLAS later, in the middle of a task)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_tasks_running = 0
# The number of threads that each library had before the first task, by its path.
_threads_before: dict[str, int] = {}


@lru_cache(maxsize=1)
def _libraries(modules_loaded: int) -> list[Any]:
    """Find the BLAS libraries that are loaded.

    That takes milliseconds, and only an import can add one. So the result is cached by the number of modules.
    """
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _set_threads(library: Any, count: int) -> None:
    """Set a library's number of threads, from any thread."""
    # From 3.8, threadpoolctl silently ignores every thread but the first that set a limit on OpenBLAS.
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(count)
    release(force=True)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread while a task runs.

    A limit holds for one thread or for the whole process, depending on the library. So each task sets it, and only the
    last one to end lifts it.
    """
    global _tasks_running
    with _lock:
        for library in _libraries(len(sys.modules)):
            _threads_before.setdefault(library.filepath, library.num_threads)
            _set_threads(library, 1)
        _tasks_running += 1
    try:
        yield
    finally:
        with _lock:
            _tasks_running -= 1
            if _tasks_running == 0:
                _lift_limits()


def _lift_limits() -> None:
    """Give each library the threads that it had before. One that a task has loaded was never limited."""
    for library in _libraries(len(sys.modules)):
        count = _threads_before.pop(library.filepath, None)
        if count:
            _set_threads(library, count)
