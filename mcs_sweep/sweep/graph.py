"""A sweep as a lazy Dataset of Dask arrays."""

import warnings
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from mcs_sweep.errors import InputError
from mcs_sweep.fingerprint import digest, running
from mcs_sweep.model.classes import using_sent
from mcs_sweep.parts.variables import Variable
from mcs_sweep.spec.grid import Grid
from mcs_sweep.spec.spec import Spec, SpecSource, read_spec
from mcs_sweep.store import versions
from mcs_sweep.store.manifest import Manifest
from mcs_sweep.store.reader import as_dataset
from mcs_sweep.sweep.batches import Work, checked_work
from mcs_sweep.sweep.edits import own_code
from mcs_sweep.sweep.tasks import run_batch
from mcs_sweep.trials.choices import ROLES

# Long beside Dask's cost for a task, and short to wait for. Runs near a phase line take several times the estimate.
_CHUNK_SECONDS, _NO_TIME_LIMIT = 0.2, 1e12


def graph(spec: SpecSource) -> xr.Dataset:
    """What `run` would return, with nothing computed yet. Computing a selection runs only the chunks that it needs.

    A chunk holds some α of one model for theory, and some seeds of one point for the solver. Nothing is stored.

    Parameters
    ----------
    spec
        As for `run`, but without `[refine]`.
    """
    checked = read_spec(spec)
    if "refine" in checked.tables:
        raise InputError("[refine] chooses its runs from earlier results, which a graph cannot. Remove it, or use run.")
    manifest, variables = Manifest.fresh(checked), {}
    with running((code := own_code(checked)).values()):
        digests = {name: digest(each) for name, each in code.items()}
    chosen = product(*(values for key, values in checked.values.items() if key in ROLES))
    entries = (versions.entry_of(digests, [*names, *checked.metrics]) for names in chosen)
    manifest = replace(manifest, versions=versions.with_entries(manifest.versions, entries))
    for part, work in checked_work(checked).items():
        records = _lazy_records(work, manifest.versions)
        for array in manifest.parts[part]:
            kept = tuple(slice(None) if name in array.dims else 0 for name in (*work.row_dims, work.last_dim))
            variables[array.name] = (array.dims, records[array.name][kept], array.variable.attrs)
    return as_dataset(manifest, variables)


def _lazy_records(work: Work, listed: versions.Versions) -> da.Array:
    """One array with a field for each variable, so that they share their tasks."""
    costs = [work.row_cost(row) for row in work.checked_rows()]
    each = max((cost.each for cost in costs if not cost.is_indivisible), default=0.0)
    # xarray wants all variables chunked alike, and the solver's chunks hold one α.
    one_alpha = work.last_dim == "alpha" and work.spec.runs_solver
    run = -1 if not each else 1 if one_alpha else max(int(_CHUNK_SECONDS / each), 1)
    axes = [(work.grid.axes[name], 1) for name in work.row_dims] + [(work.last_axis.tolist(), run)]
    arguments: list[Any] = []
    for index, (values, chunk) in enumerate(axes):
        arguments += [_in_pieces(np.array(values, object), chunk), (index,)]
    dims = (*work.row_dims, work.last_dim)
    fixed = {key: value for key, value in work.grid.fixed.items() if key not in dims}
    empty = replace(work.spec, grid=Grid(fixed, {}))
    compute = partial(_compute_chunk, empty, work.part, work.variables, dims, work.classes, listed)
    meta = np.empty((0,) * len(dims), _record_type(work.variables))
    indices, blockwise = tuple(range(len(dims))), partial(da.blockwise, meta=meta, align_arrays=False)
    records = blockwise(compute, indices, *arguments, token=f"mcs-{work.part}")
    if not one_alpha or run == 1:
        return records
    # As `rechunk` would, but without making a task for every point now.
    places = _in_pieces(np.arange(len(work.last_axis)), 1)
    whole_rows = (*indices[:-1], len(dims))
    return blockwise(partial(np.take, axis=-1), indices, records, whole_rows, places, indices[-1:], concatenate=True)


def _in_pieces(values: np.ndarray, length: int) -> da.Array:
    """Cut in a second step: Dask writes out every task of a layer that rests on sources alone, before it selects."""
    return da.from_array(values, chunks=-1).rechunk(length, method="tasks")


def _record_type(variables: tuple[Variable, ...]) -> np.dtype:
    return np.dtype([(variable.name, variable.dtype) for variable in variables])


def _compute_chunk(
    empty: Spec,
    part: str,
    variables: tuple[Variable, ...],
    dims: tuple[str, ...],
    classes: Any,
    listed: versions.Versions,
    *axes: np.ndarray,
) -> np.ndarray:
    grid = Grid(empty.grid.fixed, {name: values.tolist() for name, values in zip(dims, axes, strict=True)})
    count = grid.count(dims)
    with using_sent({name: kind for (_, name), kind in classes.items() if kind}):
        batch = Work(replace(empty, grid=grid), part).pack(np.arange(count), _NO_TIME_LIMIT, count)
    outcome = run_batch(replace(batch, variables=variables), lambda: False)
    for warning in outcome.warnings | {f"A point of the sweep failed: {cause}" for cause in outcome.causes.values()}:
        warnings.warn(warning, RuntimeWarning, stacklevel=1)
    records = np.empty(count, _record_type(variables))
    for name, column in outcome.values.items():
        records[name] = versions.renumbered(column, outcome.versions, listed) if name == versions.VARIABLE else column
    return records.reshape(grid.shape(dims))
