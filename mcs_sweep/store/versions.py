"""The attribute `versions`: the code that has computed in a store.

It lists the versions of each package, and the digests of each of a user's classes and metrics. Each of its *entries*
is one combination of these, and the variable `amp_version` says which entry made a point.
"""

from collections.abc import Iterable, Mapping
from functools import cache
from importlib.metadata import version

import numpy as np

from mcs_sweep.digests.package import NUMERICAL_FOLDERS, source_digest
from mcs_sweep.version import __version__

Versions = dict[str, list[str]]
ENTRIES = "entries"
VARIABLE = "amp_version"


@cache
def installed() -> dict[str, str]:
    """Return the versions of the packages that results depend on, and a digest of our numerical source."""
    packages = {package: version(package) for package in ("numba", "numpy", "scipy")}
    return {"mcs-sweep": __version__, "source": source_digest(*NUMERICAL_FOLDERS)} | packages


def write_entry(used: Mapping[str, str]) -> str:
    """Write the version or the digest of each name as one entry."""
    return "; ".join(f"{name} {each}" for name, each in used.items())


def read_entry(entry: str) -> dict[str, str]:
    """Undo `write_entry`."""
    pieces = (piece.rpartition(" ") for piece in entry.split("; "))
    return {name: each for name, _, each in pieces}


def joined(first: Versions, second: Versions) -> Versions:
    """Return all that either lists. The entries of the first keep their positions."""
    both = {name: list(dict.fromkeys([*first.get(name, []), *second.get(name, [])])) for name in first | second}
    return {name: values if name == ENTRIES else sorted(values) for name, values in both.items()}


def with_entries(versions: Versions, entries: Iterable[str]) -> Versions:
    """Add these entries, and each version and digest that they name."""
    for entry in entries:
        named = {name: [each] for name, each in read_entry(entry).items()}
        versions = joined(versions, {ENTRIES: [entry]} | named)
    return versions


def renumbered(numbers: np.ndarray, entries: list[str], into: Versions) -> np.ndarray:
    """Turn positions among `entries` into positions among the entries of `into`. An unknown one becomes -1."""
    positions = {entry: position for position, entry in enumerate(into.get(ENTRIES, []))}
    # The last item serves both -1 and a number that is too large.
    table = np.array([*(positions.get(entry, -1) for entry in entries), -1], numbers.dtype)
    return table[np.clip(numbers, -1, len(entries))]
