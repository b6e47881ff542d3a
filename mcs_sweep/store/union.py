"""The smallest spec that covers two others, and so the grid of a store that grows or is merged into."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

from mcs_sweep.configuration.classes import Classes
from mcs_sweep.configuration.settings import RENAMED_SETTINGS, SETTING_AXES
from mcs_sweep.configuration.theory import INSTANCE_DEFAULTS
from mcs_sweep.errors import InputError
from mcs_sweep.model.parameters import DEFAULT_RHO
from mcs_sweep.solvers.settings import INCIDENTAL_SETTINGS
from mcs_sweep.spec.axes import in_axis_order
from mcs_sweep.spec.grid import POINT_PARAMETERS, is_solver_key
from mcs_sweep.spec.places import Places
from mcs_sweep.spec.spec import DEFAULT_TABLES, Spec, Tables, make_spec
from mcs_sweep.trials.choices import ROLES, class_for

_SAMPLED_CONFIGURATIONS = 50


@dataclass(frozen=True)
class Side:
    """One of the two specs, and what messages call it."""

    spec: Spec
    name: str


def covering_spec(old: Side, new: Side) -> Spec:
    """Return a spec that has a cell for every point of both. Raises InputError if there is none.

    Its axes are the union of theirs. It has one value for every other key, which must suit both.
    """
    for key in ("rank_ratio", "symmetric"):
        if (key in old.spec.values) != (key in new.spec.values):
            raise InputError(f"Of {old.name} and {new.name}, one alone sets {key}, so they need separate stores.")
    new = replace(new, spec=new.spec.aligned_with(old.spec))
    try:
        return _united(old, new)
    except InputError:
        # A spec of theory alone has no runs to place. It gets cells of its own only if the other's theory is another.
        for keys in _choices_of_instance_keys(old.spec, new.spec):
            with suppress(InputError):
                return _united(_with_axes(old, keys, new), _with_axes(new, keys, old))
        raise


def _choices_of_instance_keys(old: Spec, new: Spec) -> Iterator[tuple[str, ...]]:
    """Yield each set of the keys that may choose another theory for one spec than for the other, the smallest first."""
    if old.runs_solver and new.runs_solver:
        return
    keys = [key for key in INSTANCE_DEFAULTS if old.values.get(key) != new.values.get(key)]
    for count in range(1, len(keys) + 1):
        yield from combinations(keys, count)


def _with_axes(side: Side, keys: tuple[str, ...], other: Side) -> Side:
    """Turn these keys of a spec of theory alone into axes, so that a union keeps their values."""
    spec = side.spec
    if spec.runs_solver:
        return side
    # Such a spec assumes the true rank. If it leaves that out too, any of the other's will do.
    true_ranks = spec.values.get("rank") or other.spec.values.get("rank") or [INSTANCE_DEFAULTS["rank"]]
    defaults = {key: [value] for key, value in INSTANCE_DEFAULTS.items()} | {"assumed_rank": true_ranks}
    axes = spec.grid.axes | {key: spec.values.get(key, defaults[key]) for key in keys}
    widened = make_spec(spec.grid.fixed, axes, spec.tables, spec.classes)
    return replace(side, spec=widened) if _covers(widened, spec) else side


def _united(old: Side, new: Side) -> Spec:
    """Return the spec whose axes are those of both. Raises InputError unless it covers both."""
    classes = {**old.spec.classes, **new.spec.classes}

    axis_names = [*old.spec.grid.axes, *new.spec.grid.axes, *changed_defaults(old.spec, new.spec)]
    axes = {name: _united_axis(name, old.spec, new.spec) for name in axis_names}

    # Where the two disagree on a key, the side to which it matters decides. If it matters to both, the check fails.
    disputed = _disputed_keys(old.spec, new.spec, axes)
    old_keys = _keys_that_matter(old.spec, disputed, classes)
    new_keys = _keys_that_matter(new.spec, disputed, classes)
    tables: Tables = {"model": {}} | {part: {} for part in (*old.spec.parts, *new.spec.parts)}
    for (table, key), value in (new_keys | old_keys).items():
        tables[table][key] = value
    fixed = tables.pop("model")
    united = make_spec(fixed, axes, _with_last_wishes(tables, old.spec, new.spec), classes)

    if not (_covers(united, old.spec) and _covers(united, new.spec)):
        matters = [each for each in disputed if each in old_keys or each in new_keys]
        raise _refusal(old, new, matters)
    return united


def changed_defaults(old: Spec, new: Spec) -> dict[str, str]:
    """Return the keys that both specs leave to a default which a user has edited, each with the name of its class."""
    changed = {}
    for role, name in sorted(old.class_names() & new.class_names()):
        old_defaults = old.classes[name].defaults
        for field, default in new.classes[name].defaults.items():
            key = f"{role}_{field}"
            is_left_out = key not in old.values and key not in new.values and field not in ROLES[role].shared
            if is_left_out and old_defaults.get(field, default) != default:
                changed[key] = name
    return changed


def values_in_effect(spec: Spec, name: str) -> list[Any]:
    """Return the values that a key has in a spec's configurations: given, inherited or by default."""
    if name == "seed":
        return spec.points("amp").seeds if spec.runs_solver else []
    found = []
    for part in spec.parts:
        if part == "se" and is_solver_key(name):
            continue
        for configuration in spec.configurations(part):
            # A configuration leaves out what is assumed of the model, if that is the truth.
            is_matched = name != "assumed_rank" and "assumed_prior" not in configuration
            key = name.removeprefix("assumed_") if is_matched else name
            if key in configuration:
                found.append(configuration[key])
    return list({repr(value): value for value in found}.values())


