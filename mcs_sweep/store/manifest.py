"""`Manifest`: what a store says about itself, and how that is written into its root file."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from mcs_sweep.model.checks import is_number
from mcs_sweep.model.parameters import DEFAULT_DELTA, DEFAULT_RHO
from mcs_sweep.model.problem import Problem
from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.spec.spec import Spec
from mcs_sweep.store import schema, versions
from mcs_sweep.store.layout import RECORD, Array, coordinate_arrays, part_arrays, record_array
from mcs_sweep.trials.choices import ROLES

FORMAT_VERSION = 4
ROOT = "zarr.json"
# Copies of the root, inside arrays, where Zarr does not look.
SPARE_ROOTS = {name: f"{part.status.name}/root.json" for name, part in PARTS.items()}

Causes = dict[tuple[str, int], str]  # why a point failed, by its part and its cell


class Request(NamedTuple):
    """A spec that has been run into a store."""

    spec: Spec
    # It only covers the specs that were run, which are not known. So it may have points that nobody asked for.
    is_covering: bool = False


@dataclass(frozen=True)
class Manifest:
    """All that a store holds besides its chunks."""

    # The smallest spec that covers all the requests. Its grid is that of the arrays.
    spec: Spec
    variables: schema.Schema
    numerics: dict[str, int]
    versions: versions.Versions
    requests: tuple[Request, ...]
    # The settings of [amp], and the fields of solvers, that a spec takes from the store if it does not give them.
    inherited: tuple[str, ...] = ()
    causes: Causes = field(default_factory=dict)
    generation: int = 0
    user_attrs: dict[str, Any] = field(default_factory=dict)
    # The Zarr metadata of each variable that a user has added.
    user_arrays: dict[str, dict[str, Any]] = field(default_factory=dict)
    # The attributes on disk, as long as the store has been migrated in memory only.
    attrs_before_migration: dict[str, Any] | None = None

    @classmethod
    def fresh(cls, spec: Spec) -> "Manifest":
        """Describe a new store for a spec."""
        variables = {part: schema.in_order(part, PARTS[part].variables(spec.values)) for part in spec.parts}
        numerics = {part: PARTS[part].numerics for part in spec.parts}
        installed = {name: [each] for name, each in versions.installed().items()}
        return cls(spec, variables, numerics, installed, (Request(spec),))

    @property
    def is_saved(self) -> bool:
        """Whether the store on disk has this form, and not one that an earlier release wrote."""
        return self.attrs_before_migration is None

    @cached_property
    def parts(self) -> dict[str, list[Array]]:
        """The arrays of each part, with the status last."""
        grid = self.spec.grid
        return {part: part_arrays(grid, part, self.variables[part], self.generation) for part in self.spec.parts}

    @cached_property
    def coordinates(self) -> list[Array]:
        """The array of each axis."""
        return coordinate_arrays(self.spec.grid, self.generation)

    @cached_property
    def records(self) -> dict[str, Array]:
        """The array that records the configurations of each part."""
        return {part: record_array(self.spec.grid, part, self.generation) for part in self.spec.parts}

    @property
    def arrays(self) -> list[Array]:
        """The coordinates and the variables of the Dataset."""
        return [*self.coordinates, *(array for arrays in self.parts.values() for array in arrays)]

    def with_settings(self, table: str, changes: Mapping[str, Any]) -> "Manifest":
        """Return the manifest with other values of some settings, in all of its specs."""
        requests = (each._replace(spec=each.spec.with_settings(table, changes)) for each in self.requests)
        return replace(self, spec=self.spec.with_settings(table, changes), requests=tuple(requests))

    def keys(self) -> set[str]:
        """Return the name of every file of the finished store."""
        arrays = [*self.arrays, *self.records.values()]
        chunks = {array.key(block) for array in arrays for block in array.blocks}
        return chunks | self.metadata_files().keys()

    def fixed_parameters(self) -> dict[str, Any]:
        """Return the parameters that are no axes, with the defaults of the usual ones.

        They become attributes. As coordinates, they would keep the variables of two stores out of one Dataset.
        """
        values = self.spec.values
        found: dict[str, Any] = {"prior": ROLES["prior"].default, "channel": ROLES["channel"].default, "aspect": 1.0}
        if "prior" not in self.spec.grid.axes and values.get("prior", [found["prior"]]) == [found["prior"]]:
            found["rho"] = DEFAULT_RHO
        if "channel" not in self.spec.grid.axes and values.get("channel", [found["channel"]]) == [found["channel"]]:
            found["delta"] = DEFAULT_DELTA
        if self.spec.runs_solver:
            found |= {"size": Problem.size, "seed": Problem.seed, "solver": values["solver"][0]}
            found |= {key: ROLES[key].default for key in ("signal", "ensemble")}
            if "rank_ratio" not in values:
                found["rank"] = Problem.rank
        for key, value in self.spec.grid.fixed.items():
            found[key] = value if isinstance(value, str) or is_number(value) else json.dumps(value)
        return {key: value for key, value in found.items() if key not in self.spec.grid.axes}

    def attrs(self) -> dict[str, Any]:
        """Return the Dataset's attributes. Nested values are JSON text, so that netCDF can hold them too."""
        if self.attrs_before_migration is not None:
            return self.user_attrs | self.attrs_before_migration
        nested = {
            "spec": self.spec.as_dict(),
            "specs": [request.spec.as_dict() for request in self.requests],
            "chosen_settings": [request.spec.chosen for request in self.requests],
            "covering_specs": [number for number, request in enumerate(self.requests) if request.is_covering],
            "inherited_settings": self.inherited,
            "classes": {name: description.model_dump() for name, description in self.spec.classes.items()},
            "theory_axes": self.spec.grid.theory_axes,
            "stored_variables": {part: schema.listed(variables) for part, variables in self.variables.items()},
            "numerics": dict(sorted(self.numerics.items())),
            "versions": dict(sorted(self.versions.items())),
            "failures": self._failures(),
        }
        ours = self.fixed_parameters() | {"format_version": FORMAT_VERSION}
        ours |= {name: json.dumps(value) for name, value in nested.items()}
        # A parameter may come to need a name that a user had given.
        theirs = {f"user_{key}" if key in ours else key: value for key, value in self.user_attrs.items()}
        return theirs | ours

    def _failures(self) -> list[dict[str, Any]]:
        """List each cause of failure once, with its cells."""
        cells: dict[tuple[str, str], list[int]] = {}
        for (part, cell), cause in sorted(self.causes.items()):
            cells.setdefault((part, cause), []).append(cell)
        return [{"part": part, "cause": cause, "cells": failed} for (part, cause), failed in cells.items()]

    def metadata_files(self) -> dict[str, bytes]:
        """Return the files that describe the store, in the order of writing. The root comes first: it is the change."""
        group = {"zarr_format": 3, "node_type": "group", "attributes": {}}
        nodes = {array.name: array.metadata() for array in self.arrays}
        nodes[RECORD] = group
        nodes |= {array.name: array.metadata() for array in self.records.values()}

        # With all metadata in the root, a reader needs one request to open the store, and never sees half a change.
        consolidated = {"kind": "inline", "must_understand": False, "metadata": nodes | self.user_arrays}
        root = group | {"attributes": self.attrs(), "consolidated_metadata": consolidated}
        root_content = json.dumps(root).encode()

        files = dict.fromkeys([ROOT, *(SPARE_ROOTS[part] for part in self.parts)], root_content)
        return files | {f"{name}/{ROOT}": json.dumps(metadata).encode() for name, metadata in nodes.items()}
