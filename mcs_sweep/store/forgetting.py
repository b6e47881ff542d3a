"""Taking results away from a store."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcs_sweep.errors import InputError
from mcs_sweep.model.checks import is_number
from mcs_sweep.model.classes import is_users_code
from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.parts.variables import OUTDATED, PENDING
from mcs_sweep.solvers.catalog import solver_code
from mcs_sweep.spec.grid import Grid, Mask, is_method_key, is_solver_key
from mcs_sweep.spec.places import Places
from mcs_sweep.spec.points import Join
from mcs_sweep.spec.spec import Spec, make_spec
from mcs_sweep.spec.unused import without_unused_keys
from mcs_sweep.store.coordinates import labels
from mcs_sweep.store.folder import Folder
from mcs_sweep.store.growth import upgraded
from mcs_sweep.store.manifest import Manifest
from mcs_sweep.store.reader import Store, reading
from mcs_sweep.store.transfer import Source, Transfer
from mcs_sweep.store.union import values_in_effect
from mcs_sweep.store.writer import inspect, open_writer
from mcs_sweep.terminal.messages import counted, say

# For each of some parameters, a list of its values, or a slice that includes both ends.
Selection = Mapping[str, list[Any] | slice]


@dataclass(frozen=True)
class _Plan:
    """What a store becomes, and which of its cells are selected in each part that is affected."""

    manifest: Manifest
    selected: dict[str, Mask]


def forget_results(folder: Folder, selection: Selection, drop: bool, theory: bool, agree: Callable[[str], None]) -> str:
    """Make the selected cells pending, or with `drop` take their values off the axis. Return what went, in words.

    Before anything changes, `agree` gets those words, and may raise.
    """
    inspect(folder)
    with reading(folder):
        store = Store.open(folder)
        plan = _plan(store, selection, drop, theory)
        losses = _describe_losses(store, plan)
    agree(losses)
    with open_writer(folder, store.manifest, say) as writer:
        if writer.store.manifest.generation != store.manifest.generation:
            raise InputError(f"{folder.name} has grown meanwhile. Nothing was changed: give the command again.")
        plan = _plan(writer.store, selection, drop, theory)  # a run may have added a spec or a version meanwhile
        writer.rebuild(plan.manifest, [Source(writer.store)], forgotten=None if drop else plan.selected)
    return losses


def _plan(store: Store, selection: Selection, drop: bool, theory: bool) -> _Plan:
    """Check the selection, and work out its effect."""
    if not selection:
        raise InputError('Select what to forget, as with --select solver=my:Robust, or solver="my:Robust" in Python.')
    spec = store.manifest.spec
    # Where the solver is no axis, "auto" may still have given the runs to several.
    by_solver = "solver" in selection and "solver" not in spec.grid.axes and spec.runs_solver
    along_axes = {name: wanted for name, wanted in selection.items() if not (by_solver and name == "solver")}
    found = {name: _positions(spec, name, wanted) for name, wanted in along_axes.items()}
    is_of_solver = _runs_of_solvers(store, selection["solver"]) if by_solver else np.True_
    # A parameter that is no axis may be selected by the one value that it has.
    positions = {name: each for name, each in found.items() if name in spec.grid.axes}

    manifest = upgraded(store.manifest, store.folder.name)
    if drop:
        if len(positions) != 1 or not is_of_solver.all():
            raise InputError("To drop values, select along one axis alone: they go from every point of the store.")
        ((name, dropped),) = positions.items()
        manifest = _without_values(manifest, name, [spec.grid.axes[name][position] for position in dropped])
        parts = [part for part in spec.parts if name in spec.grid.dims(part)]
    else:
        parts = [part for part in spec.parts if theory or part == "amp"]
        if not parts:
            raise InputError("This store has no solver runs. To forget its theory, add --theory, or theory=True.")
    selected = {part: _as_mask(spec.grid, part, positions) for part in parts}
    if "amp" in selected:
        selected["amp"] &= is_of_solver & _runs_that_take(spec, list(filter(is_method_key, selection)))
    return _Plan(manifest, selected)


def _runs_of_solvers(store: Store, wanted: list[Any] | slice) -> Mask:
    """Return the runs that were given to one of these solvers, or in which its result was the one kept."""
    if isinstance(wanted, slice):
        raise InputError("Select solvers by their names, and not by a range.")
    spec = store.manifest.spec
    points = spec.points("amp")
    cells = np.arange(points.count)
    given = np.array([configuration["solver"] for configuration in spec.configurations("amp")])
    kept = store.table("amp").take(cells).get("amp_solver", PENDING)

    selected = np.zeros(points.count, bool)
    for name in map(str, wanted):
        is_its = np.full(points.count, name == spec.tables["amp"]["method"])
        is_its[points.cells_of_groups(np.flatnonzero(given == name))] = True
        if solver_code(name):
            is_its |= kept == solver_code(name)
        if not is_its.any():
            raise InputError(f"solver has no value {name!r}: no run in the store is of that solver.")
        selected |= is_its
    return selected


def _positions(spec: Spec, name: str, wanted: list[Any] | slice) -> list[int]:
    """Return where the wanted values stand among those that a parameter has."""
    held = spec.values.get(name) or values_in_effect(spec, name)
    if not held or (len(held) > 1 and name not in spec.values):
        raise InputError(f"The store has no axis {name!r}. Its axes: {', '.join(spec.grid.axes) or 'none'}.")
    if isinstance(wanted, slice):
        return _positions_in_range(name, held, wanted)

    by_value = Places(held)
    by_label = Places(labels(held).tolist())  # beside names, numbers are text
    positions = []
    for value in wanted:
        position = max(by_value.find(value), by_label.find(value))
        # To Python, True is 1.
        if position < 0 or (isinstance(value, bool) and not isinstance(held[position], bool)):
            raise InputError(f"{name} has no value {value!r}. `mcs-sweep info` lists its values.")
        positions.append(position)
    return positions


def _positions_in_range(name: str, held: list[Any], wanted: slice) -> list[int]:
    """Return where the numbers stand that lie in a slice. As in xarray's `sel`, both ends are included."""
    low: Any = -np.inf if wanted.start is None else wanted.start
    high: Any = np.inf if wanted.stop is None else wanted.stop
    if wanted.step is not None or not all(map(is_number, (low, high))):
        raise InputError(f"A range of {name} is two numbers, as in slice(0.5, 0.8).")
    positions = [position for position, value in enumerate(held) if is_number(value) and low <= float(value) <= high]
    if not positions:
        raise InputError(f"{name} has no value from {low} to {high}. `mcs-sweep info` lists its values.")
    return positions


