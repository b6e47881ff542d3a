"""How a command ends: its last message and its exit status."""

import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from mcs_sweep.errors import InputError, SweepStopped
from mcs_sweep.sweep.executors import THREAD_NAME
from mcs_sweep.terminal.messages import printable, say

DONE = 0
UNFINISHED = 1
BAD_INPUT = 2
INTERRUPTED = 130  # as a shell reports Ctrl-C


@contextmanager
def exit_statuses() -> Iterator[None]:
    """Turn the faults that a user can mend into a message and a status, and a warning into one line."""
    warnings.formatwarning = _warning_line
    try:
        yield
    except InputError as error:
        say(f"Error: {error}")
        _leave(BAD_INPUT)
    except SweepStopped as error:
        say(f"Stopped: {error}")
        _leave(UNFINISHED)
    except KeyboardInterrupt:
        _leave(INTERRUPTED)
    except SystemExit as ending:
        if isinstance(ending.code, int) and ending.code != DONE:
            _leave(ending.code)
        raise


def _warning_line(message: Warning | str, *_place: object, **_source: object) -> str:
    """A warning's text, without the file and the line of code that Python would add."""
    return f"Warning: {printable(str(message))}\n"


def _leave(status: int) -> None:
    """Exit with this status, abruptly if one of our threads is still computing.

    That thread may be inside BLAS or the compiler, and would crash when an orderly exit unloads them.
    """
    for thread in threading.enumerate():
        if thread.name == THREAD_NAME:
            thread.join(0.2)
            if thread.is_alive():
                with suppress(OSError):
                    sys.stdout.flush()
                os._exit(status)
    sys.exit(status)
