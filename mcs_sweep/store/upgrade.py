"""Results of earlier releases: which of them still hold, and which must be computed again."""

from collections.abc import Iterator

import numpy as np

from mcs_sweep.errors import InputError
from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.parts.interface import Correction, Parameters
from mcs_sweep.parts.variables import OUTDATED
from mcs_sweep.spec.grid import Cells, Mask
from mcs_sweep.store import versions
from mcs_sweep.store.manifest import Manifest
from mcs_sweep.store.reader import Block, Store
from mcs_sweep.trials.corrections import changed_if_judged_on_x, rested_before_a_fit

Reasons = dict[str, set[str]]  # for each part that is upgraded, why it has lost results

# What a spec that leaves `se.threshold` out has meant.
DEFAULT_THRESHOLDS = (None, 1e-3)
_RELABELLED: Correction = ("se.threshold, which sets the rule for phase, has changed", lambda *_: True)
_JUDGED_ON_X: Correction = ("with assumed_rank, success is judged on X", changed_if_judged_on_x)


def refuse_other_numerics(manifest: Manifest, name: str) -> None:
    for part, version in manifest.numerics.items():
        if not 1 <= version <= PARTS[part].numerics:
            raise InputError(
                f"{name} holds [{part}] results of numerics version {version}, but this code has version "
                f"{PARTS[part].numerics}, and results of the two must not mix. Use a new store, or carry on "
                f"with the code that made this one (mcs-sweep {', '.join(manifest.versions.get('mcs-sweep', []))})."
            )


def has_released_tolerance(manifest: Manifest) -> bool:
    """Whether a user's solver ran at the default of a release, which a store cannot tell from a choice."""
    spec = manifest.spec
    return spec.runs_own_solver and manifest.numerics["amp"] < 3 and spec.tables["amp"].get("tolerance") == 1e-6


def corrections_between(old: Manifest, new: Manifest, part: str) -> list[Correction]:
    """Why some results of one part may not pass from the old store into the new."""
    found = [
        each for version, made in PARTS[part].corrections.items() if version >= old.numerics[part] for each in made
    ]
    if part == "amp" and has_released_tolerance(old) and new.spec.tables[part].get("tolerance") == "auto":
        found.append(("a start may have been ended before it had fitted the measurements", rested_before_a_fit))
    is_relabelled = part == "se" and old.spec.settings(part).threshold != new.spec.settings(part).threshold
    if part == "amp" and "assumed_rank" in new.spec.values.keys() - old.spec.values.keys():
        found.append(_JUDGED_ON_X)
    return found + [_RELABELLED] * (is_relabelled and old.format > 1)


def take_current(store: Store, part: str, cells: Cells, into: Manifest, reasons: Reasons | None = None) -> Block:
    """`Table.take` for a store that `into` describes: all its variables, and no result that has ceased to hold."""
    table, variables = store.table(part), into.variables[part]
    taken = table.take(cells)
    values = {variable.name: variable.blank(len(cells)) for variable in variables} | taken
    if versions.VARIABLE in values:
        entries = store.manifest.versions.get(versions.ENTRIES, [])
        values[versions.VARIABLE] = versions.renumbered(values[versions.VARIABLE], entries, into.versions)
    for variable in variables:
        if variable.derive and variable.name not in taken:
            done = np.flatnonzero(table.is_done(values[table.status.name]))
            for places, parameters in _rows(store.manifest, part, cells[done]):
                values[variable.name][done[places]] = variable.derive(parameters)
    for correction in corrections_between(store.manifest, into, part):
        touched = table.is_done(values[table.status.name])
        stored = {name: column[touched] for name, column in values.items()}
        touched[touched] = _touched(store.manifest, part, correction, cells[touched], stored)
        if reasons is not None and (touched.any() or store.manifest.format < into.format):
            reasons.setdefault(part, set()).update([correction[0]] if touched.any() else [])
        for variable in variables:
            values[variable.name][touched] = variable.fill
        values[table.status.name][touched] = OUTDATED
    return values


def _touched(manifest: Manifest, part: str, correction: Correction, cells: Cells, values: Block) -> Mask:
    touched, (_, rule) = np.ones(len(cells), bool), correction
    for places, parameters in _rows(manifest, part, cells):
        settings = manifest.spec.settings_at(part, parameters)
        touched[places] = rule(parameters, settings, {name: column[places] for name, column in values.items()})
    return touched


def _rows(manifest: Manifest, part: str, cells: Cells) -> Iterator[tuple[Cells, Parameters]]:
    """For each row that the cells lie in: their places among `cells`, and its parameters."""
    grid = manifest.spec.grid
    rows = cells // grid.length(PARTS[part].last_dim)
    order = np.argsort(rows, kind="stable")
    for places in np.split(order, np.flatnonzero(np.diff(rows[order])) + 1) if len(cells) else ():
        yield places, grid.parameters(grid.dims(part), int(cells[places[0]]))
