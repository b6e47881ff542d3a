"""Where one sweep's cells lie in another. Two cells are the same point only if they compute the same thing."""

import bisect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcs_sweep.errors import InputError
from mcs_sweep.model.parameters import INSTANCE_PARAMETERS, build_model, build_problem
from mcs_sweep.model.problem import Choice
from mcs_sweep.solvers.settings import AUTO_TOLERANCE, DEFAULTS, INCIDENTAL_SETTINGS, AmpSettings
from mcs_sweep.spec.axes import is_same_value
from mcs_sweep.spec.grid import POINT_PARAMETERS, SETTING_AXES, SHARED_SETTING, Cells, is_method_key, is_model_key
from mcs_sweep.spec.keys import implied_value
from mcs_sweep.spec.setting_axes import as_axis_value
from mcs_sweep.spec.spec import Spec
from mcs_sweep.trials.choices import ROLES, class_for, without

Parameters = dict[str, Any]


class Misfit(Exception):
    """One sweep has a point that the other lacks."""


class Places:
    """Finds a value on an axis, whatever its last digits."""

    def __init__(self, axis: list[Any]) -> None:
        self._exact = {value: index for index, value in enumerate(axis)}
        self._numbers = sorted(value for value in axis if isinstance(value, float))

    def get(self, value: object) -> int | None:
        if value in self._exact or not isinstance(value, float):
            return self._exact.get(value)
        above = bisect.bisect(self._numbers, value)
        near = self._numbers[max(above - 1, 0) : above + 1]
        return next((self._exact[other] for other in near if is_same_value(other, value)), None)

    def __getitem__(self, value: object) -> int:
        if (index := self.get(value)) is None:
            raise Misfit
        return index


@dataclass(frozen=True)
class CellMap:
    """One map for the models, one for α, one for the methods, and one for each axis of the instance."""

    maps: tuple[Cells, ...]
    target_shape: tuple[int, ...]

    @classmethod
    def between(cls, inner: Spec, outer: Spec, part: str) -> "CellMap":
        """Raises Misfit unless `outer` has every point of `inner`."""
        inner = spelled_like(inner, outer)

        def along(name: str) -> tuple[Cells, int]:
            places = Places(values_of(outer, name))
            return np.array([places[value] for value in values_of(inner, name)]), outer.grid.length(name)

        maps = [_map_models(inner, outer, part), along("alpha")]
        if part == "amp":
            maps += [_map_jointly(inner, outer, part, is_method_key, _is_same_method), along("size"), along("rank")]
            is_told, has_place = ("assumed_rank" in spec.values for spec in (inner, outer))
            if is_told and not has_place:
                raise Misfit
            if has_place and not is_told:
                maps = [_at_true_ranks(inner, outer, maps)]
            else:
                maps.append(along("assumed_rank") if is_told else (np.zeros(1, np.int64), 1))
            maps.append(along("seed"))
        return cls(*zip(*maps, strict=True))

    @classmethod
    def identity(cls, spec: Spec, part: str) -> "CellMap":
        grid = spec.grid
        instance = [grid.method_dims, *((name,) for name in INSTANCE_PARAMETERS)] if part == "amp" else []
        shape = tuple(grid.count(dims) for dims in (grid.model_dims, ("alpha",), *instance))
        return cls(tuple(map(np.arange, shape)), shape)

    def then(self, other: "CellMap") -> "CellMap":
        if len(self.maps) != len(other.maps):
            return self._by_rows().then(other._by_rows())
        return CellMap(tuple(b[a] for a, b in zip(self.maps, other.maps, strict=True)), other.target_shape)

    def _by_rows(self) -> "CellMap":
        """The same, with one map for all but the last axis."""
        rows = CellMap(self.maps[:-1], self.target_shape[:-1])
        places = rows(np.arange(math.prod(map(len, rows.maps))))
        return CellMap((places, self.maps[-1]), (math.prod(rows.target_shape), self.target_shape[-1]))

    def __call__(self, cells: Cells) -> Cells:
        """The cells' numbers in the other grid, -1 where it lacks them."""
        indices = np.unravel_index(cells, [len(places) for places in self.maps])
        mapped = np.array([places[index] for places, index in zip(self.maps, indices, strict=True)])
        return np.where((mapped >= 0).all(axis=0), np.ravel_multi_index(mapped, self.target_shape, mode="clip"), -1)

    def inverse(self) -> "CellMap":
        backwards = tuple(np.full(length, -1) for length in self.target_shape)
        for places, back in zip(self.maps, backwards, strict=True):
            back[places] = np.arange(len(places))
        return CellMap(backwards, tuple(len(places) for places in self.maps))


def spelled_like(spec: Spec, other: Spec) -> Spec:
    """To built-in solvers, the tolerance "auto" is its number: it takes the form that is on the other's axis."""
    twins, own = {"auto", AUTO_TOLERANCE}, spec.tables.get("amp", {}).get("tolerance")
    there = [value for value in other.grid.axes.get("amp_tolerance", ()) if value in twins]
    return spec.with_tolerance(*there) if own in twins and len(there) == 1 and not spec.runs_own_solver else spec


def values_of(spec: Spec, name: str) -> list[Any]:
    """All the values that a key takes: several if it inherits from an axis, none if nothing in the sweep uses it."""
    grid = spec.grid
    if name in grid.axes:
        return grid.axes[name]
    if name == "assumed_rank" and name not in grid.fixed:
        return np.unique(_true_ranks(spec)).tolist()
    if name in grid.fixed or name in POINT_PARAMETERS:
        return [implied_value(name, grid.fixed)]
    parts, dims = (["amp"], grid.method_dims) if is_method_key(name) else (spec.parts, grid.model_dims)
    found = (
        _value_at(spec, part, name, each) for part in parts if part in spec.parts for each in grid.combinations(dims)
    )
    return [value for value in dict.fromkeys(found) if value is not None]


