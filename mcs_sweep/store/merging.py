"""Joining stores that were computed apart."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mcs_sweep.errors import InputError
from mcs_sweep.messages import say
from mcs_sweep.spec.grid import describe_point
from mcs_sweep.store.cell_map import CellMap
from mcs_sweep.store.folder import Folder
from mcs_sweep.store.growth import unite
from mcs_sweep.store.layout import Damaged
from mcs_sweep.store.manifest import Manifest
from mcs_sweep.store.reader import Store, Table, reading
from mcs_sweep.store.upgrade import Reasons, take_current
from mcs_sweep.store.writer import inspect, open_writer


def merge_stores(sources: Sequence[Folder], target: Folder, keep_first: bool = False) -> Reasons:
    """Put every result of the sources into the target, which may exist or be one of them. The sources are only read.

    Returns why an upgrade has taken results away.
    """
    if not sources:
        raise InputError("Name at least one store to merge.")
    others = []
    for folder in sources:
        with reading(folder):
            store = Store.open(folder)
        if folder.place != target.place:
            others.append(store)
    old = inspect(target)
    united = _unite_all([Store(target, old), *others] if old else others)
    for store in others:
        _require_intact(store)
    if old is None and not keep_first:
        _refuse_conflicts(united, others)
    with open_writer(target, replace(united, causes={}, generation=0, user_arrays={}), say) as writer:
        united = _unite_all([writer.store, *others])
        if not keep_first:
            _refuse_conflicts(united, [writer.store, *others])
        writer.grow(united, others)
    return writer.reasons


def _unite_all(stores: list[Store]) -> Manifest:
    united = stores[0].manifest
    for count, store in enumerate(stores[1:] or stores, 1):  # a lone store is brought to today's format too
        earlier = " or ".join(other.folder.name for other in stores[:count])
        united = unite(united, store.manifest, earlier, store.folder.name)
    return united


def _require_intact(store: Store) -> None:
    with reading(store.folder):
        for key in store.damaged_coordinates():
            raise Damaged(key)
        for table in store.tables:
            for block in table.status.blocks:
                table.read(block)


def _refuse_conflicts(united: Manifest, stores: list[Store]) -> None:
    """Two results for one point must agree, timings aside."""
    grid = united.spec.grid
    for part, arrays in united.parts.items():
        holders = [store for store in stores if part in store.manifest.parts]
        maps = [CellMap.between(store.manifest.spec, united.spec, part).inverse() for store in holders]
        table = Table(stores[0].folder, part, arrays)
        for block in table.status.blocks if len(holders) > 1 else ():
            cells = table.status.cells(block)
            first = {array.name: array.variable.blank(len(cells)) for array in arrays}
            owners = np.full(len(cells), -1)
            for number, (store, to_store) in enumerate(zip(holders, maps, strict=True)):
                with reading(store.folder):
                    theirs = take_current(store, part, to_store(cells), united)
                done = table.is_finished(theirs[table.status.name])
                differences = table.differences(first, theirs).items()
                for name, offset in ((name, at) for name, mask in differences for at in np.flatnonzero(mask & done)):
                    point = describe_point(grid.coordinates(grid.dims(part), int(cells[offset])))
                    raise InputError(
                        f"The stores conflict at {point}: "
                        f"{name} is {first[name][offset]} in {holders[owners[offset]].folder.name} and "
                        f"{theirs[name][offset]} in {store.folder.name}. Nothing was changed. If they were computed "
                        "on different processors, --keep-first takes each point from the first store that has it."
                    )
                new = done & (owners < 0)
                owners[new] = number
                for name, column in theirs.items():
                    first[name][new] = column[new]
