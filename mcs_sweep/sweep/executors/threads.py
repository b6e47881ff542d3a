"""Batches on local threads.

The pool is our own. Dask's threaded scheduler takes a fixed graph, while batches are sized as results arrive, and its
threads keep a process with a hung point from ending. An in-process `distributed` cluster starts a server, and costs
several times the overhead.
"""

import threading
from collections.abc import Collection
from concurrent.futures import Future
from queue import SimpleQueue

from mcs_sweep.sweep.executors import THREAD_NAME
from mcs_sweep.sweep.tasks import Batch, Outcome, run_batch


class Threads:
    """Threads that never keep the process from ending."""

    def __init__(self, threads: int, memory_bytes: int) -> None:
        self.threads, self._memory_bytes = threads, memory_bytes
        self._stopped = threading.Event()
        self._waiting: SimpleQueue[tuple[Batch, Future[Outcome]] | None] = SimpleQueue()
        for _ in range(threads):
            threading.Thread(target=self._serve, name=THREAD_NAME, daemon=True).start()

    def _serve(self) -> None:
        while job := self._waiting.get():
            batch, future = job
            if self._stopped.is_set():
                future.cancel()
                continue
            try:
                future.set_result(run_batch(batch, self._stopped.is_set))
            except BaseException as error:
                future.set_exception(error)

    def has_room(self, in_flight: Collection[Batch], batch: Batch) -> bool:
        needs = sorted(other.memory_bytes for other in (*in_flight, batch))
        fits = sum(needs[-self.threads :]) <= self._memory_bytes
        return not in_flight or (fits and len(in_flight) < 2 * self.threads)

    def submit(self, batch: Batch, alone: bool) -> Future[Outcome]:
        future: Future[Outcome] = Future()
        self._waiting.put((batch, future))
        return future

    def news(self) -> list[str]:
        return []

    def waiting_for(self) -> str:
        return "points that are being computed here"

    def stop(self) -> None:
        self._stopped.set()
        for _ in range(self.threads):
            self._waiting.put(None)
