"""Variables that a user has added to a store. They are never changed, and never lost."""

import json
from contextlib import suppress
from typing import Any

from mcs_sweep.errors import InputError
from mcs_sweep.store.folder import Folder
from mcs_sweep.store.manifest import ROOT, Manifest


def find_user_arrays(folder: Folder, manifest: Manifest) -> dict[str, dict[str, Any]]:
    """Return the Zarr metadata of each array in a store's folder that is not ours, by its name.

    Each array's own file is read, since not every way to add an array lists it in the root's metadata.
    """
    our_names = {array.name for array in manifest.arrays}
    found = {}
    for key in sorted(folder.files()):
        name, _, file = key.partition("/")
        if file != ROOT or name in our_names:
            continue
        with suppress(ValueError, RecursionError):  # the file is no JSON
            metadata = json.loads(folder.read(key) or b"")
            if isinstance(metadata, dict) and metadata.get("node_type") == "array":
                found[name] = metadata
    return found


def refuse_to_strand(old: Manifest, new: Manifest, store_name: str) -> None:
    """Refuse a change of the store after which a user's variable would not fit. Only its author can extend it."""
    old_axes = old.spec.grid.axes
    new_axes = new.spec.grid.axes
    our_names = {array.name for array in new.arrays}
    for name, metadata in old.user_arrays.items():
        dims = metadata.get("dimension_names") or ()
        changed_dims = [dim for dim in dims if old_axes.get(dim) != new_axes.get(dim)]
        if changed_dims:
            fault = f"would no longer fit the axis {changed_dims[0]}"
        elif name in our_names:
            fault = "has a name that the store now needs"
        else:
            continue
        raise InputError(
            f"The variable {name!r}, which was added to {store_name}, {fault}. Nothing was changed. "
            f"Move its folder {name!r} out of the store, run the same command again, and then add it anew."
        )
