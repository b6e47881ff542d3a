"""Taking results away from a store."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mcs_sweep.errors import InputError
from mcs_sweep.messages import counted, say
from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.spec.grid import Grid, Mask, is_model_key, is_solver_key
from mcs_sweep.spec.spec import Spec
from mcs_sweep.store import versions
from mcs_sweep.store.cell_map import CellMap, Places, values_of
from mcs_sweep.store.coordinates import labels
from mcs_sweep.store.folder import Folder
from mcs_sweep.store.growth import upgraded
from mcs_sweep.store.idle_keys import without_idle_keys, without_idle_values
from mcs_sweep.store.manifest import Manifest
from mcs_sweep.store.reader import Store, reading
from mcs_sweep.store.user_variables import refuse_to_strand
from mcs_sweep.store.writer import inspect, open_writer

Selection = Mapping[str, list[Any]]


def forget_results(folder: Folder, selection: Selection, drop: bool, theory: bool, agree: Callable[[str], None]) -> str:
    """Returns what went, in words. Before anything changes, `agree` gets those words, and may raise."""
    inspect(folder)
    with reading(folder):
        store = Store.open(folder)
        lost, smaller = _plan(store.manifest, selection, drop, theory)
        counts = {part: int((store.table(part).statuses()[cells] >= 0).sum()) for part, cells in lost.items()}
    agree(words := " and ".join(counted(count, PARTS[part].noun) for part, count in counts.items()))
    with open_writer(folder, store.manifest, say) as writer:
        if writer.store.manifest.generation != store.manifest.generation:
            raise InputError(f"{folder.name} has grown meanwhile. Nothing was changed: give the command again.")
        lost, smaller = _plan(writer.store.manifest, selection, drop, theory)
        refuse_to_strand(writer.store.manifest, smaller, folder.name)
        writer.shrink(smaller, lost)
        spec = without_idle_values(smaller.spec, smaller.class_keys) if drop else smaller.spec
        writer.publish(replace(writer.store.manifest, spec=spec, versions=_versions_in_use(writer.store)))
    return words


def _plan(manifest: Manifest, selection: Selection, drop: bool, theory: bool) -> tuple[dict[str, Mask], Manifest]:
    """The cells that lose their results, and what the store becomes."""
    spec, places = manifest.spec, _places(manifest.spec, selection)
    if drop and len(places) != 1:
        raise InputError("To drop values, select along one axis alone: they go from every point of the store.")
    with_theory = not any(map(is_solver_key, places)) if drop else theory
    if not (parts := [part for part in spec.parts if with_theory or PARTS[part].draws_instances]):
        raise InputError("This store has no solver runs. To forget its theory, add --theory, or theory=True.")
    lost = {part: _selected(spec.grid, part, places) for part in parts}
    manifest = upgraded(manifest)
    return lost, _without(manifest, *places.popitem()) if drop else manifest


def _places(spec: Spec, selection: Selection) -> dict[str, list[int]]:
    """Where the values stand on their axes. A parameter that is no axis may be selected by the value that it has."""
    if not selection:
        raise InputError('Select what to forget, as with --select solver=my:Robust, or solver="my:Robust" in Python.')
    places = {}
    for name, wanted in selection.items():
        if not (held := spec.values.get(name) or values_of(spec, name)) or (len(held) > 1 and name not in spec.values):
            raise InputError(f"The store has no axis {name!r}. Its axes: {', '.join(spec.grid.axes) or 'none'}.")
        finders = Places(held), Places(labels(held).tolist())
        found = [next((at for each in finders if (at := each.get(value)) is not None), -1) for value in wanted]
        if -1 in found:
            raise InputError(f"{name} has no value {wanted[found.index(-1)]!r}. `mcs-sweep info` lists its values.")
        if name in spec.grid.axes:
            places[name] = found
    return places


def _selected(grid: Grid, part: str, places: Mapping[str, list[int]]) -> Mask:
    dims = grid.dims(part)
    mask = np.zeros(grid.shape(dims), bool)
    mask[np.ix_(*(np.array(places.get(name, range(grid.length(name))), int) for name in dims))] = True
    return mask.ravel()


def _without(manifest: Manifest, name: str, places: list[int]) -> Manifest:
    grid = manifest.spec.grid
    if not (kept := [value for place, value in enumerate(grid.axes[name]) if place not in places]):
        raise InputError(f"That would leave {name} without a value. Forget them without dropping, or delete the store.")
    spec = Spec(Grid(grid.fixed, grid.axes | {name: kept}), manifest.spec.tables)
    maps = {part: CellMap.between(spec, manifest.spec, part).inverse() for part in spec.parts}
    requests = filter(None, (request.moved(maps).without_lost() for request in manifest.requests))
    return replace(
        manifest, spec=spec, requests=tuple(without_idle_keys(each, manifest.class_keys) for each in requests)
    )


def _versions_in_use(store: Store) -> versions.Versions:
    """Without the digests of a user's code that no result has any longer, so that the warning of an edit ends."""
    listed = store.manifest.versions
    found = listed | {name: sorted(set(_digests_in_use(store, name))) for name in filter(versions.is_users, listed)}
    return {name: values for name, values in found.items() if values}


def _digests_in_use(store: Store, name: str) -> Iterator[str]:
    spec, listed = store.manifest.spec, store.manifest.versions
    for table in store.tables:
        keys = [key for key in spec.values if name in spec.values[key] and (table.part == "amp" or is_model_key(key))]
        named = np.any([_selected(spec.grid, table.part, _places(spec, {key: [name]})) for key in keys], axis=0)
        done = table.is_done(table.statuses())
        if table.part == "se":  # its points do not say what made them
            yield from listed[name] if (named & done).any() else ()
            continue
        numbers = table.column(versions.VARIABLE)
        if (named & done & (numbers < 0)).any():
            yield from filter(versions.is_of_format_2, listed[name])
        entries = (versions.read_entry(listed[versions.ENTRIES][number]) for number in np.unique(numbers[numbers >= 0]))
        yield from (entry[name] for entry in entries if name in entry)
