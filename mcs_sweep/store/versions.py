"""The attribute `versions`: the code that has computed in a store.

It lists the versions of each package, and the digests of each of a user's classes. Each of its `entries` is one
combination of these, and `amp_version` says which of them made a point.
"""

from collections.abc import Iterable, Mapping
from functools import cache
from importlib.metadata import version

import numpy as np

from mcs_sweep.source import NUMERICAL_FOLDERS, source_digest
from mcs_sweep.version import __version__

Versions = dict[str, list[str]]
ENTRIES, VARIABLE = "entries", "amp_version"


@cache
def installed() -> dict[str, str]:
    packages = {package: version(package) for package in ("numba", "numpy", "scipy")}
    return {"mcs-sweep": __version__, "source": source_digest(*NUMERICAL_FOLDERS)} | packages


def entry_of(digests: Mapping[str, str], chosen: list[object]) -> str:
    """What is installed here, and those of a user's classes that are among the values chosen at a point."""
    used = sorted((name, each) for name, each in digests.items() if name in chosen)
    return "; ".join(f"{name} {each}" for name, each in (*installed().items(), *used))


def read_entry(entry: str) -> dict[str, str]:
    return {name: each for name, _, each in (piece.rpartition(" ") for piece in entry.split("; "))}


def is_users(name: str) -> bool:
    return ":" in name


def is_of_format_2(digest: str) -> bool:
    return "-" not in digest


def joined(first: Versions, second: Versions) -> Versions:
    """The entries of the first keep their places."""
    both = {name: list(dict.fromkeys([*first.get(name, []), *second.get(name, [])])) for name in first | second}
    return {name: values if name == ENTRIES else sorted(values) for name, values in both.items()}


def with_entries(versions: Versions, entries: Iterable[str]) -> Versions:
    for entry in entries:
        versions = joined(versions, {ENTRIES: [entry]} | {name: [each] for name, each in read_entry(entry).items()})
    return versions


def renumbered(numbers: np.ndarray, entries: list[str], into: Versions) -> np.ndarray:
    """Places among `entries`, as places among those of `into`. An unknown one becomes -1."""
    places = {entry: place for place, entry in enumerate(into.get(ENTRIES, []))}
    table = np.array([*(places.get(entry, -1) for entry in entries), -1], numbers.dtype)
    return table[np.clip(numbers, -1, len(entries))]
