"""A sweep in this process: its signals, its last words and its exit status."""

import logging
import signal

from mcs_sweep.cli.exits import DONE, INTERRUPTED, UNFINISHED
from mcs_sweep.cli.status_text import describe_failures, describe_time_limit
from mcs_sweep.errors import Cancelled
from mcs_sweep.messages import duration, say
from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.spec.spec import Spec
from mcs_sweep.store.folder import open_folder
from mcs_sweep.sweep.driver import run_sweep
from mcs_sweep.sweep.executors.backend import Backend
from mcs_sweep.sweep.status import read_report


def run_here(spec: Spec, store: str, backend: Backend, retry_failed: bool) -> int:
    """Run in this process, say how it went, and return the exit status."""
    folder = open_folder(store)
    prepare_process()
    try:
        summary = run_sweep(spec, folder, backend, retry_failed)
    except (KeyboardInterrupt, Cancelled) as reason:
        verb = "Cancelled" if isinstance(reason, Cancelled) else "Interrupted"
        say(f"{verb}. What is done is stored: run the same command again to resume.")
        return INTERRUPTED
    counts = " and ".join(f"{count:,} {PARTS[part].title}" for part, count in summary.computed.items() if count)
    if counts:
        say(f"Computed {counts} points in {duration(summary.seconds)}, into {folder.name}.")
    else:
        say(f"Nothing to compute: {folder.name} holds every point of the spec.")
    for line in describe_time_limit(summary.timed_out):
        say(line)
    if not summary.failed:
        return DONE
    say("\n".join([f"{summary.failed:,} of the points failed.", *describe_failures(read_report(folder))]))
    return UNFINISHED


def prepare_process() -> None:
    """Any signal to stop acts as Ctrl-C does, and Dask keeps quiet."""
    logging.disable(logging.ERROR)  # the sweep says in its own words what matters of Dask's tracebacks
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a script's background job inherits it ignored
    for name in ("SIGTERM", "SIGHUP", "SIGBREAK"):
        if (number := getattr(signal, name, None)) and signal.getsignal(number) == signal.SIG_DFL:  # not under nohup
            signal.signal(number, signal.default_int_handler)
