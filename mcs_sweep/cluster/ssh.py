"""Workers behind the system's ssh, so that the user's keys, agent and ~/.ssh/config apply."""

import logging
import shlex
import subprocess
import threading
from collections import Counter, deque
from contextlib import suppress

from mcs_sweep.cluster.jobs import LOG_LINES, JobState, require_command, worker_command
from mcs_sweep.cluster.kinds import Ssh

logger = logging.getLogger(__name__)

# -T, since a terminal would echo the certificate's key into the output.
_DEFAULT_OPTIONS = ["-T", "-o", "BatchMode=yes", "-o", "ServerAliveInterval=30", "-o", "ConnectTimeout=30"]
# The run's certificate arrives on standard input, which no other user can read, and goes into a private file.
_RECEIVE_CERTIFICATE = """run_certificate=$(mktemp); trap 'rm -f "$run_certificate"' EXIT; cat > "$run_certificate\""""


class _Login:
    """One ssh process, and the end of its output."""

    def __init__(self, host: str, command: list[str], certificate: str) -> None:
        self.host = host
        self.lines: deque[str] = deque(maxlen=LOG_LINES)
        self.process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, errors="replace"
        )
        self.reader = threading.Thread(target=self._talk, args=[certificate], name="mcs-sweep ssh", daemon=True)
        self.reader.start()

    def _talk(self, certificate: str) -> None:
        """Send the certificate, then read the output until the process ends."""
        assert self.process.stdin and self.process.stdout
        with self.process:
            with suppress(OSError), self.process.stdin as pipe:  # if ssh has failed already, its output says why
                pipe.write(certificate)
            while line := self.process.stdout.readline(1000):
                self.lines.append(line)


class SshHosts:
    """A JobSource with one job for each entry of `hosts`. `certificate` is the run's own with its key, or empty."""

    has_leftovers = False

    def __init__(self, description: Ssh, certificate: str) -> None:
        require_command("ssh")
        self._description = description
        self._certificate = certificate
        self._logins: dict[str, _Login] = {}  # also those that were released, for their output
        self._wanted: dict[str, _Login] = {}

    def script(self, scheduler: str, name: str) -> str:
        """The script that runs on the host. The worker gets a subshell, so that the trap outlives its `exec`."""
        command = worker_command(self._description, scheduler, name)
        return "\n".join([_RECEIVE_CERTIFICATE, *self._description.setup, f"({command})", ""])

    def start(self, scheduler: str) -> str:
        """Log in to the first host that lacks a worker."""
        name = f"worker-{len(self._logins) + 1}"
        taken = Counter(login.host for login in self._wanted.values())
        host, *_ = Counter(self._description.hosts) - taken
        remote_command = shlex.join(["bash", "-c", self.script(scheduler, name)])
        # ssh keeps the first value of an option, so the user's own come first.
        command = ["ssh", *self._description.ssh_options, *_DEFAULT_OPTIONS, "--", host, remote_command]
        self._logins[name] = self._wanted[name] = _Login(host, command, self._certificate)
        logger.info("Started %s on %s", name, host)
        return name

    def look(self) -> dict[str, JobState]:
        """A job runs for as long as its ssh does."""
        return {name: JobState("running" if job.reader.is_alive() else "ended") for name, job in self._wanted.items()}

    def release(self, name: str) -> None:
        """End the job's ssh. The worker itself leaves when its scheduler does."""
        logger.info("Ending the login of %s", name)
        self._wanted.pop(name).process.terminate()

    def log(self, name: str) -> str:
        return "".join(self._logins[name].lines.copy()).strip()

    def last_words(self, name: str) -> str:
        last_line = self.log(name).rpartition("\n")[2]
        return f"{self._logins[name].host} said: {last_line or 'nothing'}"

    def close(self) -> None:
        for name in list(self._wanted):
            self.release(name)
