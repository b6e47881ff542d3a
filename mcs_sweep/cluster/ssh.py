"""Workers behind the system's ssh, so that the user's keys, agent and ~/.ssh/config apply."""

import math
import shlex
import subprocess
import threading
import uuid
from collections import Counter, deque
from collections.abc import Collection

from mcs_sweep.cluster.jobs import JobState, last_lines, require_command, worker_command
from mcs_sweep.cluster.kinds import Ssh


class _Login:
    """One ssh process, and the end of its output."""

    def __init__(self, host: str, command: list[str]) -> None:
        self.host = host
        self.lines: deque[bytes] = deque(maxlen=100)
        self.process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
        )
        self.reader = threading.Thread(target=self._read, name="mcs-sweep ssh", daemon=True)
        self.reader.start()

    def _read(self) -> None:
        assert self.process.stdout
        with self.process:
            while line := self.process.stdout.readline(1000):
                self.lines.append(line)


class SshHosts:
    """A JobSource with one job for each entry of `hosts`."""

    lifetime, has_leftovers = math.inf, False

    def __init__(self, description: Ssh) -> None:
        require_command("ssh")
        self.description = description
        self.least = self.most = len(description.hosts)
        self._logins: dict[str, _Login] = {}

    def script(self, scheduler: str, name: str) -> str:
        return "\n".join([*self.description.setup, worker_command(self.description, scheduler, name), ""])

    def start(self, scheduler: str) -> str:
        name = f"worker-{uuid.uuid4().hex[:8]}"
        host = next(iter(Counter(self.description.hosts) - Counter(login.host for login in self._logins.values())))
        # ssh keeps the first value of an option, so the user's own come first.
        options = ["-o", "BatchMode=yes", "-o", "ServerAliveInterval=30", "-o", "ConnectTimeout=30"]
        remote = shlex.join(["bash", "-c", self.script(scheduler, name)])
        self._logins[name] = _Login(host, ["ssh", *self.description.ssh_options, *options, "--", host, remote])
        return name

    def look(self) -> dict[str, JobState]:
        return {name: JobState("running" if job.reader.is_alive() else "ended") for name, job in self._logins.items()}

    def release(self, names: Collection[str]) -> None:
        for name in names:
            self._logins.pop(name).process.terminate()  # the worker itself leaves when its scheduler does

    def log(self, name: str) -> str:
        return last_lines(b"".join(self._logins[name].lines.copy()))

    def last_words(self, name: str) -> str:
        last_line = self.log(name).rpartition("\n")[2]
        return f"{self._logins[name].host} said: {last_line or 'nothing'}"

    def close(self) -> None:
        self.release(list(self._logins))
