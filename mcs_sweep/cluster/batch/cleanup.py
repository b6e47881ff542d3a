"""A process that cleans up after a run that cannot: it was killed, or the batch system was away at its end.

The run sends its ledger down a pipe after every change. The pipe closes when the run ends, however it ends.
"""

import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

from mcs_sweep.cluster.batch.ledger import Ledger
from mcs_sweep.cluster.jobs import CommandFailed

TRYING_SECONDS = 24 * 3600
# A shell waits for the pipe to close, and removes the certificate. It starts Python only if the last line is not empty.
_WAIT = 'ledger=$(tail -n 1); rm -f -- "$1"; shift; [ -z "$ledger" ] || printf %s "$ledger" | "$@"'


class Cleanup:
    """The run's end of the pipe."""

    def __init__(self, certificate_file: Path) -> None:
        python = [sys.executable, "-P", "-c", f"import {__name__} as cleanup; cleanup.main()"]
        self._process = subprocess.Popen(
            ["/bin/sh", "-c", _WAIT, "mcs-sweep-cleanup", certificate_file, *python],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        assert self._process.stdin
        self._pipe = self._process.stdin

    def tell(self, ledger: Ledger) -> None:
        """Send the ledger as one line, or an empty line if there is nothing to cancel."""
        line = ledger.model_dump_json() if ledger.may_have_jobs else ""
        with suppress(OSError):  # somebody has ended the process, and the run cancels its jobs anyway
            self._pipe.write(f"{line}\n".encode())
            self._pipe.flush()

    def hand_over(self, ledger: Ledger) -> None:
        """Leave the remaining jobs to the process. With none left, wait for it to end."""
        self.tell(ledger)
        with suppress(OSError):
            self._pipe.close()
        if not ledger.may_have_jobs:
            self._process.wait()


def main() -> None:
    """Read a ledger from standard input, and try to cancel its jobs until none can be left."""
    ledger = Ledger.model_validate_json(sys.stdin.read())
    began = time.monotonic()
    while (spent := time.monotonic() - began) < TRYING_SECONDS:
        with suppress(CommandFailed):
            ledger.cancel_all()
            if not ledger.may_have_jobs:
                return
        time.sleep(min(2 + spent / 10, 60))
