"""The Python functions that `mcs_sweep` exports for sweeps."""

import os
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from mcs_sweep.errors import Cancelled, InputError, SweepStopped
from mcs_sweep.messages import counted, say
from mcs_sweep.model.classes import own_name
from mcs_sweep.spec.spec import SpecSource, read_spec
from mcs_sweep.store.folder import Location, MemoryFolder, open_folder
from mcs_sweep.store.forgetting import forget_results
from mcs_sweep.store.loading import open_dataset
from mcs_sweep.store.reader import Store, list_failures, read_steadily
from mcs_sweep.sweep.driver import merge_sweeps, run_sweep
from mcs_sweep.sweep.executors.backend import Backend


def run(
    spec: SpecSource,
    store: Location | None = None,
    client: Any = None,
    *,
    workers: int | None = None,
    processes: bool = False,
    retry_failed: bool = False,
    progress: bool = True,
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
        A `distributed.Client`, which stays open, or a scheduler's address.
    workers, processes
        How many local threads to use, or local processes if `processes` is true. One for each core by default.
    retry_failed
        Compute again the points that have failed or hit the time limit. They give a warning, not an exception.
    progress
        Show a progress bar on standard error.
    """
    checked, backend = read_spec(spec), Backend(workers, processes, client)
    folder = MemoryFolder() if store is None else open_folder(store)
    try:
        summary = run_sweep(checked, folder, backend, retry_failed, progress)
    except Cancelled:
        raise SweepStopped("The sweep was cancelled. What is done is stored: the same call resumes it.") from None
    dataset = read_steadily(folder, Store.load)
    if summary.timed_out:
        message = f"{counted(summary.timed_out, 'solver run')} hit the time limit; retry_failed=True runs them again."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    if summary.failed:
        example = "".join(f" One cause: {failure['cause']}" for failure in list_failures(dataset)[:1])
        message = f"{summary.failed:,} of the points failed; retry_failed=True computes them again.{example}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return dataset


def merge(stores: Iterable[Location], output: Location, *, keep_first: bool = False) -> xr.Dataset:
    """Put the results of several stores into one, and return all that it holds.

    Parameters
    ----------
    stores
        Folders or fsspec URLs. Stores with different settings are refused.
    output
        A new or an existing store.
    keep_first
        Of two different results for one point, keep the first, starting with the output. Otherwise they are refused.
    """
    if isinstance(stores, str | os.PathLike):
        raise InputError('Give a list of stores, then the output: merge(["a.zarr", "b.zarr"], "both.zarr").')
    merge_sweeps([open_folder(store) for store in stores], open_folder(output), keep_first)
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
        Also forget the theory of the selected models, as after an edit of your own prior or channel.
    **selection
        A value or a list of values for each of some axes, such as `solver="my:Robust"` or `alpha=[0.5, 0.6]`.
    """
    listed = {name: np.ravel(np.array(given, object)).tolist() for name, given in selection.items()}
    named = {name: [own_name(each) if isinstance(each, type) else each for each in listed[name]] for name in listed}
    say(f"Forgot {forget_results(open_folder(store), named, drop, theory, lambda lost: None)}.")
    return open_dataset(store)
