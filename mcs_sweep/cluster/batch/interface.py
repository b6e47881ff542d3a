"""What differs between batch systems, and how their commands are run."""

import getpass
import os
import pkgutil
import re
import shlex
import signal
import subprocess
import tempfile
from collections.abc import Collection, Mapping
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple, Protocol

from mcs_sweep.cluster.jobs import CommandFailed, JobState
from mcs_sweep.cluster.kinds import BatchSystem
from mcs_sweep.errors import InputError

JOB_NAME = "mcs-sweep"
COMMAND_SECONDS = 120


class Cure(StrEnum):
    """For a refusal. All but the first are for those that will last."""

    WAIT = ""
    TIME = "Lower walltime, or set another queue."
    BUDGET = "The allocation has too little left. Lower walltime, or set another account."
    SIZE = "Change cores, memory or walltime to what the queue allows, or set another queue."
    ACCESS = "Set a queue and an account that you may use."
    OTHER = "Change the description to what the site allows."


# Plain English, as in the hooks and wrappers that sites write. A system's own words count first.
_SITE_REFUSALS = {
    r"too many|rate limit|temporar|try again|retry|busy|connection refused|maintenance": Cure.WAIT,
    r"invalid|unrecognized|unknown|illegal|not (allowed|permitted|supported|accepted)": Cure.OTHER,
    r"denied|unauthorized|mutually exclusive|can ?not be (satisfied|used)|\bmust\b|\brequired\b": Cure.OTHER,
}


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
    log_patterns: tuple[str, ...]  # globs for a job's file in the folder of logs, with {} for the job's number
    # Regular expressions for the system's own words, in upper or lower case.
    refusals: Mapping[str, Cure]  # the first that is found counts
    no_answer: str = r"timed? ?out|connection (reset|closed)"  # the command may have worked all the same
    own_limit: str  # a limit that counts this user's jobs alone

    def header(self, description: BatchSystem, name: str, logs: Path | None) -> str:
        """The first lines of a job's script."""

    def servers(self, description: BatchSystem) -> set[str]:
        """Where the description sends jobs, if not to the default server."""

    def submit(self, script: Path, description: BatchSystem) -> JobId | None:
        """None unless the output names one job beyond doubt."""

    def jobs(self, server: str, with_details: bool) -> dict[JobId, Listed]: ...

    def cancel_command(self, server: str, numbers: Collection[str]) -> list[str]: ...

    def ask(self, command: list[str], environment: Mapping[str, str] | None = None) -> str:
        """The command's standard output."""
        status, output, complaint = _call(command, environment or environment_without(*self.hidden_variables))
        if status == 0:
            return output
        raise self.judge(" ".join((complaint.strip() or output).split()) or f"{command[0]} ended with status {status}")

    def judge(self, words: str) -> CommandFailed:
        for pattern, cure in {**self.refusals, self.no_answer: Cure.WAIT, **_SITE_REFUSALS}.items():
            if re.search(pattern, words, re.IGNORECASE):
                return CommandFailed(words[-400:], cure == Cure.WAIT, cure)
        return CommandFailed(words[-400:])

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


def unquoted(directives: Collection[str]) -> str:
    """One line in which to look for options. Neither a comment nor a word within quotes can be taken for one."""
    return " ".join(word.replace(" ", "_") for line in directives for word in shlex.split(line, comments=True))


def _call(command: list[str], environment: Mapping[str, str]) -> tuple[int, str, str]:
    """The command's exit status, standard output and standard error."""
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
        return status, out.read().decode(errors="replace"), err.read().decode(errors="replace")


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
