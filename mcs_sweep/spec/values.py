"""Reading the value of one key, or the values of an axis that is more than a range of numbers."""

import math
import re
from collections.abc import Mapping
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin

import numpy as np
from pydantic import ValidationError
from pydantic_core import PydanticSerializationError

from mcs_sweep.configuration.settings import SETTING_AXES, as_axis_value, as_setting
from mcs_sweep.errors import InputError
from mcs_sweep.model.checks import Domain
from mcs_sweep.model.faults import refusing
from mcs_sweep.model.fields import INFINITE, NONE, as_declared, as_stored, misfit
from mcs_sweep.solvers.settings import DEFAULTS, AmpSettings
from mcs_sweep.spec.axes import in_axis_order, is_named, listed, read_axes, read_number, unquoted
from mcs_sweep.spec.spelling import brief
from mcs_sweep.spec.toml_reader import validated

# A key's *kind* says what it may hold. It is a Domain for a built-in number, and otherwise the type of a field.
Kind = Any


def alternatives(kind: Kind) -> set[object]:
    """Return the members of a union such as `int | None`. Any other kind is its only alternative."""
    is_union = get_origin(kind) in (Union, UnionType)
    return set(get_args(kind)) if is_union else {kind}


def domain_of(kind: Kind) -> Domain | None:
    """Return the numbers that a key takes, if it takes nothing else but None or infinity."""
    if isinstance(kind, Domain):
        return kind
    types = alternatives(kind) - {NoneType, INFINITE}
    if types and types <= {int, float}:
        return Domain(whole=float not in types)
    return None


def is_none_or_infinite(value: object) -> bool:
    """Whether a value is None or infinite, or is a text that spells one of those."""
    if value is None or (isinstance(value, str) and value.lower() == NONE.lower()):
        return True
    number = unquoted(value)
    return isinstance(number, float) and math.isinf(number)


def read_value(value: Any, where: str, kind: Kind) -> object:
    """Check the value of the key `where`, and return it as a spec holds it: in a form that JSON can keep."""
    if isinstance(value, str) and re.search("[\0\ud800-\udfff]", value):
        raise InputError(f"{where} = {brief(value)} holds a NUL, or bytes that are no text. Take those out.")

    domain = domain_of(kind)
    if domain is not None:
        if isinstance(value, list | tuple | range | Mapping) or np.ndim(value):
            raise InputError(f"{where} must be one number. To sweep it, move it to [grid].")
        if domain is kind or not is_none_or_infinite(value):
            return read_number(where, value, domain)
        value = unquoted(value)
    if kind == tuple[float, ...] and isinstance(value, list | tuple | np.ndarray):
        return [read_number(where, number, Domain()) for number in value]

    with refusing(f"{where} = {brief(value)} is refused"):
        try:
            typed = as_declared(value, kind)
            # A table stays as it is, since each class that takes it has defaults of its own.
            return as_stored(value if isinstance(value, dict) else typed)
        except ValidationError as error:
            raise InputError(f"{where} = {brief(value)} does not fit: {misfit(error)}.") from None
        except PydanticSerializationError:
            raise InputError(f"{where} cannot be set from a spec: make the field a number, text or a tuple.") from None


def read_field_axis(name: str, given: object, kind: Kind) -> list[Any]:
    """Read the axis of a field whose values are not all finite numbers."""
    where = f"grid.{name}"
    values = [read_value(value, where, kind) for value in listed(where, given)]
    if not all(isinstance(value, str | int | float) for value in values):
        raise InputError(f"{where} is no single number or name, so it cannot be an axis. Move it to [model].")
    return in_axis_order(values)


def read_setting_axis(name: str, given: Any) -> list[Any]:
    """Read the axis of a setting of `[amp]`."""
    key = SETTING_AXES[name]
    is_range = isinstance(given, Mapping)
    values = given if is_range else [unquoted(value) for value in listed(f"grid.{name}", given)]
    takes_numbers = not isinstance(DEFAULTS[key], bool | tuple) and key != "calibrate"
    if is_range or (takes_numbers and not is_named(values)):
        domain = Domain(whole=type(DEFAULTS[key]) is int)
        values = read_axes({name: values}, {name: domain})[name]

    checked = []
    for value in values:
        settings = validated(AmpSettings, {key: as_setting(key, value)}, "[grid]", "grid.")
        checked.append(as_axis_value(getattr(settings, key)))
    return in_axis_order(checked)
