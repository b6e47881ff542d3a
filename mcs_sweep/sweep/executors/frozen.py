"""Workers that one call keeps silent, as it holds the interpreter's lock. Only their nannies can still be reached."""

from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import psutil
from distributed import Client, Nanny

from mcs_sweep.sweep.executors.worker import TASK_PREFIX

_ANSWER_SECONDS = 5


class Silence:
    """How long each worker has sent no heartbeat. It counts surveys, a second apart, so a suspended run adds none."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._surveys: Counter[tuple[str, float]] = Counter()

    def too_long(self, workers: Mapping[str, Mapping[str, Any]]) -> list[str]:
        """Takes a survey. A worker is named once for each time that its silence outlasts the time limit."""
        allowed = self._timeout + 5 + len(workers) / 100  # heartbeats come up to 1 + workers / 200 seconds apart
        heard = [(address, worker["last_seen"]) for address, worker in workers.items() if worker["nanny"]]
        self._surveys = Counter({key: 0 if self._surveys[key] > allowed else self._surveys[key] + 1 for key in heard})
        return [address for (address, _), surveys in self._surveys.items() if surveys > allowed]


def points_under_way(client: Client, address: str, folder: str) -> dict[str, int]:
    """For each task with a time limit that the worker is running, the position of its point in the batch."""
    pattern = f"{TASK_PREFIX}*"
    # A note is empty for a moment while it is written.
    notes = _on_nanny(client, address, lambda: {note.name: note.read_text() for note in Path(folder).glob(pattern)})
    return {key: int(position) for key, position in notes.items() if position}


def kill(client: Client, address: str) -> None:
    """Its nanny then starts another."""

    def kill_worker(dask_worker: Nanny) -> None:
        psutil.Process(dask_worker.pid).kill()

    _on_nanny(client, address, kill_worker)


def _on_nanny(client: Client, address: str, function: Callable[..., Any]) -> Any:
    """A local function is pickled by value, so the nanny need not load the package."""
    answers = client.run(function, workers=[address], nanny=True, callback_timeout=_ANSWER_SECONDS)
    return answers[address]