def _united_axis(name: str, old: Spec, new: Spec) -> list[Any]:
    """Return the values of an axis that both specs need: the old ones first, if they are names."""
    listed = Places([*old.grid.axes.get(name, []), *new.grid.axes.get(name, [])])
    values = [*_values_needed(old, name, listed), *_values_needed(new, name, listed)]
    if not all(isinstance(value, int | float | str) for value in values):
        raise InputError(f"{name} has two values, and cannot be an axis. Nothing was changed. Use another store.")
    if any(isinstance(value, float) for value in values):
        values = [float(value) if type(value) is int else value for value in values]
    return in_axis_order(values)


def _values_needed(spec: Spec, name: str, listed: Places) -> list[Any]:
    """Return the values that the axis `name` must have for a spec's points. Some are `listed` on it already."""
    if name in spec.grid.axes:
        return spec.grid.axes[name]
    if is_solver_key(name) and not spec.runs_solver:
        return []
    if name in spec.grid.fixed:
        return spec.values[name]
    if name == "rho":  # other priors may inherit it, even where U's has no ρ
        return [DEFAULT_RHO]
    in_effect = values_in_effect(spec, name)
    are_listed = all(listed.find(value) >= 0 for value in in_effect)
    if are_listed or name not in SETTING_AXES or not is_solver_key(name):
        return list(map(listed.align, in_effect))
    return [spec.point("amp", {})[name]]  # as it was written, such as "auto"


Key = tuple[str, str]  # a table and a key in it


def _fixed_keys(spec: Spec) -> dict[Key, Any]:
    """Return the parameters and the settings that are no axes, apart from those that change no result."""
    tables = {"model": spec.grid.fixed} | {part: spec.tables[part] for part in spec.parts}
    keys = {(name, key): value for name, table in tables.items() for key, value in table.items()}
    return {(table, key): value for (table, key), value in keys.items() if key not in INCIDENTAL_SETTINGS}


def _disputed_keys(old: Spec, new: Spec, axes: dict[str, list[Any]]) -> list[Key]:
    """Return the keys on which two specs do not agree, and which are no axes of their union."""
    old_keys = _fixed_keys(old)
    new_keys = _fixed_keys(new)
    disputed = []
    for table, key in old_keys | new_keys:
        axis = RENAMED_SETTINGS.get(key, key)
        is_axis = axis in axes and not (table == "se" and is_solver_key(axis))
        are_both_asked = table == "model" or (table in old.parts and table in new.parts)
        if are_both_asked and not is_axis and old_keys.get((table, key)) != new_keys.get((table, key)):
            disputed.append((table, key))
    return disputed


