"""Keeping an executor fed, and finding the point that kills its worker."""

import math
import threading
import time
import warnings
from collections import Counter
from collections.abc import Mapping
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import replace
from queue import Empty, Queue

import numpy as np

from mcs_sweep.errors import Cancelled, MachineFault, SweepStopped
from mcs_sweep.messages import say
from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.sweep.batches import BATCH_SECONDS, Backlog, Work, batch_seconds
from mcs_sweep.sweep.executors.interface import Executor, PointStuck, TaskLost, WorkerDied
from mcs_sweep.sweep.progress import Progress
from mcs_sweep.sweep.recorder import Recorder
from mcs_sweep.sweep.tasks import Batch, Outcome

KILLED_CAUSE = "Its worker died each time that it ran, even alone: a crash, or too little memory."
_SHORTEST_BATCH_SECONDS = 0.05
_TICK_SECONDS = 0.1
_LAST_RESULTS_SECONDS = 0.5  # how long a stop waits for batches to hand back what they have
_SERIAL_SECONDS = 30.0  # suspects worth more work than this get a second chance in parallel
_PIECES = 64
_FAULT_ATTEMPTS, _FAULTS_IN_A_ROW = 3, 300


class Dispatcher:
    """Runs backlogs to their end. Raises Cancelled, with all results saved, once `stop` is set."""

    def __init__(
        self, parts: dict[str, Work], executor: Executor, recorder: Recorder, progress: Progress, stop: threading.Event
    ) -> None:
        self._parts = parts
        self._executor, self._recorder, self._progress, self._stop = executor, recorder, progress, stop
        self._in_flight: dict[Future[Outcome], Batch] = {}
        self._faults: Counter[tuple[str, int]] = Counter()  # by part and cell
        self._faults_in_a_row, self._lasting_fault = 0, ""
        # Not a SimpleQueue: its `get` can wait for ever if it wakes, as by a signal, just after its timeout.
        self._finished: Queue[Future[Outcome]] = Queue()

    def run(self, backlog: Backlog) -> None:
        try:
            suspects = self._together(backlog)
            if suspects.seconds() > _SERIAL_SECONDS:
                suspects = self._together(suspects)
            if suspects:
                say("Workers died. Running their points one batch at a time, to see if one is to blame.")
            self._alone(suspects)
            if self._lasting_fault:
                raise _stopped_by(self._lasting_fault)
        except BaseException:
            self._executor.stop()
            self._gather_last_results()
            raise
        finally:
            self._recorder.save()

    def _together(self, backlog: Backlog) -> Backlog:
        """Returns the cells whose workers died. A dying worker takes innocent tasks with it, so none is blamed yet."""
        suspects = Backlog()
        ready: Batch | None = None
        while backlog or ready or self._in_flight:
            while (backlog or ready) and not self._stop.is_set():
                ready = ready or backlog.take(self._batch_seconds())
                if not self._executor.has_room(self._in_flight.values(), ready):
                    break
                self._submit(ready, alone=False)
                ready = None
            if batch := self._collect(backlog):
                suspects.put(self._parts[batch.part], batch.cells)
        return suspects

    def _batch_seconds(self) -> float:
        """Shorter towards the end, so that all workers finish together."""
        share = self._progress.core_seconds_left() / (4 * max(self._executor.threads, 1))
        return min(max(share, _SHORTEST_BATCH_SECONDS), batch_seconds(self._executor.threads))

    def _alone(self, suspects: Backlog) -> None:
        while suspects:
            work, cells = suspects.waiting.popleft()
            pieces = Backlog([(work, cells)])
            while pieces or self._in_flight:
                if not self._in_flight:
                    piece = pieces.take(BATCH_SECONDS, math.ceil(len(cells) / _PIECES))
                    if self._executor.has_room((), piece):
                        self._submit(piece, alone=True)
                    else:
                        pieces.put(work, piece.cells)
                if batch := self._collect(pieces):
                    if work.is_one_computation(batch):
                        self._record(batch, _killed(batch))
                    else:
                        suspects.put(work, batch.cells)

    def _submit(self, batch: Batch, alone: bool) -> None:
        future = self._executor.submit(batch, alone)
        self._in_flight[future] = batch
        future.add_done_callback(self._finished.put)

    def _collect(self, backlog: Backlog) -> Batch | None:
        """Wait for a result. Unfinished cells go back to the backlog. A batch whose worker died is returned."""
        if self._stop.is_set():
            raise Cancelled
        died = None
        with suppress(Empty):
            future = self._finished.get(timeout=_TICK_SECONDS)
            batch = self._in_flight.pop(future)
            try:
                outcome = future.result()
            except WorkerDied:
                died = batch
            except PointStuck as stuck:
                point = replace(batch, cells=batch.cells[[*stuck.args]], seconds=batch.seconds / len(batch.cells))
                self._record(point, _outcome(point, {**PARTS[batch.part].timed_out, "amp_seconds": batch.timeout or 0}))
                backlog.put(self._parts[batch.part], np.delete(batch.cells, stuck.args))
            except TaskLost:
                backlog.put(self._parts[batch.part], batch.cells)
            except MachineFault as fault:
                self._retry_or_leave(batch, str(fault), backlog)
            else:
                self._faults_in_a_row = 0
                self._record(batch, outcome)
                backlog.put(self._parts[batch.part], batch.cells[outcome.count :])
        self._recorder.save_if_due()
        for line in self._executor.news():
            say(line)
        self._progress.tick(self._executor.threads, self._executor.waiting_for)
        return died

    def _retry_or_leave(self, batch: Batch, cause: str, backlog: Backlog) -> None:
        """The fault met the batch's first point. One that meets faults again and again stays pending."""
        work, first = self._parts[batch.part], (batch.part, int(batch.cells[0]))
        if not self._faults:
            say(f"A worker failed, and its points will be tried again: {cause}.")
        self._faults[first] += 1
        self._faults_in_a_row += 1
        if self._faults_in_a_row >= _FAULTS_IN_A_ROW + 4 * self._executor.threads:
            raise _stopped_by(cause)
        if self._faults[first] < _FAULT_ATTEMPTS:
            backlog.put(work, batch.cells)
        else:
            self._lasting_fault = cause
            backlog.put(work, batch.cells[len(batch.cells) if work.is_one_computation(batch) else 1 :])

    def _record(self, batch: Batch, outcome: Outcome) -> None:
        work = self._parts[batch.part]
        self._recorder.record(work.part, batch.cells, outcome)
        estimated = batch.seconds * outcome.count / len(batch.cells)
        work.learn(estimated, outcome.seconds)
        self._progress.advance(work, outcome.count, estimated)
        for warning in sorted(outcome.warnings - work.warned):
            work.warned.add(warning)
            warnings.warn(warning, RuntimeWarning, stacklevel=1)

    def _gather_last_results(self) -> None:
        deadline = time.monotonic() + _LAST_RESULTS_SECONDS
        with suppress(Empty):
            while self._in_flight:
                future = self._finished.get(timeout=max(deadline - time.monotonic(), 0))
                batch = self._in_flight.pop(future)
                if not future.cancelled() and future.exception() is None:
                    self._record(batch, future.result())


def _stopped_by(cause: str) -> SweepStopped:
    return SweepStopped(
        f"A fault of the machine keeps some points from running: {cause}. They stay pending, and what is done is "
        "stored. Check the workers' disk, memory and packages, then run the same command again."
    )


def _killed(batch: Batch) -> Outcome:
    part = PARTS[batch.part]
    causes = dict.fromkeys(range(len(batch.cells)), KILLED_CAUSE)
    return replace(_outcome(batch, {part.status.name: part.error}), causes=causes)


def _outcome(batch: Batch, result: Mapping[str, float]) -> Outcome:
    """The same result at every point."""
    count = len(batch.cells)
    values = {each.name: np.full(count, result.get(each.name, each.fill), each.dtype) for each in batch.variables}
    return Outcome(count, values, {}, 0.0)