def _as_mask(grid: Grid, part: str, positions: Mapping[str, list[int]]) -> Mask:
    """Return which cells of a part lie at these positions along some axes."""
    dims = grid.dims(part)
    indices = [np.array(positions.get(name, range(grid.length(name))), int) for name in dims]
    mask = np.zeros(grid.shape(dims), bool)
    mask[np.ix_(*indices)] = True
    return mask.ravel()


def _runs_that_take(spec: Spec, keys: list[str]) -> Mask:
    """Return which runs depend on all of these keys. A setting does not select the runs of a solver that ignores it."""
    points = spec.points("amp")
    takes_all = np.array([configuration.keys() >= set(keys) for configuration in spec.configurations("amp")])
    groups, _, _ = points.split(np.arange(points.count))
    return takes_all[groups]


def _describe_losses(store: Store, plan: _Plan) -> str:
    """Count the selected results, and the others that saving a migration takes away."""
    losses = []
    for part, is_selected in plan.selected.items():
        count = int(np.sum(store.table(part).statuses()[is_selected] >= 0))
        losses.append(counted(count, PARTS[part].noun))

    for table in store.tables:
        if store.manifest.numerics[table.part] == table.kind.numerics:
            continue
        transfer = Transfer(Source(store), store.manifest, table.part)
        status = [transfer.take(table.status.cells(block))[table.status.name] for block in table.status.blocks]
        is_outdated = (np.concatenate(status) == OUTDATED) & (table.statuses() >= 0)
        count = int(np.sum(is_outdated & ~plan.selected.get(table.part, np.False_)))
        if count:
            why = "; ".join(sorted(transfer.reasons))
            losses.append(f"{counted(count, table.kind.noun)} that the next run corrects (because {why})")
    return " and ".join(losses)


def _without_values(manifest: Manifest, name: str, dropped: list[Any]) -> Manifest:
    """Describe the store without some values of an axis. The specs that it keeps lose them too."""
    smaller = _narrowed(manifest.spec, name, dropped)
    if smaller is manifest.spec:
        raise InputError(f"That would leave {name} without a value. Forget them without dropping, or delete the store.")
    spec = without_unused_keys(smaller, keep_axes=True)

    requests = []
    for request in manifest.requests:
        rest = _within(_narrowed(request.spec, name, dropped), spec)
        if rest is not None:
            requests.append(request._replace(spec=replace(without_unused_keys(rest), chosen=request.spec.chosen)))

    code_left = {code for _, code in spec.code_names()}
    versions = {key: each for key, each in manifest.versions.items() if key in code_left or not is_users_code(key)}
    return replace(manifest, spec=spec, requests=tuple(requests), versions=versions)


def _narrowed(spec: Spec, name: str, dropped: list[Any]) -> Spec:
    """Return the spec without some values of an axis, or the spec itself if that would leave the axis none."""
    gone = Places(dropped)
    kept = [value for value in spec.grid.axes.get(name, []) if gone.find(value) < 0]
    return make_spec(spec.grid.fixed, spec.grid.axes | {name: kept}, spec.tables, spec.classes) if kept else spec


def _within(spec: Spec, store: Spec) -> Spec | None:
    """Return the spec without the values at which the store has none of its points. None if it has none at all."""
    for part in reversed(spec.parts):
        dims = spec.grid.dims(part)
        points = spec.points(part)
        kept = np.flatnonzero(Join(points, store.points(part), same_thresholds=True).of_all_cells() >= 0)
        if not len(kept):
            continue
        indices = np.unravel_index(kept, spec.grid.shape(dims) or 1)
        axes = {
            dim: [spec.grid.axes[dim][i] for i in np.unique(index)] for dim, index in zip(dims, indices, strict=False)
        }
        if part == spec.parts[-1]:
            return make_spec(spec.grid.fixed, spec.grid.axes | axes, spec.tables, spec.classes)
        # Only its theory is left.
        fixed = {key: value for key, value in spec.grid.fixed.items() if not is_solver_key(key)}
        return make_spec(fixed, axes, {part: spec.tables[part]}, spec.classes)
    return None
