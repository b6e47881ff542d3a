"""`status` and `cancel`: the commands for a sweep that runs elsewhere."""

import json
import time
from collections.abc import Iterator
from dataclasses import asdict
from typing import Annotated

import typer

from mcs_sweep.cli.exits import DONE, UNFINISHED
from mcs_sweep.cli.options import JsonOption, StoreArgument
from mcs_sweep.messages import say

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
    from mcs_sweep.sweep.status import Report, read_report

    folder, console = open_for_reading(store), Console()

    def reports() -> Iterator[Report]:
        yield (report := read_report(folder))
        while watch and report.state == "running":
            time.sleep(WATCH_SECONDS)
            yield (report := read_report(folder))

    if watch and console.is_terminal and not as_json:
        with Live(console=console, auto_refresh=False) as live:
            for report in reports():
                live.update(Text(describe(report)), refresh=True)
    else:
        for report in reports():
            print(json.dumps(asdict(report)) if as_json else describe(report), flush=True)
    raise typer.Exit(UNFINISHED if watch and report.done < report.total else DONE)


def cancel(store: StoreArgument) -> None:
    """Stop the sweep that is writing to STORE, from any machine. What is done stays."""
    from mcs_sweep.store.folder import open_folder
    from mcs_sweep.sweep.status import request_cancel, wait_until_gone

    folder = open_folder(store)
    if (writer := request_cancel(folder)) is None:
        say(f"Nothing to cancel: no sweep is writing to {folder.name}.")
    elif wait_until_gone(folder, writer, CANCEL_SECONDS):
        say("Cancelled. What is done is stored: the same `mcs-sweep run` resumes it.")
    else:
        say(f"The sweep does not answer. It is safe to kill process {writer.pid} on {writer.host} (`kill -9`).")
        raise typer.Exit(UNFINISHED)
