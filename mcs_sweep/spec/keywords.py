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
from mcs_sweep.spec.keys import MODEL_KEYS, NAMES, key_kinds
from mcs_sweep.spec.names import class_of, object_keys, read_name, refuse_changed_objects
from mcs_sweep.spec.spelling import refuse_unknown, respelled
from mcs_sweep.spec.unused import refuse_unused_parameters
from mcs_sweep.spec.values import domain_of, read_value

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_WHERE = "the arguments"


def spelled_freely(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let the function take its keywords in any spelling, and classes that cannot be imported.

    Nothing leaves the process, so unlike a sweep it can use a class that a function defines.
    """
    known = {*inspect.signature(function).parameters, *MODEL_KEYS}

    @wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        classes = {own_name(kind): kind for kind in map(class_of, keywords.values())}
        with using_sent(classes):
            return function(*arguments, **respelled(keywords, known, _WHERE))

    return call


def read_keywords(keywords: Mapping[str, Any], is_wanted: Callable[[str], bool]) -> dict[str, Any]:
    """Check the keywords of a function that is `spelled_freely`, and return them as a spec's `[model]` holds them.

    `is_wanted` says which keys the function takes.
    """
    # None leaves a key out, but it may be the value of a class's field.
    given = {key: value for key, value in keywords.items() if value is not None or key not in MODEL_KEYS}

    # The chosen classes decide which other keys there are.
    chosen = {key: [given[key]] for key in NAMES if key in given}
    names = {key: [read_name(key, given[key], key)] for key in chosen}
    kinds = {key: kind for key, kind in key_kinds(names).items() if is_wanted(key)}
    given = respelled(given, kinds, _WHERE)
    refuse_unknown(given, kinds, _WHERE)
    given |= object_keys(chosen, given)

    parameters = {key: names[key][0] if key in names else _read(key, value, kinds[key]) for key, value in given.items()}
    grid = Grid(parameters, {})
    refuse_changed_objects(chosen, grid)
    # A caller may have its own use for a number that no class takes, as `recover` has for `delta`.
    of_classes = {key: value for key, value in parameters.items() if key not in NUMBERS}
    refuse_unused_parameters(Grid(of_classes, {}))
    return parameters


def _read(key: str, value: object, kind: object) -> object:
    """Check the value of a key that names no class. `kind` is the type of its field.

    No store has to hold a field's value, so it goes to its class as it is, unless it spells a number or a bool.
    """
    if key in NUMBERS:
        return read_number(key, value, NUMBERS[key])
    domain = domain_of(kind)
    is_spelled_out = isinstance(value, str) and (kind is bool or domain is not None)
    is_whole_number = domain == Domain(whole=True) and is_number(value) and float(value).is_integer()
    if is_spelled_out or is_whole_number:
        return read_value(value, key, kind)
    return value
