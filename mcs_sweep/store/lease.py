"""One writer at a time, without file locks, which cluster file systems and object stores may lack.

A writer puts a file of its own in the store, then looks for others: of two that start together, at least one sees
the other. It renews the file every second. A writer is dead if its process is gone or, seen from another machine,
if its file stops changing.
"""

import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil
from pydantic import BaseModel, ValidationError

from mcs_sweep.errors import InputError, SweepStopped
from mcs_sweep.store.folder import Folder

LEASES = ".run"
RENEW_SECONDS = 1.0
SILENCE_SECONDS = 20.0
# Two readings of the time at which one process started agree to within this.
_START_TOLERANCE_SECONDS = 2.0


class Heartbeat(BaseModel):
    """The content of a lease's file: who writes, and how it is going."""

    token: str  # random, and the name of the file
    host: str
    machine: str  # as `this_machine` gives it
    pid: int
    born: float  # when the process started. A later one may get the same id
    place: str  # of the folder, which tells a store from its copies
    holding: bool = False  # false while the writer still looks for others
    renewed: float = 0.0

    # The progress, for `mcs-sweep status`.
    computing: bool = False
    workers: int | None = None
    rate: float | None = None
    seconds_left: float | None = None
    waiting_for: str | None = None

    @property
    def key(self) -> str:
        """The lease's file."""
        return f"{LEASES}/{self.token}.json"

    @property
    def cancel_key(self) -> str:
        """The file that asks this writer to stop."""
        return f"{LEASES}/{self.token}.cancel"

    def process_lives(self, folder: Folder) -> bool | None:
        """Whether the process that writes to this folder is alive. None if that cannot be seen from here."""
        if self.machine != this_machine():
            return None
        try:
            process = psutil.Process(self.pid)
            has_ended = process.status() == psutil.STATUS_ZOMBIE
            is_a_later_process = abs(_start_time(process) - self.born) > _START_TOLERANCE_SECONDS
        except psutil.NoSuchProcess:
            return False
        except psutil.AccessDenied:
            return None
        if has_ended or is_a_later_process:
            return False
        # Under another name, this folder may be a copy of the one that the process writes to.
        return True if self.place == folder.place else None

    def seems_alive(self, folder: Folder) -> bool:
        """Judge without waiting whether the writer is alive. Between machines this trusts their clocks."""
        lives = self.process_lives(folder)
        if lives is not None:
            return lives
        return time.time() - self.renewed < SILENCE_SECONDS


@cache
def this_machine() -> str:
    """Return 32 hex digits that are equal for two processes of one user only if they see the same process ids."""
    marks = [socket.gethostname(), str(uuid.getnode())]
    with suppress(OSError):  # Linux also tells containers and reboots apart
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        marks = [boot, os.readlink("/proc/self/ns/pid"), str(os.getuid())]
    return uuid.uuid5(uuid.NAMESPACE_OID, " ".join(marks)).hex


def _start_time(process: psutil.Process) -> float:
    """Return when a process started, in a form that stays the same when the clock is set."""
    # Linux counts from its boot time, which moves with the clock.
    origin = psutil.boot_time() if psutil.LINUX else 0
    return float(process.create_time() - origin)


def read_heartbeats(folder: Folder) -> list[Heartbeat]:
    """Return the leases in a store, of live writers and of dead ones."""
    heartbeats = []
    for key in list(folder.files(LEASES)):
        with suppress(ValidationError):  # it is another kind of file, or has just been removed
            beat = Heartbeat.model_validate_json(folder.read(key) or b"")
            if beat.key == key:
                heartbeats.append(beat)
    return heartbeats


def live_writer(folder: Folder) -> Heartbeat | None:
    """Return the heartbeat of the sweep that is writing to a store, or None if there seems to be none."""
    for beat in read_heartbeats(folder):
        if beat.holding and beat.seems_alive(folder):
            return beat
    return None


def refusal(folder: Folder, writer: Heartbeat) -> InputError:
    """Return the error for a store that has a writer already."""
    return InputError(
        f"Another sweep is writing to {folder.name} (process {writer.pid} on {writer.host}). "
        "Wait for it, or stop it with `mcs-sweep cancel`."
    )


