"""What differs between batch systems, and how their commands are run."""

import getpass
import os
import pkgutil
import re
import signal
import subprocess
import tempfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import NamedTuple, Protocol

from mcs_sweep.cluster.jobs import CommandFailed, JobState
from mcs_sweep.cluster.kinds import BatchSystem
from mcs_sweep.errors import InputError

JOB_NAME = "mcs-sweep"
COMMAND_SECONDS = 120
NO_ANSWER = re.compile(r"timed? ?out|zero bytes|connection (reset|closed)|end of file", re.IGNORECASE)
_WILL_PASS = re.compile(
    r"submit ?(job)? ?limit|MaxSubmit|MaxJobs|too many|would exceed|maximum number|rate limit|temporar|try again|retry"
    r"|busy|unable to contact|cannot connect|connection refused|standby|maintenance",
    re.IGNORECASE,
)
_WILL_LAST = re.compile(
    r"invalid|unrecognized|unknown|illegal|mutually exclusive|not (allowed|permitted|available|supported|accepted)"
    r"|can ?not be (satisfied|used)|denied|unauthorized|violates queue|\bmust\b|\brequired\b",
    re.IGNORECASE,
)


class JobId(NamedTuple):
    """`server` is the cluster or server to ask, or "" for the default one."""

    number: str
    server: str = ""


class Listed(NamedTuple):
    """A job of this user. `details` holds its script's path and its comment, where the system tells them."""

    state: JobState
    details: str


class Commands(Protocol):
    """One batch system. A command that fails raises CommandFailed."""

    needed: tuple[str, ...]  # the programs
    prefix: str  # of a directive in a job's script
    job_class: str  # the "module:class" of dask-jobqueue that writes the usual directives
    account_option: str = "account"  # of that class; some call it "project"
    hidden_variables: tuple[str, ...]  # the beginnings of those that `ask` keeps from a command
    log_pattern: str  # a glob for a job's file in the folder of logs, with {} for the job's number

    def header(self, description: BatchSystem, name: str, logs: Path | None) -> str:
        """The first lines of a job's script."""

    def servers(self, description: BatchSystem) -> set[str]:
        """Where the description sends jobs, if not to the default server."""

    def submit(self, script: Path, description: BatchSystem) -> JobId | None:
        """None unless the output names one job beyond doubt."""

    def jobs(self, server: str, with_details: bool) -> dict[JobId, Listed]: ...

    def cancel_command(self, server: str, numbers: Collection[str]) -> list[str]: ...

    def ask(self, command: list[str]) -> str:
        return call(command, environment_without(*self.hidden_variables))

    def jobqueue_header(self, description: BatchSystem, skip: Collection[str], directives: list[str]) -> str:
        """By dask-jobqueue, so a site's jobqueue.yaml applies. Lines of its own that hold a `skip` are left out."""
        minutes, seconds = divmod(description.walltime, 60)
        job_class = _import_job_class(self.job_class)
        options = {
            "job_name": JOB_NAME,
            "cores": description.cores,
            "processes": 1,
            "memory": description.memory,
            "walltime": f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}",
            "queue": description.queue,
            self.account_option: description.account,
            "job_extra_directives": [*directives, *description.directives],
        }
        job = job_class("", job_directives_skip={*job_class("", **options).job_directives_skip, *skip}, **options)
        return f"{job.shebang}\n{job.job_header}"


def call(command: list[str], environment: Mapping[str, str]) -> str:
    """The command's standard output."""
    # Files, since a process that the command leaves behind, as qsub does, would hold a pipe open.
    with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
        try:
            status = subprocess.run(
                command,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                env=environment,
                timeout=COMMAND_SECONDS,
                start_new_session=True,  # Ctrl-C must not cost us the id of a job
            ).returncode
        except subprocess.TimeoutExpired:
            raise CommandFailed(f"{command[0]} timed out after {COMMAND_SECONDS} s", will_pass=True) from None
        except OSError as error:
            raise CommandFailed(f"{command[0]}: {error.strerror}") from None
        out.seek(0)
        err.seek(0)
        output, complaint = out.read().decode(errors="replace"), err.read().decode(errors="replace")
    if status == 0:
        return output
    words = " ".join((complaint.strip() or output).split())[-400:] or f"{command[0]} ended with status {status}"
    if _WILL_PASS.search(words) or NO_ANSWER.search(words):
        raise CommandFailed(words, will_pass=True)
    raise CommandFailed(words, will_pass=False if _WILL_LAST.search(words) else None)


def user_name() -> str:
    """Whose jobs to list. After `su`, $USER can be somebody else."""
    import pwd  # Windows has none

    try:
        return pwd.getpwuid(os.getuid()).pw_name
    except KeyError:  # in a container
        return getpass.getuser()


def environment_without(*prefixes: str) -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if not name.startswith(prefixes)}


def _import_job_class(name: str) -> type:
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        job_class = pkgutil.resolve_name(name)
    except ImportError:
        raise InputError("A batch system needs dask-jobqueue. Run `pip install dask-jobqueue`.") from None
    # Importing dask-jobqueue makes Ctrl-C exit with status 0, as if the sweep were done.
    if signal.getsignal(signal.SIGINT) is not on_interrupt:
        signal.signal(signal.SIGINT, on_interrupt)
    return job_class
