"""Checks of a user's numbers. A failed check raises InputError, which names the parameter and what it may be."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import SupportsFloat, TypeGuard

import numpy as np

from mcs_sweep.errors import InputError


def is_number(value: object) -> TypeGuard[SupportsFloat]:
    """Whether the value is a finite real number. True and False do not count."""
    if isinstance(value, bool) or not isinstance(value, Real):
        return False
    # A huge integer would overflow in `isfinite`.
    return isinstance(value, Integral) or math.isfinite(value)


@dataclass(frozen=True)
class Domain:
    """The numbers that a parameter may take."""

    whole: bool = False
    low: float = -math.inf
    high: float = math.inf
    low_allowed: bool = True

    def check(self, name: str, value: object) -> float:
        """Return the value of the parameter `name`, as an int if it must be whole and otherwise as a float."""
        if not is_number(value):
            wanted = "a finite number" if isinstance(value, float) else "a number"
            raise InputError(f"{name} must be {wanted}, not {value!r}.")
        # A seed may have more digits than a float holds.
        number = int(value) if isinstance(value, Integral) else float(value)
        if self.whole and number != int(number):
            raise InputError(f"{name} must be a whole number, not {number}.")
        is_too_low = number < self.low if self.low_allowed else number <= self.low
        if is_too_low or number > self.high:
            raise InputError(f"{name} must be {self._in_words()}, not {number}.")
        return int(number) if self.whole else float(number)

    def _in_words(self) -> str:
        """Describe the domain, as in "above 0 and at most 1"."""
        words = f"at least {self.low:,}" if self.low_allowed else f"above {self.low:,}"
        if self.high < math.inf:
            words += f" and at most {self.high:,}"
        return f"a whole number, {words}" if self.whole else words


POSITIVE = Domain(low=0, low_allowed=False)
NON_NEGATIVE = Domain(low=0)
SHARE = Domain(low=0, high=1, low_allowed=False)
# The powers of U and V are multiplied, and must stay within a float's range.
DENSITY = Domain(low=1e-30, high=1)
SCALE = Domain(low=1e-100, high=1e100)


def check_whole_number(name: str, value: object, least: int, most: int) -> int:
    """Check that the value is a whole number from `least` to `most`, and return it."""
    return int(Domain(whole=True, low=least, high=most).check(name, value))


def check_numbers(name: str, values: object, domain: Domain) -> tuple[float, ...]:
    """Check a list of numbers, and return it as a tuple, which a frozen dataclass can hold."""
    if isinstance(values, np.ndarray):
        values = values.tolist()
    if not isinstance(values, list | tuple | range):
        raise InputError(f"{name} must be a list of numbers, not {values!r}.")
    return tuple(domain.check(f"Each of {name}", value) for value in values)
