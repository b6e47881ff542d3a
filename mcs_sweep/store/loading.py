"""`load`: a store, or a copy that another program has saved, as a Dataset in memory."""

from contextlib import suppress

import xarray as xr

from mcs_sweep.errors import InputError
from mcs_sweep.parts.variables import NOT_STORED
from mcs_sweep.store import copies
from mcs_sweep.store.folder import Folder, Location, open_folder
from mcs_sweep.store.manifest import SPARE_ROOTS, Manifest
from mcs_sweep.store.migrations.results import find_outdated, migrate_dataset
from mcs_sweep.store.migrations.theory import is_misdescribed
from mcs_sweep.store.reader import Store, read_steadily, reading
from mcs_sweep.store.root import Rewritten, read_manifest
from mcs_sweep.store.schema import DECLARED
from mcs_sweep.store.table import Table
from mcs_sweep.store.user_variables import find_user_arrays
from mcs_sweep.terminal.messages import say


def open_dataset(store: Location) -> xr.Dataset:
    """The store's whole results, in memory. Safe while a sweep is writing to it.

    Parameters
    ----------
    store
        A folder, a zip file or an fsspec URL; also a Zarr or netCDF copy that xarray or `mcs-sweep export` has saved.
    """
    file = copies.read_file(store)
    if file is None:
        return _load_folder(open_folder(store))
    if file.is_zip:
        return _load_folder(copies.unzip(file))
    return _checked_copy(copies.load_netcdf(file), file.name)


def open_for_reading(store: Location) -> Folder:
    """Return a store's folder, which may also lie inside a zip file."""
    file = copies.read_file(store)
    if file is None:
        return open_folder(store)
    if file.is_zip:
        return copies.unzip(file)
    raise InputError(f"{file.name} is a netCDF copy, which can only be loaded and drawn. Use the original store.")


def _load_folder(folder: Folder) -> xr.Dataset:
    """Load a folder as a store of ours, or else as a Zarr group that another program has saved."""
    with reading(folder):
        with suppress(Rewritten):
            is_other_zarr = read_manifest(folder) is None and copies.is_zarr_group(folder)
            if not is_other_zarr:
                return read_steadily(folder, _load_original)
        return _checked_copy(copies.load_zarr(folder), folder.name)


def _checked_copy(dataset: xr.Dataset, name: str) -> xr.Dataset:
    """Return a Dataset that another program has saved, unless it has nothing to do with a sweep."""
    has_our_variables = any(variable in DECLARED for variable in dataset.data_vars)
    if not ("spec" in dataset.attrs or has_our_variables):
        raise InputError(f"{name} is not an mcs-sweep store, nor a copy of one. Check the name.")
    return migrate_dataset(dataset)


def _load_original(store: Store) -> xr.Dataset:
    """Load a store with the user's own variables. Raises Rewritten if it is a copy that xarray has saved."""
    # Such a copy can look like a store, but it has no spare root and leaves empty chunks out.
    has_spare_root = any(store.folder.read(key) is not None for key in SPARE_ROOTS.values())
    if not has_spare_root:
        raise Rewritten(store.folder.name)
    dataset = migrate_dataset(store.load())

    user_arrays = find_user_arrays(store.folder, store.manifest)
    if user_arrays:
        user_variables = copies.load_zarr(store.folder, only=user_arrays)
        dataset = dataset.merge(user_variables, combine_attrs="override")

    # A variable of ours that the store is too old to have reads as not computed.
    for array in Manifest.fresh(store.manifest.spec).arrays:
        if array.name not in dataset.variables:
            blank = array.variable.blank(array.size).reshape(array.shape)
            attrs = array.variable.attrs | {NOT_STORED: 1}
            dataset[array.name] = xr.Variable(array.dims, blank, attrs)

    has_outdated_results = any(_has_outdated_results(store.manifest, table) for table in store.tables)
    if has_outdated_results or is_misdescribed(store.manifest.spec):
        say(f"Note: later corrections may change some results in {store.folder.name}. Running its spec updates them.")
    return dataset


def _has_outdated_results(manifest: Manifest, table: Table) -> bool:
    """Whether a later release has corrected some of a table's results, so that a writer would compute them again."""
    if manifest.numerics[table.part] >= table.kind.numerics:
        return False
    for block in table.status.blocks:
        cells = table.status.cells(block)
        if find_outdated(manifest, table.part, cells, table.take(cells)):
            return True
    return False
