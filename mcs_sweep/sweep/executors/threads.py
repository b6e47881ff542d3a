"""Batches on local threads.

The pool is our own. Dask's threaded scheduler takes a fixed graph, while batches are sized as results arrive, and its
threads keep a process with a hung point from ending. An in-process `distributed` cluster starts a server, and costs
several times the overhead.
"""

import threading
from collections.abc import Collection
from concurrent.futures import Future
from queue import SimpleQueue

from mcs_sweep.messages import say
from mcs_sweep.solvers.time_limit import STUCK
from mcs_sweep.sweep.executors import THREAD_NAME
from mcs_sweep.sweep.tasks import Batch, Outcome, run_batch

_NO_KILLING = (
    "Note: on threads, amp.timeout cannot end a call that holds Python's interpreter lock, and such a call stops the "
    "whole run. If yours may hang so, add --processes."
)
_LEFT_BEHIND = (
    "A point is stuck inside an iteration, and counts as having hit the time limit. Its thread cannot be killed, so it "
    "may keep a core and its memory until this process ends. With --processes, such a worker is replaced."
)


class Threads:
    """Threads that never keep the process from ending."""

    def __init__(self, threads: int, memory_bytes: int) -> None:
        self.threads, self._memory_bytes = threads, memory_bytes
        self._stopped = threading.Event()
        self._said: set[str] = set()
        STUCK.clear()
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
        if batch.timeout and batch.classes:
            self._say_once(_NO_KILLING)  # before the point can stop this thread too
        future: Future[Outcome] = Future()
        self._waiting.put((batch, future))
        return future

    def news(self) -> list[str]:
        if STUCK.is_set():
            self._say_once(_LEFT_BEHIND)
        return []

    def _say_once(self, line: str) -> None:
        if line not in self._said:
            self._said.add(line)
            say(line)

    def waiting_for(self) -> str:
        return "points that are being computed here (amp.timeout limits the time of each)"

    def stop(self) -> None:
        self._stopped.set()
        for _ in range(self.threads):
            self._waiting.put(None)
