"""Jobs, each of which runs one Dask worker elsewhere: what a source of jobs does, and the command that they run."""

import shlex
import shutil
from typing import Literal, NamedTuple, Protocol

from mcs_sweep.cluster.kinds import LOOPBACK, Remote
from mcs_sweep.cluster.tls import tls_files
from mcs_sweep.errors import InputError

# The limits that glibc would reach by itself. Dask's 64 kB makes it fetch every large array from the kernel afresh.
ALLOCATOR = {"MALLOC_MMAP_THRESHOLD_": 32 * 2**20, "MALLOC_TRIM_THRESHOLD_": 64 * 2**20}
LOG_LINES = 25  # how much of the end of a job's output is shown


class CommandFailed(Exception):
    """A batch system's command refused, or did not answer. The message is in the batch system's own words."""


class QueueFull(CommandFailed):
    """A job was refused only because this user's other jobs take up the room."""


class JobState(NamedTuple):
    """Where a job is, and why, in the batch system's own words.

    A pending job waits its turn. A blocked job is in the queue for any other reason, which may or may not pass.
    """

    stage: Literal["pending", "blocked", "running", "ended"]
    reason: str = ""

    def __str__(self) -> str:
        return f"{self.stage} ({self.reason})" if self.reason else self.stage


class JobSource(Protocol):
    """A batch system, or a set of hosts. A job goes by its worker's name. Only one thread at a time may call."""

    @property
    def has_leftovers(self) -> bool:
        """Whether `look` has jobs to cancel, or may find some."""

    def script(self, scheduler: str, name: str) -> str:
        """The shell script of the job with this name."""

    def start(self, scheduler: str) -> str:
        """Start a job and return its name, which is never used again. Raises CommandFailed."""

    def look(self) -> dict[str, JobState]:
        """The state of every job that was started and not released. Raises CommandFailed."""

    def release(self, name: str) -> None:
        """Give up a job, which then ends."""

    def log(self, name: str) -> str:
        """The end of the job's output, as far as it can be read here."""

    def last_words(self, name: str) -> str:
        """A sentence that says why the job ended, or where to read it."""

    def close(self) -> None:
        """End all jobs."""


def worker_command(description: Remote, scheduler: str, name: str, *more_options: str) -> str:
    """The shell line that starts a worker. By default, it listens on the interface that reaches the scheduler.

    With a certificate that was made for the run, the script must first set $run_certificate to the path of a file that
    holds the certificate and its key.
    """
    words = [description.python, "-m", "distributed.cli.dask_worker", scheduler, "--name", name]
    words += ["--nthreads", str(description.cores), "--memory-limit", str(description.memory)]
    words += ["--death-timeout", "120", "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0", *more_options]
    if description.worker_interface:
        words += ["--interface", description.worker_interface]
    elif description.address.is_loopback:
        words += ["--host", LOOPBACK]
    if description.worker_ports:
        words += ["--worker-port", description.worker_ports]
    command = shlex.join(words)

    tls_options = " --protocol tls --tls-ca-file {} --tls-cert {} --tls-key {}"
    if description.tls is None:
        command += tls_options.replace("{}", '"$run_certificate"')
    elif description.tls:
        command += tls_options.format(*map(shlex.quote, tls_files(description.tls)))

    settings = " ".join(f"{variable}={value}" for variable, value in ALLOCATOR.items())
    return f"export {settings}; exec {command}"


def require_command(command: str) -> None:
    """Refuse to go on without a program that starts or ends jobs."""
    if not shutil.which(command):
        raise InputError(f"There is no {command} command here. Start the sweep on a machine that has it.")
