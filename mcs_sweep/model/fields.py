"""The fields of a class that a spec names.

A spec holds each field's value as JSON does, and the class gets it as the type that it declares.
"""

import dataclasses
import math
import sys
from contextlib import suppress
from functools import lru_cache
from types import SimpleNamespace
from typing import Any, Literal, get_args, get_type_hints

from pydantic import ConfigDict, TypeAdapter, ValidationError
from pydantic_core import to_jsonable_python

# None in a spec and on an axis, since neither TOML nor a coordinate has such a value.
NONE = "None"
INFINITE: Any = Literal[math.inf, -math.inf]


def settable_fields(kind: Any) -> list[dataclasses.Field[Any]]:
    """The fields that a dataclass takes as arguments."""
    return [field for field in dataclasses.fields(kind) if field.init]


def is_required(field: dataclasses.Field[Any]) -> bool:
    """Whether the field has no default."""
    return field.default is dataclasses.MISSING and field.default_factory is dataclasses.MISSING


@lru_cache(maxsize=256)
def field_types(kind: type) -> dict[str, Any]:
    """The type of each settable field, widened to hold a default of None or infinity."""
    types = {}
    for field in settable_fields(kind):
        _restore_missing(field)
        hint = declared_type(kind, field)
        if isinstance(hint, str):  # it could not be evaluated, so the default is the only clue
            hint = Any if field.default in (None, dataclasses.MISSING) else type(field.default)
        _prepare_nested_classes(hint, kind)
        if field.default is None:
            hint = hint | None
        elif isinstance(field.default, float) and math.isinf(field.default):
            hint = hint | INFINITE
        types[field.name] = hint
    return types


def declared_type(kind: type, field: dataclasses.Field[Any]) -> Any:
    """A field's annotation. One that is written as text is evaluated, where its names can be found."""
    owners = [base for base in kind.__mro__ if field in getattr(base, "__dataclass_fields__", {}).values()]
    owner = owners[-1]
    annotated = SimpleNamespace(__annotations__={"type": field.type})
    # The result is kept in the field, which travels with a script's class: a worker lacks the script's names.
    with suppress(Exception):  # a name that is imported for type checkers only
        field.type = get_type_hints(annotated, dict(vars(owner)), vars(sys.modules[owner.__module__]))["type"]
    return field.type


def _restore_missing(field: dataclasses.Field[Any]) -> None:
    """Put back the marker for "no default", of which a class that was sent to a worker has mere copies."""
    for name in ("default", "default_factory"):
        if isinstance(getattr(field, name), type(dataclasses.MISSING)):
            setattr(field, name, dataclasses.MISSING)


def _prepare_nested_classes(hint: object, outer: type) -> None:
    """Let `field_types` mend the fields of each dataclass inside a type hint, before pydantic reads them."""
    if isinstance(hint, type) and dataclasses.is_dataclass(hint) and hint is not outer:
        field_types(hint)
    for argument in get_args(hint):
        _prepare_nested_classes(argument, outer)


def storable_defaults(kind: type) -> dict[str, Any]:
    """The defaults that a spec could hold, by field, as it would hold them: those that JSON gives back unchanged."""
    defaults = {}
    types = field_types(kind)
    for field in settable_fields(kind):
        with suppress(Exception):  # there is no default, or it is something like a function or an array
            default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
            stored = as_stored(default)
            chosen = tuple(stored) if isinstance(stored, list) else stored  # as a `Choice` holds it
            if as_declared(chosen, types[field.name]) == default:
                defaults[field.name] = stored
    return defaults


def as_stored(value: object) -> Any:
    """A field's value as a spec holds it. Raises ValueError if JSON cannot hold it."""
    return NONE if value is None else to_jsonable_python(value)


def as_declared(value: object, hint: Any) -> object:
    """A spec's value, converted to the type of its field. Raises ValidationError if it does not fit."""
    if not (isinstance(value, str) and value.lower() == "none"):
        return _converted(value, hint)
    # In a field that takes both None and text, "None" is None, and any other spelling is text.
    first, second = (None, value) if value == NONE else (value, None)
    try:
        return _converted(first, hint)
    except ValidationError:
        return _converted(second, hint)


def misfit(error: ValidationError) -> str:
    """In words, why `as_declared` refused a value."""
    first = error.errors()[0]
    if first["type"].startswith("unexpected"):
        return f"it has no field {first['loc'][-1]}"
    return first["msg"]


def _converted(value: object, hint: Any) -> object:
    return _converter(hint).validate_python((value,))[0]


@lru_cache(maxsize=256)
def _converter(hint: Any) -> TypeAdapter[tuple[object]]:
    """Pydantic's converter for a tuple of one such value. Without the tuple, a dataclass would refuse the `config`."""
    return TypeAdapter(tuple[hint], config=ConfigDict(extra="forbid", arbitrary_types_allowed=True))
