"""What a user's code raises, in one line that says where."""

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from mcs_sweep.errors import InputError
from mcs_sweep.terminal.messages import printable

_LONGEST_MESSAGE = 300
_LIBRARIES = {"mcs_sweep", "numpy", "scipy", "numba", "pydantic", *sys.stdlib_module_names}


def describe_fault(error: BaseException) -> str:
    """The error in one line, with the user's file and line if it came through there. Any terminal or store takes it."""
    for cause in reversed(causes_of(error)):
        place = _users_line(cause)
        if place:
            return printable(f"{error_text(error)} ({place})")
    return printable(error_text(error))


def error_text(error: BaseException) -> str:
    """The error's type and the start of its message, in one line."""
    try:
        message = " ".join(str(error)[:_LONGEST_MESSAGE].split())
    except BaseException:
        message = "(its __str__ raises)"
    return f"{type(error).__name__}: {message}".rstrip(": ")


def causes_of(error: BaseException | None) -> list[BaseException]:
    """The error, the one that caused it, and so on."""
    chain: dict[int, BaseException] = {}  # by id, since causes can form a circle
    while error is not None and id(error) not in chain:
        chain[id(error)] = error
        # `raise InputError(...) from None` hides the error that it rewords, which is still its context.
        is_reworded = isinstance(error, InputError) and error.__cause__ is None
        error = error.__context__ if is_reworded else error.__cause__
    return list(chain.values())


def came_through_users_code(error: BaseException) -> bool:
    """Whether a line of the user's raised the error, or called what did."""
    return _users_line(error) is not None


def _users_line(error: BaseException) -> str | None:
    """The last file and line of the user's that the error came through."""
    place = None
    for frame, line in traceback.walk_tb(error.__traceback__):
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        file = frame.f_code.co_filename
        # Of installed packages, only the first, which we called, can be the user's.
        is_called_by_user = place is not None and "site-packages" in file
        if package not in _LIBRARIES and not is_called_by_user:
            place = f"{file}, line {line}"
    return place


@contextmanager
def refusing(complaint: str) -> Iterator[None]:
    """Turn whatever a user's code raises in the block into an InputError, which begins with the complaint."""
    try:
        yield
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException as error:
        raise InputError(f"{complaint}: {describe_fault(error)}.") from error
