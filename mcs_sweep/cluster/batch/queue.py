"""The jobs that one run wants in a batch system. Any other job of that run is cancelled whenever it is seen."""

import logging
import os
import re
import shlex
import tempfile
import time
import uuid
from contextlib import suppress
from pathlib import Path

from mcs_sweep.cluster.batch.cleanup import Cleanup
from mcs_sweep.cluster.batch.interface import COMMAND_SECONDS, JobId
from mcs_sweep.cluster.batch.ledger import Ledger
from mcs_sweep.cluster.batch.systems import SYSTEMS
from mcs_sweep.cluster.jobs import LOG_LINES, CommandFailed, JobState, QueueFull, require_command, worker_command
from mcs_sweep.cluster.kinds import BatchSystem
from mcs_sweep.errors import InputError
from mcs_sweep.terminal.messages import say

logger = logging.getLogger(__name__)

LISTING_LAG_SECONDS = 45  # some sites answer squeue from a cache
CLOSING_SECONDS = 90
_QUIET_CLOSING_SECONDS = 3
_LOG_BYTES = 10_000


class BatchQueue:
    """A JobSource for a batch system. `certificate` is the run's own with its key, or empty."""

    def __init__(self, description: BatchSystem, certificate: str = "") -> None:
        self._description = description
        self._ledger = Ledger(kind=description.kind, prefix=f"mcs-sweep-{uuid.uuid4().hex[:12]}-")
        self._commands = self._ledger.commands
        self._ledger.servers = self._commands.servers(description)
        self._logs = _log_folder(description)
        # In the working directory, since the nodes seldom share this machine's folder of temporary files.
        self._certificate_file = Path(f".{self._ledger.prefix}tls.pem").absolute()
        self._submissions = 0
        self._wanted: dict[str, float] = {}  # for each job's name, until when it may be missing from the listing
        self._ids: dict[str, JobId] = {}
        self._has_unwanted = False

        self.script("", "trial")  # dask-jobqueue must be imported here, in the caller's thread
        for program in self._commands.programs:
            require_command(program)
        self._cleanup = Cleanup(self._certificate_file)
        if certificate:
            try:
                self._certificate_file.touch(mode=0o600, exist_ok=False)
                self._certificate_file.write_text(certificate)
            except OSError as error:
                raise InputError(f'Cannot keep the certificate here: {error.strerror}. Set tls = "FOLDER".') from None

    @property
    def has_leftovers(self) -> bool:
        return self._has_unwanted or self._ledger.is_in_doubt

    def script(self, scheduler: str, name: str) -> str:
        return job_script(self._description, scheduler, name, self._logs, self._certificate_file)

    def start(self, scheduler: str) -> str:
        """Write a job's script, and submit it."""
        self._submissions += 1
        name = f"{self._ledger.prefix}{self._submissions}"
        try:
            if self._logs:
                _on_disk(self._logs).mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory() as folder:
                script = Path(folder, f"{name}.sh")
                script.write_text(self.script(scheduler, name), encoding="utf-8", errors="surrogateescape")
                self._submit(name, script)
        except OSError as error:
            raise CommandFailed(f"Cannot write {error.filename}: {error.strerror}") from None
        except CommandFailed as refusal:
            if re.search(self._commands.submit_limit, str(refusal)) and self._user_has_jobs():
                raise QueueFull(str(refusal)) from None
            raise
        self._wanted[name] = time.monotonic() + LISTING_LAG_SECONDS
        return name

    def _submit(self, name: str, script: Path) -> None:
        """Submit a script, so that its job can be found whatever happens.

        Without a receipt there may be a job all the same, even after a refusal: the answer can get lost, and a site's
        wrapper can fail once the job is in the queue. The same holds if the run dies meanwhile. The ledger is then in
        doubt for a while, during which the job is looked for by its name.
        """
        ledger = self._ledger
        self._cleanup.tell(ledger.model_copy(update={"doubt_until": time.time() + COMMAND_SECONDS}))
        receipt = None
        try:
            receipt = self._commands.submit(script, self._description)
            logger.info("Submitted job %s, with the id %s", name, receipt.number if receipt else "unknown")
        finally:
            if receipt:
                ledger.receipts[name] = self._ids[name] = receipt
                ledger.servers.add(receipt.server)
            else:
                ledger.doubt_until = time.time() + COMMAND_SECONDS
                self._has_unwanted = True
            self._cleanup.tell(ledger)

    def _user_has_jobs(self) -> bool:
        """Whether any job of this user could make room by ending. Sites close an account with a limit of zero."""
        with suppress(CommandFailed):
            return any(job.state.stage != "ended" for job in self._ledger.listing().values())
        return False

    def look(self) -> dict[str, JobState]:
        """Return the states of the wanted jobs, and cancel our other jobs."""
        ledger = self._ledger
        now = time.monotonic()
        states = {name: JobState("pending" if now < due else "ended") for name, due in self._wanted.items()}
        unwanted = set()
        for job in ledger.look():
            if job.name in self._wanted:
                states[job.name] = job.state
                self._ids[job.name] = job.id
                self._wanted[job.name] = 0.0  # once it has been listed, its absence means that it has ended
            elif job.id in ledger.queued:
                unwanted.add(job.id)
        self._has_unwanted = bool(unwanted)

        # A job that was never listed may live on where we cannot see it, as behind a routing queue. It gets one try.
        for name in ledger.receipts.keys() - self._wanted.keys():
            if ledger.receipts[name] not in ledger.queued:
                unwanted.add(ledger.receipts.pop(name))
        ledger.cancel(unwanted)
        self._cleanup.tell(ledger)
        return states

    def release(self, name: str) -> None:
        """Have the next `look` cancel this job."""
        del self._wanted[name]
        self._has_unwanted = True

    def _log_file(self, name: str) -> Path | None:
        """The file with a job's output, if there is one."""
        if self._logs and name in self._ids:
            for pattern in self._commands.log_patterns:
                files = list(_on_disk(self._logs).glob(pattern.format(self._ids[name].number)))
                if files:
                    return files[0]
        return None

    def log(self, name: str) -> str:
        """The last lines of a job's log file, or "" if it cannot be read."""
        with suppress(OSError):
            path = self._log_file(name)
            if path:
                with path.open("rb") as file:
                    file.seek(max(path.stat().st_size - _LOG_BYTES, 0))
                    lines = file.read().decode(errors="replace").strip().splitlines()
                return "\n".join(lines[-LOG_LINES:])
        return ""

    def last_words(self, name: str) -> str:
        """The last line of a job's log, or what to do to get one."""
        if not self._logs:
            return "To see why, try the description with `mcs-sweep check`, or set logs in it."
        last_line = self.log(name).rpartition("\n")[2]
        if last_line:
            return f"Its log, {self._log_file(name)}, ends: {last_line}"
        return f"It left no log in {self._logs}: check that the nodes can write there."

    def close(self) -> None:
        """Cancel all jobs. The cleanup process removes the certificate, and takes on the jobs that are left."""
        try:
            if self._submissions:
                self._cancel_all()
        finally:
            self._cleanup.hand_over(self._ledger)
            if self._ledger.known_jobs:
                command = self._ledger.cancel_by_hand()
                say(f"Some jobs may still be queued. A background process goes on trying to cancel them: {command}")

    def _cancel_all(self) -> None:
        """Try to cancel the jobs until none is known to be left, or the time is up."""
        began = time.monotonic()
        has_told_user = False
        while (spent := time.monotonic() - began) < CLOSING_SECONDS:
            cause = "they are still listed"
            try:
                self._ledger.cancel_all()
            except CommandFailed as failure:
                cause = str(failure)
            if not self._ledger.known_jobs:
                return
            if time.monotonic() - began > _QUIET_CLOSING_SECONDS and not has_told_user:
                say(f"Waiting for the batch system to cancel the jobs ({cause}). Ctrl-C leaves that to the background.")
                has_told_user = True
            time.sleep(0.3 + spent / 10)


