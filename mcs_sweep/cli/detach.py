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
from mcs_sweep.cli.options import import_modules
from mcs_sweep.errors import InputError
from mcs_sweep.messages import say
from mcs_sweep.spec.spec import Spec
from mcs_sweep.store.folder import Folder, LocalFolder, open_folder
from mcs_sweep.store.lease import Heartbeat, live_writer
from mcs_sweep.store.reader import reading
from mcs_sweep.sweep.executors.backend import Backend

_LOOK_SECONDS = 0.1
if sys.platform == "win32":  # it has no sessions, and closing a console ends the processes that use it
    _APART: dict[str, Any] = {"creationflags": subprocess.CREATE_NO_WINDOW | subprocess.CREATE_NEW_PROCESS_GROUP}
else:
    _APART: dict[str, Any] = {"start_new_session": True}


def start_detached(spec: Spec, store: str, backend: Backend, retry_failed: bool, modules: list[str] | None) -> int:
    """Returns once the sweep is computing. If it ends before that, its words and its exit status become ours."""
    folder = open_folder(store)
    log = _log_path(folder)
    try:
        log.parent.mkdir(parents=True, exist_ok=True)
        with log.open("ab") as output:
            earlier = output.tell()
            # -P: as for the command itself, files in the working directory do not shadow packages.
            command = [sys.executable, "-P", "-m", __name__, store]
            process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=output, stderr=output, **_APART)
    except OSError as error:
        raise InputError(f"Cannot write the log {log}: {error.strerror}. Check the name and your access.") from error
    try:
        assert process.stdin
        with suppress(BrokenPipeError), process.stdin as pipe:
            pickle.dump((sys.path, spec, backend, retry_failed, modules), pipe)
        writer = _wait_for_start(process, folder)
    except BaseException:
        process.terminate()
        raise
    if writer:
        name = shlex.quote(folder.name)
        say(f"The sweep runs as process {writer.pid}, and writes its messages to {log}.")
        say(f"Follow it with `mcs-sweep status {name} --watch`, or stop it with `mcs-sweep cancel {name}`.")
        return DONE
    say(log.read_bytes()[earlier:].decode(errors="replace").rstrip())
    if not earlier:
        log.unlink(missing_ok=True)
    return process.returncode if process.returncode >= 0 else UNFINISHED


def _log_path(folder: Folder) -> Path:
    """Beside the store, so that a store that is shared holds no host names or paths."""
    if isinstance(folder, LocalFolder):
        return Path(f"{os.path.normpath(folder.path)}.log")
    return Path(re.sub(r"[^\w.-]", "_", folder.name.rstrip("/").rpartition("/")[2]) + ".log")


def _wait_for_start(process: subprocess.Popen[bytes], folder: Folder) -> Heartbeat | None:
    while process.poll() is None:
        with reading(folder):
            writer = live_writer(folder)
        if writer and writer.computing and _began(process, writer.pid):
            return writer
        time.sleep(_LOOK_SECONDS)
    return None


def _began(process: subprocess.Popen[bytes], pid: int) -> bool:
    """On Windows, a virtual environment's python.exe only launches the real one."""
    with suppress(psutil.Error):
        return pid == process.pid or pid in [child.pid for child in psutil.Process(process.pid).children(True)]
    return False


if __name__ == "__main__":
    with exit_statuses():
        sys.path[:], spec, backend, retry_failed, modules = pickle.load(sys.stdin.buffer)  # from `start_detached`
        import_modules(modules)
        sys.exit(run_here(spec, sys.argv[1], backend, retry_failed))
