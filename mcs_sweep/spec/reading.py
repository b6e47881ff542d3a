"""`read_spec`: from a TOML file or a dict to a checked `Spec`."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from mcs_sweep.configuration.settings import AUTOMATIC_SOLVER, RENAMED_SETTINGS, SETTING_AXES, SHARED_SETTING
from mcs_sweep.errors import InputError
from mcs_sweep.model.parameters import NUMBERS
from mcs_sweep.spec.axes import MAX_AXIS_LENGTH
from mcs_sweep.spec.grid import Grid, is_method_key
from mcs_sweep.spec.keys import MODEL_KEYS, NAMES, read_grid, read_solver
from mcs_sweep.spec.spec import SETTINGS, Spec, Tables, make_spec, setting_axes
from mcs_sweep.spec.spelling import brief, refuse_unknown, respelled, spelled_as
from mcs_sweep.spec.toml_reader import read_text, read_toml, validated
from mcs_sweep.spec.unused import describe_classes, refuse_unused_parameters
from mcs_sweep.terminal.messages import say
from mcs_sweep.trials.choices import role_of
from mcs_sweep.trials.own_metrics import read_metrics

SpecSource = str | os.PathLike[str] | Mapping[str, Any]

_TABLES = ("model", "grid", *SETTINGS)
# The keys that each table can have, apart from the fields of classes.
_KEYS_OF_TABLE = {
    "model": [*MODEL_KEYS],
    "grid": [*NUMBERS, *NAMES, *SETTING_AXES],
    **{name: list(kind.model_fields) for name, kind in SETTINGS.items()},
}
# Where each key belongs, for the message about one that stands elsewhere.
_HOMES = {key: f"[{name}]" for name in SETTINGS for key in _KEYS_OF_TABLE[name]}
_HOMES |= dict.fromkeys(_KEYS_OF_TABLE["model"], "[model] or [grid]")
_HOMES["symmetric"] = "[model]"
_HOMES["solver"] = "[grid], or name one solver with method in [amp]"


def read_spec(source: SpecSource) -> Spec:
    """Read and check a spec: the path of a TOML or JSON file, such a file's text, or a dict."""
    given = _read_tables(_load(source))
    _note_lone_seed(given, is_file=not isinstance(source, Mapping))

    method = given.get("amp", {}).get("method", AUTOMATIC_SOLVER)
    solver = read_solver(method, "amp.method")
    grid = read_grid(given.get("model", {}), given.get("grid", {}), method)
    refuse_unused_parameters(grid, solver)
    _check_tables_against_grid(given, grid)

    tables = {name: _read_settings(name, given[name], solver) for name in SETTINGS if name in given}
    chosen = tuple(f"{name}.{key}" for name, table in tables.items() for key in table if key in given[name])
    spec = make_spec(grid.fixed, grid.axes, tables, describe_classes(Spec(grid, tables)))
    return replace(spec, chosen=chosen)


def _load(source: SpecSource) -> Mapping[str, Any]:
    """Parse the file or the text. A dict stays as it is."""
    if isinstance(source, Mapping):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A spec is a path or a dict, not {brief(source)}.")
    text = os.fspath(source)
    looks_like_content = "\n" in text or re.match(r'\s*\{\s*["}]', text)
    if looks_like_content and not os.path.exists(text):
        return read_text(text, "The spec")
    path = os.path.expanduser(text)
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder, not a spec. The spec comes first, then the store.")
    return read_toml(Path(path), "spec", "`mcs-sweep init` prints one.")


def _read_tables(source: Mapping[str, Any]) -> Tables:
    """Return the spec's tables with their keys in the clean spelling. Refuse a key that stands in the wrong place."""
    tables = {}
    for name, table in respelled(source, _TABLES, "the spec").items():
        if table is None:
            continue
        if not isinstance(table, Mapping):
            _refuse_key_outside_tables(name)
        refuse_unknown([name], _TABLES, "the spec")
        tables[name] = respelled(table, _KEYS_OF_TABLE[name], f"[{name}]")
        for key in tables[name]:
            if key not in _KEYS_OF_TABLE[name]:
                _refuse_if_misplaced(key, name)
    return tables


def _refuse_key_outside_tables(name: str) -> None:
    """Say what is wrong with a key at the top of a spec whose value is no table."""
    if name in _TABLES:
        raise InputError(f"{name} must be a table: write [{name}] on a line of its own, or {{}} in a dict.")
    key = spelled_as(name, _HOMES) or name
    refuse_unknown([key], [*_HOMES, *_TABLES], "the spec")
    raise InputError(f"{key} stands outside any table. Move it under {_HOMES[key]}.")


def _refuse_if_misplaced(typed: str, table: str) -> None:
    """Refuse a key that belongs in another table than this one."""
    key = spelled_as(typed, _HOMES)
    if table == "grid" and key in RENAMED_SETTINGS:
        raise InputError(f"xarray cannot select by an axis called {key}. In [grid], write {RENAMED_SETTINGS[key]}.")
    if key is not None:
        raise InputError(f"{key} does not belong in [{table}]. Move it under {_HOMES[key]}.")


def _note_lone_seed(given: Tables, is_file: bool) -> None:
    """Point out that `seed = 100` is one instance. In the `model` of a dict, that is surely meant."""
    seed = given.get("grid", {}).get("seed")
    if seed is None and is_file:
        seed = given.get("model", {}).get("seed")
    if "amp" in given and isinstance(seed, int) and 1 < seed <= MAX_AXIS_LENGTH:
        say(f"Note: seed = {seed} is one instance. For {seed} of them, write seed = {{ count = {seed} }} in [grid].")


def _read_settings(name: str, table: dict[str, Any], solver: str) -> dict[str, Any]:
    """Check one table of settings, and return it with its defaults filled in."""
    if name == "amp":
        table = table | {"method": solver, "metrics": read_metrics(table.get("metrics", ()))}
    return validated(SETTINGS[name], table, f"[{name}]", f"{name}.").model_dump(mode="json")


def _check_tables_against_grid(given: Tables, grid: Grid) -> None:
    """Refuse tables of settings that contradict the grid, or that the grid needs and the spec lacks."""
    if "se" not in given and "amp" not in given:
        raise InputError("The spec asks for nothing. Add a line [se] for theory, [amp] for the solver, or both.")
    if "refine" in given and not ("amp" in given and "alpha" in grid.axes and "seed" in grid.axes):
        raise InputError("[refine] chooses among solver runs, so it needs [amp], and alpha and seed in [grid].")
    for name, table in given.items():
        for axis, key in setting_axes(grid, name).items():
            if key in table:
                raise InputError(f"{axis} is in [grid], and {key} in [{name}]. Keep one.")

    solver_key = next(filter(_needs_solver, [*grid.fixed, *grid.axes]), None)
    if solver_key and "amp" not in given:
        raise InputError(f"{solver_key} concerns the solver, which this spec does not run. Add a line [amp].")

    inits = grid.axes.get("init", [given.get("amp", {}).get("init")])
    if SHARED_SETTING in grid.axes and "se" not in given and "informed" not in inits:
        raise InputError(f'{SHARED_SETTING} would have no effect: add init = "informed" to [amp], or add [se].')


def _needs_solver(key: str) -> bool:
    """Whether a key concerns the solver itself. Those of the signal and the ensemble describe the problem."""
    role = role_of(key)
    if role is not None:
        return role.concerns == "solver"
    return is_method_key(key) or key == "assumed_rank"
