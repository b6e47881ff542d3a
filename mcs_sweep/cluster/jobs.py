"""Jobs, each of which runs one Dask worker elsewhere: what a source of jobs does, and the command that they run."""

import shlex
import shutil
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Protocol

from mcs_sweep.cluster.kinds import LOOPBACK, Remote
from mcs_sweep.cluster.tls import tls_files
from mcs_sweep.errors import InputError

# The limits that glibc would reach by itself. Dask's 64 kB makes it fetch every large array from the kernel afresh.
ALLOCATOR = {"MALLOC_MMAP_THRESHOLD_": 32 * 2**20, "MALLOC_TRIM_THRESHOLD_": 64 * 2**20}


class CommandFailed(Exception):
    """A batch system's command refused, or did not answer. `will_pass` is None if its words do not tell."""

    def __init__(self, words: str, will_pass: bool | None = None, cure: str = "") -> None:
        super().__init__(words)
        self.will_pass, self.cure = will_pass, cure


@dataclass(frozen=True)
class JobState:
    """A stuck job stays in the queue, but will not start. `reason` is in the batch system's own words."""

    stage: Literal["pending", "running", "stuck", "ended"]
    reason: str = ""
    cure: str = ""  # if a new job would be stuck too


class JobSource(Protocol):
    """A batch system, or a set of hosts. A job goes by its worker's name. Only one thread at a time may call."""

    least: int
    most: int
    lifetime: float

    @property
    def description(self) -> Remote: ...

    @property
    def has_leftovers(self) -> bool:
        """Whether `look` has jobs to cancel, or may find some."""

    def script(self, scheduler: str, name: str) -> str: ...

    def start(self, scheduler: str) -> str:
        """Start a job and return its name, which is never used again. Raises CommandFailed."""

    def look(self) -> dict[str, JobState]:
        """Every job that was started and not released. Raises CommandFailed."""

    def release(self, names: Collection[str]) -> None:
        """These jobs are no longer wanted."""

    def log(self, name: str) -> str:
        """The end of the job's output, as far as it can be read here."""

    def last_words(self, name: str) -> str:
        """Why the job ended, or where to read it."""

    def close(self) -> None:
        """End all jobs."""


def worker_command(description: Remote, scheduler: str, name: str, *more: str) -> str:
    """The shell line that starts a worker. By default, it listens on the interface that reaches the scheduler."""
    words = [description.python, "-m", "distributed.cli.dask_worker", scheduler, "--name", name]
    words += ["--nthreads", str(description.cores), "--memory-limit", str(description.memory)]
    words += ["--death-timeout", "120", "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0", *more]
    if description.worker_interface:
        words += ["--interface", description.worker_interface]
    elif description.on_loopback:
        words += ["--host", LOOPBACK]
    if description.worker_ports:
        words += ["--worker-port", "{}:{}".format(*description.worker_ports)]
    if description.tls:
        authority, certificate, key = tls_files(Path(description.tls))
        words += ["--protocol", "tls", "--tls-ca-file", authority, "--tls-cert", certificate, "--tls-key", key]
    settings = " ".join(f"{variable}={value}" for variable, value in ALLOCATOR.items())
    return f"export {settings}; exec {shlex.join(words)}"


def require_command(command: str) -> None:
    if not shutil.which(command):
        raise InputError(f"There is no {command} command here. Start the sweep on a machine that has it.")


def last_lines(output: bytes, count: int = 25) -> str:
    return "\n".join(output.decode(errors="replace").strip().splitlines()[-count:])
