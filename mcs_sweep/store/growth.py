"""Fitting two sweeps into one store."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from itertools import product
from typing import Any

from mcs_sweep.errors import InputError
from mcs_sweep.solvers.settings import INCIDENTAL_SETTINGS
from mcs_sweep.spec.axes import in_axis_order
from mcs_sweep.spec.grid import POINT_PARAMETERS, Grid, is_solver_key
from mcs_sweep.spec.spec import SETTINGS, Spec, setting_axes, spec_of
from mcs_sweep.store.cell_map import CellMap, Misfit, Places, spelled_like, values_of
from mcs_sweep.store.idle_keys import class_keys
from mcs_sweep.store.manifest import Manifest
from mcs_sweep.store.requests import Request
from mcs_sweep.store.schema import in_order
from mcs_sweep.store.upgrade import DEFAULT_THRESHOLDS, has_released_tolerance, refuse_other_numerics
from mcs_sweep.store.versions import joined


def unite(old: Manifest, new: Manifest, old_name: str, new_name: str) -> Manifest:
    """The smallest store of today's format that holds both, with the old one's failures and generation.

    Refuses what cannot mix.
    """
    refuse_other_numerics(old, old_name)
    refuse_other_numerics(new, new_name)
    first, second = _with_one_phase_rule(*_with_one_tolerance(old, new))
    spec = _covering(first, second, old_name, new_name)
    today = Manifest.fresh(spec)
    variables = {
        part: in_order(part, (variable for each in (old, new, today) for variable in each.variables.get(part, ())))
        for part in spec.parts
    }
    if old.format < 3 and len(new.requests) == 1 and _ask_the_same(first, second):
        old = replace(old, requests=())  # one spec, which a release wrote down with other defaults
    requests: list[Request] = []
    for manifest, side in ((old, first), (new, second)):
        maps = {part: CellMap.between(side, spec, part) for part in side.parts}
        known = [request.spec for request in requests]
        for request in manifest.requests:
            # An older store has one spec, which can be run again only with the defaults that it has just been given.
            if (asked := on_values_of(request.spec if manifest.format >= 3 else side, spec.grid)) not in known:
                requests.append(replace(request.moved(maps), spec=asked))
    old = replace(old, versions=joined(old.versions, new.versions), requests=tuple(requests))
    old = replace(old, class_keys=joined(old.class_keys, new.class_keys))
    return replace(old, spec=spec, variables=variables, numerics=today.numerics, format=today.format)


def _covering(first: Spec, second: Spec, old_name: str, new_name: str) -> Spec:
    unloaded = sorted(
        name for each in (first, second) for _, name in each.class_names() if name not in class_keys(each)
    )
    with suppress(InputError) if unloaded else nullcontext():
        for spec in _candidates(first, second):
            if _holds(spec, first) and _holds(spec, second):
                return spec
    if ("rank_ratio" in first.values) != ("rank_ratio" in second.values):
        raise InputError(f"Of {old_name} and {new_name}, one alone sets rank_ratio, so they need separate stores.")
    pairs = _differences(first, second).items()
    listed = "; ".join(f"{key} is {a} in {old_name} and {b} in {new_name}" for key, (a, b) in pairs)
    cure = f" A store never loads code: try --import {unloaded[0].partition(':')[0]} first." if unloaded else ""
    raise InputError(
        f"The settings differ: {listed}. Nothing was changed. Use another store, or the same settings. "
        f"To keep several values of a parameter or an [amp] setting in one store, move it to [grid].{cure}"
    )


def upgraded(manifest: Manifest) -> Manifest:
    """The same sweep in today's format."""
    return unite(manifest, manifest, "The store", "The store")


def on_values_of(spec: Spec, stored: Grid) -> Spec:
    """The spec, with the store's last digits for the values that both have."""
    places = {name: Places(values) for name, values in stored.axes.items()}

    def as_stored(name: str, value: Any) -> Any:
        return value if name not in places or (index := places[name].get(value)) is None else stored.axes[name][index]

    fixed = {name: as_stored(name, value) for name, value in spec.grid.fixed.items()}
    axes = {name: [as_stored(name, value) for value in values] for name, values in spec.grid.axes.items()}
    return Spec(Grid(fixed, axes), spec.tables)


def _with_one_tolerance(*sides: Manifest) -> Sequence[Manifest]:
    """A released default becomes today's, unless the other side asks for a number."""
    deciding = (each.spec for each in sides if each.spec.runs_solver and not has_released_tolerance(each))
    if any(spec.tables["amp"].get("tolerance") != "auto" for spec in deciding):
        return sides
    return [replace(m, spec=m.spec.with_tolerance("auto")) if has_released_tolerance(m) else m for m in sides]


