"""Joining stores that were computed apart."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from mcs_sweep.errors import InputError
from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.spec.grid import describe_point
from mcs_sweep.store.edits import edited_code, has_results_of, with_fields_of
from mcs_sweep.store.folder import Folder
from mcs_sweep.store.growth import unite, upgraded
from mcs_sweep.store.layout import Damaged
from mcs_sweep.store.manifest import Manifest
from mcs_sweep.store.migrations.defaults import with_one_phase_threshold
from mcs_sweep.store.migrations.own_code import recognise_own_code
from mcs_sweep.store.reader import Store, reading
from mcs_sweep.store.transfer import Reasons, Source, Transfer, combine, differences
from mcs_sweep.store.writer import inspect, open_writer
from mcs_sweep.terminal.messages import say


def merge_stores(sources: Sequence[Folder], target: Folder, keep_first: bool, keep_edited: bool) -> Reasons:
    """Put every result of the sources into the target, which may exist or be one of them. The sources are only read.

    Of two different results for one point, `keep_first` keeps the first. With `keep_edited`, the results of a user's
    code may come from before and after an edit. Otherwise both are refused.
    Returns why some results must be computed again.
    """
    if not sources:
        raise InputError("Name at least one store to merge.")
    others = [_open_intact(folder) for folder in sources if folder.place != target.place]

    def plan(stores: list[Store]) -> tuple[Manifest, list[Source]]:
        stores = _reconciled(stores, keep_edited)
        united = _unite_all(stores)
        if not keep_first:
            _refuse_conflicts(united, stores)
        return united, [Source(store) for store in stores]

    # Whatever can be refused is refused before a new store is made.
    existing = inspect(target)
    if existing is None and not others:
        _open_intact(target)  # says that there is no such store
    with open_writer(target, existing or plan(others)[0], say) as writer:
        return writer.rebuild(*plan([writer.store, *others]))


def _open_intact(folder: Folder) -> Store:
    """Open a store, and refuse it if any chunk is damaged."""
    with reading(folder):
        store = Store.open(folder)
        damaged = next(store.damaged_coordinates(), None)
        if damaged is not None:
            raise Damaged(damaged)
        for table in store.tables:
            for block in table.status.blocks:
                table.read(block)
    return store


def _reconciled(stores: list[Store], keep_edited: bool) -> list[Store]:
    """Return the stores with one view of the user's classes. Refuse results from before and after an edit."""
    stores = [_with_code_in_use(store) for store in stores]
    if not keep_edited:
        for first, second in combinations(stores, 2):
            _refuse_edits(first, second)

    reconciled = []
    for store in stores:
        spec = store.manifest.spec
        for other in stores:
            spec = with_fields_of(spec, other.manifest.spec.classes)
        reconciled.append(Store(store.folder, replace(store.manifest, spec=spec)))
    return reconciled


def _with_code_in_use(store: Store) -> Store:
    """Return the store with today's digests, and only of the code that still has results in it."""
    manifest = recognise_own_code(store.manifest)
    unused = [name for _, name in manifest.spec.code_names() if not has_results_of(store, name)]
    versions = {name: listed for name, listed in manifest.versions.items() if name not in unused}
    return Store(store.folder, replace(manifest, versions=versions))


def _refuse_edits(first: Store, second: Store) -> None:
    """Refuse two stores that both have results of one class or metric, made by different code."""
    for name in edited_code(first.manifest, second.manifest.spec, second.manifest.versions):
        if has_results_of(first, name) and has_results_of(second, name):
            raise InputError(
                f"{name} may have been edited between its results in {first.folder.name} and those in "
                f"{second.folder.name}. Nothing was changed. If the edit changes no result, merge with --edited keep "
                '(in Python, edited="keep"). Otherwise first run the spec of the older store with --edited recompute. '
                f"To compare the code of two releases of mcs-sweep, merge needs --import {name.partition(':')[0]}."
            )


def _unite_all(stores: list[Store]) -> Manifest:
    """Describe the smallest store that holds all of these."""
    manifests = with_one_phase_threshold([store.manifest for store in stores])
    names = [store.folder.name for store in stores]
    united = upgraded(manifests[0], names[0])
    for number in range(1, len(stores)):
        united = unite(united, manifests[number], " or ".join(names[:number]), names[number])
    return united


def _refuse_conflicts(united: Manifest, stores: list[Store]) -> None:
    """Refuse stores that have different results for one point, timings aside."""
    for part, arrays in united.parts.items():
        holders = [store for store in stores if part in store.manifest.parts]
        if len(holders) < 2:
            continue
        transfers = [Transfer(Source(store), united, part) for store in holders]
        for block in arrays[-1].blocks:
            _refuse_conflicts_at(united, part, arrays[-1].cells(block), transfers)


def _refuse_conflicts_at(united: Manifest, part: str, cells: np.ndarray, transfers: list[Transfer]) -> None:
    """Compare what each store has at some cells with the best that the stores before it have."""
    kind = PARTS[part]
    kept = transfers[0].take(cells)
    givers = np.zeros(len(cells), int)
    for number, transfer in enumerate(transfers[1:], 1):
        theirs = transfer.take(cells)
        are_finished = kind.is_finished(kept[kind.status.name]) & kind.is_finished(theirs[kind.status.name])
        for name, differs in differences(united, part, kept, theirs).items():
            conflicts = np.flatnonzero(differs & are_finished)
            if len(conflicts):
                at = conflicts[0]
                grid = united.spec.grid
                raise InputError(
                    f"The stores conflict at {describe_point(grid.coordinates(grid.dims(part), cells[at]))}: "
                    f"{name} is {kept[name][at]} in {transfers[givers[at]].store.folder.name} and "
                    f"{theirs[name][at]} in {transfer.store.folder.name}. Nothing was changed. If they were computed "
                    "on different processors, --keep-first takes each point from the first store that has it."
                )
        givers[combine(united, part, kept, theirs)] = number
