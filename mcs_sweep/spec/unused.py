"""The keys of a spec that have no effect at any of its points."""

from collections.abc import Iterator
from typing import Any

from mcs_sweep.configuration.classes import Classes, describe, description_of
from mcs_sweep.configuration.settings import AUTOMATIC_SOLVER, SETTING_AXES, SHARED_SETTING
from mcs_sweep.errors import InputError
from mcs_sweep.spec.axes import is_named
from mcs_sweep.spec.grid import Grid
from mcs_sweep.spec.spec import DEFAULT_TABLES, Spec, make_spec
from mcs_sweep.trials.choices import ROLES, role_of


class _Marker:
    """A value that no key has. It shows where a key's value ends up in a configuration."""

    __array_ufunc__ = None  # so that an array is plainly unequal to it


def refuse_unused_parameters(grid: Grid, solver: str = AUTOMATIC_SOLVER) -> None:
    """Refuse a parameter that no class in use takes, such as `rho` with a Gaussian prior."""
    tables = {"amp": {"method": solver}}
    spec = make_spec(grid.fixed, grid.axes, tables, describe_classes(Spec(grid, tables)))
    key = next(_unused_parameters(spec), None)
    if key is None:
        return
    role = role_of(key)
    if role is None:
        reason = 'no solver in use takes a rank, or with known = "u", U shows the rank'
    else:
        reason = f"no {role.base.__name__.lower()} in use takes it"
    raise InputError(f"{key} would have no effect: {reason}. Remove it.")


def describe_classes(spec: Spec) -> Classes:
    """Load and describe the user's classes that a spec names."""
    return {name: describe(ROLES[role].find(name)) for role, name in spec.class_names()}


def without_unused_keys(spec: Spec, *, keep_axes: bool = False) -> Spec:
    """Remove the parameters and settings that have no effect, for which `run` would refuse the spec."""
    if not spec.runs_solver:
        with_solver = make_spec(spec.grid.fixed, spec.grid.axes, spec.tables | {"amp": {}}, spec.classes)
        unused = set(_unused_parameters(with_solver))
    else:
        unused = {*_unused_parameters(spec), *_unused_settings(spec)}
    fixed = {key: value for key, value in spec.grid.fixed.items() if key not in unused}
    axes = {key: values for key, values in spec.grid.axes.items() if keep_axes or key not in unused}
    defaults = {key: DEFAULT_TABLES["amp"][key] for axis, key in SETTING_AXES.items() if axis in unused}
    return make_spec(fixed, axes, spec.with_settings("amp", defaults).tables, spec.classes)


def _variants(spec: Spec) -> list[dict[str, Any]]:
    """Return coordinates for each combination of names. Which keys have an effect depends on those alone."""
    named_dims = [name for name, values in spec.grid.axes.items() if is_named(values)]
    return list(spec.grid.combinations(named_dims))


def _unused_parameters(spec: Spec) -> Iterator[str]:
    """Yield the parameters whose value reaches no configuration."""
    variants = _variants(spec)

    def reaches_a_configuration(key: str) -> bool:
        marker = _Marker()
        configurations = (spec.configuration("amp", variant | {key: marker}) for variant in variants)
        return any(value is marker for configuration in configurations for value in configuration.values())

    for key, values in spec.values.items():
        sets_a_field = key not in ROLES and role_of(key) is not None
        says_dense = "rho" in key and values == [1.0]  # which is true of a prior that has no ρ
        if sets_a_field and not (says_dense or reaches_a_configuration(key) or _repeats_a_default(spec, key)):
            yield key

    def ranks_told(assumed_rank: int) -> list[int | None]:
        configurations = (spec.configuration("amp", variant | {"assumed_rank": assumed_rank}) for variant in variants)
        return [configuration.get("assumed_rank") for configuration in configurations]

    if "assumed_rank" in spec.values and ranks_told(1) == ranks_told(2):
        yield "assumed_rank"


def _repeats_a_default(spec: Spec, key: str) -> bool:
    """Whether a key gives a field of a named built-in class its default, as an object of that class in a spec does."""
    for role in ROLES.values():
        field = key.removeprefix(f"{role.key}_")
        for name in role.built_in.keys() & spec.values.get(role.key, []):
            defaults = description_of(role, name, spec.classes).defaults
            if role is role_of(key) and spec.values[key] == [defaults.get(field)]:
                return True
    return False


def _unused_settings(spec: Spec) -> set[str]:
    """Return the settings of `[amp]`, by their names as axes, that are in no configuration."""
    used = {key for variant in _variants(spec) for key in spec.configuration("amp", variant)}
    if "se" in spec.parts:
        used.add(SHARED_SETTING)
    return SETTING_AXES.keys() - used