def _with_one_phase_rule(old: Manifest, new: Manifest) -> tuple[Spec, Spec]:
    """Format 1 recorded the default `se.threshold` of its day, so that value gives way to the other side's."""
    specs = old.spec, new.spec
    if not all("se" in spec.parts and spec.settings("se").threshold in DEFAULT_THRESHOLDS for spec in specs):
        return specs
    chosen = next((each.spec.settings("se").threshold for each in (new, old) if each.format > 1), None)
    first, second = (Spec(spec.grid, spec.tables | {"se": spec.tables["se"] | {"threshold": chosen}}) for spec in specs)
    return first, second


def _candidates(old: Spec, new: Spec) -> Iterator[Spec]:
    """The united axes, with the fixed values of one side or the other: one that a side ignores may differ."""
    # Theory alone has no say in the solver's parameters.
    if not old.runs_solver:
        old = _with_solver_keys(old, new.grid, keep_axes=True)
    elif not new.runs_solver:
        new = _with_solver_keys(new, old.grid, keep_axes=False)
    old, new, axes = spelled_like(old, new), spelled_like(new, old), {}
    for name in old.grid.axes | new.grid.axes:
        kept = values_of(old, name)
        places = Places(kept)
        values = [*kept, *(value for value in values_of(new, name) if places.get(value) is None)]
        if not all(isinstance(value, int | float | str) for value in values):
            return
        has_floats = any(isinstance(value, float) for value in values)
        axes[name] = in_axis_order(float(value) if has_floats and type(value) is int else value for value in values)
    refine = {name: table for name, table in (new if new.runs_solver else old).tables.items() if name == "refine"}
    sides = [{part: spec.tables[part] for part in spec.parts} for spec in (old, new)]
    timeout = (new if new.runs_solver else old).tables.get("amp", {}).get("timeout")
    for side in (side for side in sides if "amp" in side):
        side["amp"] = side["amp"] | {"metrics": sorted({*old.metrics, *new.metrics}), "timeout": timeout}
    fixed_choices = (old.grid.fixed, new.grid.fixed | old.grid.fixed, new.grid.fixed)
    for fixed, tables in product(fixed_choices, (sides[1] | sides[0], sides[0] | sides[1])):
        grid = Grid({key: value for key, value in sorted(fixed.items()) if key not in axes}, axes)
        yield spec_of(grid, tables | refine)


def _holds(outer: Spec, inner: Spec) -> bool:
    try:
        for part in inner.parts:
            CellMap.between(inner, outer, part)
    except Misfit:
        return False
    if inner.runs_own_solver and not {*inner.values["amp_tolerance"]} <= {*outer.values["amp_tolerance"]}:
        return False
    return "se" not in inner.parts or _table(inner, "se", outer.grid) == _table(outer, "se", outer.grid)


def _ask_the_same(first: Spec, second: Spec) -> bool:
    is_alike = first.parts == second.parts and first.tables.get("refine") == second.tables.get("refine")
    return is_alike and _holds(first, second) and _holds(second, first)


def _with_solver_keys(spec: Spec, lender: Grid, keep_axes: bool) -> Spec:
    axes = {name: values for name, values in spec.grid.axes.items() if keep_axes or not is_solver_key(name)}
    fixed = {name: value for name, value in spec.grid.fixed.items() if not is_solver_key(name)}
    fixed |= {name: value for name, value in lender.fixed.items() if is_solver_key(name) and name not in axes}
    axes = {name: values for name, values in lender.axes.items() if is_solver_key(name)} | axes
    return Spec(Grid(fixed, axes), spec.tables)


def _table(spec: Spec, part: str, *grids: Grid) -> dict[str, Any]:
    """The settings that no grid varies. Those newer than the store count as left at their defaults."""
    varied = {key for grid in grids for key in setting_axes(grid, part).values()}
    table = SETTINGS[part]().model_dump(mode="json") | spec.tables[part]
    return {key: value for key, value in table.items() if key not in (*varied, *INCIDENTAL_SETTINGS)}


def _differences(first: Spec, second: Spec) -> dict[str, tuple[str, str]]:
    found: dict[str, tuple[str, str]] = {}
    for part in (part for part in first.parts if part in second.parts):
        tables = (_table(spec, part, first.grid, second.grid) for spec in (first, second))
        found |= {f"{part}.{key}": pair for key, pair in _differing(*tables).items()}
    axes = first.grid.axes | second.grid.axes
    found |= {key: pair for key, pair in _differing(first.grid.fixed, second.grid.fixed).items() if key not in axes}
    axis, absent = "an axis that changes what other parameters inherit", "not an axis"
    lone = sorted((first.grid.axes.keys() ^ second.grid.axes.keys()) - {*POINT_PARAMETERS, "aspect"})
    return found or {name: (axis, absent) if name in first.grid.axes else (absent, axis) for name in lone}


def _differing(first: dict[str, Any], second: dict[str, Any]) -> dict[str, tuple[str, str]]:
    def shown(table: dict[str, Any], key: str) -> str:
        return "left at its default" if table.get(key) is None else repr(table[key])

    keys = [key for key in first | second if first.get(key) != second.get(key)]
    return {key: (shown(first, key), shown(second, key)) for key in keys}
