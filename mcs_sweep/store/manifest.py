"""What a store says about itself: the root's metadata."""

import json
import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, Json, StrictBool, StrictFloat, StrictInt, StrictStr

from mcs_sweep.errors import InputError
from mcs_sweep.messages import printable
from mcs_sweep.model.checks import is_number
from mcs_sweep.model.parameters import DEFAULT_DELTA, DEFAULT_RHO, INSTANCE_PARAMETERS
from mcs_sweep.model.problem import Problem
from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.spec.grid import Grid
from mcs_sweep.spec.spec import SETTINGS, Spec
from mcs_sweep.store import schema, versions
from mcs_sweep.store.folder import Folder
from mcs_sweep.store.idle_keys import ClassKeys, class_keys
from mcs_sweep.store.layout import Array, coordinate_arrays, generation_of, part_arrays
from mcs_sweep.store.requests import ListedPlaces, Request
from mcs_sweep.trials.choices import ROLES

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

    def as_spec(self) -> Spec:
        if not all(re.fullmatch(r"\w+", name) and values for name, values in self.grid.items()):
            raise ValueError("an axis has a bad name or no values")
        tables = {name: table for name in SETTINGS if (table := getattr(self, name)) is not None}
        return Spec(Grid(self.model, self.grid), tables)


class _Attributes(BaseModel):
    """Nested values are JSON text, which any format that xarray writes can hold."""

    format_version: int
    spec: Json[_StoredSpec]
    numerics: Json[dict[str, int]]
    versions: Json[dict[str, list[str]]]
    # Pydantic's parser refuses a lone surrogate, which an earlier release could store in a cause.
    failures: Annotated[list[_Failure], BeforeValidator(json.loads)]


class _Format3Attributes(_Attributes):
    stored_variables: Json[dict[str, list[schema.Listed]]]  # SciPy cannot write an attribute called `variables`
    specs: Json[list[_StoredSpec]]
    spec_places: Json[list[ListedPlaces]]
    covering_specs: Json[list[int]] = []
    class_keys: Json[ClassKeys] = {}


@dataclass(frozen=True)
class Manifest:
    """All that a store holds besides its chunks."""

    spec: Spec
    variables: schema.Schema
    numerics: dict[str, int]
    versions: versions.Versions
    requests: tuple[Request, ...]
    causes: Causes = field(default_factory=dict)
    generation: int = 0
    user_attrs: dict[str, Any] = field(default_factory=dict)
    # The Zarr metadata of each variable that a user has added.
    user_arrays: dict[str, dict[str, Any]] = field(default_factory=dict)
    format: int = FORMAT_VERSION
    class_keys: ClassKeys = field(default_factory=dict)

    @classmethod
    def fresh(cls, spec: Spec) -> "Manifest":
        variables = {part: schema.in_order(part, PARTS[part].variables(spec.values)) for part in spec.parts}
        numerics = {part: PARTS[part].numerics for part in spec.parts}
        installed = {name: [each] for name, each in versions.installed().items()}
        return cls(spec, variables, numerics, installed, (Request.of_whole(spec),), class_keys=class_keys(spec))

    @classmethod
    def from_attrs(cls, attrs: dict[str, Any], generation: int = 0) -> "Manifest":
        ours = (_Format3Attributes if attrs.get("format_version") == 3 else _Attributes).model_validate(attrs)
        spec = ours.spec.as_spec()
        causes = {(each.part, cell): printable(each.cause) for each in ours.failures for cell in each.cells}
        reserved = {*type(ours).model_fields, *_parameter_attrs(spec, ours.format_version)}
        others = {key: value for key, value in attrs.items() if key not in reserved}
        numerics = {part: ours.numerics[part] for part in spec.parts}
        if isinstance(ours, _Format3Attributes):
            variables = {part: schema.from_list(part, ours.stored_variables[part]) for part in spec.parts}
            listed = map(Request.from_listed, map(_StoredSpec.as_spec, ours.specs), ours.spec_places)
            requests = tuple(replace(each, is_covering=n in ours.covering_specs) for n, each in enumerate(listed))
        else:
            variables = {part: schema.of_old_format(part, ours.format_version) for part in spec.parts}
            requests = (replace(Request.of_whole(spec), is_covering=True),)
        found = cls(spec, variables, numerics, ours.versions, requests, causes, generation, others)
        return replace(found, format=ours.format_version, class_keys=getattr(ours, "class_keys", {}))

    @cached_property
    def parts(self) -> dict[str, list[Array]]:
        return {
            part: part_arrays(self.spec.grid, part, self.variables[part], self.generation) for part in self.spec.parts
        }

    @cached_property
    def coordinates(self) -> list[Array]:
        return coordinate_arrays(self.spec.grid, self.generation)

    @property
    def fixed_parameters(self) -> dict[str, Any]:
        return _parameter_attrs(self.spec, FORMAT_VERSION)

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
        ours = {
            **_parameter_attrs(self.spec, self.format),
            "format_version": self.format,
            "spec": json.dumps(self.spec.as_dict()),
            "numerics": json.dumps(self.numerics, sort_keys=True),
            "versions": json.dumps(self.versions, sort_keys=True),
            "failures": json.dumps([{"part": part, "cause": why, "cells": c} for (part, why), c in cells.items()]),
        }
        if self.format >= 3:
            ours["stored_variables"] = json.dumps({part: schema.listed(each) for part, each in self.variables.items()})
            ours["specs"] = json.dumps([request.spec.as_dict() for request in self.requests])
            ours["spec_places"] = json.dumps([request.listed_places() for request in self.requests])
            covering = [n for n, request in enumerate(self.requests) if request.is_covering]
            optional = {"covering_specs": covering, "class_keys": self.class_keys}
            ours |= {key: json.dumps(value, sort_keys=True) for key, value in optional.items() if value}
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


def read_manifest(folder: Folder) -> Manifest | None:
    """The store's manifest, or None if the folder holds no store of ours.

    A spare stands in for a root that is damaged, or that a stale Zarr handle has set back to an earlier generation.
    """
    root, *spares = (folder.read(key) for key in (ROOT, *SPARE_ROOTS.values()))
    found = [_parse(folder.name, content) for content in (root, *spares)]
    manifest = max(filter(None, found), key=lambda manifest: manifest.generation, default=None)
    if manifest and not found[0]:  # `to_zarr(mode="a")` puts its Dataset's attributes in the place of ours
        with suppress(*_MALFORMED):
            theirs, ours = json.loads(root or b"")["attributes"], manifest.attrs()
            manifest = replace(manifest, user_attrs=manifest.user_attrs | {k: theirs[k] for k in theirs.keys() - ours})
    return manifest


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
