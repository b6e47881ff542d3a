"""`Spec`: a sweep's checked description, and the configuration of each of its points."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from mcs_sweep.configuration.classes import Classes
from mcs_sweep.configuration.keys import resolve_groups
from mcs_sweep.configuration.resolve import Configuration, resolve
from mcs_sweep.configuration.settings import AUTOMATIC_SOLVER, RENAMED_SETTINGS, SETTING_AXES, as_axis_value
from mcs_sweep.configuration.solver import SOLVER_CHOOSING_KEYS, choose_solver
from mcs_sweep.configuration.theory import IGNORES_INSTANCE, THEORY_CHOOSING_KEYS
from mcs_sweep.model.classes import is_users_code
from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.solvers.settings import INCIDENTAL_SETTINGS
from mcs_sweep.spec.grid import Grid, is_solver_key
from mcs_sweep.spec.places import Places
from mcs_sweep.spec.points import Points
from mcs_sweep.spec.toml_reader import validated
from mcs_sweep.trials.choices import METRIC, ROLES, role_of


class RefineSettings(BaseModel):
    """The `[refine]` table: the wanted length of `alpha_amp`'s interval, and the most runs for one curve."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    interval: float = Field(gt=0)
    budget: int | None = Field(default=None, ge=1)


Tables = dict[str, dict[str, Any]]

# The tables of settings that a spec can have.
SETTINGS: dict[str, type[BaseModel]] = {name: part.settings for name, part in PARTS.items()}
SETTINGS["refine"] = RefineSettings
# What the settings of each part are if a spec leaves them out.
DEFAULT_TABLES: Tables = {name: part.settings().model_dump(mode="json") for name, part in PARTS.items()}
DEFAULT_TABLES["amp"]["method"] = AUTOMATIC_SOLVER


@dataclass(frozen=True)
class Spec:
    """A grid, and what to compute on it. `make_spec` brings one into its usual form."""

    grid: Grid
    # Each table of settings that is present, with its defaults filled in and its axes left out.
    tables: Tables
    # The user's classes that it names.
    classes: Classes = field(default_factory=dict)
    # The settings that its author wrote, such as "amp.starts". The others are defaults.
    chosen: tuple[str, ...] = field(default=(), compare=False)
    # Every point has the theory of its model alone, whatever its ensemble, signal and ranks, as in an older store.
    theory_ignores_instance: bool = False

    @property
    def parts(self) -> list[str]:
        """What is to be computed: "se", "amp" or both, in that order."""
        return [part for part in PARTS if part in self.tables]

    @property
    def runs_solver(self) -> bool:
        """Whether it has the table `[amp]`."""
        return "amp" in self.tables

    @property
    def metrics(self) -> list[str]:
        """The names of the user's metrics."""
        return list(self.tables.get("amp", {}).get("metrics", ()))

    @property
    def targets(self) -> list[float]:
        """The errors at which each run records its costs."""
        return list(self.tables.get("amp", {}).get("targets", ()))

    def is_refined(self, part: str) -> bool:
        """Whether `[refine]` chooses which of a part's cells are computed."""
        return part == "amp" and "refine" in self.tables

    def settings(self, table: str) -> Any:
        """Return a table of settings as an object."""
        return validated(SETTINGS[table], self.tables[table], f"[{table}]", f"{table}.")

    @cached_property
    def values(self) -> dict[str, list[Any]]:
        """The values of each parameter that is given and of each setting of the solver, by its name as an axis."""
        settings = {RENAMED_SETTINGS.get(key, key): value for key, value in self.tables.get("amp", {}).items()}
        return {key: [value] for key, value in (settings | self.grid.fixed).items()} | self.grid.axes

    def class_names(self) -> set[tuple[str, str]]:
        """Return the role and the name of each of the user's classes."""
        return {(role, name) for role in ROLES for name in self.values.get(role, []) if is_users_code(name)}

    def code_names(self) -> set[tuple[str, str]]:
        """Return the role and the name of each of the user's classes and metrics."""
        return self.class_names() | {(METRIC.key, name) for name in self.metrics}

    def as_dict(self) -> dict[str, Any]:
        """Write the spec as `run` takes it."""
        tables = {name: self.tables[name] for name in SETTINGS if name in self.tables}
        return {"model": self.grid.fixed, "grid": self.grid.axes, **tables}

    def point(self, part: str, coordinates: Mapping[str, Any]) -> dict[str, Any]:
        """Return the parameters and a part's settings at these coordinates. Any other axis takes its first value."""
        return self._first_points[part] | dict(coordinates)

    @cached_property
    def _first_points(self) -> Tables:
        """The point at the first cell of each part."""
        first = {name: values[0] for name, values in self.grid.axes.items()}
        points = {}
        for part in self.parts:
            table = self.tables[part]
            kept = [key for key in table if key not in INCIDENTAL_SETTINGS]
            settings = {RENAMED_SETTINGS.get(key, key): as_axis_value(table[key]) for key in kept}
            # Some of the solver's settings have the same names as theory's.
            foreign = SETTING_AXES.keys() - self.grid.dims(part)
            points[part] = settings | self.grid.fixed | {key: first[key] for key in first.keys() - foreign}
            if part == "se" and self.theory_ignores_instance:
                points[part][IGNORES_INSTANCE] = True
        return points

    def configuration(self, part: str, coordinates: Mapping[str, Any]) -> Configuration:
        """Resolve the point at these coordinates."""
        return resolve(part, self.point(part, coordinates), self.classes)

    def run_at(self, coordinates: Mapping[str, Any]) -> Configuration:
        """Return all that a solver run needs: its configuration, α and seed, and the INCIDENTAL_SETTINGS."""
        point = self.point("amp", coordinates)
        incidental = {key: self.tables["amp"][key] for key in INCIDENTAL_SETTINGS}
        return (
            resolve("amp", point, self.classes) | {"alpha": point["alpha"], "seed": point.get("seed", 0)} | incidental
        )

    def points(self, part: str) -> Points:
        """Return the keys of all cells of a part."""
        axes = {name: self.grid.axes[name] for name in self.grid.configuration_dims(part)}
        configurations, computations = resolve_groups(part, self.point(part, {}), axes, self.classes)
        if part == "se":  # α is its last dimension, and it has no seed
            return Points(configurations, computations, self.values["alpha"], [0], 1)
        after_alpha = self.grid.count(list(filter(is_solver_key, axes)))
        return Points(configurations, computations, self.values["alpha"], self.values.get("seed", [0]), after_alpha)

    def configurations(self, part: str) -> Iterator[Configuration]:
        """Yield the configuration of each group of cells."""
        return map(json.loads, self.points(part).configurations)

    def with_settings(self, table: str, changes: Mapping[str, Any]) -> "Spec":
        """Return the spec with other values for those of these settings that are in its table, and so are no axes."""
        old = self.tables.get(table, {})
        new = {key: changes.get(key, value) for key, value in old.items()}
        return self if new == old else replace(self, tables=self.tables | {table: new})

    def with_own_theory(self, classes: Classes) -> "Spec":
        """Return the spec with the theory that describes each point, given these forms of a user's classes."""
        own_classes = {name: classes[name] for name in self.classes}
        spec = replace(self, classes=own_classes, theory_ignores_instance=False)
        if "se" not in self.tables:
            return spec
        return replace(spec, grid=replace(self.grid, theory_axes=_theory_axes(spec)))

    def aligned_with(self, other: "Spec") -> "Spec":
        """Return the spec with the other's last digits, in the numbers that both have."""

        def align(name: str, values: list[Any]) -> list[Any]:
            theirs = Places([value for value in other.values.get(name, []) if isinstance(value, float)])
            return [theirs.align(value) if isinstance(value, float) else value for value in values]

        fixed = {name: align(name, [value])[0] for name, value in self.grid.fixed.items()}
        axes = {name: align(name, values) for name, values in self.grid.axes.items()}
        return replace(self, grid=replace(self.grid, fixed=fixed, axes=axes))


