"""The keys of `[model]` and `[grid]`: which exist, what they may hold, and whether they have an effect."""

import dataclasses
import math
import operator
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import reduce
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin

import numpy as np
from pydantic import ValidationError
from pydantic_core import PydanticSerializationError

from mcs_sweep.errors import InputError
from mcs_sweep.model.checks import Domain
from mcs_sweep.model.faults import refusing
from mcs_sweep.model.fields import INFINITE, NONE, as_declared, as_stored, field_types, misfit, settable_fields
from mcs_sweep.model.parameters import LAW_ROLES, NUMBERS, build_model, laws_of, lenders
from mcs_sweep.model.problem import Model, Problem
from mcs_sweep.spec.axes import in_axis_order, is_named, listed, read_axes, read_number, unquoted
from mcs_sweep.spec.grid import POINT_PARAMETERS, SETTING_AXES, SHARED_SETTING, Grid, is_model_key
from mcs_sweep.spec.names import object_keys, read_name, refuse_changed_objects
from mcs_sweep.spec.setting_axes import read_setting_axis
from mcs_sweep.spec.spelling import brief, refuse_unknown, respelled
from mcs_sweep.trials.choices import ROLES, name_in, role_of

# The keys of [model] that hold a name. The solver's is a setting, `amp.method`.
NAMES = (*(key for key in ROLES if key != "solver"), "known")


def read_grid(model: Mapping[str, Any], grid: Mapping[str, Any], method: object) -> Grid:
    """Check the two tables, and bring their values into one form. `method` is the solver, unless that is an axis."""
    nones = {key: None for key, value in model.items() if value is None}
    model = {key: value for key, value in model.items() if key not in nones}
    chosen = {"solver": [method]} | {key: [model[key]] for key in NAMES if key in model}
    chosen |= {key: listed(f"grid.{key}", grid[key]) for key in (*NAMES, "solver") if key in grid}
    names = {
        key: in_axis_order(read_name(key, value, f"{'grid' if key in grid else 'model'}.{key}") for value in values)
        for key, values in chosen.items()
    }
    kinds = key_kinds(names)
    refuse_unknown(model := respelled(model, kinds, "[model]"), kinds, "[model]")
    refuse_unknown(grid := respelled(grid, kinds, "[grid]"), [*kinds, *SETTING_AXES], "[grid]")
    for key in grid:
        if key in model:
            raise InputError(f"{key} is in both [model] and [grid]. Keep one.")
    if "alpha" not in model and "alpha" not in grid:
        raise InputError(
            "alpha is missing. Add it to [grid], such as alpha = { start = 0.4, stop = 1.0, step = 0.05 }."
        )
    # None leaves a key out, unless it is a value of the field.
    model = {key: None for key in respelled(nones, kinds, "[model]") if key not in grid} | model
    model |= object_keys(chosen, {*(key for key in model if model[key] is not None), *grid})
    model = {key: value for key, value in model.items() if value is not None or NoneType in _members(kinds.get(key))}
    _refuse_unstorable_text(model | grid)
    fixed = {key: read_value(value, f"model.{key}", kinds[key]) for key, value in model.items() if key not in names}
    fixed |= {key: names[key][0] for key in names if key in model and (key, *names[key]) != ("known", "none")}
    domains = {key: domain for key in grid if (domain := domain_of(kinds.get(key)))}
    numbers = {key: grid[key] for key in domains if not _goes_beyond_numbers(key, grid[key])}
    axes: dict[str, list[Any]] = read_axes(numbers, domains)
    for key, where in ((key, f"grid.{key}") for key in grid if key not in axes):
        if key in names:
            axes[key] = names[key]
        elif key in SETTING_AXES:
            axes[key] = read_setting_axis(key, grid[key])
        else:
            axes[key] = in_axis_order(_read_label(value, where, kinds[key]) for value in listed(where, grid[key]))
    result = Grid(dict(sorted(fixed.items())), axes)
    refuse_changed_objects(chosen, result)
    refuse_idle_fields(Grid({"solver": names["solver"][0]} | fixed, axes))
    build_model(result.parameters(tuple(axes), 0))  # keys that exclude each other may both be axes
    refuse_idle_keys(result)
    _refuse_idle_structure(result, names["solver"])
    return result


def _refuse_unstorable_text(table: Mapping[str, Any]) -> None:
    for key, given in table.items():
        for value in given if isinstance(given, list | tuple) else [given]:
            if isinstance(value, str) and re.search("[\0\ud800-\udfff]", value):
                raise InputError(f"{key} = {brief(value)} holds a NUL, or bytes that are no text. Take those out.")


def _read_label(value: object, where: str, kind: object) -> str | float:
    if not isinstance(label := read_value(value, where, kind), str | int | float):
        raise InputError(f"{where} is no single number or name, so it cannot be an axis. Move it to [model].")
    return label


def key_kinds(names: Mapping[str, list[str]]) -> dict[str, Any]:
    """The Domain or the type of every key, with the fields of the built-in classes and of those named here."""
    kinds: dict[str, Any] = NUMBERS | dict.fromkeys(NAMES, str)
    for role in ROLES.values():
        relatives = [key for key in ROLES if key in names and ROLES[key].base is role.base]
        relatives.sort(key=lambda key: key == role.key)  # the role's own class has the last word
        for group in [role.built_in.values(), *(map(role.find, names[key]) for key in relatives)]:
            hints: dict[str, list[Any]] = {}
            for field, hint in (pair for kind in group for pair in field_types(kind).items()):
                hints.setdefault(field, []).append(hint)
            # A key takes what any of the classes takes. Each gets its own type when it is built.
            kinds |= {f"{role.key}_{f}": reduce(operator.or_, hints[f]) for f in hints if f not in role.shared}
    return kinds


