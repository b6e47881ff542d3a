"""A batch on a Dask worker, and the worker's upkeep: one that has leaked or holds a stuck thread starts afresh."""

import asyncio
import os
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

from distributed import Worker, get_worker
from distributed.core import Status
from distributed.worker import thread_state

from mcs_sweep.cluster import eligibility, start_log
from mcs_sweep.errors import MachineFault
from mcs_sweep.solvers.time_limit import STUCK
from mcs_sweep.sweep.tasks import Batch, Outcome, run_batch

TASK_PREFIX = "mcs_sweep_"
_POLL_SECONDS = 0.25
_FETCH_SECONDS = 30.0  # the longest that results which nobody fetches hold up a restart


def run_on_worker(batch: Batch, code: str, token: str | None) -> Outcome:
    """Stops early once nobody wants the result: the sweep was cancelled or killed, or the worker is leaving."""
    eligibility.require_same_code(code)
    if token:
        start_log.note_start(token)
    worker, key = get_worker(), thread_state.key
    upkeep, note = _upkeep_of(worker), Path(worker.local_directory, key)

    def cancelled() -> bool:
        state = getattr(worker.state.tasks.get(key), "state", "cancelled")
        return state == "cancelled" or worker.status in (Status.closing, Status.closed)

    def note_point(position: int) -> None:
        """For `frozen`, should this point never let go of the interpreter's lock."""
        if batch.timeout:
            with suppress(OSError):
                note.write_text(str(position))

    def may_begin(position: int) -> bool:
        note_point(position)
        return not upkeep.is_worn()

    note_point(0)
    try:
        return run_batch(batch, cancelled, may_begin)
    except MachineFault as fault:
        raise MachineFault(fault.args[0], worker.address) from None
    finally:
        note.unlink(missing_ok=True)
        if upkeep.is_worn():
            worker.loop.add_callback(upkeep.take_no_more_tasks)


class _Upkeep:
    """It acts only where a nanny, the process that watches over a Dask worker, will start another worker."""

    def __init__(self, worker: Worker) -> None:
        self._worker, self._is_leaving = worker, False
        # Halfway from a fresh worker to the limit: below it, the worker can bear to leak as much again.
        fresh = max(worker.monitor.get_process_memory(), eligibility.IDLE_WORKER_BYTES)
        self._most_bytes = (fresh + (worker.memory_manager.memory_limit or float("inf"))) / 2
        if worker.nanny:
            worker.loop.add_callback(self._restart_when_due)

    def is_worn(self) -> bool:
        """Asked between points. Memory shows a leak only while no other task runs."""
        worker = self._worker
        held = worker.monitor.get_process_memory() - worker.state.nbytes if worker.state.executing_count == 1 else 0
        return bool(worker.nanny) and (STUCK.is_set() or worker.status == Status.paused or held > self._most_bytes)

    def take_no_more_tasks(self) -> None:
        if self._worker.status in (Status.running, Status.paused):
            self._worker.status, self._is_leaving = Status.closing_gracefully, True

    async def _restart_when_due(self) -> None:
        """Dask pauses a worker that is nearly full, and would wait for ever for an idle one to free memory."""
        worker, busy_at = self._worker, time.monotonic()
        while worker.status not in (Status.closing, Status.closed):
            if worker.state.executing_count or not (self._is_leaving or worker.status == Status.paused):
                busy_at = time.monotonic()
            elif not worker.data or (self._is_leaving and time.monotonic() - busy_at > _FETCH_SECONDS):
                worker.status = Status.closing  # otherwise it would dismiss its nanny when the scheduler hangs up
                with suppress(Exception):  # an expected end is not counted against the tasks that wait here
                    leave = worker.scheduler.unregister
                    await leave(address=worker.address, expected=True, close=False, stimulus_id="mcs-sweep-restart")
                os._exit(0)
            await asyncio.sleep(_POLL_SECONDS)


_upkeep_of = cache(_Upkeep)