def _log_folder(description: BatchSystem) -> Path | None:
    """The folder for the jobs' output. A path with a character that is special in a directive is refused."""
    if not description.logs:
        return None
    folder = os.path.abspath(os.path.expanduser(description.logs))
    if re.search(r"""["'\\%$`:]""", folder) or not folder.isprintable():
        raise InputError(f"A batch system would misread the path {folder!r}. Set logs to a plainer one.")
    return Path(folder)


def _on_disk(path: Path) -> Path:
    """The path that a job's script names. The script is in UTF-8, whatever the locale of this process."""
    return Path(os.fsdecode(str(path).encode("utf-8", "surrogateescape")))


def job_script(description: BatchSystem, scheduler: str, name: str, logs: Path | None, certificate_file: Path) -> str:
    """The script of a job: the directives, the user's setup, and a worker that retires before the wall time."""
    lines = [SYSTEMS[description.kind]().header(description, name, logs), "", *description.setup]
    if description.tls is None:
        lines.append(f"run_certificate={shlex.quote(str(certificate_file))}")
    # Workers that started together should not all leave together.
    stagger = min(description.walltime - description.lifetime, description.lifetime) // 4
    retirement = ["--lifetime", f"{description.lifetime - stagger}s", "--lifetime-stagger", f"{stagger}s"]
    lines.append(worker_command(description, scheduler, name, *retirement))
    return "\n".join(lines) + "\n"
