"""What a store says about itself: the root's metadata."""

import json
import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from importlib.metadata import version
from typing import Any

from pydantic import BaseModel, Json, StrictBool, StrictFloat, StrictInt, StrictStr

from mcs_sweep.errors import InputError
from mcs_sweep.model.checks import is_number
from mcs_sweep.model.classes import class_digest
from mcs_sweep.model.parameters import DEFAULT_DELTA, DEFAULT_RHO, INSTANCE_PARAMETERS
from mcs_sweep.model.problem import Problem
from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.source import NUMERICAL_FOLDERS, source_digest
from mcs_sweep.spec.grid import Grid
from mcs_sweep.spec.spec import SETTINGS, Spec
from mcs_sweep.store import schema
from mcs_sweep.store.folder import Folder
from mcs_sweep.store.layout import Array, coordinate_arrays, generation_of, part_arrays
from mcs_sweep.trials.choices import ROLES, class_for
from mcs_sweep.version import __version__

FORMAT_VERSION = 3
ROOT = "zarr.json"
# Copies of the root, inside arrays, where Zarr does not look.
SPARE_ROOTS = {name: f"{part.status.name}/root.json" for name, part in PARTS.items()}
_MALFORMED = (ValueError, KeyError, TypeError, AttributeError, IndexError, RecursionError)

Causes = dict[tuple[str, int], str]  # (part, cell) -> why it failed


class Rewritten(InputError):
    """Another program has copied or changed the store, so its values are not where its format puts them."""

    def __init__(self, name: str) -> None:
        super().__init__(f"Another program has rewritten {name}, so it can only be read. Use the original store.")


class _Failure(BaseModel):
    part: str
    cause: str
    cells: list[int]


class _StoredSpec(BaseModel):
    model: dict[str, Any]
    grid: dict[str, list[StrictInt | StrictFloat | StrictStr | StrictBool]]
    se: dict[str, Any] | None = None
    amp: dict[str, Any] | None = None
    refine: dict[str, Any] | None = None


class _Attributes(BaseModel):
    """Nested values are JSON text, which any format that xarray writes can hold."""

    format_version: int
    spec: Json[_StoredSpec]
    numerics: Json[dict[str, int]]
    versions: Json[dict[str, list[str]]]
    failures: Json[list[_Failure]]


class _Format3Attributes(_Attributes):
    stored_variables: Json[dict[str, list[schema.Listed]]]  # SciPy cannot write an attribute called `variables`


@dataclass(frozen=True)
class Manifest:
    """All that a store holds besides its chunks."""

    spec: Spec
    variables: schema.Schema
    numerics: dict[str, int]
    versions: dict[str, list[str]]
    causes: Causes = field(default_factory=dict)
    generation: int = 0
    user_attrs: dict[str, Any] = field(default_factory=dict)
    # The Zarr metadata of each variable that a user has added.
    user_arrays: dict[str, dict[str, Any]] = field(default_factory=dict)
    format: int = FORMAT_VERSION

    @classmethod
    def fresh(cls, spec: Spec) -> "Manifest":
        variables = {part: schema.in_order(part, PARTS[part].variables(spec.values)) for part in spec.parts}
        numerics = {part: PARTS[part].numerics for part in spec.parts}
        return cls(spec, variables, numerics, _code_versions() | _class_versions(spec))

    @classmethod
    def from_attrs(cls, attrs: dict[str, Any], generation: int = 0) -> "Manifest":
        ours = (_Format3Attributes if attrs.get("format_version") == 3 else _Attributes).model_validate(attrs)
        if not all(re.fullmatch(r"\w+", name) and values for name, values in ours.spec.grid.items()):
            raise ValueError("an axis has a bad name or no values")
        tables = {name: table for name in SETTINGS if (table := getattr(ours.spec, name)) is not None}
        spec = Spec(Grid(ours.spec.model, ours.spec.grid), tables)
        causes = {(failure.part, cell): failure.cause for failure in ours.failures for cell in failure.cells}
        reserved = {*type(ours).model_fields, *_parameter_attrs(spec, ours.format_version)}
        others = {key: value for key, value in attrs.items() if key not in reserved}
        numerics = {part: ours.numerics[part] for part in spec.parts}
        if isinstance(ours, _Format3Attributes):
            variables = {part: schema.from_list(part, ours.stored_variables[part]) for part in spec.parts}
        else:
            variables = {part: schema.of_old_format(part, ours.format_version) for part in spec.parts}
        return cls(spec, variables, numerics, ours.versions, causes, generation, others, format=ours.format_version)

    @cached_property
    def parts(self) -> dict[str, list[Array]]:
        return {
            part: part_arrays(self.spec.grid, part, self.variables[part], self.generation) for part in self.spec.parts
        }

    @cached_property
    def coordinates(self) -> list[Array]:
        return coordinate_arrays(self.spec.grid, self.generation)

    @property
    def arrays(self) -> list[Array]:
        return [*self.coordinates, *(array for arrays in self.parts.values() for array in arrays)]

    def keys(self) -> set[str]:
        """Every file of the finished store."""
        chunks = {array.key(block) for array in self.arrays for block in array.blocks}
        return {ROOT, *(SPARE_ROOTS[part] for part in self.parts), *(f"{a.name}/{ROOT}" for a in self.arrays), *chunks}

    def attrs(self) -> dict[str, Any]:
        cells: dict[tuple[str, str], list[int]] = {}
        for (part, cell), cause in sorted(self.causes.items()):
            cells.setdefault((part, cause), []).append(cell)
        listed = {part: schema.listed(variables) for part, variables in self.variables.items()}
        ours = {
            **_parameter_attrs(self.spec, self.format),
            "format_version": self.format,
            "spec": json.dumps(self.spec.as_dict()),
            "numerics": json.dumps(self.numerics, sort_keys=True),
            "versions": json.dumps(self.versions, sort_keys=True),
            "failures": json.dumps([{"part": part, "cause": why, "cells": c} for (part, why), c in cells.items()]),
            **({"stored_variables": json.dumps(listed)} if self.format >= 3 else {}),
        }
        # A later format may take a name that a user had given.
        return {f"user_{key}" if key in ours else key: value for key, value in self.user_attrs.items()} | ours

    def root(self) -> bytes:
        arrays = {array.name: array.metadata() for array in self.arrays} | self.user_arrays
        consolidated = {"kind": "inline", "must_understand": False, "metadata": arrays}
        group = {"zarr_format": 3, "node_type": "group", "attributes": self.attrs()}
        return json.dumps(group | {"consolidated_metadata": consolidated}).encode()


