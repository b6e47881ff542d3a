"""Reading a store."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from mcs_sweep.errors import InputError
from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.spec.grid import Cells, Grid, Mask
from mcs_sweep.store.coordinates import labels
from mcs_sweep.store.folder import Folder
from mcs_sweep.store.layout import Array, Damaged
from mcs_sweep.store.manifest import Causes, Manifest, Rewritten, read_manifest

Block = dict[str, np.ndarray]  # each variable's values, flat
Reading = TypeVar("Reading")

_NEGLIGIBLE = 1e-15


@dataclass(frozen=True)
class Table:
    """The results of one part, block by block."""

    folder: Folder
    part: str
    arrays: list[Array]

    @property
    def status(self) -> Array:
        return self.arrays[-1]

    @property
    def cells_per_line(self) -> int:
        return int(self.status.bounds[-1] // min(array.bounds[-1] for array in self.arrays))

    def is_done(self, status: np.ndarray) -> Mask:
        return (status >= 0) & ~self.has_failed(status)

    def is_finished(self, status: np.ndarray) -> Mask:
        return self.is_done(status) & ~PARTS[self.part].has_timed_out(status)

    def has_failed(self, status: np.ndarray) -> Mask:
        return status == PARTS[self.part].error

    def group(self, cells: Cells) -> Iterator[tuple[int, Mask, Cells]]:
        """For each block that these cells touch: its number, which of them lie in it, and where."""
        blocks = np.searchsorted(self.status.bounds, cells, side="right") - 1
        for block in np.unique(blocks).tolist():
            inside = blocks == block
            yield block, inside, cells[inside] - self.status.bounds[block]

    def read_status(self, block: int) -> np.ndarray:
        content = self.folder.read(self.status.key(block))
        if content is None:
            return self.status.variable.blank(self.status.count(block))
        return self.status.decode(block, content)

    def statuses(self) -> np.ndarray:
        return np.concatenate([self.read_status(block) for block in self.status.blocks])

    def column(self, name: str) -> np.ndarray:
        return np.concatenate([self.read(block)[name] for block in self.status.blocks])

    def read(self, block: int) -> Block:
        """Whole results only: the status is read first, and values that it does not vouch for are left out."""
        status = self.read_status(block)
        done = self.is_done(status)
        values = self.blank(block) | {self.status.name: status}
        if done.any():
            for array in self.arrays[:-1]:
                if (content := self.folder.read(array.key(block))) is None:
                    raise Damaged(array.key(block))
                vouched = done.reshape(array.count(block), -1).any(axis=1)
                values[array.name][vouched] = array.decode(block, content)[vouched]
        return values

    def take(self, cells: Cells) -> Block:
        """The values of these cells, lines repeated for each. A cell of -1 reads as pending."""
        taken = {array.name: array.variable.blank(len(cells)) for array in self.arrays}
        present = np.flatnonzero(cells >= 0)
        for block, inside, offsets in self.group(cells[present]):
            values = self.read(block)
            for array in self.arrays:
                places = offsets // self.cells_per_line if array.variable.is_line else offsets
                taken[array.name][present[inside]] = values[array.name][places]
        return taken

    def put(self, values: Block, offsets: Cells, results: Block) -> None:
        """Set some cells of a block in memory, from values in the form that `take` gives."""
        done = self.is_done(results[self.status.name])
        for array in self.arrays:
            column = results[array.name] if array.name in results else array.variable.blank(len(offsets))
            if array.variable.is_line:  # a point from a store that lacked the line leaves it as it is
                known = done & ~array.variable.is_blank(column)
                values[array.name][offsets[known] // self.cells_per_line] = column[known]
            else:
                values[array.name][offsets] = column

    def differences(self, first: Block, second: Block) -> dict[str, Mask]:
        """Where two computations disagree, timings aside. A value that one lacks differs from nothing."""
        found = {}
        for variable in (array.variable for array in self.arrays if array.variable.is_repeatable):
            one, other = first[variable.name], second[variable.name]
            differs = ~np.isclose(one, other, PARTS[self.part].rounding, _NEGLIGIBLE)
            found[variable.name] = differs & ~variable.is_blank(one) & ~variable.is_blank(other)
        return found

    def complete(self, values: Block, others: Block) -> None:
        """Where both hold the same run, take what `values` lacks of it, such as a metric."""
        same = self.is_finished(values[self.status.name]) & self.is_finished(others[self.status.name])
        if PARTS[self.part].draws_instances and same.any():
            differences = self.differences(values, others)
            same &= ~np.any(list(differences.values()), axis=0)
            for variable in (array.variable for array in self.arrays if array.name in differences):
                lacking = same & variable.is_blank(values[variable.name])
                values[variable.name][lacking] = others[variable.name][lacking]

    def blank(self, block: int) -> Block:
        return {array.name: array.variable.blank(array.count(block)) for array in self.arrays}


@dataclass(frozen=True)
class Store:
    """One generation of a store."""

    folder: Folder
    manifest: Manifest

    @classmethod
    def open(cls, folder: Folder) -> "Store":
        if (manifest := read_manifest(folder)) is not None:
            return cls(folder, manifest)
        if next(folder.files(), None) is None:
            raise InputError(f"There is no store at {folder.name}. Check the name, or make it with `mcs-sweep run`.")
        raise InputError(f"{folder.name} is not an mcs-sweep store. Check the name.")

    def table(self, part: str) -> Table:
        return Table(self.folder, part, self.manifest.parts[part])

    @property
    def tables(self) -> list[Table]:
        return [self.table(part) for part in self.manifest.parts]

    def damaged_coordinates(self) -> Iterator[str]:
        for array in self.manifest.coordinates:
            content, axis = self.folder.read(array.key(0)), self.manifest.spec.grid.axes[array.name]
            try:
                if content is not None and not np.array_equal(array.decode(0, content), labels(axis)):
                    raise Rewritten(self.folder.name)
            except Damaged:
                yield array.key(0)

    def is_current(self) -> bool:
        """False once the store has grown, after which this generation's chunks may vanish."""
        return Store.open(self.folder).manifest.generation == self.manifest.generation

    def load(self) -> xr.Dataset:
        variables: dict[str, Any] = {}
        for table in self.tables:
            flat = {array.name: array.variable.blank(array.bounds[-1]) for array in table.arrays}
            for block in table.status.blocks:
                values = table.read(block)
                for array in table.arrays:
                    flat[array.name][array.bounds[block] : array.bounds[block + 1]] = values[array.name]
            variables |= {a.name: (a.dims, flat[a.name].reshape(a.shape), a.variable.attrs) for a in table.arrays}
        return as_dataset(self.manifest, variables)


def as_dataset(manifest: Manifest, variables: dict[str, Any]) -> xr.Dataset:
    coords = {a.name: (a.dims, labels(manifest.spec.grid.axes[a.name]), a.variable.attrs) for a in manifest.coordinates}
    return xr.Dataset(variables, coords, manifest.attrs())


@contextmanager
def reading(folder: Folder) -> Iterator[None]:
    """Turn faults met while reading into messages."""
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
    """Read one generation from start to end, beginning again if the store grows meanwhile."""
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
    """The `part`, `point` (its coordinates) and `cause` of each failure that a Dataset's store has recorded."""
    try:
        manifest = Manifest.from_attrs(dataset.attrs)
    except (ValueError, KeyError):  # not from a store
        return []
    return describe_failures(manifest.spec.grid, manifest.causes)


def describe_failures(grid: Grid, causes: Causes) -> list[dict[str, Any]]:
    return [
        {"part": part, "point": grid.coordinates(grid.dims(part), cell), "cause": cause}
        for (part, cell), cause in sorted(causes.items())
    ]
