"""A class, given by its name, as itself, or by an object, which stands for its class and for its fields as keys."""

import dataclasses
import sys
from collections.abc import Container, Iterator, Mapping
from enum import Enum
from typing import Any

from mcs_sweep.errors import InputError
from mcs_sweep.model.checks import is_number
from mcs_sweep.model.classes import SENT, Role, own_name
from mcs_sweep.model.parameters import build_model, laws_of
from mcs_sweep.model.problem import Choice
from mcs_sweep.spec.grid import Grid
from mcs_sweep.spec.spelling import brief, spelled_as
from mcs_sweep.trials.choices import ROLES

# For each key that holds a name: its one value, or those of its axis, as they were given.
Chosen = Mapping[str, list[Any]]


def read_name(key: str, value: object, where: str) -> str:
    """The clean name, which a store can hold."""
    role = ROLES.get(key)
    if role and (isinstance(value, type | role.base) or dataclasses.is_dataclass(value)):
        return _name_of(value if isinstance(value, type) else type(value), role, where)
    if not isinstance(value, str):
        cure = " To compare several, move it to [grid]." if isinstance(value, list | tuple) else ""
        raise InputError(f"{where} must be one name in quotes, not {brief(value)}.{cure}")
    name = spelled_as(value, role.built_in if role else ("u", "none")) or str(value).strip()
    if role:
        role.find(name)
    elif name not in ("u", "none"):
        raise InputError(f'{where} must be "u" or "none", not {brief(value)}.')
    return name


def _name_of(kind: type, role: Role, where: str) -> str:
    name = next((name for name, other in role.built_in.items() if other is kind), own_name(kind))
    is_at_top = getattr(sys.modules.get(kind.__module__), kind.__qualname__, None) is kind
    if not (is_at_top or SENT.get({}).get(name) is kind):
        raise InputError(f"{where}: define {kind.__name__} at the top level of a module or a notebook.")
    role.find(name)
    return name


def _objects(chosen: Chosen) -> Iterator[tuple[Role, object]]:
    return ((ROLES[key], value) for key in chosen for value in chosen[key] if not isinstance(value, str | type))


def object_keys(chosen: Chosen, given: Container[str]) -> dict[str, Any]:
    """The keys that the objects stand for, apart from those that are given."""
    found: dict[str, Any] = {}
    for role, source in _objects(chosen):
        keys = {key: getattr(source, field) for key, field in role.field_keys(source).items() if key not in given}
        for name in (read_name(role.key, each, role.key) for each in chosen[role.key] if isinstance(each, str | type)):
            if common := sorted(keys.keys() & role.field_keys(role.find(name))):
                raise InputError(
                    f"{brief(source)} stands for the key {common[0]}, which would set {name!r} too. "
                    f"If that is meant, give {common[0]} as well; if not, use a spec for each."
                )
        found |= keys
    return found


def refuse_changed_objects(chosen: Chosen, grid: Grid) -> None:
    """Each object must come out of its keys as it went in, at both ends of every axis."""
    for role, source in _objects(chosen):
        for cell in (0, grid.count(list(grid.axes)) - 1):
            parameters = grid.parameters(list(grid.axes), cell) | {role.key: read_name(role.key, source, role.key)}
            if role.concerns == "model":
                built = laws_of(build_model(parameters))[role.key]
            else:
                built = role.build(Choice.among(parameters, role.key, role.default))
            for key, field in role.field_keys(source).items():
                if _shown(new := getattr(built, field)) != _shown(old := getattr(source, field)):
                    raise InputError(
                        f"{role.key} = {brief(source)} stands for {key} = {brief(old)}, but would get {brief(new)}. "
                        f"Give the class {type(source).__name__} alone, and {key} as a key or an axis."
                    )


def _shown(value: object) -> object:
    """Tells an Enum from its value, and does not tell 2 from 2.0, nor a number from its rounding dust."""
    if isinstance(value, list | tuple):
        return [_shown(item) for item in value]
    return f"{float(value):.10g}" if is_number(value) and not isinstance(value, Enum) else repr(value)
