"""The `mcs-sweep` command. Results go to standard output; progress and messages go to standard error.

Each command imports what it needs when it runs, so that `--help` answers at once.
"""

import atexit
import gc
import io
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

import mcs_sweep
from mcs_sweep.cli import monitor, planning, recover, replay, results, running, upkeep
from mcs_sweep.cli.exits import exit_statuses
from mcs_sweep.cli.log import show_log


def _print_version(wanted: bool) -> None:
    """Answer --version, before a command is asked for."""
    if wanted:
        print(f"mcs-sweep {mcs_sweep.__version__}")
        raise typer.Exit


def _overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
    verbose: Annotated[bool, typer.Option("--verbose", help="Show the log: jobs, workers, retries and saves.")] = False,
) -> None:
    """Phase diagrams of matrix compressed sensing. To begin:

    \b
        mcs-sweep init > spec.toml
        mcs-sweep run spec.toml results.zarr
        mcs-sweep plot results.zarr -o diagram.png

    Exit status: 0 done, 1 some points failed or are left, 2 bad input, 130 interrupted.
    """
    show_log(verbose)


app = typer.Typer(
    callback=_overview,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
# In the order in which --help lists them.
_COMMANDS = (
    planning.init,
    planning.plan,
    running.check,
    running.run,
    monitor.status,
    monitor.cancel,
    running.merge,
    upkeep.info,
    upkeep.forget,
    results.boundaries,
    results.scaling,
    results.compare,
    results.cost,
    results.plot,
    results.report,
    replay.replay,
    results.export,
    recover.recover,
)
for command in _COMMANDS:
    app.command()(command)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command, and exit with its status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every terminal has ρ and α
    # The libraries hold very many objects. Searching them for garbage, above all on exit, slows each command.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    with exit_statuses():
        app(args=arguments, prog_name="mcs-sweep")
