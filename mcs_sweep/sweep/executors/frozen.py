"""Frozen workers: one call keeps them silent, as it holds the interpreter's lock. Only their nannies still answer.

The functions that are sent to a nanny are local. They are pickled by value, so it need not load the package.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import psutil
from distributed import Client, Nanny

from mcs_sweep.sweep.executors.worker import TASK_PREFIX

_ANSWER_SECONDS = 5


class Silence:
    """How long each worker has sent no heartbeat. Only the pauses between surveys count, not a suspended run."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._seconds: dict[tuple[str, float], float] = {}  # by a worker's address and the time of its last heartbeat

    def frozen_workers(self, workers: Mapping[str, Mapping[str, Any]], pause: float) -> list[str]:
        """Take a survey made after this pause, and return the workers that are silent beyond the time limit, once."""
        allowed = self._timeout + 5 + len(workers) / 100  # heartbeats come up to 1 + workers / 200 seconds apart
        earlier = self._seconds
        self._seconds = {}
        frozen = []
        for address, worker in workers.items():
            heartbeat = (address, worker["last_seen"])
            seconds = earlier.get(heartbeat, 0) + pause
            if seconds <= allowed:
                self._seconds[heartbeat] = seconds
            elif worker["nanny"]:
                frozen.append(address)
        return frozen


def points_under_way(client: Client, address: str, folder: str) -> dict[str, int]:
    """For each task with a time limit that the worker is running, the position of its point in the batch."""
    pattern = f"{TASK_PREFIX}*"

    def read_files() -> dict[str, str]:
        return {file.name: file.read_text() for file in Path(folder).glob(pattern)}

    answers = client.run(read_files, workers=[address], nanny=True, callback_timeout=_ANSWER_SECONDS)
    # A file is empty for a moment while it is written.
    return {key: int(text) for key, text in answers[address].items() if text}


def kill(client: Client, address: str) -> None:
    """Have a worker killed by its nanny, which then starts another."""

    def kill_worker(dask_worker: Nanny) -> None:
        psutil.Process(dask_worker.pid).kill()

    client.run(kill_worker, workers=[address], nanny=True, callback_timeout=_ANSWER_SECONDS)