def _true_ranks(spec: Spec) -> Cells:
    """R, along the models, α, the methods, `size` and `rank`. It broadcasts along those that it does not depend on."""
    if "rank_ratio" not in spec.values:
        return np.reshape(values_of(spec, "rank"), (1, 1, 1, 1, -1))
    sizes = values_of(spec, "size")
    shapes = (
        _only({"rank_ratio", "aspect"}.__contains__, each) for each in spec.grid.combinations(spec.grid.model_dims)
    )
    ranks = [[build_problem(shape | {"size": size, "alpha": 1}).rank for size in sizes] for shape in shapes]
    return np.reshape(ranks, (-1, 1, 1, len(sizes), 1))


def _at_true_ranks(inner: Spec, outer: Spec, maps: list[tuple[Cells, int]]) -> tuple[Cells, int]:
    """The maps joined into one, which also puts each point where its true rank is the assumed one."""
    assumed, lengths = values_of(outer, "assumed_rank"), [length for _, length in maps]
    at_true_rank = np.vectorize(Places(assumed).__getitem__)(_true_ranks(inner))
    cells = np.ravel_multi_index((*np.ix_(*(places for places, _ in maps)), at_true_rank), (*lengths, len(assumed)))
    return np.ravel(cells), math.prod(lengths) * len(assumed)


def _value_at(spec: Spec, part: str, name: str, parameters: Parameters) -> Any:
    """The value in effect for one model or one method; None if it has none."""
    if name in parameters:
        return parameters[name]
    settings = DEFAULTS | spec.tables[part]
    parameters = {"solver": settings["method"]} | parameters
    if (key := SETTING_AXES.get(name)) is None:
        return implied_value(name, parameters)
    is_common = key in ("method", "operator", SHARED_SETTING)
    is_used = is_common or class_for("solver", parameters["solver"], imports=False).uses_setting(key)
    return as_axis_value(settings[key]) if is_used else None


def _only(wanted: Callable[[str], bool], parameters: Mapping[str, Any]) -> Parameters:
    return {key: value for key, value in parameters.items() if wanted(key) and key != SHARED_SETTING}


def _map_models(inner: Spec, outer: Spec, part: str) -> tuple[Cells, int]:
    small, large = inner.grid, outer.grid
    if small.model_dims != large.model_dims or _only(is_model_key, small.fixed) != _only(is_model_key, large.fixed):
        return _map_jointly(inner, outer, part, is_model_key, _is_same_model)
    cells = np.zeros(1, np.int64)
    for name in small.model_dims:
        places = Places(large.axes[name])
        cells = np.add.outer(cells * large.length(name), [places[value] for value in small.axes[name]]).ravel()
    return cells, large.count(large.model_dims)


def _map_jointly(
    inner: Spec, outer: Spec, part: str, wanted: Callable[[str], bool], is_same: Callable[..., bool]
) -> tuple[Cells, int]:
    """Along axes whose keys inherit from each other, each cell is placed by its values and then compared."""
    dims, found = list(filter(wanted, outer.grid.axes)), []
    places = {name: Places(outer.grid.axes[name]) for name in dims}
    for parameters in inner.grid.combinations(list(filter(wanted, inner.grid.axes))):
        cell = 0
        for name in dims:
            value = _value_at(inner, part, name, parameters)
            cell = cell * outer.grid.length(name) + (0 if value is None else places[name][value])
        twin = outer.grid.parameters(dims, cell)
        if not is_same(inner, parameters | {name: twin[name] for name in dims if name in parameters}, outer, twin):
            raise Misfit
        found.append(cell)
    return np.array(found), outer.grid.count(dims)


def _is_same_model(inner: Spec, first: Parameters, outer: Spec, second: Parameters) -> bool:
    try:
        same_keys = _only(is_model_key, first) == _only(is_model_key, second)
        return same_keys or build_model(first, imports=False) == build_model(second, imports=False)
    except (ValueError, TypeError):
        return False


def _is_same_method(inner: Spec, first: Parameters, outer: Spec, second: Parameters) -> bool:
    # As an axis, the shared setting is placed with the models.
    shared = {SHARED_SETTING: DEFAULTS[SHARED_SETTING]} if SHARED_SETTING in outer.grid.axes else {}
    shared |= {key: DEFAULTS[key] for key in INCIDENTAL_SETTINGS}
    methods = []
    for spec, each in ((inner, first), (outer, second)):
        settings = spec.settings_at("amp", each | shared)
        # "auto" differs from its number only for a user's solver, and `growth` sees to that.
        alike = settings.model_copy(update=shared | {"tolerance": settings.rest_tolerance})
        methods.append((alike, _instance_choices(each)))
    try:
        return methods[0] == methods[1] or _in_effect(*methods[0]) == _in_effect(*methods[1])
    except InputError:  # a class that only the store names
        return False


def _instance_choices(parameters: Parameters) -> dict[str, Choice]:
    roles = (role for role in ROLES.values() if role.concerns == "instance")
    return {role.key: Choice.among(parameters, role.key, role.default) for role in roles}


def _in_effect(settings: AmpSettings, choices: dict[str, Choice]) -> tuple[object, ...]:
    solver = ROLES["solver"].build(settings.solver, imports=False)
    used = without(settings, solver.unused_settings(settings)).model_dump()
    return used, solver, *(ROLES[key].build(choice, imports=False) for key, choice in choices.items())
