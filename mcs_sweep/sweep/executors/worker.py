"""A batch on a Dask worker, and the worker's upkeep: one that has leaked or holds a stuck thread starts afresh."""

import asyncio
import math
import os
import pickle
import time
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path

from distributed import Worker, get_worker
from distributed.core import Status
from distributed.worker import thread_state

from mcs_sweep.cluster import eligibility, start_log
from mcs_sweep.errors import MachineFault
from mcs_sweep.solvers.time_limit import STUCK
from mcs_sweep.sweep.tasks import Batch, Interim, Outcome, run_batch

TASK_PREFIX = "mcs_sweep_"
_POLL_SECONDS = 0.25
_FETCH_SECONDS = 30.0  # the longest that results which nobody fetches hold up a restart
_CLOSING = (Status.closing, Status.closed)


def run_on_worker(batch: Batch, fingerprint: str, topic: str, suspect_token: str | None) -> Outcome:
    """Run a batch as a Dask task, for a sweep whose code has this fingerprint.

    Interim results go out as Dask events of the sweep's `topic`, which cost the scheduler far less than tasks do.
    It stops early once nobody wants the result, or the worker needs a restart. With a time limit, a file named after
    the task holds the position of the current point: should that point freeze the worker, its nanny can still read it.
    """
    eligibility.require_same_code(fingerprint)
    if suspect_token:
        start_log.note_start(suspect_token)
    worker = get_worker()
    upkeep = _upkeep_of(worker)
    key = thread_state.key
    position_file = Path(worker.local_directory, key)

    def is_cancelled() -> bool:
        task = worker.state.tasks.get(key)
        return task is None or task.state == "cancelled" or worker.status in _CLOSING

    def note_position(position: int) -> None:
        if batch.timeout:
            with suppress(OSError):
                position_file.write_text(str(position))

    def may_begin(position: int) -> bool:
        note_position(position)
        return not upkeep.needs_restart()

    def hand_back(interim: Interim) -> None:
        worker.log_event(topic, (key, pickle.dumps(interim)))

    note_position(0)
    try:
        return run_batch(batch, is_cancelled, may_begin, hand_back)
    except MachineFault as fault:
        raise MachineFault(str(fault), worker.address) from None  # so that the sweep can avoid this worker
    finally:
        position_file.unlink(missing_ok=True)
        if upkeep.needs_restart():
            worker.loop.add_callback(upkeep.take_no_more_tasks)


def has_foreign_key(keys: Iterable[object]) -> bool:
    """Whether any of these Dask keys is not a sweep's. Such data, if it was scattered, cannot be computed again."""
    return any(not str(key).startswith(TASK_PREFIX) for key in keys)


class _Upkeep:
    """Restarts a worker when it needs that, provided it has a nanny: the process that starts another in its place.

    A worker stays for as long as it holds anything of the user's own.
    """

    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._is_leaving = False
        fresh_bytes = max(worker.monitor.get_process_memory(), eligibility.IDLE_WORKER_BYTES)
        limit_bytes = worker.memory_manager.memory_limit or math.inf
        # Halfway from a fresh worker to the limit: below it, the worker can bear to leak as much again.
        self._most_bytes = (fresh_bytes + limit_bytes) / 2
        if worker.nanny:
            worker.loop.add_callback(self._restart_when_due)

    def needs_restart(self) -> bool:
        """Whether the worker has leaked, holds a stuck thread, or was paused by Dask. Ask it between points."""
        worker = self._worker
        if not worker.nanny or self._holds_users_data():
            return False
        # Memory shows a leak only while no other task runs. Results that wait to be fetched do not count.
        is_alone = worker.state.executing_count == 1
        has_leaked = is_alone and worker.monitor.get_process_memory() - worker.state.nbytes > self._most_bytes
        return has_leaked or STUCK.is_set() or worker.status == Status.paused

    def _holds_users_data(self) -> bool:
        """Whether the worker has a task, a result, an actor or scattered data that is not a sweep's."""
        return has_foreign_key(self._worker.state.tasks.copy())

    def take_no_more_tasks(self) -> None:
        """Tell the scheduler that this worker is about to leave."""
        if self._worker.status in (Status.running, Status.paused):
            self._worker.status = Status.closing_gracefully
            self._is_leaving = True

    async def _restart_when_due(self) -> None:
        """End the process once it is leaving or paused, runs no task, and its results have been fetched.

        Dask pauses a worker that is nearly full, and would wait for ever for an idle one to free memory.
        """
        worker = self._worker
        busy_at = time.monotonic()
        while worker.status not in _CLOSING:
            if self._is_leaving and self._holds_users_data():  # it came before the scheduler heard of the leaving
                self._is_leaving = False
                worker.status = Status.running
            wants_restart = self._is_leaving or worker.status == Status.paused
            has_waited_enough = self._is_leaving and time.monotonic() - busy_at > _FETCH_SECONDS
            if worker.state.executing_count or not wants_restart:
                busy_at = time.monotonic()
            elif not worker.data or has_waited_enough:
                worker.status = Status.closing  # otherwise it would dismiss its nanny when the scheduler hangs up
                with suppress(Exception):  # an expected end is not counted against the tasks that wait here
                    await worker.scheduler.unregister(
                        address=worker.address, expected=True, close=False, stimulus_id="mcs-sweep-restart"
                    )
                os._exit(0)
            await asyncio.sleep(_POLL_SECONDS)


_upkeep_of = cache(_Upkeep)  # one for each worker
