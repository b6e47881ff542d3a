"""`status` and `cancel`: the commands for a sweep that runs elsewhere."""

import json
import time
from contextlib import nullcontext
from dataclasses import asdict
from typing import Annotated

import typer

from mcs_sweep.cli.exits import DONE, UNFINISHED
from mcs_sweep.cli.options import JsonOption, StoreArgument
from mcs_sweep.terminal.messages import say

WATCH_SECONDS = 2.0
CANCEL_SECONDS = 120.0


def status(
    store: StoreArgument,
    as_json: JsonOption = False,
    watch: Annotated[bool, typer.Option("--watch", help="Keep reporting until the sweep ends.")] = False,
) -> None:
    """Show a store's progress and failures, and whether its sweep is running."""
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    from mcs_sweep.cli.status_text import describe
    from mcs_sweep.store.loading import open_for_reading
    from mcs_sweep.sweep.status import read_report

    folder = open_for_reading(store)
    console = Console()
    redraws_in_place = watch and console.is_terminal and not as_json
    with Live(console=console, auto_refresh=False) if redraws_in_place else nullcontext() as live:
        while True:
            report = read_report(folder)
            text = json.dumps(asdict(report)) if as_json else describe(report)
            if live:
                live.update(Text(text), refresh=True)
            else:
                print(text, flush=True)
            if not watch or report.state != "running":
                break
            time.sleep(WATCH_SECONDS)
    raise typer.Exit(UNFINISHED if watch and report.done < report.total else DONE)


def cancel(store: StoreArgument) -> None:
    """Stop the sweep that is writing to STORE, from any machine. What is done stays."""
    from mcs_sweep.store.folder import open_folder
    from mcs_sweep.sweep.status import request_cancel, wait_until_gone

    folder = open_folder(store)
    writer = request_cancel(folder)
    if writer is None:
        say(f"Nothing to cancel: no sweep is writing to {folder.name}.")
    elif wait_until_gone(folder, writer, CANCEL_SECONDS):
        say("Cancelled. What is done is stored: the same `mcs-sweep run` resumes it.")
    else:
        say(f"The sweep does not answer. It is safe to kill process {writer.pid} on {writer.host} (`kill -9`).")
        raise typer.Exit(UNFINISHED)