def _members(hint: object) -> set[object]:
    return set(get_args(hint) if get_origin(hint) in (Union, UnionType) else [hint])


def domain_of(kind: object) -> Domain | None:
    """The numbers that a key takes, if it takes nothing else but None or infinity."""
    if isinstance(kind, Domain):
        return kind
    members = _members(kind) - {NoneType, INFINITE}
    return Domain(whole=float not in members) if members and members <= {int, float} else None


def _is_beyond_numbers(value: object) -> bool:
    is_none = value is None or (isinstance(value, str) and value.lower() == NONE.lower())
    return is_none or (isinstance(number := unquoted(value), float) and math.isinf(number))


def _goes_beyond_numbers(key: str, axis: object) -> bool:
    return key not in NUMBERS and any(map(_is_beyond_numbers, listed(f"grid.{key}", axis)))


def read_value(value: Any, where: str, kind: Any) -> object:
    """The value as a spec holds it."""
    if domain := domain_of(kind):
        if isinstance(value, list | tuple | range | Mapping) or np.ndim(value):
            raise InputError(f"{where} must be one number. To sweep it, move it to [grid].")
        if domain is kind or not _is_beyond_numbers(value):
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


def refuse_idle_fields(grid: Grid) -> None:
    """Refuse a `<role>_<field>` key if no class in that role has the field."""
    variants = list(grid.combinations([key for key in grid.axes if key in ROLES]))
    for key in (*grid.fixed, *grid.axes):
        role = None if key in (*NUMBERS, *ROLES) else role_of(key)
        if role and not any(key in role.field_keys(role.find(name_in(role, each))) for each in variants):
            raise InputError(f"{key} would have no effect: no {role.key} in use takes it. Remove it.")


def refuse_idle_keys(grid: Grid) -> None:
    """Refuse a number that every model of the grid would ignore, such as `rho` with a Gaussian prior."""
    first = grid.parameters(grid.model_dims, 0)
    named_dims = [name for name in grid.model_dims if is_named(grid.axes[name])]
    variants = [first | names for names in grid.combinations(named_dims)]
    models = [_what_matters(build_model(parameters)) for parameters in variants]
    for key, value in first.items():
        is_harmless = "rho" in key and grid.axes.get(key, [value]) == [1.0]
        if not is_model_key(key) or key in (*NAMES, SHARED_SETTING) or is_harmless:
            continue
        if all(_is_ignored(key, *pair) for pair in zip(variants, models, strict=True)):
            raise InputError(
                f"{key} would have no effect: no prior or channel in use takes it. "
                "Remove it, or choose a prior or channel that has this parameter."
            )


def _refuse_idle_structure(grid: Grid, solvers: list[str]) -> None:
    values = {key: [value] for key, value in grid.fixed.items()} | grid.axes
    if "assumed_rank" in values and values.get("known") == ["u"]:
        raise InputError('assumed_rank would have no effect: with known = "u", U shows the rank. Remove one of them.')
    if "assumed_rank" in values and not any(ROLES["solver"].find(name).uses_rank for name in solvers):
        raise InputError("assumed_rank would have no effect: no solver in use takes a rank. Remove it.")
    if "conditioned" in values.get("signal", []) and values.get("rank", [1]) == [1] and "rank_ratio" not in values:
        raise InputError('signal = "conditioned" would have no effect: X has one component. Set rank to 2 or more.')


def _is_ignored(key: str, parameters: dict[str, Any], model: Model) -> bool:
    try:
        return _what_matters(build_model(parameters | {key: _another(parameters[key])})) == model
    except Exception:  # the class looked at the value, and objected
        return False


def _what_matters(model: Model) -> Model:
    if not model.known_u:
        return model
    return dataclasses.replace(model, assumed=dataclasses.replace(model.assumed, prior_u=model.true.prior_u))


def _another(value: object) -> object:
    if isinstance(value, bool):
        return not value
    if isinstance(value, float) and math.isfinite(value):
        return value / 2 or 0.5
    return value + 1 if isinstance(value, int) else object()


def implied_value(key: str, parameters: Mapping[str, Any]) -> Any:
    """The value in effect of a key that is no setting: given, inherited or its default. None if it has none."""
    if key in parameters:
        return parameters[key]
    if key in POINT_PARAMETERS:
        return getattr(Problem, key)
    if key == "known":
        return "none"
    if (role := role_of(key)) is None:
        return getattr(build_model(parameters, imports=False), key, None)
    if key == role.key:
        return name_in(role, parameters)
    if role.concerns != "model":
        fields = settable_fields(role.find(name_in(role, parameters), imports=False))
        return next((_stored_default(field) for field in fields if f"{role.key}_{field.name}" == key), None)
    laws = laws_of(build_model(parameters, imports=False))
    if key not in NUMBERS:
        return _stored(getattr(laws[role.key], key.removeprefix(f"{role.key}_"), dataclasses.MISSING))
    # A law without a ρ or a Δ still passes it on to the roles that inherit from it.
    (field,), heirs = role.shared, [laws[other.key] for other in LAW_ROLES if role.key in lenders(other, {})]
    return next((getattr(law, field) for law in heirs if hasattr(law, field)), 1.0 if field == "rho" else None)


def _stored_default(field: dataclasses.Field[Any]) -> object:
    return _stored(field.default if field.default_factory is dataclasses.MISSING else field.default_factory())


def _stored(value: object) -> object:
    """None if no spec can hold it."""
    with suppress(PydanticSerializationError):
        return as_stored(value)
    return None
