"""The keys that choose a class, such as `prior`, and the key `known`.

A class is given by its name, as itself, or by an object. An object stands for its class, and for a key for each field.
"""

import dataclasses
from collections.abc import Container, Mapping
from enum import Enum
from typing import Any

from mcs_sweep.digests.user_code import note_use
from mcs_sweep.errors import InputError
from mcs_sweep.model.checks import is_number
from mcs_sweep.model.classes import SENT, Role, is_at_top_level, is_users_code, own_name
from mcs_sweep.model.parameters import build_model, distributions_of
from mcs_sweep.model.problem import Choice
from mcs_sweep.spec.grid import Grid
from mcs_sweep.spec.spelling import brief, spelled_as
from mcs_sweep.trials.choices import ROLES

# For each key that holds a name: its one value, or those of its axis, as they were given.
Chosen = Mapping[str, list[Any]]
# The values of `known`: which factor the solver is told.
_KNOWN = ("u", "none")


def class_of(value: object) -> type:
    """A class itself, or the class of an object."""
    return value if isinstance(value, type) else type(value)


def read_name(key: str, value: object, where: str) -> str:
    """Check a key's value, and return its name as a store holds it. `where` is the key's place, for messages."""
    if key == "known":
        name = spelled_as(_text(value, where), _KNOWN)
        if name is None:
            raise InputError(f'{where} must be "u" or "none", not {brief(value)}.')
        return name

    role = ROLES[key]
    if isinstance(value, type | role.base) or dataclasses.is_dataclass(value):
        name = _name_of_class(class_of(value), role, where)
    else:
        text = _text(value, where)
        name = spelled_as(text, role.built_in) or text
    kind = role.find(name)
    if is_users_code(name):
        note_use(kind)  # before the checks of the spec run it
    return name


def _text(value: object, where: str) -> str:
    """The value without spaces around it. Raises InputError unless it is text."""
    if isinstance(value, str):
        return value.strip()
    hint = " To compare several, move it to [grid]." if isinstance(value, list | tuple) else ""
    raise InputError(f"{where} must be one name in quotes, not {brief(value)}.{hint}")


def _name_of_class(kind: type, role: Role, where: str) -> str:
    """The name of a built-in class, or of a user's. Raises InputError if that name would not lead back to it."""
    for name, built_in in role.built_in.items():
        if built_in is kind:
            return name
    name = own_name(kind)
    is_sent = SENT.get({}).get(name) is kind
    if not (is_sent or is_at_top_level(kind)):
        raise InputError(f"{where}: define {kind.__name__} at the top level of a module or a notebook.")
    return name


def object_keys(chosen: Chosen, given: Container[str]) -> dict[str, Any]:
    """The keys and values that the chosen objects stand for, apart from the keys that are given."""
    found: dict[str, Any] = {}
    for role, source in _objects(chosen):
        keys = {key: getattr(source, field) for key, field in role.field_keys(source).items() if key not in given}
        # A key reaches every class on the axis that has its field, and would replace their defaults.
        for other in filter(_is_class, chosen[role.key]):
            name = read_name(role.key, other, role.key)
            common = keys.keys() & role.field_keys(role.find(name))
            if common:
                key = min(common)
                raise InputError(
                    f"{brief(source)} stands for the key {key}, which would set {name!r} too. "
                    f"If that is meant, give {key} as well; if not, use a spec for each."
                )
        found |= keys
    return found


def refuse_changed_objects(chosen: Chosen, grid: Grid) -> None:
    """Refuse a chosen object that the grid's keys would build with other fields, at either end of its axes."""
    axes = list(grid.axes)
    for role, source in _objects(chosen):
        for cell in (0, grid.count(axes) - 1):
            built = _rebuilt(role, source, grid.parameters(axes, cell))
            for key, field in role.field_keys(source).items():
                old = getattr(source, field)
                new = getattr(built, field)
                if _comparable(new) != _comparable(old):
                    raise InputError(
                        f"{role.key} = {brief(source)} stands for {key} = {brief(old)}, but would get {brief(new)}. "
                        f"Give the class {type(source).__name__} alone, and {key} as a key or an axis."
                    )


def _rebuilt(role: Role, source: object, parameters: dict[str, Any]) -> object:
    """An object of the source's class, as a point with these parameters would get it."""
    parameters = parameters | {role.key: read_name(role.key, source, role.key)}
    if role.concerns == "model":  # priors and channels inherit from each other
        return distributions_of(build_model(parameters))[role.key]
    return role.build(Choice.among(parameters, role.key, role.default))


def _objects(chosen: Chosen) -> list[tuple[Role, object]]:
    """Each chosen value that is an object, with its role."""
    return [(ROLES[key], value) for key in chosen for value in chosen[key] if not _is_class(value)]


def _is_class(value: object) -> bool:
    """Whether a chosen value is a class or its name, and not an object."""
    return isinstance(value, str | type)


def _comparable(value: object) -> object:
    """A form of a field's value in which 2 equals 2.0 and rounding errors vanish, but an Enum is not its value."""
    if isinstance(value, list | tuple):
        return [_comparable(item) for item in value]
    if is_number(value) and not isinstance(value, Enum):
        return f"{float(value):.10g}"
    return repr(value)