def _keys_that_matter(spec: Spec, disputed: list[Key], classes: Classes) -> dict[Key, Any]:
    """Return a spec's fixed keys, without those of the disputed ones that it could as well leave out."""
    wanted = _sample(spec)
    keys = _fixed_keys(spec)
    trial = replace(spec, classes=classes)
    for table, key in disputed:
        if table == "model":
            fixed = {name: value for name, value in trial.grid.fixed.items() if name != key}
            without = replace(trial, grid=replace(trial.grid, fixed=fixed))
        else:
            without = trial.with_settings(table, {key: DEFAULT_TABLES[table][key]})
        # α and the seed are in no configuration.
        is_of_point = key == "alpha" or (key == "seed" and spec.runs_solver)
        if not is_of_point and _sample(without) == wanted:
            keys.pop((table, key), None)
            trial = without
    return keys


def _sample(spec: Spec) -> list[dict[str, Any]]:
    """Return some of a spec's configurations, among them those at the corners of its grid."""
    configurations = []
    for part in spec.parts:
        dims = spec.grid.configuration_dims(part)
        for cell in spec.grid.sample(dims, _SAMPLED_CONFIGURATIONS):
            configurations.append(spec.configuration(part, spec.grid.coordinates(dims, cell)))
    return configurations


def _with_last_wishes(tables: Tables, old: Spec, new: Spec) -> Tables:
    """Add what changes no result: both specs' metrics and targets, and the last one's time limit and refinement."""
    if "amp" not in tables:
        return tables
    last = new if new.runs_solver else old
    incidental = {
        "metrics": sorted({*old.metrics, *new.metrics}),
        "targets": sorted({*old.targets, *new.targets}),
        "timeout": last.tables["amp"]["timeout"],
    }
    refine = {"refine": last.tables["refine"]} if last.is_refined("amp") else {}
    return tables | {"amp": tables["amp"] | incidental} | refine


def _covers(outer: Spec, inner: Spec) -> bool:
    """Whether the outer spec has the key of every cell of the inner one."""
    for part in inner.parts:
        has = outer.points(part)
        needs = inner.aligned_with(outer).points(part)
        has_alphas = -1 not in map(Places(has.alphas).find, needs.alphas)
        if not (
            has_alphas and set(needs.seeds) <= set(has.seeds) and set(needs.configurations) <= set(has.configurations)
        ):
            return False
    return True


def _refusal(old: Side, new: Side, disputed: list[Key]) -> InputError:
    """Say why two specs cannot share a store."""
    differences = "; ".join(_differences(old, new, disputed))
    hint = "".join(
        f" A store never loads code: try --import {module} first." for module in _modules_not_loaded(old, new)
    )
    return InputError(
        f"The settings differ: {differences}. Nothing was changed. Use another store, or the same settings. "
        f"To keep several values of a parameter or an [amp] setting in one store, move it to [grid].{hint}"
    )


def _differences(old: Side, new: Side, disputed: list[Key]) -> Iterator[str]:
    """Describe the keys that differ. If there are none, an axis on one side must be to blame."""

    def shown(side: Side, key: Key) -> str:
        value = _fixed_keys(side.spec).get(key)
        return f"{'left at its default' if value is None else repr(value)} in {side.name}"

    for table, key in disputed:
        name = key if table == "model" else f"{table}.{key}"
        yield f"{name} is {shown(old, (table, key))} and {shown(new, (table, key))}"
    if disputed:
        return
    for name in sorted(old.spec.grid.axes.keys() ^ new.spec.grid.axes.keys()):
        if name not in (*POINT_PARAMETERS, "aspect"):
            side = old if name in old.spec.grid.axes else new
            yield f"{name} is an axis in {side.name} alone, and changes what other parameters inherit"


def _modules_not_loaded(*sides: Side) -> list[str]:
    """Return the modules of the classes that are not loaded. An older store knows too little about those."""
    modules = set()
    for side in sides:
        for role, name in side.spec.class_names():
            try:
                class_for(role, name, imports=False)
            except InputError:
                modules.add(name.partition(":")[0])
    return sorted(modules)
