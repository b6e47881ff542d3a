"""The jobs that one run wants in a batch system. Any other job of that run is cancelled whenever it is seen."""

import itertools
import os
import re
import tempfile
import time
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from mcs_sweep.cluster.batch.cleanup import Cleanup
from mcs_sweep.cluster.batch.interface import COMMAND_SECONDS, Cure, JobId
from mcs_sweep.cluster.batch.ledger import Ledger
from mcs_sweep.cluster.batch.systems import SYSTEMS
from mcs_sweep.cluster.jobs import CommandFailed, JobState, last_lines, require_command, worker_command
from mcs_sweep.cluster.kinds import BatchSystem
from mcs_sweep.errors import InputError
from mcs_sweep.messages import say

LISTING_LAG_SECONDS = 45  # some sites answer squeue from a cache
CLOSING_SECONDS = 90


class BatchQueue:
    """A JobSource."""

    def __init__(self, description: BatchSystem) -> None:
        self.description = description
        self.least, self.most = description.min_jobs, description.max_jobs
        self.lifetime: float = description.lifetime
        self._logs = Path(os.path.expanduser(description.logs)).absolute() if description.logs else None
        self._ledger = Ledger(kind=description.kind)
        self._commands = self._ledger.commands
        self._ledger.servers = self._commands.servers(description)
        self._numbers = itertools.count(1)
        self._wanted: dict[str, float] = {}  # until when each may be missing from the listing
        self._ids: dict[str, JobId] = {}
        self._cleanup: Cleanup | None = None
        self._has_unwanted = False
        self.script("", "trial")  # checks logs, and imports dask-jobqueue in the caller's thread, as it must be
        for command in self._commands.needed:
            require_command(command)

    @property
    def has_leftovers(self) -> bool:
        return self._has_unwanted or time.time() < self._ledger.doubt_until

    def script(self, scheduler: str, name: str) -> str:
        return job_script(self.description, scheduler, name, self._logs)

    def start(self, scheduler: str) -> str:
        name = f"{self._ledger.prefix}{next(self._numbers)}"
        try:
            if self._logs:
                self._logs.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory() as folder:
                (script := Path(folder, f"{name}.sh")).write_text(self.script(scheduler, name), encoding="utf-8")
                self._submit(name, script)
        except OSError as error:
            raise CommandFailed(f"Cannot write {error.filename}: {error.strerror}", will_pass=False) from None
        self._wanted[name] = time.monotonic() + LISTING_LAG_SECONDS
        return name

    def _submit(self, name: str, script: Path) -> None:
        """If the run dies meanwhile, or no id comes back, the job must be looked for by its name."""
        ledger, self._cleanup = self._ledger, self._cleanup or Cleanup()
        in_doubt = {"needs_details": True, "doubt_until": time.time() + COMMAND_SECONDS}
        self._cleanup.tell(ledger.model_copy(update=in_doubt))
        try:
            if receipt := self._commands.submit(script, self.description):
                ledger.receipts[name] = self._ids[name] = receipt
                ledger.servers.add(receipt.server)
            else:
                ledger.needs_details, ledger.doubt_until = True, time.time() + LISTING_LAG_SECONDS
        except CommandFailed as failure:
            # A site's wrapper can also fail after the job is in the queue.
            ledger.needs_details = self._has_unwanted = True
            if re.search(self._commands.no_answer, str(failure), re.IGNORECASE):
                ledger.doubt_until = time.time() + COMMAND_SECONDS
            with suppress(CommandFailed):
                if re.search(self._commands.own_limit, str(failure)) and self._has_no_job():
                    # Sites close an account with a limit of zero. Not certain, as a listing can lag.
                    failure.will_pass, failure.cure = None, f"You have no job that could make room. {Cure.ACCESS}"
            raise
        finally:
            self._cleanup.tell(ledger)

    def _has_no_job(self) -> bool:
        return all(job.state.stage == "ended" for job in self._ledger.listing().values())

    def look(self) -> dict[str, JobState]:
        ledger, states, unwanted = self._ledger, {}, set()
        for job, (name, state) in ledger.look().items():
            if name in self._wanted:
                states[name], self._ids[name], self._wanted[name] = state, job, 0.0
            elif state.stage != "ended":
                unwanted.add(job)
        # Such a job was never listed, and may live on where we cannot see it, as behind a routing queue.
        unseen = [name for name, job in ledger.receipts.items() if name not in self._wanted and job not in unwanted]
        ledger.cancel(unwanted | {ledger.receipts.pop(name) for name in unseen})
        self._has_unwanted = bool(unwanted)
        if self._cleanup:
            self._cleanup.tell(ledger)
        now = time.monotonic()
        return {name: JobState("pending" if now < due else "ended") for name, due in self._wanted.items()} | states

    def release(self, names: Collection[str]) -> None:
        for name in names:
            del self._wanted[name]
            self._has_unwanted = True

    def _log_file(self, name: str) -> Path | None:
        if not self._logs or name not in self._ids:
            return None
        patterns = [pattern.format(self._ids[name].number) for pattern in self._commands.log_patterns]
        return next((file for pattern in patterns for file in self._logs.glob(pattern)), None)

    def log(self, name: str) -> str:
        with suppress(OSError):
            if file := self._log_file(name):
                with file.open("rb") as log:
                    log.seek(max(file.stat().st_size - 10_000, 0))
                    return last_lines(log.read())
        return ""

    def last_words(self, name: str) -> str:
        if not self._logs:
            return "To see why, try the description with `mcs-sweep check`, or set logs in it."
        if last_line := self.log(name).rpartition("\n")[2]:
            return f"Its log, {self._log_file(name)}, ends: {last_line}"
        return f"It left no log in {self._logs}: check that the nodes can write there."

    def close(self) -> None:
        if not self._cleanup:
            return
        is_clear = False
        try:
            is_clear = self._cancel_all()
        finally:
            self._cleanup.hand_over(self._ledger)
            if not is_clear and (by_hand := self._ledger.by_hand()):
                say(f"Some jobs may still be queued. A background process goes on trying to cancel them: {by_hand}")

    def _cancel_all(self) -> bool:
        began, is_said = time.monotonic(), False
        while (spent := time.monotonic() - began) < CLOSING_SECONDS:
            try:
                if self._ledger.cancel_all():
                    return True
                cause = "they are still listed"
            except CommandFailed as failure:
                if not self._ledger.by_hand():
                    return False
                cause = str(failure)
            if not is_said and (is_said := time.monotonic() - began > 3):
                say(f"Waiting for the batch system to cancel the jobs ({cause}). Ctrl-C leaves that to the background.")
            time.sleep(0.3 + spent / 10)
        return False


def job_script(description: BatchSystem, scheduler: str, name: str, logs: Path | None = None) -> str:
    if re.search(r"""["'\\%$`:]""", str(logs)) or not str(logs).isprintable():
        raise InputError(f"A batch system would misread the path {str(logs)!r}. Set logs to a plainer one.")
    # Workers that started together should not all leave together.
    stagger = min(description.walltime - description.lifetime, description.lifetime) // 4
    lifetime = ["--lifetime", f"{description.lifetime - stagger}s", "--lifetime-stagger", f"{stagger}s"]
    header = SYSTEMS[description.kind]().header(description, name, logs)
    return "\n".join([header, "", *description.setup, worker_command(description, scheduler, name, *lifetime), ""])