def _parameter_attrs(spec: Spec, format_version: int) -> dict[str, Any]:
    """The fixed parameters. As coordinates, they would keep two stores' variables out of one Dataset."""
    if format_version < 2:
        return {}
    fixed, axes = spec.grid.fixed, spec.grid.axes
    found: dict[str, Any] = {"prior": "bernoulli-gauss", "channel": "gaussian", "aspect": 1.0}
    if spec.runs_solver:
        found |= {name: value for name in INSTANCE_PARAMETERS if (value := getattr(Problem, name)) is not None}
        if "rank_ratio" in spec.values:
            del found["rank"]
        found |= {key: role.default for key, role in ROLES.items() if role.concerns == "instance"}
        found["solver"] = spec.values["solver"][0]
    for number, value, role in (("rho", DEFAULT_RHO, "prior"), ("delta", DEFAULT_DELTA, "channel")):
        if role not in axes and fixed.get(role, found[role]) == found[role]:
            found[number] = value
    plain = {key: each if type(each) is str or is_number(each) else json.dumps(each) for key, each in fixed.items()}
    return {key: value for key, value in (found | plain).items() if key not in axes}


@cache
def _code_versions() -> dict[str, list[str]]:
    packages = {package: [version(package)] for package in ("numpy", "scipy", "numba")}
    return packages | {"mcs-sweep": [__version__], "source": [source_digest(*NUMERICAL_FOLDERS)]}


def _class_versions(spec: Spec) -> dict[str, list[str]]:
    versions = {}
    for role, name in spec.class_names():
        with suppress(InputError):  # only a store names it
            versions[name] = [class_digest(class_for(role, name, imports=False))]
    return versions


def read_manifest(folder: Folder) -> Manifest | None:
    """The store's manifest, or None if the folder holds no store of ours.

    A spare stands in for a root that is damaged, or that a stale Zarr handle has set back to an earlier generation.
    """
    found = [_parse(folder.name, folder.read(key)) for key in (ROOT, *SPARE_ROOTS.values())]
    return max(filter(None, found), key=lambda manifest: manifest.generation, default=None)


def _parse(name: str, content: bytes | None) -> Manifest | None:
    try:
        root = json.loads(content or b"")
        attrs, arrays = root["attributes"], root["consolidated_metadata"]["metadata"]
        stored_format = int(attrs["format_version"]) if "spec" in attrs and "numerics" in attrs else 0
        manifest = Manifest.from_attrs(attrs) if 1 <= stored_format <= FORMAT_VERSION else None
    except _MALFORMED:
        return None
    if stored_format > FORMAT_VERSION:
        raise InputError(f"{name} has format {stored_format}, from a newer mcs-sweep. Upgrade mcs-sweep to use it.")
    if manifest is None:
        return None
    try:
        manifest = Manifest.from_attrs(attrs, generation_of(arrays[manifest.arrays[-1].name]))
        intact = all(a.matches(arrays[a.name]) for a in manifest.arrays)
    except _MALFORMED:
        intact = False
    if not intact:
        raise Rewritten(name)
    ours = {array.name for array in manifest.arrays}
    return replace(manifest, user_arrays={key: metadata for key, metadata in arrays.items() if key not in ours})
