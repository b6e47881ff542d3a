"""A sweep's description, from a TOML file or a dict."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from mcs_sweep.errors import InputError
from mcs_sweep.messages import say
from mcs_sweep.model.parameters import NUMBERS
from mcs_sweep.model.problem import Choice
from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.solvers.settings import DEFAULTS
from mcs_sweep.spec.axes import MAX_AXIS_LENGTH, listed
from mcs_sweep.spec.grid import RENAMED_SETTINGS, SETTING_AXES, SHARED_SETTING, Grid, is_method_key
from mcs_sweep.spec.keys import NAMES, read_grid
from mcs_sweep.spec.names import read_name
from mcs_sweep.spec.setting_axes import as_setting
from mcs_sweep.spec.spelling import brief, refuse_unknown, respelled, spelled_as
from mcs_sweep.spec.toml_reader import read_text, read_toml, validated
from mcs_sweep.theory.settings import SeSettings
from mcs_sweep.trials.choices import METRIC, ROLES, role_of
from mcs_sweep.trials.own_metrics import read_metrics


class RefineSettings(BaseModel):
    """The `[refine]` table: the wanted length of `alpha_amp`'s interval, and the most runs for one curve."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    interval: float = Field(gt=0)
    budget: int | None = Field(default=None, ge=1)


SETTINGS: dict[str, type[BaseModel]] = {name: part.settings for name, part in PARTS.items()} | {
    "refine": RefineSettings
}
TABLES = ("model", "grid", *SETTINGS)

SpecSource = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class Spec:
    """The grid, and each table of settings that is present: its defaults filled in, its axes left out."""

    grid: Grid
    tables: dict[str, dict[str, Any]]

    @property
    def parts(self) -> list[str]:
        """What is to be computed, theory first."""
        return [part for part in PARTS if part in self.tables]

    @property
    def runs_solver(self) -> bool:
        return "amp" in self.tables

    @property
    def runs_own_solver(self) -> bool:
        return any(role == "solver" for role, _ in self.class_names())

    def with_tolerance(self, tolerance: float | str) -> "Spec":
        return Spec(self.grid, self.tables | {"amp": self.tables["amp"] | {"tolerance": tolerance}})

    def is_refined(self, part: str) -> bool:
        return "refine" in self.tables and PARTS[part].draws_instances

    @property
    def values(self) -> dict[str, list[Any]]:
        """What each given key and each setting of the solver takes, by the name that it has as an axis."""
        settings = DEFAULTS | self.tables["amp"] if self.runs_solver else {}
        fixed = {RENAMED_SETTINGS.get(key, key): value for key, value in settings.items()} | self.grid.fixed
        return {key: [value] for key, value in fixed.items()} | self.grid.axes

    def settings(self, table: str) -> Any:
        return _read_settings(table, self.tables[table])

    def settings_at(self, part: str, parameters: Mapping[str, Any]) -> Any:
        """A part's settings at one point."""
        varied = {key: as_setting(key, parameters[axis]) for axis, key in setting_axes(self.grid, part).items()}
        settings: Any = _read_settings(part, self.tables[part] | varied)
        return settings.with_solver(Choice.among(parameters, "solver", settings.method)) if part == "amp" else settings

    def class_names(self) -> set[tuple[str, str]]:
        """Each role and name of a user's own class."""
        return {(role, name) for role in ROLES for name in self.values.get(role, []) if ":" in name}

    @property
    def metrics(self) -> list[str]:
        return list(self.tables.get("amp", {}).get("metrics", ()))

    def code_names(self) -> set[tuple[str, str]]:
        """`class_names`, and the metrics."""
        return self.class_names() | {(METRIC.key, name) for name in self.metrics}

    def as_dict(self) -> dict[str, Any]:
        tables = {name: self.tables[name] for name in SETTINGS if name in self.tables}
        return {"model": self.grid.fixed, "grid": self.grid.axes, **tables}


def setting_axes(grid: Grid, table: str) -> dict[str, str]:
    """The axes that vary a table's settings, each with its key there."""
    return {axis: key for axis, key in SETTING_AXES.items() if table in PARTS and axis in grid.dims(table)}


def spec_of(grid: Grid, tables: Mapping[str, Mapping[str, Any]]) -> Spec:
    """The spec with these settings, apart from those that the grid varies."""
    varied = {name: setting_axes(grid, name).values() for name in tables}
    return Spec(grid, {name: {k: v for k, v in tables[name].items() if k not in varied[name]} for name in tables})


def read_spec(source: SpecSource) -> Spec:
    """Read and check a spec: the path of a TOML or JSON file, such a file's text, or a dict."""
    given = _cleanly_spelled(_tables_of(source))
    _check_tables(given)
    _note_lone_seed(given, ("grid",) if isinstance(source, Mapping) else ("grid", "model"))
    given, method = _with_method_named(given)
    if "metrics" in given.get("amp", {}):
        given["amp"]["metrics"] = read_metrics(given["amp"]["metrics"])
    grid = read_grid(given.get("model", {}), given.get("grid", {}), method)
    _check_setting_axes(grid, given)
    tables = {name: _read_settings(name, given[name]).model_dump(mode="json") for name in SETTINGS if name in given}
    spec = spec_of(grid, tables)
    if not spec.parts:
        raise InputError("The spec asks for nothing. Add a line [se] for theory, [amp] for the solver, or both.")
    if "refine" in tables and not ("amp" in tables and {"alpha", "seed"} <= set(grid.axes)):
        raise InputError("[refine] chooses among solver runs, so it needs [amp], and alpha and seed in [grid].")
    return spec


