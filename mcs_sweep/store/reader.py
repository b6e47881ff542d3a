"""Reading a store."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from mcs_sweep.errors import InputError
from mcs_sweep.spec.grid import Grid
from mcs_sweep.store.coordinates import labels
from mcs_sweep.store.folder import Folder
from mcs_sweep.store.layout import Damaged
from mcs_sweep.store.manifest import Causes, Manifest
from mcs_sweep.store.root import MALFORMED, Rewritten, manifest_from_attrs, read_manifest
from mcs_sweep.store.table import Table

Reading = TypeVar("Reading")


@dataclass(frozen=True)
class Store:
    """One generation of a store."""

    folder: Folder
    manifest: Manifest

    @classmethod
    def open(cls, folder: Folder) -> "Store":
        """Open the store as it is now. Raises InputError if the folder holds none."""
        manifest = read_manifest(folder)
        if manifest is not None:
            return cls(folder, manifest)
        if next(folder.files(), None) is None:
            raise InputError(f"There is no store at {folder.name}. Check the name, or make it with `mcs-sweep run`.")
        raise InputError(f"{folder.name} is not an mcs-sweep store. Check the name.")

    def table(self, part: str) -> Table:
        """Return the results of one part."""
        return Table(self.folder, part, self.manifest.parts[part])

    @property
    def tables(self) -> list[Table]:
        """The results of each part, theory first."""
        return [self.table(part) for part in self.manifest.parts]

    def damaged_coordinates(self) -> Iterator[str]:
        """Yield the chunks of coordinates that fail their checksum. Raises Rewritten if one holds other values."""
        for array in self.manifest.coordinates:
            content = self.folder.read(array.key(0))
            expected = labels(self.manifest.spec.grid.axes[array.name])
            try:
                if content is not None and not np.array_equal(array.decode(0, content), expected):
                    raise Rewritten(self.folder.name)
            except Damaged:
                yield array.key(0)

    def is_current(self) -> bool:
        """Whether this is still the store's generation. Once it is not, its chunks may vanish."""
        return Store.open(self.folder).manifest.generation == self.manifest.generation

    def load(self) -> xr.Dataset:
        """Read all results into memory."""
        variables = {}
        for table in self.tables:
            flat = {array.name: array.variable.blank(array.size) for array in table.arrays}
            for block in table.status.blocks:
                values = table.read(block)
                for array in table.arrays:
                    flat[array.name][array.span(block)] = values[array.name]
            for array in table.arrays:
                variables[array.name] = array.dims, flat[array.name].reshape(array.shape), array.variable.attrs
        return as_dataset(self.manifest, variables)


def as_dataset(manifest: Manifest, variables: dict[str, Any]) -> xr.Dataset:
    """Put variables together with the coordinates and the attributes of a store."""
    axes = manifest.spec.grid.axes
    coords = {
        array.name: (array.dims, labels(axes[array.name]), array.variable.attrs) for array in manifest.coordinates
    }
    return xr.Dataset(variables, coords, manifest.attrs())


@contextmanager
def reading(folder: Folder) -> Iterator[None]:
    """Turn the faults that are met while reading into messages."""
    try:
        yield
    except Damaged as damage:
        raise InputError(
            f"The chunk {damage} of {folder.name} is damaged or missing. "
            "Run the sweep again: it recomputes that chunk's points and keeps the rest."
        ) from None
    except OSError as error:
        raise InputError(
            f"Cannot read {folder.name}: {error.strerror or error}. Check the name and your access."
        ) from error


def read_steadily(folder: Folder, read: Callable[[Store], Reading]) -> Reading:
    """Call `read` on one generation from start to end. Begin again if the store grows meanwhile."""
    with reading(folder):
        while True:
            store = Store.open(folder)
            try:
                result = read(store)
                if store.is_current():
                    return result
            except Damaged:
                if store.is_current():
                    raise


def list_failures(dataset: xr.Dataset) -> list[dict[str, Any]]:
    """Return the failures that a Dataset's store has recorded, as `describe_failures` does."""
    try:
        manifest = manifest_from_attrs(dataset.attrs)
    except MALFORMED:  # not from a store
        return []
    return describe_failures(manifest.spec.grid, manifest.causes)


def describe_failures(grid: Grid, causes: Causes) -> list[dict[str, Any]]:
    """Return the `part`, the `point` (its coordinates) and the `cause` of each failure."""
    return [
        {"part": part, "point": grid.coordinates(grid.dims(part), cell), "cause": cause}
        for (part, cell), cause in sorted(causes.items())
    ]
