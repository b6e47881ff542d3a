"""The keys of `[model]` as a function's keywords."""

import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from mcs_sweep.model.checks import Domain, is_number
from mcs_sweep.model.classes import own_name, using_sent
from mcs_sweep.model.parameters import NUMBERS
from mcs_sweep.spec.axes import read_number
from mcs_sweep.spec.grid import Grid
from mcs_sweep.spec.keys import NAMES, domain_of, key_kinds, read_value, refuse_idle_fields
from mcs_sweep.spec.names import object_keys, read_name, refuse_changed_objects
from mcs_sweep.spec.spelling import refuse_unknown, respelled

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_WHERE = "the arguments"


def spelled_freely(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let the function take its keywords in any spelling, and classes that cannot be imported.

    Nothing leaves the process, so unlike a sweep it can use a class that a function defines.
    """
    known = dict.fromkeys([*inspect.signature(function).parameters, *NUMBERS, *NAMES])

    @wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        kinds = [value if isinstance(value, type) else type(value) for value in keywords.values()]
        with using_sent({own_name(kind): kind for kind in kinds}):
            return function(*arguments, **respelled(keywords, known, _WHERE))

    return call


def read_keywords(keywords: Mapping[str, Any], is_wanted: Callable[[str], bool]) -> dict[str, Any]:
    """The parameters in their clean form, for a function that is `spelled_freely` and takes the wanted keys."""
    given = {key: value for key, value in keywords.items() if value is not None or key not in (*NUMBERS, *NAMES)}
    chosen = {key: [given[key]] for key in NAMES if key in given}
    names = {key: [read_name(key, given[key], key)] for key in chosen}
    kinds = {key: kind for key, kind in key_kinds(names).items() if is_wanted(key)}
    refuse_unknown(given := respelled(given, kinds, _WHERE), kinds, _WHERE)
    given |= object_keys(chosen, given)
    grid = Grid({key: names[key][0] if key in names else _read(key, given[key], kinds[key]) for key in given}, {})
    refuse_changed_objects(chosen, grid)
    refuse_idle_fields(grid)
    return grid.fixed


def _read(key: str, value: object, kind: object) -> object:
    """No store holds a field's value, so it goes to its class as it is, unless it spells a number or a bool."""
    if key in NUMBERS:
        return read_number(key, value, NUMBERS[key])
    is_text = isinstance(value, str) and (kind is bool or domain_of(kind))
    is_whole = is_number(value) and domain_of(kind) == Domain(whole=True) and float(value).is_integer()
    return read_value(value, key, kind) if is_text or is_whole else value
