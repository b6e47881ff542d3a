"""`run` and `merge`, which write to a store, and `check`, which tries a cluster before a run."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from mcs_sweep.cli.exits import DONE, UNFINISHED
from mcs_sweep.cli.options import Modules, SpecArgument, StoreArgument, import_modules, output_option
from mcs_sweep.terminal.messages import say

_TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".json", ".xlsx")
_ARRAY_ENDINGS = (".nc", ".h5", ".hdf5", ".mat", ".npy", ".npz", ".pkl", ".zip")


def run(
    spec: SpecArgument,
    store: StoreArgument,
    workers: Annotated[int | None, typer.Option(metavar="N", help="Local workers. [default: the cores]")] = None,
    processes: Annotated[bool, typer.Option("--processes", help="Use local processes instead of threads.")] = False,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use a running Dask scheduler.")] = None,
    tls: Annotated[Path | None, typer.Option(metavar="FOLDER", help="The certificate for --scheduler.")] = None,
    cluster: Annotated[Path | None, typer.Option(metavar="FILE", help="Start the cluster described here.")] = None,
    detach: Annotated[bool, typer.Option("--detach", help="Go on in the background, also after logout.")] = False,
    retry_failed: Annotated[bool, typer.Option("--retry-failed", help="Compute failed points again.")] = False,
    edited: Annotated[
        str | None,
        typer.Option(metavar="recompute|keep", help="What becomes of the results that your code made before an edit."),
    ] = None,
    modules: Modules = None,
) -> None:
    """Compute what STORE lacks of SPEC: a first run, a resume or a larger grid."""
    from mcs_sweep.cli.detach import start_detached
    from mcs_sweep.cli.foreground import run_here
    from mcs_sweep.digests.user_code import running
    from mcs_sweep.spec.reading import read_spec
    from mcs_sweep.store.admission import read_edited
    from mcs_sweep.sweep.executors.backend import Backend

    import_modules(modules)
    choice = read_edited(edited)
    with running():
        checked = read_spec(spec)
        backend = Backend(workers, processes, scheduler, cluster, tls)
        _note_file_ending(store)
        if detach:
            status = start_detached(checked, store, backend, retry_failed, choice, modules)
        else:
            status = run_here(checked, store, backend, retry_failed, choice)
    raise typer.Exit(status)


def check(
    cluster: Annotated[Path, typer.Argument(metavar="FILE", help="A description; `mcs-sweep init slurm` prints one.")],
    spec: Annotated[Path | None, typer.Option(metavar="FILE", help="Run this spec's first point.")] = None,
    wait: Annotated[float, typer.Option(metavar="SECONDS", min=0, help="How long each step may take.")] = 60,
) -> None:
    """Try a cluster description with one worker and one point, and name the step that fails."""
    from mcs_sweep.cli.foreground import prepare_process
    from mcs_sweep.spec.reading import read_spec
    from mcs_sweep.sweep.cluster_check import check_cluster

    prepare_process()
    checked = read_spec(spec) if spec else None
    works = check_cluster(cluster, checked, wait)
    raise typer.Exit(DONE if works else UNFINISHED)


def _note_file_ending(store: str) -> None:
    """Tell a user who has named the store like a file of another format how to get such a file."""
    path = Path(store)
    if path.suffix.lower() in _TABLE_ENDINGS + _ARRAY_ENDINGS:
        command = f"mcs-sweep export {shlex.quote(store)} -o FILE"
        say(
            f"Note: {path.name} will be a Zarr folder, whatever its name. For a CSV, netCDF or MATLAB file: `{command}`"
        )


def merge(
    stores: Annotated[list[str], typer.Argument(metavar="STORE...", help="The stores to join. They are only read.")],
    output: Annotated[str, output_option(metavar="STORE", help="A new store, or one to add to.")],
    keep_first: Annotated[
        bool, typer.Option("--keep-first", help="Where results conflict, keep the first instead of refusing.")
    ] = False,
    edited: Annotated[
        str | None, typer.Option(metavar="keep", help="Join results from before and after an edit of your code.")
    ] = None,
    modules: Modules = None,
) -> None:
    """Join stores that were computed apart."""
    from mcs_sweep.cli.status_text import describe_counts
    from mcs_sweep.store.folder import open_folder
    from mcs_sweep.store.loading import open_for_reading
    from mcs_sweep.sweep.driver import merge_sweeps
    from mcs_sweep.sweep.status import read_report

    import_modules(modules)
    target = open_folder(output)
    _note_file_ending(output)
    sources = [open_for_reading(store) for store in stores]
    merge_sweeps(sources, target, keep_first, edited)
    say(f"Merged into {target.name}: {describe_counts(read_report(target))}.")