class Lease:
    """The right to write to a store, held inside a `with` block. `say` shows a message to the user."""

    def __init__(self, folder: Folder, say: Callable[[str], None]) -> None:
        process = psutil.Process()
        self.beat = Heartbeat(
            token=uuid.uuid4().hex,
            host=socket.gethostname(),
            machine=this_machine(),
            pid=process.pid,
            born=_start_time(process),
            place=folder.place,
        )
        # Set once somebody has asked this writer to stop.
        self.cancelled = threading.Event()
        self._folder = folder
        self._say = say
        self._earlier_files = set(folder.files(LEASES))
        self._released = threading.Event()
        self._renewer = threading.Thread(target=self._keep_renewing, name="mcs-sweep lease", daemon=True)

    def __enter__(self) -> "Lease":
        try:
            while not self._claim():
                self._remove()
                time.sleep(random.uniform(0.05, 0.5))  # so that two writers do not meet again
        except BaseException:
            self._remove()
            raise
        self._renewer.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._released.set()
        self._renewer.join()
        self._remove()

    def require(self, through: Folder) -> None:
        """Stop the sweep if its lease is gone. After a long suspension, another writer may have taken it for dead."""
        if through.read(self.beat.key) is None:
            raise SweepStopped(
                f"This sweep no longer holds {self._folder.name}: the store was moved or deleted, or another sweep "
                "took over while this one was silent. Check it with `mcs-sweep status`."
            )

    def is_litter(self, key: str) -> bool:
        """Whether a file among the leases may be removed: a request to stop another writer, or a half-written file."""
        if key.endswith(".cancel"):
            return key != self.beat.cancel_key
        # A live writer finishes a file within moments. So only one that was there before us has been abandoned.
        return key in self._earlier_files and not key.endswith(".json")

    def _claim(self) -> bool:
        """Try once to become the writer. Return False if another is trying too, and refuse if another is writing."""
        for other in read_heartbeats(self._folder):
            if not self._is_alive(other):
                self._folder.delete(other.key)
            elif other.holding:
                raise refusal(self._folder, other)
            else:
                return False

        try:
            self._renew()
            tokens = [beat.token for beat in read_heartbeats(self._folder)]
            if tokens != [self.beat.token]:
                return False
            self.beat.holding = True
            self._renew()
        except FileNotFoundError:  # another writer gave up just then, and removed the empty folder of the leases
            return False
        return True

    def _is_alive(self, other: Heartbeat) -> bool:
        """Whether another writer is alive. If its process cannot be seen, watch whether it renews its file."""
        lives = other.process_lives(self._folder)
        if lives is not None:
            return lives

        # Clocks may disagree, so even a lease that looks old is watched for a few beats.
        until_expiry = other.renewed + SILENCE_SECONDS - time.time()
        seconds = min(max(until_expiry, 4 * RENEW_SECONDS), SILENCE_SECONDS)
        self._say(
            f"Process {other.pid} on {other.host} was writing here. Watching up to {seconds:.0f} s if it still is."
        )
        deadline = time.monotonic() + seconds
        first_content = self._folder.read(other.key)
        while time.monotonic() < deadline:
            time.sleep(RENEW_SECONDS / 4)
            content = self._folder.read(other.key)
            if content is None:
                return False
            if content != first_content:
                return True
        return False

    def _renew(self) -> None:
        """Write the lease's file, with the present time."""
        self.beat.renewed = time.time()
        self._folder.write(self.beat.key, self.beat.model_dump_json().encode())

    def _keep_renewing(self) -> None:
        """Renew the lease until it is released or lost, and look out for a request to stop."""
        while not self._released.wait(RENEW_SECONDS):
            with suppress(OSError):  # the writing of results meets the same fault, and reports it
                is_lost = self._folder.read(self.beat.key) is None
                if is_lost:
                    return
                if self._folder.read(self.beat.cancel_key) is not None:
                    self.cancelled.set()
                self._renew()

    def _remove(self) -> None:
        """Remove this writer's files. If that fails, the next writer finds it dead."""
        for key in (self.beat.cancel_key, self.beat.key):
            with suppress(OSError):
                self._folder.delete(key)
