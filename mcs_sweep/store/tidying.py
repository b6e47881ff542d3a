"""Telling a store's own files from a user's, and those that are needed from those that an accident has left."""

import re

from mcs_sweep.configuration.settings import SETTING_AXES
from mcs_sweep.files.atomic import PARTIAL
from mcs_sweep.model.parameters import NUMBERS
from mcs_sweep.spec.keys import NAMES
from mcs_sweep.store.folder import Folder
from mcs_sweep.store.layout import RECORD
from mcs_sweep.store.lease import LEASES, Lease
from mcs_sweep.store.manifest import Manifest
from mcs_sweep.store.schema import DECLARED
from mcs_sweep.store.user_variables import find_user_arrays
from mcs_sweep.trials.choices import ROLES

_AXIS_NAMES = "|".join([*NUMBERS, *NAMES, *SETTING_AXES, *(rf"{role}_\w+" for role in ROLES)])
_VARIABLE_NAMES = "|".join([*DECLARED, r"amp_\w+", rf"{RECORD}/\w+"])
_CHUNK = re.compile(rf"({_AXIS_NAMES}|{_VARIABLE_NAMES})/(c|\d+)([./]\d+)*")
_FIRST_COORDINATE = re.compile(rf"({_AXIS_NAMES})/c/0")
_LEASE = re.compile(rf"{re.escape(LEASES)}/[0-9a-f]{{32}}\.(json|cancel)")
_DESKTOP_FILES = (".DS_Store", "Thumbs.db", "desktop.ini")


def is_unused(folder: Folder) -> bool:
    """Whether a folder is empty, but for what a writer left that died before it had made the store."""
    return all(
        key in _DESKTOP_FILES or _LEASE.fullmatch(key) or _FIRST_COORDINATE.fullmatch(key) or _is_partial(key)
        for key in folder.files()
    )


def remove_leftovers(folder: Folder, manifest: Manifest, lease: Lease) -> None:
    """Remove the chunks of other generations, half-written files, and the leases of dead writers."""
    needed = manifest.keys()
    user_arrays = find_user_arrays(folder, manifest)
    for key in list(folder.files()):
        subfolder = key.partition("/")[0]
        if subfolder == LEASES:
            is_leftover = lease.is_litter(key)
        else:
            is_ours = subfolder not in user_arrays and bool(_CHUNK.fullmatch(key) or _is_partial(key))
            is_leftover = is_ours and key not in needed
        if is_leftover:
            folder.delete(key)


def _is_partial(key: str) -> bool:
    """Whether a file is the draft of another."""
    return bool(PARTIAL.fullmatch(key.rpartition("/")[2]))
