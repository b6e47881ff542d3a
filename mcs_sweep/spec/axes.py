"""Reading the values of an axis: sorted, distinct, and the decimals that a person would type.

Ranges are computed in decimal arithmetic. That gives the same coordinates on every machine, which merging relies on.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from decimal import Decimal
from itertools import pairwise
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from mcs_sweep.errors import InputError
from mcs_sweep.model.checks import Domain
from mcs_sweep.spec.spelling import brief, refuse_unknown, respelled

MAX_AXIS_LENGTH = 1_000_000
MAX_POINTS = 20_000_000
MAX_AXES = 60  # NumPy allows 64 dimensions, and an analysis adds a few

_RANGE_KEYS = ("start", "stop", "step", "count", "log")
_RANGE_FORMS = "{ start = 0.4, stop = 1.0, step = 0.05 } or { start = 0.4, stop = 1.0, count = 13 }"


class _LazyAxis(NamedTuple):
    """An axis whose length is known before its values are computed."""

    length: int
    values: Iterable[float | Decimal]


def read_number(where: str, value: object, domain: Domain) -> float:
    """Check a number of the key `where`, and return it as an int or a float, without quotes or rounding errors."""
    value = unquoted(value)
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        raise InputError(f"{where} must be a number, not {brief(value)}. Write it like 2, 0.5 or 1e-12.")
    if not isinstance(value, Integral):
        return domain.check(where, _without_rounding_error(value))
    if abs(int(value)) >= 2**63:
        raise InputError(f"{where} is too large: it must be below 2^63.")
    return domain.check(where, value)


def unquoted(value: Any) -> Any:
    """The number that a text spells. Any other value is returned as it is."""
    if isinstance(value, str):
        text = value.replace("\N{MINUS SIGN}", "-")
        with suppress(ValueError):
            return int(text)
        with suppress(ValueError):
            return float(text)
    return value


def _without_rounding_error(value: Real | Decimal) -> float:
    """The short decimal that was meant, such as 0.3 for 0.30000000000000004."""
    # As text, a float32 keeps the few digits that it was given.
    number = float(str(value) if isinstance(value, np.float32) else value)
    number += 0.0  # turns -0.0 into 0.0
    short = float(f"{number:.10g}")
    return short if abs(short - number) <= 2e-14 * abs(number) else number


def is_same_value(first: object, second: object) -> bool:
    """Whether two values name one point. Floats may differ in their last digits, as a range and `linspace` do."""
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=1e-11)
    return bool(first == second)


def is_named(values: Iterable[object]) -> bool:
    """Whether an axis has a name among its values."""
    return any(isinstance(value, str) for value in values)


def in_axis_order(values: Iterable[Any]) -> list[Any]:
    """The distinct values: first the names in the order given, then the numbers in ascending order."""
    distinct = dict.fromkeys(values)
    names = [value for value in distinct if isinstance(value, str)]
    numbers = [value for value in distinct if not isinstance(value, str)]
    return names + sorted(numbers)


def read_axes(given: Mapping[str, Any], domains: Mapping[str, Domain]) -> dict[str, list[float]]:
    """Read axes of numbers, each from a list, a range or a single number."""
    axes = {name: _read_axis(name, values, domains[name]) for name, values in given.items()}
    return {name: _distinct(f"grid.{name}", axis.values, domains[name]) for name, axis in axes.items()}


def count_values(name: str, given: Any) -> int:
    """Count the values of any axis without checking each. One that cannot be read counts 1, and is refused later."""
    where = f"grid.{name}"
    try:
        if isinstance(given, Mapping):
            return _read_range(where, given, Domain()).length
        return len(set(map(repr, listed(where, given))))
    except InputError:
        return 1


def check_size(lengths: dict[str, int], most_axes: int = MAX_AXES) -> None:
    """Refuse a grid whose axes, of these lengths, are too many or make too many points for one store."""
    if len(lengths) > most_axes:
        raise InputError(
            f"The grid has {len(lengths)} axes, and the limit for one store is {most_axes}. "
            "Move those with one value to [model]."
        )
    points = math.prod(lengths.values())
    if points > MAX_POINTS:
        product = " × ".join(f"{length:,} {name}" for name, length in lengths.items())
        raise InputError(
            f"The grid has {points:,} points ({product}), and the limit for one store is {MAX_POINTS:,}. "
            "Use fewer values, or several stores."
        )


def listed(where: str, given: Any) -> list[Any]:
    """The values of a list, a set, an array or a Python range, as a list. One value alone is a list of one."""
    if hasattr(given, "tolist"):
        given = given.tolist()
    if isinstance(given, set):
        given = sorted(given, key=str)
    if not isinstance(given, list | tuple | range):
        given = [given]
    _check_length(where, len(given))
    return list(given)


def _read_axis(name: str, given: Any, domain: Domain) -> _LazyAxis:
    """Read one axis of numbers."""
    where = f"grid.{name}"
    if isinstance(given, Mapping):
        return _read_range(where, given, domain)
    if isinstance(given, range):
        _check_length(where, len(given))
        return _LazyAxis(len(given), given)
    if hasattr(given, "__array__"):
        given = list(np.atleast_1d(given))  # unlike `tolist`, this keeps a float32 recognisable
    values = _distinct(where, listed(where, given), domain)
    return _LazyAxis(len(values), values)


def _distinct(where: str, values: Iterable[object], domain: Domain) -> list[float]:
    """The checked numbers in ascending order, without repeats."""
    numbers = sorted({read_number(where, value, domain) for value in values})
    later = [number for before, number in pairwise(numbers) if not is_same_value(before, number)]
    return numbers[:1] + later


def _check_length(where: str, length: int) -> None:
    """Refuse an axis that is empty or too long."""
    if length < 1:
        raise InputError(f"{where} has no values. Give at least one.")
    if length > MAX_AXIS_LENGTH:
        raise InputError(f"{where} has more than {MAX_AXIS_LENGTH:,} values, the limit for one axis. Use fewer.")


def _read_range(where: str, given: Mapping[str, Any], domain: Domain) -> _LazyAxis:
    """Read a table such as { start = 0.4, stop = 1.0, step = 0.05 }."""
    given = respelled(given, _RANGE_KEYS, where)
    refuse_unknown(given, _RANGE_KEYS, where)
    log = str(given.get("log", False)).lower()
    if log not in ("true", "false"):
        raise InputError(f"{where}.log must be true or false.")
    count = int(read_number(f"{where}.count", given.get("count", 1), Domain(whole=True)))
    _check_length(where, count)

    def exact(key: str, allowed: Domain) -> Decimal:
        number = read_number(f"{where}.{key}", given.get(key, 0), allowed)
        return Decimal(repr(number))

    counts_seeds = where == "grid.seed" and set(given) in ({"count"}, {"start", "count"})
    if counts_seeds:
        first = int(exact("start", domain))
        return _LazyAxis(count, range(first, first + count))

    if set(given) - {"log"} not in ({"start", "stop", "step"}, {"start", "stop", "count"}):
        raise InputError(f"{where} needs start, stop, and either step or count: write {_RANGE_FORMS}.")
    start = exact("start", domain)
    stop = exact("stop", domain)
    if "count" in given:
        return _LazyAxis(count, _evenly_spaced(where, start, stop, count, log == "true", domain.whole))
    if log == "true":
        raise InputError(f"{where} has log = true, which goes with count, not with step.")
    return _in_steps(where, start, stop, exact("step", Domain(domain.whole)), domain.whole)


def _in_steps(where: str, start: Decimal, stop: Decimal, step: Decimal, whole: bool) -> _LazyAxis:
    """The values start, start + step, and so on, up to and including `stop`."""
    if step == 0 or (stop - start) / step < 0:
        raise InputError(f"{where} never gets from {start} to {stop} in steps of {step}. Check the three numbers.")
    # The margin lets a rounded step, such as that for 1/3, still reach `stop`.
    count = int((stop - start) / step + Decimal("1e-9")) + 1
    _check_length(where, count)
    values = (start + step * index for index in range(count))
    return _LazyAxis(count, map(int, values) if whole else values)


def _evenly_spaced(where: str, start: Decimal, stop: Decimal, count: int, log: bool, whole: bool) -> Iterator[float]:
    """`count` values from `start` to `stop`, evenly spaced in themselves or in their logarithm. The ends come first."""
    if log and min(start, stop) <= 0:
        raise InputError(f"{where} has log = true, so start and stop must be above 0.")
    if count == 1 and start != stop:
        raise InputError(f"{where} cannot reach from {start} to {stop} with count = 1. Raise count.")
    for end in (start, stop):
        yield int(end) if whole else float(end)

    intervals = max(count - 1, 1)
    if log:
        ratio = (stop / start) ** (Decimal(1) / intervals)
        inner = (start * ratio**index for index in range(1, intervals))
    else:
        inner = (start + (stop - start) * index / intervals for index in range(1, intervals))
    for value in inner:
        yield round(value) if whole else float(f"{value:.11e}")