def _tables_of(source: SpecSource) -> Mapping[str, Any]:
    if isinstance(source, Mapping):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A spec is a path or a dict, not {brief(source)}.")
    if not os.path.exists(text := os.fspath(source)) and ("\n" in text or re.match(r'\s*\{\s*["}]', text)):
        return read_text(text, "The spec")
    if os.path.isdir(path := os.path.expanduser(text)):
        raise InputError(f"{path} is a folder, not a spec. The spec comes first, then the store.")
    return read_toml(Path(path), "spec", "`mcs-sweep init` prints one.")


def _cleanly_spelled(source: Mapping[str, Any]) -> dict[str, Any]:
    """Also the keys that stand in the wrong table, so that the message can say where they belong."""
    source = respelled(source, (), "the spec")  # refuses one of absurd size
    tables = {name: table for name, table in source.items() if isinstance(table, Mapping)}
    strays = {name: value for name, value in source.items() if name not in tables and value is not None}
    everywhere = [*NUMBERS, *NAMES, *SETTING_AXES, *RENAMED_SETTINGS, *SeSettings.model_fields]
    found = {spelled_as(name, [*everywhere, *TABLES]) or name: value for name, value in strays.items()}
    for name, table in respelled(tables, TABLES, "the spec").items():
        own = SETTINGS[name].model_fields if name in SETTINGS else [key for key in everywhere if key != "method"]
        found[name] = respelled(respelled(table, own, f"[{name}]"), everywhere, f"[{name}]")
    return found


def _note_lone_seed(given: dict[str, Any], tables: tuple[str, ...]) -> None:
    for table in tables:
        if isinstance(seed := given.get(table, {}).get("seed"), int) and 1 < seed <= MAX_AXIS_LENGTH and "amp" in given:
            say(
                f"Note: seed = {seed} is one instance. For {seed} of them, write seed = {{ count = {seed} }} in [grid]."
            )


def _check_tables(given: dict[str, Any]) -> None:
    homes = {key: f"[{name}]" for name, kind in SETTINGS.items() for key in kind.model_fields}
    homes |= dict.fromkeys((*NUMBERS, *NAMES), "[model] or [grid]")
    for name, table in given.items():
        if name in homes and name not in TABLES:
            raise InputError(f"{name} stands outside any table. Move it under {homes[name]}.")
        refuse_unknown([name], TABLES if isinstance(table, Mapping) else [*homes, *TABLES], "the spec")
        if not isinstance(table, Mapping):
            raise InputError(f"{name} must be a table: write [{name}] on a line of its own, or {{}} in a dict.")
        for key in table:
            if name == "grid" and key in RENAMED_SETTINGS:
                raise InputError(
                    f"xarray cannot select by an axis called {key}. In [grid], write {RENAMED_SETTINGS[key]}."
                )
            is_own = key in SETTINGS[name].model_fields if name in SETTINGS else name == "grid" and key in SETTING_AXES
            is_parameter = name not in SETTINGS and (key in NUMBERS or key in NAMES)
            if key in homes and not is_own and not is_parameter:
                raise InputError(f"{key} does not belong in [{name}]. Move it under {homes[key]}.")


def _with_method_named(given: dict[str, Any]) -> tuple[dict[str, Any], object]:
    """The tables with the solver's name in `amp.method`, and the solver as given. Its key may also be `solver`."""
    tables = {name: dict(table) for name, table in given.items()}
    places = [
        (table, key)
        for table, key in (("amp", "method"), ("amp", "solver"), ("model", "solver"))
        if key in tables.get(table, {})
    ]
    if len(places) > 1:
        raise InputError(f"The solver is named twice, as {' and as '.join(map('.'.join, places))}. Keep one.")
    method = DEFAULTS["method"]
    if "amp" in tables and not places and _defaults_to_gamp_rie(tables.get("model", {}) | tables.get("grid", {})):
        method = tables["amp"]["method"] = "gamp-rie"
    for table, key in places:
        if "amp" not in tables:
            raise InputError("solver needs the table [amp], which asks for solver runs. Add a line [amp].")
        tables["amp"]["method"] = read_name("solver", method := tables[table].pop(key), f"{table}.{key}")
    return tables, method


def _defaults_to_gamp_rie(keys: Mapping[str, Any]) -> bool:
    """It cannot use a known U. A name that is misspelt is refused later."""
    known = listed("known", keys.get("known"))
    knows_u = any(isinstance(name, str) and spelled_as(name, ("u",)) for name in known)
    return keys.get("rank_ratio") is not None and "solver" not in keys and not knows_u


def _check_setting_axes(grid: Grid, given: dict[str, Any]) -> None:
    for table in PARTS:
        for axis, key in setting_axes(grid, table).items():
            if key in given.get(table, {}):
                raise InputError(f"{axis} is in [grid], and {key} in [{table}]. Keep one.")
    if "amp" not in given:
        for key in (*grid.fixed, *grid.axes):
            role = role_of(key)
            if role.concerns == "solver" if role else is_method_key(key) or key == "assumed_rank":
                raise InputError(f"{key} concerns the solver, which this spec does not run. Add a line [amp].")
        return
    is_informed = "se" in given or "informed" in grid.axes.get("init", [given["amp"].get("init")])
    if SHARED_SETTING in grid.axes and not is_informed:
        raise InputError(f'{SHARED_SETTING} would have no effect: add init = "informed" to [amp], or add [se].')


def _read_settings(name: str, table: Mapping[str, Any]) -> BaseModel:
    return validated(SETTINGS[name], table, f"[{name}]", f"{name}.")
