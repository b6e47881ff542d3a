"""`run --detach`: the sweep moves to a process in a session of its own, which outlives the terminal."""

import os
import pickle
import re
import shlex
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from mcs_sweep.cli.exits import DONE, UNFINISHED, exit_statuses
from mcs_sweep.cli.foreground import run_here
from mcs_sweep.cli.log import is_log_shown, show_log
from mcs_sweep.cli.options import import_modules
from mcs_sweep.errors import InputError
from mcs_sweep.spec.spec import Spec
from mcs_sweep.store.admission import Edited
from mcs_sweep.store.folder import Folder, LocalFolder, open_folder
from mcs_sweep.store.lease import Heartbeat, live_writer
from mcs_sweep.store.reader import reading
from mcs_sweep.sweep.executors.backend import Backend
from mcs_sweep.terminal.messages import say

_LOOK_SECONDS = 0.1
_APART_FROM_TERMINAL: dict[str, Any] = {"start_new_session": True}
if sys.platform == "win32":  # it has no sessions, and closing a console ends the processes that use it
    _APART_FROM_TERMINAL = {"creationflags": subprocess.CREATE_NO_WINDOW | subprocess.CREATE_NEW_PROCESS_GROUP}


def start_detached(
    spec: Spec, store: str, backend: Backend, retry_failed: bool, edited: Edited, modules: list[str] | None
) -> int:
    """Start the sweep in the background, and return an exit status once it is computing.

    If it ends before that, its messages and its exit status become ours.
    """
    folder = open_folder(store)
    log = _log_path(folder)
    # -P: as for the command itself, files in the working directory do not shadow packages.
    command = [sys.executable, "-P", "-m", __name__, store]
    try:
        log.parent.mkdir(parents=True, exist_ok=True)
        with log.open("ab") as output:
            earlier_bytes = output.tell()
            process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=output, stderr=output, **_APART_FROM_TERMINAL
            )
    except OSError as error:
        raise InputError(f"Cannot write the log {log}: {error.strerror}. Check the name and your access.") from error

    order = {
        "path": sys.path,
        "modules": modules,
        "verbose": is_log_shown(),
        "run": {"spec": spec, "backend": backend, "retry_failed": retry_failed, "edited": edited},
    }
    try:
        assert process.stdin
        with suppress(BrokenPipeError), process.stdin as pipe:
            pickle.dump(order, pipe)
        writer = _wait_for_start(process, folder)
    except BaseException:
        process.terminate()
        raise

    if writer:
        name = shlex.quote(folder.name)
        say(f"The sweep runs as process {writer.pid}, and writes its messages to {log}.")
        say(f"Follow it with `mcs-sweep status {name} --watch`, or stop it with `mcs-sweep cancel {name}`.")
        return DONE
    messages = log.read_bytes()[earlier_bytes:]
    say(messages.decode(errors="replace").rstrip())
    if not earlier_bytes:
        log.unlink(missing_ok=True)
    was_killed = process.returncode < 0
    return UNFINISHED if was_killed else process.returncode


def _log_path(folder: Folder) -> Path:
    """The file for the sweep's messages. It is outside the store, so that a shared store holds no host names."""
    if isinstance(folder, LocalFolder):
        return Path(f"{os.path.normpath(folder.path)}.log")
    end_of_url = folder.name.rstrip("/").rpartition("/")[2]
    return Path(re.sub(r"[^\w.-]", "_", end_of_url) + ".log")


def _wait_for_start(process: subprocess.Popen[bytes], folder: Folder) -> Heartbeat | None:
    """Wait until the process computes for the store, and return its heartbeat. None if it ends first."""
    while process.poll() is None:
        with reading(folder):
            writer = live_writer(folder)
        if writer and writer.computing and writer.pid in _family(process.pid):
            return writer
        time.sleep(_LOOK_SECONDS)
    return None


def _family(pid: int) -> list[int]:
    """A process's id and its descendants'. On Windows, a virtual environment's python.exe launches the real one."""
    with suppress(psutil.Error):
        return [pid, *(child.pid for child in psutil.Process(pid).children(recursive=True))]
    return [pid]


if __name__ == "__main__":
    with exit_statuses():
        order = pickle.load(sys.stdin.buffer)  # from `start_detached`
        sys.path[:] = order["path"]
        show_log(order["verbose"])
        import_modules(order["modules"])
        sys.exit(run_here(store=sys.argv[1], **order["run"]))
