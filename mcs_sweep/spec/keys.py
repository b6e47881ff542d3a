"""The tables `[model]` and `[grid]`: which keys they can have, and reading them into a `Grid`."""

from collections.abc import Iterable, Mapping
from types import NoneType
from typing import Any

from mcs_sweep.configuration.settings import AUTOMATIC_SOLVER, SETTING_AXES
from mcs_sweep.errors import InputError
from mcs_sweep.model.fields import field_types
from mcs_sweep.model.parameters import NUMBERS, build_model
from mcs_sweep.spec.axes import check_size, count_values, in_axis_order, listed, read_axes
from mcs_sweep.spec.grid import Grid
from mcs_sweep.spec.names import object_keys, read_name, refuse_changed_objects
from mcs_sweep.spec.spelling import refuse_unknown, respelled
from mcs_sweep.spec.values import (
    Kind,
    alternatives,
    domain_of,
    is_none_or_infinite,
    read_field_axis,
    read_setting_axis,
    read_value,
)
from mcs_sweep.trials.choices import ROLES

# The keys of [model] that hold a name. The solver's name is a setting, `amp.method`.
NAMES = (*(key for key in ROLES if key != "solver"), "known")
MODEL_KEYS = (*NUMBERS, *NAMES, "symmetric")

Names = Mapping[str, list[str]]  # for each key that holds a name: its one value, or those of its axis


def read_grid(model: Mapping[str, Any], grid: Mapping[str, Any], method: object) -> Grid:
    """Check the two tables, and bring their values into one form. `method` is the solver, unless that is an axis."""
    # The classes come first, since their fields decide which other keys exist.
    chosen = {"solver": [method]} | {key: [model[key]] for key in NAMES if model.get(key) is not None}
    chosen |= {key: listed(f"grid.{key}", grid[key]) for key in (*NAMES, "solver") if key in grid}
    names = {key: _read_names(key, values, "grid" if key in grid else "model") for key, values in chosen.items()}
    chosen["solver"] = [each for each in chosen["solver"] if not _is_automatic(each)]
    kinds = key_kinds(names)

    model = respelled(model, kinds, "[model]")
    grid = respelled(grid, kinds, "[grid]")
    given = {key: value for key, value in model.items() if value is not None}
    refuse_unknown(given, kinds, "[model]")
    refuse_unknown(grid, [*kinds, *SETTING_AXES], "[grid]")
    _check_together(given, grid)

    # None leaves a key out, unless its field can be None.
    nones = {key: None for key in model if key not in grid and NoneType in alternatives(kinds.get(key))}
    from_objects = object_keys(chosen, {*given, *grid})
    result = Grid(_read_fixed(nones | given | from_objects, names, kinds), _read_axes(grid, names, kinds))

    refuse_changed_objects(chosen, result)
    build_model(result.parameters(tuple(result.axes), 0))  # refuses keys that exclude each other
    _refuse_conditioned_rank_one(result)
    return result


def read_solver(value: object, where: str) -> str:
    """Return the clean name of a solver, which may also be "auto"."""
    return AUTOMATIC_SOLVER if _is_automatic(value) else read_name("solver", value, where)


def _is_automatic(solver: object) -> bool:
    return isinstance(solver, str) and solver.strip().lower() == AUTOMATIC_SOLVER


def _read_names(key: str, values: Iterable[object], table: str) -> list[str]:
    """Return the clean names that a key of the table is given, without repeats."""
    where = f"{table}.{key}"
    return in_axis_order(
        read_solver(each, where) if key == "solver" else read_name(key, each, where) for each in values
    )


def key_kinds(names: Names) -> dict[str, Kind]:
    """Return every key that exists, with what it may hold. These include the fields of the classes that are named."""
    kinds: dict[str, Kind] = NUMBERS | dict.fromkeys(NAMES, str) | {"symmetric": bool}
    for role in ROLES.values():
        # A role may inherit its class from another with the same base, as `prior_v` does from `prior`.
        related = [key for key in ROLES if ROLES[key].base is role.base and key != role.key]
        # A later group overrules an earlier one, so the role's own classes have the last word.
        groups = [list(role.built_in.values())]
        for key in (*related, role.key):
            groups.append([role.find(name) for name in names.get(key, []) if name != AUTOMATIC_SOLVER])
        for classes in groups:
            fields = _fields_of_any(classes)
            kinds |= {f"{role.key}_{name}": kind for name, kind in fields.items() if name not in role.shared}
    return kinds


def _fields_of_any(classes: list[type]) -> dict[str, Kind]:
    """Return the fields of these classes. One that several have takes what any of them takes."""
    fields: dict[str, Kind] = {}
    for each in classes:
        for name, kind in field_types(each).items():
            fields[name] = fields.get(name, kind) | kind
    return fields


def _check_together(model: Mapping[str, Any], grid: Mapping[str, Any]) -> None:
    """Refuse a key that is in both tables, and an α that is in neither."""
    twice = [key for key in grid if key in model]
    if twice:
        raise InputError(f"{twice[0]} is in both [model] and [grid]. Keep one.")
    if "alpha" not in model and "alpha" not in grid:
        raise InputError(
            "alpha is missing. Add it to [grid], such as alpha = { start = 0.4, stop = 1.0, step = 0.05 }."
        )


def _read_fixed(model: Mapping[str, Any], names: Names, kinds: Mapping[str, Kind]) -> dict[str, Any]:
    """Read the values of `[model]`."""
    fixed = {}
    for key, value in sorted(model.items()):
        fixed[key] = names[key][0] if key in names else read_value(value, f"model.{key}", kinds[key])
    if fixed.get("known") == "none":
        del fixed["known"]
    if fixed.get("symmetric") is False:
        del fixed["symmetric"]
    return fixed


def _read_axes(grid: Mapping[str, Any], names: Names, kinds: Mapping[str, Kind]) -> dict[str, list[Any]]:
    """Read the axes of `[grid]`."""
    # Writing out a long range takes seconds, so the size of the grid is checked first.
    check_size({key: count_values(key, given) for key, given in grid.items()})
    domains = {}
    for key, given in grid.items():
        domain = domain_of(kinds.get(key))
        if domain and (key in NUMBERS or not any(map(is_none_or_infinite, listed(f"grid.{key}", given)))):
            domains[key] = domain
    axes: dict[str, list[Any]] = read_axes({key: grid[key] for key in domains}, domains)

    for key, given in grid.items():
        if key in names:
            axes[key] = names[key]
        elif key in SETTING_AXES:
            axes[key] = read_setting_axis(key, given)
        elif key not in domains:
            axes[key] = read_field_axis(key, given, kinds[key])
    return axes


def _refuse_conditioned_rank_one(grid: Grid) -> None:
    """Refuse a condition number for a matrix that has a single component at every point."""
    values = {key: [value] for key, value in grid.fixed.items()} | grid.axes
    has_rank_one = values.get("rank", [1]) == [1] and "rank_ratio" not in values
    if has_rank_one and "conditioned" in values.get("signal", []):
        raise InputError('signal = "conditioned" would have no effect: X has one component. Set rank to 2 or more.')
