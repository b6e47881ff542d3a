"""What differs between batch systems, and how their commands are run."""

import getpass
import os
import pkgutil
import shlex
import signal
import subprocess
import tempfile
from collections.abc import Collection
from pathlib import Path
from typing import ClassVar, NamedTuple, Protocol

import dask

from mcs_sweep.cluster.jobs import CommandFailed, JobState
from mcs_sweep.cluster.kinds import BatchSystem, clock_time
from mcs_sweep.errors import InputError

JOB_NAME = "mcs-sweep"
COMMAND_SECONDS = 120
# The settings of jobqueue.yaml with which dask-jobqueue would change what a description asks for.
OVERRULING_SETTINGS = ("job-cpu", "job-mem", "resource-spec", "log-directory", "job-directives-skip", "header-skip")


class JobId(NamedTuple):
    """The batch system's name for a job. `server` is the cluster or server to ask, or "" for the default one."""

    number: str
    server: str = ""


class Listed(NamedTuple):
    """A job in the system's list. `details` holds its script's path and its comment, where the system tells them."""

    state: JobState
    details: str


class Commands(Protocol):
    """One batch system. A command that fails raises CommandFailed."""

    programs: tuple[str, ...]
    prefix: str  # of a directive in a job's script
    job_class: str  # the "module:class" of dask-jobqueue that writes the usual directives
    hidden_variables: tuple[str, ...]  # the beginnings of the names of those that the commands must not see
    log_patterns: tuple[str, ...]  # globs for a job's file in the folder of logs, with {} for the job's number
    submit_limit: str  # a regular expression for a refusal that is due to the number of jobs in the queue
    # For some keys of a description, a regular expression for the options that set the same thing.
    options_of_keys: ClassVar[dict[str, str]]

    def walltime(self, directives: Collection[str]) -> int | None:
        """The seconds to which these directives limit a job, if they do."""

    def header(self, description: BatchSystem, name: str, logs: Path | None) -> str:
        """The first lines of a job's script."""

    def servers(self, description: BatchSystem) -> set[str]:
        """Where the description sends jobs, if not to the default server."""

    def submit(self, script: Path, description: BatchSystem) -> JobId | None:
        """Submit a script. Return the job's id, or None unless the output names one job beyond doubt."""

    def jobs(self, server: str, with_details: bool) -> dict[JobId, Listed]:
        """List all of this user's jobs. Unless `with_details`, details that cost another command may be left out."""

    def cancel_command(self, server: str, numbers: Collection[str]) -> list[str]:
        """The command that cancels these jobs."""

    def run(self, command: list[str], unset: Collection[str] = ()) -> str:
        """Run a command without the hidden variables and those in `unset`, and return its standard output."""
        environment = {
            name: value
            for name, value in os.environ.items()
            if name not in unset and not name.startswith(self.hidden_variables)
        }
        # Files, since a process that the command leaves behind, as qsub does, would hold a pipe open.
        with (
            tempfile.TemporaryFile("w+", errors="replace") as output,
            tempfile.TemporaryFile("w+", errors="replace") as errors,
        ):
            try:
                process = subprocess.run(
                    command,
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=errors,
                    env=environment,
                    timeout=COMMAND_SECONDS,
                    start_new_session=True,  # Ctrl-C must not cost us the id of a job
                )
            except (subprocess.TimeoutExpired, OSError) as error:
                raise CommandFailed(str(error)) from None
            output.seek(0)
            errors.seek(0)
            if process.returncode == 0:
                return output.read()
            complaint = errors.read().strip() or output.read().strip() or f"{command[0]} failed without a word"
        raise CommandFailed(" ".join(complaint.split())[-400:])

    def usual_header(self, description: BatchSystem, replaced: Collection[str], directives: Collection[str]) -> str:
        """The header that dask-jobqueue writes, followed by `directives`.

        Its lines that hold any text in `replaced` are left out.
        """
        job_class = _import_job_class(self.job_class)
        # The description holds all that it inherits from the site.
        hidden = [*OVERRULING_SETTINGS, "job-extra", "job-extra-directives"]
        with dask.config.set({f"jobqueue.{description.kind}.{name}": None for name in hidden}):
            job = job_class(
                scheduler="",
                job_name=JOB_NAME,
                cores=description.cores,
                processes=1,
                memory=description.memory,
                walltime=clock_time(description.walltime),
                queue=description.queue,
                account=description.account,
                job_extra_directives=[],
                job_directives_skip=[],
            )
        lines = [job.shebang]
        for line in job.job_header.splitlines():
            if not any(text in line for text in replaced):
                lines.append(line)
        lines += [f"{self.prefix} {directive}" for directive in directives]
        return "\n".join(lines)


def unquoted(directives: Collection[str]) -> str:
    """Join directives into one line in which to look for options.

    Comments go, and spaces within quotes become underscores, so that neither can be taken for an option.
    """
    words = shlex.split("\n".join(directives), comments=True)
    return " ".join(word.replace(" ", "_") for word in words)


def user_name() -> str:
    """Whose jobs to list. After `su`, $USER can be somebody else."""
    import pwd  # Windows has none

    try:
        return pwd.getpwuid(os.getuid()).pw_name
    except KeyError:  # in a container
        return getpass.getuser()


def _import_job_class(name: str) -> type:
    """Import a class of dask-jobqueue. The first call must come from the main thread, as it sets a signal's handler."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        job_class = pkgutil.resolve_name(name)
    except ImportError:
        raise InputError("A batch system needs dask-jobqueue. Run `pip install dask-jobqueue`.") from None
    # That handler makes Ctrl-C exit with status 0, as if the sweep were done.
    if signal.getsignal(signal.SIGINT) is not on_interrupt:
        signal.signal(signal.SIGINT, on_interrupt)
    return job_class
