"""The stored values of an earlier release, brought up to date."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from mcs_sweep.configuration.resolve import resolve
from mcs_sweep.errors import InputError
from mcs_sweep.model.structure import structure_of
from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.parts.interface import Results
from mcs_sweep.parts.solver import threshold_of
from mcs_sweep.parts.variables import PENDING
from mcs_sweep.solvers.catalog import solver_code
from mcs_sweep.spec.grid import Cells, Mask
from mcs_sweep.store.manifest import Manifest
from mcs_sweep.store.migrations.corrections import CORRECTIONS
from mcs_sweep.store.migrations.formats import WHOLE_COUNTS
from mcs_sweep.theory.nuclear import nuclear_line


def refuse_other_numerics(manifest: Manifest, store_name: str) -> None:
    """Refuse a store whose results no migration can bring to today's numerics version."""
    for part, version in manifest.numerics.items():
        if not 1 <= version <= PARTS[part].numerics:
            made_by = ", ".join(manifest.versions.get("mcs-sweep", []))
            raise InputError(
                f"{store_name} holds [{part}] results of numerics version {version}, but this code has version "
                f"{PARTS[part].numerics}, and results of the two must not mix. Use a new store, or carry on "
                f"with the code that made this one (mcs-sweep {made_by})."
            )


def migrate_dataset(dataset: xr.Dataset) -> xr.Dataset:
    """Turn the counts of a Dataset into floats, with NaN where an earlier format has -1."""
    whole = [name for name in WHOLE_COUNTS if name in dataset and dataset[name].dtype.kind == "i"]
    return dataset.assign({name: dataset[name].copy(data=_as_floats(dataset[name].values)) for name in whole})


def migrate_results(manifest: Manifest, part: str, cells: Cells, results: Results) -> Results:
    """Return the results at some cells of a store, with counts as floats and the lines that need no computing."""
    whole = [name for name in WHOLE_COUNTS if name in results and results[name].dtype.kind == "i"]
    migrated = results | {name: _as_floats(results[name]) for name in whole}
    if part == "se" and "alpha_nuclear" not in results:
        migrated["alpha_nuclear"] = np.full(len(cells), np.nan)
        for positions, point in _rows_with_results(manifest, part, cells, results):
            line = nuclear_line(point.get("rank_ratio"), point.get("aspect", 1.0), structure_of(point))
            migrated["alpha_nuclear"][positions] = line
    if part == "amp" and "amp_solver" not in results:
        migrated |= _solvers_and_thresholds(manifest, cells, results)
    return migrated


def _solvers_and_thresholds(manifest: Manifest, cells: Cells, results: Results) -> Results:
    """Work out `amp_solver` and `amp_threshold` for a store that lacks them. Each of its runs had one solver."""
    solvers = np.full(len(cells), PENDING, np.int8)
    thresholds = np.full(len(cells), np.nan)
    for positions, point in _rows_with_results(manifest, "amp", cells, results):
        configuration = resolve("amp", point, manifest.spec.classes)
        solvers[positions] = solver_code(configuration["solver"])
        with suppress(InputError):  # theory's border needs a class that is not loaded
            thresholds[positions] = threshold_of(configuration)
    return {"amp_solver": solvers, "amp_threshold": thresholds}


def _as_floats(counts: np.ndarray) -> np.ndarray:
    return np.where(counts >= 0, counts, np.nan)


def find_outdated(manifest: Manifest, part: str, cells: Cells, results: Results) -> dict[str, Mask]:
    """Return which results at some cells must be computed again, by the first reason that applies to each."""
    versions = range(manifest.numerics[part], PARTS[part].numerics)
    corrections = [correction for version in versions for correction in CORRECTIONS[part][version]]
    if not corrections:
        return {}
    outdated = {correction.reason: np.zeros(len(cells), bool) for correction in corrections}
    for positions, point in _rows_with_results(manifest, part, cells, results):
        stored = {name: values[positions] for name, values in results.items()}
        still_holds = np.ones(len(positions), bool)
        for correction in corrections:
            is_touched = still_holds & correction.rule(point, stored)
            outdated[correction.reason][positions] = is_touched
            still_holds &= ~is_touched
    return {reason: mask for reason, mask in outdated.items() if mask.any()}


def _rows_with_results(
    manifest: Manifest, part: str, cells: Cells, results: Results
) -> Iterator[tuple[Cells, dict[str, Any]]]:
    """Group the cells that have a result by their row. Yield the positions of each group in `cells`, and its point."""
    grid = manifest.spec.grid
    done = np.flatnonzero(PARTS[part].is_done(results[PARTS[part].status.name]))
    rows = cells // grid.length(PARTS[part].last_dim)
    by_row = done[np.argsort(rows[done], kind="stable")]
    _, starts = np.unique(rows[by_row], return_index=True)
    for positions in np.split(by_row, starts)[1:]:
        coordinates = grid.coordinates(grid.dims(part), int(cells[positions[0]]))
        yield positions, manifest.spec.point(part, coordinates)
