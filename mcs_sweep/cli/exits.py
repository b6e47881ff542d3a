"""How a command ends."""

import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from mcs_sweep.errors import InputError, SweepStopped
from mcs_sweep.messages import printable, say
from mcs_sweep.sweep.executors import THREAD_NAME

DONE, UNFINISHED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


@contextmanager
def exit_statuses() -> Iterator[None]:
    """Turn the faults that a user can mend into a message and a status, and a warning into one line."""
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {printable(str(message))}\n"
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
        if isinstance(ending.code, int) and ending.code:
            _leave(ending.code)
        raise


def _leave(status: int) -> None:
    """An abandoned thread may be inside BLAS or the compiler, which an orderly exit would unload under it."""
    for thread in threading.enumerate():
        if thread.name == THREAD_NAME:
            thread.join(0.2)
            if thread.is_alive():
                with suppress(OSError):
                    sys.stdout.flush()
                os._exit(status)
    sys.exit(status)
