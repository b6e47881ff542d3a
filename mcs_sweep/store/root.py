"""Reading a store's manifest from its root file, or from the attributes of a Dataset."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, Json, StrictBool, StrictFloat, StrictInt, StrictStr

from mcs_sweep.configuration.classes import Classes, Description
from mcs_sweep.errors import InputError
from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.spec.spec import SETTINGS, Spec, make_spec
from mcs_sweep.store import schema
from mcs_sweep.store.folder import Folder
from mcs_sweep.store.layout import RECORD, generation_of
from mcs_sweep.store.manifest import FORMAT_VERSION, ROOT, SPARE_ROOTS, Manifest, Request
from mcs_sweep.store.migrations.formats import migrate_attrs
from mcs_sweep.store.migrations.theory import as_computed
from mcs_sweep.terminal.messages import printable

# What reading JSON of an unexpected shape can raise.
MALFORMED = (ValueError, KeyError, TypeError, AttributeError, IndexError, RecursionError)


class Rewritten(InputError):
    """Another program has copied or changed the store, so its values are not where its format puts them."""

    def __init__(self, name: str) -> None:
        super().__init__(
            f"Another program has rewritten {name} or saved it, as xarray's to_zarr does with a graph or a copy. "
            "Its chunks are not laid out as a store's, so it can be loaded, but not resumed or merged. "
            "Run the spec into a store of another name, or use the original store if there is one."
        )


class _Failure(BaseModel):
    """One cause in the attribute `failures`."""

    part: str
    cause: str
    cells: list[int]


class _StoredSpec(BaseModel):
    """A spec as a store holds it."""

    model: dict[str, Any]
    grid: dict[str, list[StrictInt | StrictFloat | StrictStr | StrictBool]]
    se: dict[str, Any] | None = None
    amp: dict[str, Any] | None = None
    refine: dict[str, Any] | None = None

    def as_spec(self, classes: Classes) -> Spec:
        """Return it as a `Spec`, without loading any class that it names."""
        # An axis's name becomes that of a folder.
        if not all(re.fullmatch(r"\w+", name) and values for name, values in self.grid.items()):
            raise ValueError("an axis has a bad name or no values")
        tables = {name: getattr(self, name) for name in SETTINGS if getattr(self, name) is not None}
        return make_spec(self.model, self.grid, tables, classes)


class _Attributes(BaseModel):
    """The attributes that describe a store, as `Manifest.attrs` writes them."""

    format_version: int
    spec: Json[_StoredSpec]
    specs: Json[list[_StoredSpec]]
    chosen_settings: Json[list[tuple[str, ...]]]
    covering_specs: Json[list[int]]
    inherited_settings: Json[tuple[str, ...]]
    # Python's parser reads these two. Pydantic's refuses a lone surrogate, which any text from a user may hold.
    classes: Annotated[dict[str, Description], BeforeValidator(json.loads)]
    failures: Annotated[list[_Failure], BeforeValidator(json.loads)]
    theory_axes: Json[tuple[str, ...]]
    stored_variables: Json[dict[str, list[schema.Listed]]]  # SciPy cannot write an attribute called `variables`
    numerics: Json[dict[str, int]]
    versions: Json[dict[str, list[str]]]


def manifest_from_attrs(attrs: Mapping[str, Any]) -> Manifest:
    """Read the attributes of a store of any format. Raises one of MALFORMED if they describe none."""
    migrated = migrate_attrs(attrs)
    ours = _Attributes.model_validate(migrated)

    spec = ours.spec.as_spec(ours.classes)
    spec = as_computed(replace(spec, grid=replace(spec.grid, theory_axes=ours.theory_axes)), ours.numerics)
    requests = []
    for number, (stored, chosen) in enumerate(zip(ours.specs, ours.chosen_settings, strict=True)):
        requested = as_computed(replace(stored.as_spec(ours.classes), chosen=chosen), ours.numerics)
        requests.append(Request(requested, is_covering=number in ours.covering_specs))

    manifest = Manifest(
        spec,
        variables={part: schema.from_list(part, ours.stored_variables[part]) for part in spec.parts},
        numerics={part: ours.numerics[part] for part in spec.parts},
        versions=ours.versions,
        requests=tuple(requests),
        inherited=ours.inherited_settings,
        causes={(each.part, cell): printable(each.cause) for each in ours.failures for cell in each.cells},
        attrs_before_migration=None if migrated == attrs else dict(attrs),
    )
    parameters = manifest.fixed_parameters().items()
    others = {key: value for key, value in migrated.items() if key not in _Attributes.model_fields}
    return replace(manifest, user_attrs={key: value for key, value in others.items() if (key, value) not in parameters})


def read_manifest(folder: Folder) -> Manifest | None:
    """Return the store's manifest, or None if the folder holds no store of ours.

    A spare stands in for a root that is damaged, or that a stale Zarr handle has set back to an earlier generation.
    """
    root, *spares = (folder.read(key) for key in (ROOT, *SPARE_ROOTS.values()))
    found = {content: _parse_root(folder.name, content) for content in dict.fromkeys([root, *spares])}
    manifest = max(filter(None, found.values()), key=lambda each: each.generation, default=None)
    if manifest is not None and found[root] is None:
        # `to_zarr(mode="a")` puts its Dataset's attributes in the place of ours. They are the user's to keep.
        with suppress(*MALFORMED):
            theirs = json.loads(root or b"")["attributes"]
            added = {key: theirs[key] for key in theirs.keys() - manifest.attrs().keys()}
            manifest = replace(manifest, user_attrs=manifest.user_attrs | added)
    return manifest


def _parse_root(store_name: str, content: bytes | None) -> Manifest | None:
    """Read one copy of the root. Return None if it is damaged or is not ours."""
    try:
        root = json.loads(content or b"")
        attrs = root["attributes"]
        nodes = root["consolidated_metadata"]["metadata"]
        is_too_new = {"spec", "numerics"} <= attrs.keys() and attrs["format_version"] > FORMAT_VERSION
        manifest = None if is_too_new else manifest_from_attrs(attrs)
    except MALFORMED:
        return None
    if manifest is None:
        raise InputError(
            f"{store_name} has format {attrs['format_version']}, from a newer mcs-sweep. Upgrade mcs-sweep to use it."
        )

    try:
        last_status = PARTS[manifest.spec.parts[-1]].status.name
        manifest = replace(manifest, generation=generation_of(nodes[last_status]))
        is_intact = all(array.matches(nodes[array.name]) for array in manifest.arrays)
    except MALFORMED:
        is_intact = False
    if not is_intact:
        raise Rewritten(store_name)

    ours = {array.name for array in (*manifest.arrays, *manifest.records.values())} | {RECORD}
    return replace(manifest, user_arrays={name: node for name, node in nodes.items() if name not in ours})
