"""Checks of numbers. Each names the parameter and what it may be."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import SupportsFloat, TypeGuard

import numpy as np

from mcs_sweep.errors import InputError


def is_number(value: object) -> TypeGuard[SupportsFloat]:
    return (
        isinstance(value, Real)
        and not isinstance(value, bool)
        and (isinstance(value, Integral) or math.isfinite(value))
    )


@dataclass(frozen=True)
class Domain:
    """The numbers that a parameter may take."""

    whole: bool = False
    low: float = -math.inf
    high: float = math.inf
    low_allowed: bool = True

    def check(self, name: str, value: object) -> float:
        """The value, as an int if it must be whole and otherwise as a float."""
        if not is_number(value):
            raise InputError(f"{name} must be a {'finite ' if isinstance(value, float) else ''}number, not {value!r}.")
        number = int(value) if isinstance(value, Integral) else float(value)
        if self.whole and number != int(number):
            raise InputError(f"{name} must be a whole number, not {number}.")
        if not self.low <= number <= self.high or (number == self.low and not self.low_allowed):
            upper = "" if self.high == math.inf else f" and at most {self.high:,}"
            lower = f"{'at least' if self.low_allowed else 'above'} {self.low:,}"
            raise InputError(f"{name} must be {'a whole number, ' if self.whole else ''}{lower}{upper}, not {number}.")
        return int(number) if self.whole else float(number)


POSITIVE = Domain(low=0, low_allowed=False)
NON_NEGATIVE = Domain(low=0)
SHARE = Domain(low=0, high=1, low_allowed=False)
# The powers of U and V are multiplied, and must stay within a float's range.
DENSITY, SCALE = Domain(low=1e-30, high=1), Domain(low=1e-100, high=1e100)
positive, non_negative, share = POSITIVE.check, NON_NEGATIVE.check, SHARE.check


def whole(name: str, value: object, least: int, most: int) -> int:
    return int(Domain(whole=True, low=least, high=most).check(name, value))


def numbers(name: str, values: object) -> tuple[float, ...]:
    """The values as a tuple, which a frozen record can hold."""
    listed = values.tolist() if isinstance(values, np.ndarray) else values
    if not (isinstance(listed, list | tuple | range) and all(map(is_number, listed))):
        raise InputError(f"{name} must be a list of numbers, not {values!r}.")
    return tuple(map(float, listed))
