"""Telling an installed library from a user's own code."""

import importlib.metadata
import importlib.util
import site
import sys
from functools import cache
from pathlib import Path

# Everything in these folders is a library's. Some systems leave out the metadata there.
_SITE_FOLDERS = [site.getusersitepackages(), *site.getsitepackages()]


def is_library(package: str) -> bool:
    """Whether a top-level package or module is part of Python, or was put where it is by an installer.

    An editable install is no library: its metadata lists a link to the source, and not the source. Nothing is imported.
    """
    try:
        found = importlib.util.find_spec(package)
    except ValueError:  # a script or a notebook
        return False
    if found is None:
        return False
    if found.origin in ("built-in", "frozen"):
        return True
    package_folders = list(found.submodule_search_locations or [])
    place = Path(package_folders[0] if package_folders else str(found.origin))
    is_pythons = package in sys.stdlib_module_names and place.is_relative_to(sys.base_prefix)
    return is_pythons or str(place.parent) in _SITE_FOLDERS or place.name in _installed_in(place.parent)


@cache
def _installed_in(folder: Path) -> set[str]:
    """The names of the files and folders that installers have recorded in this folder."""
    names = set()
    for distribution in importlib.metadata.distributions(path=[str(folder)]):
        record = distribution.read_text("RECORD") or ""
        for line in record.splitlines():
            path = line.partition(",")[0]
            names.add(path.partition("/")[0])
    return names
