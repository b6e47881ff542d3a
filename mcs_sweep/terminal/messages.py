"""Wording and printing messages for the user's terminal."""

import sys
from contextlib import suppress

_MINUTE = 60
_HOUR = 3600
_DAY = 86400


def say(line: str) -> None:
    """Print a message on standard error."""
    with suppress(OSError):  # a terminal that is gone must not cost results
        print(printable(line), file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """Escape the characters that would steer a terminal. Text from a store or a user may hold them."""
    return "".join(map(_escaped, text))


def _escaped(character: str) -> str:
    """The character, or its escape sequence if it cannot be printed."""
    if character.isprintable() or character == "\n":
        return character
    return character.encode("unicode_escape").decode()


def duration(seconds: float) -> str:
    """A length of time in a unit that suits it, such as "2.5 min" or "40 h"."""
    if seconds < 0.1:
        return f"{1000 * seconds:.0f} ms"
    if seconds < 100:
        return _rounded(seconds, "s")
    if seconds < 100 * _MINUTE:
        return _rounded(seconds / _MINUTE, "min")
    if seconds < 2 * _DAY:
        return _rounded(seconds / _HOUR, "h")
    return f"{seconds / _DAY:,.1f} days"


def _rounded(amount: float, unit: str) -> str:
    """The amount and its unit, with one decimal below 10."""
    decimals = 1 if amount < 10 else 0
    return f"{amount:.{decimals}f} {unit}"


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1 point" or "2,000 points"."""
    ending = "" if count == 1 else "s"
    return f"{count:,} {noun}{ending}"
