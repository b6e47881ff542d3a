"""The fields of a named class: a spec holds each value as JSON does, and the class gets it as the type it declares."""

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
    return [field for field in dataclasses.fields(kind) if field.init]


def is_required(field: dataclasses.Field[Any]) -> bool:
    return field.default is dataclasses.MISSING and field.default_factory is dataclasses.MISSING


@lru_cache(maxsize=256)
def field_types(kind: type) -> dict[str, Any]:
    """Each field's declared type, widened to hold a default of None or infinity."""
    types = {}
    for field in settable_fields(kind):
        for name in ("default", "default_factory"):  # a class that was sent to a worker has copies of this marker
            if isinstance(getattr(field, name), type(dataclasses.MISSING)):
                setattr(field, name, dataclasses.MISSING)
        owner = next(c for c in reversed(kind.__mro__) if field in getattr(c, "__dataclass_fields__", {}).values())
        # Kept in the field, which travels with a script's class: a worker lacks the names that the script defines.
        with suppress(Exception):  # a name imported for type checkers only
            annotated = SimpleNamespace(__annotations__={"type": field.type})
            field.type = get_type_hints(annotated, dict(vars(owner)), vars(sys.modules[owner.__module__]))["type"]
        hint: Any = field.type
        if isinstance(hint, str):
            hint = Any if field.default in (None, dataclasses.MISSING) else type(field.default)
        _resolve_nested(hint, kind)
        is_infinite = isinstance(field.default, float) and math.isinf(field.default)
        types[field.name] = hint | None if field.default is None else hint | INFINITE if is_infinite else hint
    return types


def _resolve_nested(hint: object, outer: type) -> None:
    if isinstance(hint, type) and dataclasses.is_dataclass(hint) and hint is not outer:
        field_types(hint)
    for argument in get_args(hint):
        _resolve_nested(argument, outer)


@lru_cache(maxsize=256)
def _reader(hint: Any) -> TypeAdapter[tuple[object]]:
    """Inside a tuple, so that the configuration reaches a dataclass too."""
    return TypeAdapter(tuple[hint], config=ConfigDict(extra="forbid", arbitrary_types_allowed=True))


def as_declared(value: object, hint: Any) -> object:
    """Raises ValidationError if the value does not fit the type."""
    word = value if isinstance(value, str) else ""
    # Any other spelling of None is text first, for a field that takes both.
    readings = [None, value] if word == NONE else [value, None] if word.lower() == "none" else [value]
    for reading in readings[:-1]:
        with suppress(ValidationError):
            return _reader(hint).validate_python((reading,))[0]
    return _reader(hint).validate_python((readings[-1],))[0]


def misfit(error: ValidationError) -> str:
    """Why `as_declared` refused."""
    first = error.errors()[0]
    return f"it has no field {first['loc'][-1]}" if first["type"].startswith("unexpected") else first["msg"]


def as_stored(value: object) -> Any:
    """Raises ValueError if JSON cannot hold it."""
    return NONE if value is None else to_jsonable_python(value)
