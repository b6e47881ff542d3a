"""A sweep in this process: its signals, its closing message and its exit status."""

import signal

from mcs_sweep.cli.exits import DONE, INTERRUPTED, UNFINISHED
from mcs_sweep.cli.status_text import describe_failures, describe_time_limit
from mcs_sweep.errors import Cancelled
from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.spec.spec import Spec
from mcs_sweep.store.admission import Edited
from mcs_sweep.store.folder import open_folder
from mcs_sweep.sweep.driver import run_sweep
from mcs_sweep.sweep.executors.backend import Backend
from mcs_sweep.sweep.status import read_report
from mcs_sweep.terminal.messages import duration, say


def run_here(spec: Spec, store: str, backend: Backend, retry_failed: bool, edited: Edited) -> int:
    """Run in this process, say how it went, and return the exit status."""
    folder = open_folder(store)
    prepare_process()
    try:
        summary = run_sweep(spec, folder, backend, retry_failed, edited=edited)
    except (KeyboardInterrupt, Cancelled) as reason:
        verb = "Cancelled" if isinstance(reason, Cancelled) else "Interrupted"
        say(f"{verb}. What is done is stored: run the same command again to resume.")
        return INTERRUPTED

    counts = [f"{count:,} {PARTS[part].title}" for part, count in summary.computed.items() if count]
    if counts:
        say(f"Computed {' and '.join(counts)} points in {duration(summary.seconds)}, into {folder.name}.")
    else:
        say(f"Nothing to compute: {folder.name} holds every point of the spec.")
    for line in describe_time_limit(summary.timed_out):
        say(line)
    if not summary.failed:
        return DONE
    say(f"{summary.failed:,} of the points failed.")
    for line in describe_failures(read_report(folder)):
        say(line)
    return UNFINISHED


def prepare_process() -> None:
    """Make every signal to stop act as Ctrl-C does."""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a script's background job inherits it ignored
    for number in signal.Signals:
        is_request_to_stop = number.name in ("SIGTERM", "SIGHUP", "SIGBREAK")
        if is_request_to_stop and signal.getsignal(number) == signal.SIG_DFL:  # under nohup, SIGHUP stays ignored
            signal.signal(number, signal.default_int_handler)
