"""What a user's code raises, in one line that says where."""

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from mcs_sweep.errors import InputError
from mcs_sweep.messages import printable

_LONGEST_MESSAGE = 300
_LIBRARIES = {"mcs_sweep", "numpy", "scipy", "numba", "pydantic", *sys.stdlib_module_names}


def describe_fault(error: BaseException) -> str:
    """The error, and the user's own file and line if it came through there. Any terminal or store can take it."""
    place = next(filter(None, map(_users_line, reversed(causes_of(error)))), "")
    return printable(error_text(error) + place)


def error_text(error: BaseException) -> str:
    try:
        message = " ".join(str(error)[:_LONGEST_MESSAGE].split())
    except BaseException:
        message = "(its __str__ raises)"
    return f"{type(error).__name__}: {message}".rstrip(": ")


def causes_of(error: BaseException | None) -> list[BaseException]:
    """The error, and those that it rewords."""
    chain: list[BaseException] = []
    while error is not None and all(error is not other for other in chain):
        chain.append(error)
        is_reworded = isinstance(error, InputError) and error.__cause__ is None
        error = error.__context__ if is_reworded else error.__cause__
    return chain


def _users_line(error: BaseException) -> str:
    places = [
        f" ({frame.f_code.co_filename}, line {line})"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in _LIBRARIES
    ]
    # Of installed packages, only the one that we called is the user's.
    return next((place for place in reversed(places) if "site-packages" not in place), "".join(places[:1]))


@contextmanager
def refusing(complaint: str) -> Iterator[None]:
    """Turn whatever a user's code raises into a message."""
    try:
        yield
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException as error:
        raise InputError(f"{complaint}: {describe_fault(error)}.") from error
