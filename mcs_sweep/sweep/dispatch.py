"""Keeping an executor fed with batches, recording their results, and finding the point that kills its worker."""

import logging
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
from mcs_sweep.sweep.batches import BATCH_SECONDS, Backlog, Work, batch_seconds
from mcs_sweep.sweep.executors.interface import Executor, PointStuck, TaskLost, WorkerDied
from mcs_sweep.sweep.progress import Progress
from mcs_sweep.sweep.recorder import SAVE_SECONDS, Recorder
from mcs_sweep.sweep.tasks import Batch, Outcome
from mcs_sweep.terminal.messages import say

logger = logging.getLogger(__name__)

KILLED_CAUSE = "Its worker died each time that it ran, even alone: a crash, or too little memory."
_TICK_SECONDS = 0.1
_LAST_RESULTS_SECONDS = 0.5  # how long a stop waits for batches to hand back what they have
_SERIAL_SECONDS = 30.0  # suspects worth more work than this get a second chance in parallel
_PIECES = 64  # into which a suspect batch is split
_FAULT_ATTEMPTS = 3
_FAULTS_IN_A_ROW = 300


class Dispatcher:
    """Runs backlogs to their end. `parts` has the work of each part of the spec, by its name."""

    def __init__(
        self, parts: dict[str, Work], executor: Executor, recorder: Recorder, progress: Progress, stop: threading.Event
    ) -> None:
        self._parts = parts
        self._executor = executor
        self._recorder = recorder
        self._progress = progress
        self._stop = stop
        # What is left of each batch, and the number of its points that were recorded while it ran.
        self._in_flight: dict[Future[Outcome], Batch] = {}
        self._recorded: Counter[Future[Outcome]] = Counter()
        # Not a SimpleQueue: its `get` can wait for ever if it wakes, as by a signal, just after its timeout.
        self._finished: Queue[Future[Outcome]] = Queue()
        self._faults: Counter[tuple[str, int]] = Counter()  # of the machine, by part and cell
        self._faults_in_a_row = 0
        self._lasting_fault: MachineFault | None = None

    def run(self, backlog: Backlog) -> None:
        """Compute a backlog's cells. Raises Cancelled once `stop` is set. However it ends, the results are saved."""
        try:
            suspects = self._run_together(backlog)
            if suspects.seconds() > _SERIAL_SECONDS:
                suspects = self._run_together(suspects)
            if suspects:
                say("Workers died. Running their points one batch at a time, to see if one is to blame.")
                self._run_alone(suspects)
            if self._lasting_fault:
                raise _stopped_by(self._lasting_fault)
        except BaseException:
            self._executor.stop()
            self._gather_last_results()
            raise
        finally:
            self._recorder.save()

    def _run_together(self, backlog: Backlog) -> Backlog:
        """Run as many batches at once as there is room for, and return the cells whose workers died.

        A dying worker takes innocent tasks with it, so none is blamed yet.
        """
        suspects = Backlog()
        next_batch: Batch | None = None  # taken from the backlog, and waiting for room
        while backlog or next_batch or self._in_flight:
            # Filling a large cluster takes a while, and results must be saved meanwhile.
            deadline = time.monotonic() + SAVE_SECONDS
            while (backlog or next_batch) and not self._stop.is_set():
                seconds = batch_seconds(self._executor.planned_threads, self._progress.core_seconds_left())
                next_batch = next_batch or backlog.take(seconds)
                if not self._executor.has_room(self._in_flight.values(), next_batch):
                    break
                self._submit(next_batch, alone=False)
                next_batch = None
                if time.monotonic() > deadline:
                    break
            for killed in self._collect(backlog):
                suspects.put(self._parts[killed.part], killed.cells)
        return suspects

    def _run_alone(self, suspects: Backlog) -> None:
        """Run suspects in pieces, one at a time. A piece that kills its worker is split again, or else blamed."""
        while suspects:
            work, cells = suspects.waiting.popleft()
            pieces = Backlog([(work, cells)])
            piece_size = math.ceil(len(cells) / _PIECES)
            while pieces or self._in_flight:
                if not self._in_flight:
                    piece = pieces.take(BATCH_SECONDS, piece_size)
                    if self._executor.has_room([], piece):
                        self._submit(piece, alone=True)
                    else:
                        pieces.put(work, piece.cells)
                for killed in self._collect(pieces):
                    if work.is_one_computation(killed):
                        failed = _same_everywhere(killed, {work.kind.status.name: work.kind.error})
                        self._record(killed, replace(failed, causes=dict.fromkeys(range(failed.count), KILLED_CAUSE)))
                    else:
                        suspects.put(work, killed.cells)

    def _submit(self, batch: Batch, alone: bool) -> None:
        future = self._executor.submit(batch, alone)
        self._in_flight[future] = batch
        future.add_done_callback(self._finished.put)

    def _collect(self, backlog: Backlog) -> list[Batch]:
        """Wait a moment for batches to end, then save and report. Return those whose workers died."""
        if self._stop.is_set():
            raise Cancelled
        killed = []
        with suppress(Empty):
            # All that have ended, since the save of a large cluster's results can take seconds.
            for _ in range(max(self._finished.qsize(), 1)):
                batch = self._settle(self._finished.get(timeout=_TICK_SECONDS), backlog)
                if batch:
                    killed.append(batch)
        self._record_interim_results()
        self._recorder.save_if_due()
        for line in self._executor.news():
            say(line)
        self._progress.tick(self._executor.threads, self._executor.waiting_for)
        return killed

    def _record_interim_results(self) -> None:
        """Record what running batches have handed back, and take those points off the batches."""
        for future, outcome in self._executor.interim_results():
            if future in self._in_flight:
                batch = self._in_flight[future]
                self._record(batch, outcome)
                self._in_flight[future] = batch.after(outcome.count)
                self._recorded[future] += outcome.count

    def _settle(self, future: Future[Outcome], backlog: Backlog) -> Batch | None:
        """Record a batch's results, and put its unfinished cells back. If its worker died, only return the batch."""
        self._record_interim_results()  # they must come first
        batch = self._in_flight.pop(future)
        recorded = self._recorded.pop(future, 0)
        work = self._parts[batch.part]
        try:
            outcome = future.result().after(recorded)
        except WorkerDied:
            logger.info("A worker died with a batch of %d points", len(batch.cells))
            return batch
        except PointStuck as stuck:
            position = stuck.args[0] - recorded
            if position >= 0:  # otherwise Dask had begun the task anew, and the point has its result
                self._record_timed_out(batch, position)
            backlog.put(work, batch.cells[np.arange(len(batch.cells)) != position])
        except TaskLost:
            logger.info("Retrying a lost batch of %d points", len(batch.cells))
            backlog.put(work, batch.cells)
        except MachineFault as fault:
            self._retry_or_skip(batch, fault, backlog)
        else:
            self._faults_in_a_row = 0
            self._record(batch, outcome)
            backlog.put(work, batch.cells[outcome.count :])
        return None

    def _retry_or_skip(self, batch: Batch, fault: MachineFault, backlog: Backlog) -> None:
        """Put back a batch whose first point met a fault of the machine. After a few, that point stays pending."""
        if not self._faults:
            say(f"A worker failed, and its points will be tried again: {fault}.")
        self._faults_in_a_row += 1
        if self._faults_in_a_row >= _FAULTS_IN_A_ROW + 4 * self._executor.threads:
            raise _stopped_by(fault)

        work = self._parts[batch.part]
        first_point = (batch.part, int(batch.cells[0]))
        self._faults[first_point] += 1
        logger.info("Attempt %d of %d at a point failed: %s", self._faults[first_point], _FAULT_ATTEMPTS, fault)
        if self._faults[first_point] < _FAULT_ATTEMPTS:
            backlog.put(work, batch.cells)
            return
        self._lasting_fault = fault
        if not work.is_one_computation(batch):
            backlog.put(work, batch.cells[1:])

    def _record_timed_out(self, batch: Batch, position: int) -> None:
        """Record that one point of a batch hit the time limit, and left no estimate."""
        point = replace(batch, cells=batch.cells[[position]], seconds=batch.seconds / len(batch.cells))
        result = {**self._parts[batch.part].kind.timed_out, "amp_seconds": batch.timeout or 0}
        self._record(point, _same_everywhere(point, result))

    def _record(self, batch: Batch, outcome: Outcome) -> None:
        """Pass results on to the store, the estimate of the time, and the progress line. Give each warning once."""
        work = self._parts[batch.part]
        self._recorder.record(work.part, batch.cells, outcome)
        estimated_seconds = batch.seconds * outcome.count / len(batch.cells)
        work.learn(estimated_seconds, outcome.seconds)
        self._progress.advance(work, outcome.count, estimated_seconds)
        for warning in sorted(outcome.warnings - work.warned):
            work.warned.add(warning)
            warnings.warn(warning, RuntimeWarning, stacklevel=1)

    def _gather_last_results(self) -> None:
        """After a stop, record the results that arrive within a moment."""
        deadline = time.monotonic() + _LAST_RESULTS_SECONDS
        self._record_interim_results()
        with suppress(Empty):
            while self._in_flight:
                future = self._finished.get(timeout=max(deadline - time.monotonic(), 0))
                batch = self._in_flight.pop(future)
                if not future.cancelled() and future.exception() is None:
                    self._record(batch, future.result().after(self._recorded[future]))


def _stopped_by(fault: MachineFault) -> SweepStopped:
    return SweepStopped(
        f"A fault of the machine keeps some points from running: {fault}. They stay pending, and what is done is "
        "stored. Check the workers' disk, memory and packages, then run the same command again."
    )


def _same_everywhere(batch: Batch, result: Mapping[str, float]) -> Outcome:
    """An outcome with the same result at every point of a batch. Variables that the result lacks stay blank."""
    count = len(batch.cells)
    values = {}
    for variable in batch.variables:
        values[variable.name] = np.full(count, result.get(variable.name, variable.fill), variable.dtype)
    return Outcome(count, values, causes={}, seconds=0.0)
