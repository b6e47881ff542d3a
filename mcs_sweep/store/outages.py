"""Waiting for storage that is away: an object store behind a broken link, or a file server that restarts."""

import errno
import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

from mcs_sweep.files.patience import patience_seconds
from mcs_sweep.store.folder import Folder
from mcs_sweep.terminal.messages import duration

logger = logging.getLogger(__name__)

SLOW_SECONDS = 10.0
LONGEST_PAUSE_SECONDS = 5.0

# By name, since not every system has them all.
_TEMPORARY_ERRORS = (
    *("EIO", "EREMOTEIO", "EBUSY", "EAGAIN", "ESTALE", "ETIMEDOUT", "ENOTCONN"),
    *("EHOSTDOWN", "EHOSTUNREACH", "ENETDOWN", "ENETUNREACH"),
)

Result = TypeVar("Result")


def _may_pass(error: OSError) -> bool:
    """Whether waiting may help against an error."""
    if isinstance(error, PermissionError | FileNotFoundError | FileExistsError):
        return False
    # The exceptions of an object store's client have no number.
    if isinstance(error, ConnectionError) or error.errno is None:
        return True
    return errno.errorcode.get(error.errno) in _TEMPORARY_ERRORS


class PatientFolder(Folder):
    """A writer's view of its folder, inside a `with` block. It tries again whatever fails for a temporary reason.

    It gives up when its patience ends, or once `stop` is set. `say` shows a message to the user, and `require_lease`
    raises if the writer has lost the store.
    """

    def __init__(
        self, folder: Folder, say: Callable[[str], None], stop: threading.Event, require_lease: Callable[[Folder], None]
    ) -> None:
        self.name = folder.name
        self.place = folder.place
        self._folder = folder
        self._say = say
        self._stop = stop
        self._require_lease = require_lease
        self._patience = patience_seconds()
        self._call_began = math.inf  # infinite between calls
        self._is_away = False
        # Once it has given up, the steps that end the run must not wait all over again.
        self._final_error: OSError | None = None
        self._closed = threading.Event()

    def __enter__(self) -> "PatientFolder":
        threading.Thread(target=self._watch, name="mcs-sweep storage", daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._closed.set()

    def read(self, key: str) -> bytes | None:
        return self._call(lambda: self._folder.read(key))

    def files(self, under: str = "") -> Iterator[str]:
        return iter(self._call(lambda: list(self._folder.files(under))))

    def write(self, key: str, content: bytes) -> None:
        self.write_in_order({key: content})

    def write_in_order(self, files: dict[str, bytes]) -> None:
        self._call(lambda: self._folder.write_in_order(files), changes_store=True)

    def delete(self, key: str) -> None:
        self._call(lambda: self._folder.delete(key), changes_store=True)

    def _call(self, action: Callable[[], Result], changes_store: bool = False) -> Result:
        """Do something to the folder, as often as it takes, and return its result."""
        if self._final_error:
            raise self._final_error
        self._call_began = time.monotonic()
        needs_lease_check = False
        try:
            while True:
                try:
                    if needs_lease_check:
                        self._require_lease(self._folder)
                    result = action()
                    break
                except OSError as error:
                    self._wait_or_raise(error)
                    # During the wait, another writer may have taken this one for dead.
                    needs_lease_check = changes_store
        finally:
            self._call_began = math.inf

        if self._is_away:
            self._is_away = False
            self._say(f"{self.name} answers again.")
        return result

    def _wait_or_raise(self, error: OSError) -> None:
        """Pause before the next try, and longer as the outage lasts. Raise the error if there is to be none."""
        if not _may_pass(error):
            raise error
        cause = str(error.strerror or error).rstrip(".")
        self._report_outage(cause)

        waited = time.monotonic() - self._call_began
        if waited < self._patience:
            pause = min(0.2 + waited / 4, LONGEST_PAUSE_SECONDS)
            logger.info("Trying %s again in %.1f s: %s", self.name, pause, cause)
            is_stopped = self._stop.wait(pause)
            if not is_stopped:
                return
        self._final_error = error
        raise error

    def _watch(self) -> None:
        """Report a call that hangs. With storage that is away, it can take minutes to fail."""
        while not self._closed.wait(1):
            if time.monotonic() - self._call_began > SLOW_SECONDS:
                self._report_outage("it does not answer")

    def _report_outage(self, cause: str) -> None:
        """Tell the user, once for each outage."""
        if not self._is_away:
            self._is_away = True
            self._say(
                f"Waiting up to {duration(self._patience)} for {self.name}: {cause}. The results so far are kept."
            )
