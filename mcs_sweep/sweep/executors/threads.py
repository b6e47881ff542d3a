"""Batches on local threads.

The pool is our own. Dask's threaded scheduler takes a fixed graph, while batches are sized as results arrive, and its
threads keep a process with a hung point from ending. An in-process `distributed` cluster starts a server, and costs
several times the overhead.
"""

import functools
import logging
import threading
from collections import deque
from collections.abc import Collection
from concurrent.futures import Future
from queue import SimpleQueue

from numba.core import event

from mcs_sweep.solvers.time_limit import STUCK
from mcs_sweep.sweep.executors import THREAD_NAME
from mcs_sweep.sweep.executors.interface import COMPILING
from mcs_sweep.sweep.tasks import Batch, Interim, Outcome, run_batch
from mcs_sweep.terminal.messages import say

logger = logging.getLogger(__name__)

_NO_KILLING = (
    "Note: on threads, amp.timeout cannot end a call that holds Python's interpreter lock, and such a call stops the "
    "whole run. If yours may hang so, add --processes."
)
_LEFT_BEHIND = (
    "A point is stuck inside an iteration, and counts as having hit the time limit. Its thread cannot be killed, so it "
    "may keep a core and its memory until this process ends. With --processes, such a worker is replaced."
)


class _Compilations(event.Listener):
    """Counts the kernels that are being compiled in this process. Numba holds its lock while it tells of one."""

    under_way = 0

    def on_start(self, _: event.Event) -> None:
        self.under_way += 1

    def on_end(self, _: event.Event) -> None:
        self.under_way -= 1


_compilations = _Compilations()
event.register("numba:compile", _compilations)


class Threads:
    """An Executor whose threads share `memory_bytes`, and never keep the process from ending."""

    def __init__(self, threads: int, memory_bytes: int) -> None:
        self.threads = self.planned_threads = threads
        self._memory_bytes = memory_bytes
        self._stopped = threading.Event()
        self._say_once = functools.cache(say)
        self._waiting: SimpleQueue[tuple[Batch, Future[Outcome]] | None] = SimpleQueue()  # None ends a thread
        self._interim: deque[tuple[Future[Outcome], Outcome]] = deque()
        STUCK.clear()
        for _ in range(threads):
            threading.Thread(target=self._serve, name=THREAD_NAME, daemon=True).start()
        logger.info("Worker threads started: %d", threads)

    def _serve(self) -> None:
        """Run waiting batches, one after another."""
        while job := self._waiting.get():
            batch, future = job
            if self._stopped.is_set():
                future.cancel()
                continue
            hand_back = functools.partial(self._take_interim, future)
            try:
                future.set_result(run_batch(batch, self._stopped.is_set, hand_back=hand_back))
            except BaseException as error:
                future.set_exception(error)

    def _take_interim(self, future: Future[Outcome], interim: Interim) -> None:
        self._interim.append((future, interim.outcome))

    def has_room(self, in_flight: Collection[Batch], batch: Batch) -> bool:
        """Allow two batches for each thread, as long as the largest ones could all run at once."""
        if not in_flight:
            return True
        needs = sorted(other.memory_bytes for other in [*in_flight, batch])
        peak_bytes = sum(needs[-self.threads :])
        return peak_bytes <= self._memory_bytes and len(in_flight) < 2 * self.threads

    def submit(self, batch: Batch, alone: bool) -> Future[Outcome]:
        """Queue a batch for the next free thread."""
        if batch.timeout and batch.code.classes:
            self._say_once(_NO_KILLING)  # before the user's code can stop this thread too
        future: Future[Outcome] = Future()
        self._waiting.put((batch, future))
        return future

    def interim_results(self) -> list[tuple[Future[Outcome], Outcome]]:
        return [self._interim.popleft() for _ in range(len(self._interim))]

    def news(self) -> list[str]:
        """Say, once, that a thread is stuck. There is no other news."""
        if STUCK.is_set():
            self._say_once(_LEFT_BEHIND)
        return []

    def waiting_for(self) -> str:
        """Name what the threads are busy with."""
        if _compilations.under_way:
            return COMPILING
        return "points that are being computed here (amp.timeout limits the time of each)"

    def stop(self) -> None:
        self._stopped.set()
        for _ in range(self.threads):
            self._waiting.put(None)
