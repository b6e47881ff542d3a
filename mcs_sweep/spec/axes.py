"""The values of one axis: sorted, distinct, and the decimals that a person would type."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from decimal import Decimal
from itertools import pairwise
from numbers import Integral, Real
from typing import Any

import numpy as np

from mcs_sweep.errors import InputError
from mcs_sweep.model.checks import Domain
from mcs_sweep.spec.habits import corrected
from mcs_sweep.spec.spelling import brief, refuse_unknown, respelled

MAX_AXIS_LENGTH, MAX_POINTS = 1_000_000, 20_000_000
RANGE_KEYS = ("start", "stop", "step", "count", "log")
RANGE_FORMS = "{ start = 0.4, stop = 1.0, step = 0.05 } or { start = 0.4, stop = 1.0, count = 13 }"


def read_number(where: str, value: object, domain: Domain) -> float:
    """The value as an int or a float, without its quotes and free of rounding dust."""
    value = unquoted(value)
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        line = corrected(f"x = {value}") if isinstance(value, str) else None
        cure = f" Write {line[4:]}, without quotes." if line and '"' not in line else ""
        raise InputError(f"{where} must be a number, not {brief(value)}.{cure}")
    if isinstance(value, Integral) and abs(int(value)) >= 2**63:
        raise InputError(f"{where} is too large: it must be below 2^63.")
    return domain.check(where, value if isinstance(value, Integral) else _tidy(value))


def unquoted(value: Any) -> Any:
    """The number that some text spells, or else the value as it is."""
    for kind in (int, float) if isinstance(value, str) else ():
        with suppress(ValueError):
            return kind(value.replace("−", "-"))
    return value


def _tidy(value: Real | Decimal) -> float:
    number = float(str(value) if isinstance(value, np.float32) else value) + 0.0  # also turns -0.0 into 0.0
    short = float(f"{number:.10g}")
    return short if abs(short - number) <= 2e-14 * abs(number) else number


def is_same_value(first: object, second: object) -> bool:
    """Two ways to compute one number, such as a range and `linspace`, differ in its last digits."""
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=1e-11)
    return bool(first == second)


def is_named(values: Iterable[object]) -> bool:
    return any(isinstance(value, str) for value in values)


def in_axis_order(values: Iterable[Any]) -> list[Any]:
    """Distinct values: names in the order given, then numbers ascending."""
    distinct = dict.fromkeys(values)
    return [*(v for v in distinct if isinstance(v, str)), *sorted(v for v in distinct if not isinstance(v, str))]


def read_axes(given: Mapping[str, Any], domains: Mapping[str, Domain]) -> dict[str, list[float]]:
    """Each axis from a list, a range or a single number. Ranges are written out only if the whole grid is allowed."""
    axes = {name: _read_axis(name, values, domains[name]) for name, values in given.items()}
    check_size({name: length for name, (length, _) in axes.items()})
    return {name: _distinct(f"grid.{name}", values, domains[name]) for name, (_, values) in axes.items()}


def check_size(lengths: dict[str, int]) -> None:
    if (points := math.prod(lengths.values())) > MAX_POINTS:
        product = " × ".join(f"{length:,} {name}" for name, length in lengths.items())
        raise InputError(
            f"The grid has {points:,} points ({product}), and the limit for one store is {MAX_POINTS:,}. "
            "Use fewer values, or several stores."
        )


def _read_axis(name: str, given: Any, domain: Domain) -> tuple[int, Iterable[float | Decimal]]:
    where = f"grid.{name}"
    if isinstance(given, Mapping):
        return _read_range(where, given, domain, counts_from_zero=name == "seed")
    if not isinstance(given, list | tuple | range | set):
        given = np.atleast_1d(given) if hasattr(given, "__array__") else [given]
    _check_length(where, len(given))
    values = given if isinstance(given, range) else _distinct(where, given, domain)
    return len(values), values


def listed(where: str, given: Any) -> list[Any]:
    """The values of an axis that is no range of numbers. One value alone is a list of one."""
    values = given.tolist() if hasattr(given, "tolist") else sorted(given, key=str) if isinstance(given, set) else given
    values = list(values) if isinstance(values, list | tuple | range) else [values]
    _check_length(where, len(values))
    return values


def _distinct(where: str, values: Iterable[object], domain: Domain) -> list[float]:
    numbers = sorted({read_number(where, value, domain) for value in values})
    return numbers[:1] + [number for before, number in pairwise(numbers) if not is_same_value(before, number)]


def _check_length(where: str, length: int) -> None:
    if length < 1:
        raise InputError(f"{where} has no values. Give at least one.")
    if length > MAX_AXIS_LENGTH:
        raise InputError(f"{where} has more than {MAX_AXIS_LENGTH:,} values, the limit for one axis. Use fewer.")


def _read_range(
    where: str, given: Mapping[str, Any], domain: Domain, counts_from_zero: bool
) -> tuple[int, Iterable[float | Decimal]]:
    refuse_unknown(given := respelled(given, RANGE_KEYS, where), RANGE_KEYS, where)
    log = {"true": True, "false": False}.get(str(given.get("log", False)).lower())
    if log is None:
        raise InputError(f"{where}.log must be true or false.")
    count = int(read_number(f"{where}.count", given.get("count", 1), Domain(whole=True)))
    _check_length(where, count)
    if counts_from_zero and "count" in given and set(given) <= {"start", "count"}:
        first = int(read_number(f"{where}.start", given.get("start", 0), domain))
        return count, range(first, first + count)
    if set(given) - {"log"} not in ({"start", "stop", "step"}, {"start", "stop", "count"}):
        raise InputError(f"{where} needs start, stop, and either step or count: write {RANGE_FORMS}.")
    start, stop = (Decimal(repr(read_number(f"{where}.{end}", given[end], domain))) for end in ("start", "stop"))
    if "count" in given:
        return count, _spread(where, start, stop, count, log, domain.whole)
    if log:
        raise InputError(f"{where} has log = true, which goes with count, not with step.")
    step = Decimal(repr(read_number(f"{where}.step", given["step"], Domain(domain.whole))))
    if step == 0 or (stop - start) / step < 0:
        raise InputError(f"{where} never gets from {start} to {stop} in steps of {step}. Check the three numbers.")
    count = int((stop - start) / step + Decimal("1e-9")) + 1
    _check_length(where, count)
    return count, (int(value) if domain.whole else value for value in (start + step * i for i in range(count)))


def _spread(where: str, start: Decimal, stop: Decimal, count: int, log: bool, whole: bool) -> Iterator[float]:
    if log and min(start, stop) <= 0:
        raise InputError(f"{where} has log = true, so start and stop must be above 0.")
    if count == 1 and start != stop:
        raise InputError(f"{where} cannot reach from {start} to {stop} with count = 1. Raise count.")
    # Decimal arithmetic gives the same coordinates on every machine, which merging relies on.
    if log:
        ratio = (stop / start) ** (Decimal(1) / max(count - 1, 1))
        inner = (start * ratio**i for i in range(1, count - 1))
    else:
        inner = (start + (stop - start) * i / (count - 1) for i in range(1, count - 1))
    yield from (int(end) if whole else float(end) for end in (start, stop))
    yield from (round(value) if whole else float(f"{value:.11e}") for value in inner)
