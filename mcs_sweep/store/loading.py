"""`load`: a store, or a copy that another program has saved, as a Dataset in memory."""

import os

import xarray as xr

from mcs_sweep.errors import InputError
from mcs_sweep.messages import say
from mcs_sweep.parts.variables import NOT_STORED, OUTDATED
from mcs_sweep.store import copies
from mcs_sweep.store.folder import Folder, Location, open_folder
from mcs_sweep.store.manifest import SPARE_ROOTS, Manifest, Rewritten, read_manifest
from mcs_sweep.store.reader import Store, Table, read_steadily, reading
from mcs_sweep.store.schema import DECLARED
from mcs_sweep.store.upgrade import corrections_between, take_current
from mcs_sweep.store.user_variables import find_user_arrays


def open_dataset(store: Location) -> xr.Dataset:
    """The store's whole results, in memory. Safe while a sweep is writing to it.

    Parameters
    ----------
    store
        A folder, a zip file or an fsspec URL; also a Zarr or netCDF copy that xarray or `mcs-sweep export` has saved.
    """
    content = _read_file(store)
    if content is not None and copies.is_netcdf(content):
        return _of_a_sweep(copies.load_netcdf(content, _name(store)), _name(store))
    folder = _as_folder(store, content)
    with reading(folder):
        try:
            if read_manifest(folder) or all(folder.read(key) is None for key in copies.GROUP_FILES):
                return read_steadily(folder, _load_original)
        except Rewritten:
            pass
        return _of_a_sweep(copies.load_zarr(folder), folder.name)


def open_for_reading(store: Location) -> Folder:
    """A store's folder, also inside a zip file."""
    return _as_folder(store, _read_file(store))


def _name(store: Location) -> str:
    return os.path.basename(store)  # a URL may hold a password


def _read_file(store: Location) -> bytes | None:
    try:
        return copies.read_file(store) if isinstance(store, str | os.PathLike) else None
    except OSError as error:
        raise InputError(f"Cannot read {_name(store)}: {error.strerror or error}. Check your access.") from error


def _as_folder(store: Location, content: bytes | None) -> Folder:
    if content is None:
        return open_folder(store)
    if content.startswith(b"PK"):
        return copies.unzip(content, _name(store))
    if copies.is_netcdf(content):
        raise InputError(
            f"{_name(store)} is a netCDF copy, which can only be loaded and drawn. Use the original store."
        )
    raise InputError(f"{_name(store)} is a file, but neither zip nor netCDF. Name a store's folder.")


def _of_a_sweep(dataset: xr.Dataset, name: str) -> xr.Dataset:
    if "spec" not in dataset.attrs and DECLARED.keys().isdisjoint(dataset.data_vars):
        raise InputError(f"{name} is not an mcs-sweep store, nor a copy of one. Check the name.")
    return dataset


def _load_original(store: Store) -> xr.Dataset:
    """A copy that xarray has saved can look like a store, but it has no spare root and leaves empty chunks out."""
    if all(store.folder.read(key) is None for key in SPARE_ROOTS.values()):
        raise Rewritten(store.folder.name)
    dataset = store.load()
    if added := find_user_arrays(store.folder, store.manifest):
        dataset = dataset.merge(copies.load_zarr(store.folder, only=added), combine_attrs="override")
    today = Manifest.fresh(store.manifest.spec)
    for array in (array for array in today.arrays if array.name not in dataset.variables):
        blank = array.variable.blank(int(array.bounds[-1])).reshape(array.shape)
        dataset[array.name] = array.dims, blank, array.variable.attrs | {NOT_STORED: 1}
    if any(_may_be_corrected(store, table, today) for table in store.tables):
        say(f"Note: later corrections may change some results in {store.folder.name}. Running its spec updates them.")
    return dataset


def _may_be_corrected(store: Store, table: Table, today: Manifest) -> bool:
    blocks = table.status.blocks if corrections_between(store.manifest, today, table.part) else ()
    current = (take_current(store, table.part, table.status.cells(block), today) for block in blocks)
    return any((values[table.status.name] == OUTDATED).any() for values in current)
