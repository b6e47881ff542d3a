"""A sweep as a lazy Dataset of Dask arrays."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from mcs_sweep.configuration.settings import SETTING_AXES
from mcs_sweep.digests.user_code import running
from mcs_sweep.errors import InputError
from mcs_sweep.parts.variables import Variable
from mcs_sweep.spec.grid import Grid
from mcs_sweep.spec.reading import SpecSource, read_spec
from mcs_sweep.spec.spec import Spec
from mcs_sweep.store import versions
from mcs_sweep.store.manifest import Manifest
from mcs_sweep.store.reader import as_dataset
from mcs_sweep.sweep.batches import Work
from mcs_sweep.sweep.checks import checked_work
from mcs_sweep.sweep.tasks import run_batch
from mcs_sweep.sweep.user_code import UserCode
from mcs_sweep.trials.choices import ROLES

# Long beside Dask's cost for a task, and short to wait for. Runs near a phase line take several times the estimate.
_CHUNK_SECONDS = 0.2
_NO_TIME_LIMIT = 1e12


@running()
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
    works = checked_work(checked)
    manifest = Manifest.fresh(checked)
    # The attributes must list the code of every point before any is computed.
    manifest = replace(manifest, versions=versions.with_entries(manifest.versions, _entries(works[checked.parts[-1]])))

    variables = {}
    for part, work in works.items():
        records = _lazy_records(work, manifest.versions)
        for array in manifest.parts[part]:
            # The records always have the last dimension, which a line or a fixed parameter lacks.
            kept = tuple(slice(None) if name in array.dims else 0 for name in (*work.row_dims, work.kind.last_dim))
            variables[array.name] = (array.dims, records[array.name][kept], array.variable.attrs)
    return as_dataset(manifest, variables)


def _entries(work: Work) -> list[str]:
    """Return the entry of `versions` for each combination of classes."""
    spec = work.spec
    combinations = spec.grid.combinations([name for name in work.dims if name in ROLES])
    return [work.code.entry(spec.point(work.part, names) | {"metrics": spec.metrics}) for names in combinations]


@dataclass(frozen=True)
class _ChunkComputer:
    """Computes one chunk of a part, from the values that the chunk has along each dimension."""

    # Without its axes, so that a task does not carry the whole grid.
    spec: Spec
    part: str
    dims: tuple[str, ...]
    variables: tuple[Variable, ...]
    code: UserCode
    listed: versions.Versions

    def __call__(self, *axes: np.ndarray) -> np.ndarray:
        own_axes = {name: values.tolist() for name, values in zip(self.dims, axes, strict=True)}
        fixed = {key: value for key, value in self.spec.grid.fixed.items() if key not in own_axes}
        grid = Grid(fixed, own_axes, self.spec.grid.theory_axes)
        work = Work(replace(self.spec, grid=grid), self.part, self.code, self.variables)
        with self.code.on_worker():  # estimating the cost builds the classes
            batch = work.pack(np.arange(work.count), _NO_TIME_LIMIT, work.count)
        outcome = run_batch(batch, lambda: False)

        failures = {f"A point of the sweep failed: {cause}" for cause in outcome.causes.values()}
        for warning in outcome.warnings | failures:
            warnings.warn(warning, RuntimeWarning, stacklevel=1)

        records = np.empty(work.count, _record_type(self.variables))
        for name, values in outcome.values.items():
            is_version = name == versions.VARIABLE
            records[name] = versions.renumbered(values, outcome.versions, self.listed) if is_version else values
        return records.reshape(grid.shape(self.dims))


def _lazy_records(work: Work, listed: versions.Versions) -> da.Array:
    """Return one Dask array for a part, with a field for each variable. So the variables share their tasks."""
    dims = (*work.row_dims, work.kind.last_dim)
    others = {name: values[0] for name, values in work.grid.axes.items() if name not in SETTING_AXES}
    small = replace(work.spec, grid=Grid(work.grid.fixed | others, {}, work.grid.theory_axes))
    compute = _ChunkComputer(small, work.part, dims, work.variables, work.code, listed)

    # xarray wants all variables chunked alike, and the solver's chunks hold one α.
    needs_single_alphas = work.part == "se" and work.spec.runs_solver
    chunk_length = _chunk_length(work, needs_single_alphas)
    axes = [_in_pieces(np.array(work.grid.axes[name], object), 1) for name in work.row_dims]
    axes.append(_in_pieces(np.array(work.last_axis.tolist(), object), chunk_length))

    indices = tuple(range(len(dims)))
    arguments: list[Any] = []
    for index, axis in enumerate(axes):
        arguments += [axis, (index,)]
    blockwise = partial(da.blockwise, meta=np.empty((0,) * len(dims), _record_type(work.variables)), align_arrays=False)
    records = blockwise(compute, indices, *arguments, token=f"mcs-{work.part}")
    if not needs_single_alphas or chunk_length == 1:
        return records

    # Cut each row into single α, as `rechunk` would, but without making a task for every point now.
    positions = _in_pieces(np.arange(len(work.last_axis)), 1)
    whole_rows = (*indices[:-1], len(dims))
    return blockwise(partial(np.take, axis=-1), indices, records, whole_rows, positions, indices[-1:], concatenate=True)


def _chunk_length(work: Work, needs_single_alphas: bool) -> int:
    """Return how many points of a row one task computes."""
    costs = [work.row_cost(row) for row in work.sampled_rows()]
    seconds = [cost.each for cost in costs if not cost.is_indivisible]
    if not seconds:
        return len(work.last_axis)
    return 1 if needs_single_alphas else max(int(_CHUNK_SECONDS / max(seconds)), 1)


def _in_pieces(values: np.ndarray, length: int) -> da.Array:
    """Return the values as a Dask array with chunks of this length.

    They are cut in a second step, because Dask writes out every task of a layer that depends on sources alone.
    """
    return da.from_array(values, chunks=-1).rechunk(length, method="tasks")


def _record_type(variables: tuple[Variable, ...]) -> np.dtype:
    return np.dtype([(variable.name, variable.dtype) for variable in variables])