def make_spec(fixed: dict[str, Any], axes: dict[str, list[Any]], tables: Tables, classes: Classes) -> Spec:
    """Make a spec in its usual form, from values that have been checked.

    Its tables gain their defaults and lose the settings that are axes. Theory gets the dimensions that it needs.
    """
    grid = Grid({key: fixed[key] for key in sorted(fixed) if key not in axes}, axes)
    filled = {}
    for name, table in tables.items():
        varied = setting_axes(grid, name).values()
        with_defaults = DEFAULT_TABLES.get(name, {}) | table
        filled[name] = {key: value for key, value in with_defaults.items() if key not in varied}
    spec = Spec(grid, filled)
    spec = replace(spec, classes={name: classes[name] for _, name in sorted(spec.class_names())})
    spec = spec.with_own_theory(classes)
    return _with_solver_named(spec) if spec.runs_solver else spec


def setting_axes(grid: Grid, table: str) -> dict[str, str]:
    """Return the axes that vary the settings of a table, each with its key there."""
    dims = grid.dims(table) if table in PARTS else ()
    return {axis: key for axis, key in SETTING_AXES.items() if axis in dims}


def _theory_axes(spec: Spec) -> tuple[str, ...]:
    """Find the axes beyond the model's along which theory's configuration differs."""
    dims = []
    for name in spec.grid.axes:
        role = role_of(name)
        if (role.key if role else name) in THEORY_CHOOSING_KEYS:
            dims.append(name)

    differing = set()
    for coordinates in spec.grid.combinations(dims):
        here = spec.configuration("se", coordinates)
        for name in filter(is_solver_key, dims):
            at_first_value = coordinates | {name: spec.grid.axes[name][0]}
            if spec.configuration("se", at_first_value) != here:
                differing.add(name)
    return tuple(name for name in dims if name in differing)


def _with_solver_named(spec: Spec) -> Spec:
    """Write the solver's name into `amp.method` if all points get the same one. Figures and attributes show it."""
    dims = [name for name in SOLVER_CHOOSING_KEYS if name in spec.grid.axes]
    solvers = {choose_solver(spec.point("amp", coordinates)) for coordinates in spec.grid.combinations(dims)}
    return spec.with_settings("amp", {"method": solvers.pop()}) if len(solvers) == 1 else spec
