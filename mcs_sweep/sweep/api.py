"""The Python functions that `mcs_sweep` exports for sweeps."""

import os
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from mcs_sweep.digests.user_code import running
from mcs_sweep.errors import Cancelled, InputError, SweepStopped
from mcs_sweep.model.classes import own_name
from mcs_sweep.spec.axes import listed
from mcs_sweep.spec.reading import SpecSource, read_spec
from mcs_sweep.store.admission import read_edited
from mcs_sweep.store.folder import Location, MemoryFolder, open_folder
from mcs_sweep.store.forgetting import forget_results
from mcs_sweep.store.loading import open_dataset
from mcs_sweep.store.reader import Store, list_failures, read_steadily
from mcs_sweep.sweep.driver import merge_sweeps, run_sweep
from mcs_sweep.sweep.executors.backend import Backend, active_client
from mcs_sweep.terminal.messages import counted, say


@running()
def run(
    spec: SpecSource,
    store: Location | None = None,
    client: Any = None,
    *,
    workers: int | None = None,
    processes: bool | None = None,
    retry_failed: bool = False,
    progress: bool = True,
    edited: str | None = None,
) -> xr.Dataset:
    """Compute what `store` lacks of `spec`, and return all that the store holds, in memory.

    Raises InputError for what is refused, and SweepStopped if the run ends early with its results stored.

    Parameters
    ----------
    spec
        A TOML or JSON file's path or text, or the same structure as a dict.
    store
        A folder or an fsspec URL. Without one, nothing is written.
    client
        A `distributed.Client`, which stays open, or a scheduler's address. By default it is the active client, if
        there is one and neither `workers` nor `processes` is given.
    workers, processes
        How many local threads to use, or local processes if `processes` is true. One for each core by default.
    retry_failed
        Compute again the points that have failed or hit the time limit. They give a warning, not an exception.
    progress
        Show a progress bar on standard error.
    edited
        What to do if your class or metric has been edited since it computed results in the store: "recompute" them,
        or "keep" them. Without it, such a run is refused.
    """
    checked = read_spec(spec)
    if client is None and workers is None and processes is None:
        client = active_client()
    backend = Backend(workers, bool(processes), client)
    folder = MemoryFolder() if store is None else open_folder(store)
    try:
        summary = run_sweep(checked, folder, backend, retry_failed, progress, read_edited(edited))
    except Cancelled:
        raise SweepStopped("The sweep was cancelled. What is done is stored: the same call resumes it.") from None
    dataset = read_steadily(folder, Store.load)
    if summary.timed_out:
        message = f"{counted(summary.timed_out, 'solver run')} hit the time limit; retry_failed=True runs them again."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    if summary.failed:
        message = f"{summary.failed:,} of the points failed; retry_failed=True computes them again."
        failures = list_failures(dataset)
        if failures:
            message += f" One cause: {failures[0]['cause']}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return dataset


def merge(
    stores: Iterable[Location], output: Location, *, keep_first: bool = False, edited: str | None = None
) -> xr.Dataset:
    """Put the results of several stores into one, and return all that it holds.

    Parameters
    ----------
    stores
        Folders or fsspec URLs. Stores with different settings are refused.
    output
        A new or an existing store.
    keep_first
        Of two different results for one point, keep the first, starting with the output. Otherwise they are refused.
    edited
        "keep" merges results from before and after an edit of your class or metric. Otherwise they are refused.
    """
    if isinstance(stores, str | os.PathLike):
        raise InputError('Give a list of stores, then the output: merge(["a.zarr", "b.zarr"], "both.zarr").')
    merge_sweeps([open_folder(store) for store in stores], open_folder(output), keep_first, edited)
    return open_dataset(output)


def forget(store: Location, /, *, drop: bool = False, theory: bool = False, **selection: Any) -> xr.Dataset:
    """Make the selected solver runs pending again, without asking, and return all that the store then holds.

    Parameters
    ----------
    store
        A folder or an fsspec URL.
    drop
        Also take the selected values off their axis, and out of the specs that the store keeps.
    theory
        Also forget the theory of the selected models.
    **selection
        For each of some axes, a value, a list or a range: `solver="my:Robust"`, `alpha=[0.5, 0.6]` or
        `alpha=slice(0.5, 0.8)`, which includes both ends.
    """
    selected = {name: _selected_values(name, given) for name, given in selection.items()}
    say(f"Forgot {forget_results(open_folder(store), selected, drop, theory, agree=lambda losses: None)}.")
    return open_dataset(store)


def _selected_values(name: str, given: Any) -> list[Any] | slice:
    """Return a selection along one axis as a slice or a list, in which a class is given by its name."""
    if isinstance(given, slice):
        return given
    values = listed(name, given.values if isinstance(given, xr.DataArray) else given)
    plain = [value.item() if isinstance(value, np.generic) else value for value in values]
    return [own_name(value) if isinstance(value, type) else value for value in plain]
