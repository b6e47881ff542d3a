"""The digest of a user's class or function: 16 hex digits that change when its code is edited.

It covers the code's own text, and every function, class and value of the user's that the code names. Comments,
docstrings, layout, libraries and the version of Python do not count.

The first eight digits cover all of that. The last eight cover only what is imported from modules: a class from a
script or a notebook is sent to the workers, so only that part of it can be out of date there.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from mcs_sweep.digests.walk import Walk, module_of
from mcs_sweep.errors import InputError

_HALF = 8

# Inside `running`: the digest that each class or function had when it was first used.
_IN_USE: ContextVar[dict[Any, str] | None] = ContextVar("code in use", default=None)
# For each half of a digest that code got by running, as by filling a cache: the half that it had before.
_BEFORE_RUNNING: dict[str, str] = {}
# The code that this process is known to have, each with its digest.
_CONFIRMED: set[tuple[object, str]] = set()
_CONFIRMING = threading.Lock()


def digest(code: Any) -> str:
    """The digest of the code as it is loaded. Raises InputError if its file has been edited since the import."""
    in_use = _IN_USE.get()
    if in_use is not None and code in in_use:
        return in_use[code]
    result = "".join(_BEFORE_RUNNING.get(half, half) for half in _current_halves(code))
    if in_use is not None:
        in_use[code] = result
    _CONFIRMED.add(_confirmation(code, result))
    return result


@contextmanager
def running() -> Iterator[None]:
    """A block in which a user's code runs. What the code changes in there, such as a cache or a counter, is no edit.

    Open it before the spec is read, since checking a spec already runs the code. Blocks may be nested.
    """
    if _IN_USE.get() is not None:
        yield
        return
    in_use: dict[Any, str] = {}
    token = _IN_USE.set(in_use)
    try:
        yield
    finally:
        _IN_USE.reset(token)
        for code, before in in_use.items():
            # What it has loaded since may be unreadable, which must not hide how the block ended.
            with suppress(InputError):
                whole, imported = _current_halves(code)
                _BEFORE_RUNNING[whole] = before[:_HALF]
                _BEFORE_RUNNING[imported] = before[_HALF:]


def note_use(code: Any) -> None:
    """Inside `running`, take the code's digest before it can change anything."""
    if _IN_USE.get() is not None:
        digest(code)


def require_same_code(name: str, code: Any, expected_digest: str) -> None:
    """Raise InputError unless this worker's copy of a class or function has the digest that the sweep took.

    A copy is compared only once, since running it may change its variables. So check all code before any of it runs.
    """
    confirmation = _confirmation(code, expected_digest)
    with _CONFIRMING:
        if confirmation not in _CONFIRMED:
            with suppress(InputError):  # its file is newer than the worker's copy
                digest(code)
        if confirmation not in _CONFIRMED:
            raise InputError(
                f"The worker has another version of {name} than this session. Restart the workers, as with "
                "client.restart(). If that does not help, reload its modules here, and see that the files and "
                "the values that it uses are the same on the workers."
            )


def _confirmation(code: Any, code_digest: str) -> tuple[object, str]:
    """What must agree between the sweep and a worker. Code that is sent arrives as a new object with each task."""
    is_sent = module_of(code) == "__main__"
    return (None, code_digest[_HALF:]) if is_sent else (code, code_digest)


def _current_halves(code: Any) -> tuple[str, str]:
    """The two halves of the digest, with the code's variables as they stand."""
    walk = Walk(code)
    return walk.whole[:_HALF], walk.imported[:_HALF]
