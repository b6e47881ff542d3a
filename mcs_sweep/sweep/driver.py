"""A whole run: check the spec, fit it into the store, and compute what the store lacks."""

import signal
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

import numpy as np

from mcs_sweep.analysis.validity import spec_warnings
from mcs_sweep.errors import Cancelled
from mcs_sweep.fingerprint import running
from mcs_sweep.messages import say
from mcs_sweep.parts.variables import OUTDATED, PENDING
from mcs_sweep.spec.spec import Spec
from mcs_sweep.store.folder import Folder
from mcs_sweep.store.growth import on_values_of, unite
from mcs_sweep.store.manifest import Manifest
from mcs_sweep.store.merging import merge_stores
from mcs_sweep.store.reader import Store, reading
from mcs_sweep.store.upgrade import Reasons
from mcs_sweep.store.writer import Writer, inspect, open_writer
from mcs_sweep.sweep.batches import Backlog, Work, checked_work
from mcs_sweep.sweep.dispatch import Dispatcher
from mcs_sweep.sweep.edits import note_new_metrics, note_other_packages, own_code, warn_of_edits
from mcs_sweep.sweep.executors.backend import Backend
from mcs_sweep.sweep.executors.interface import Executor
from mcs_sweep.sweep.outdated import outdated_cells
from mcs_sweep.sweep.progress import Progress
from mcs_sweep.sweep.recorder import Recorder
from mcs_sweep.sweep.refinement import wanted_so_far
from mcs_sweep.sweep.status import count_points


@dataclass(frozen=True)
class Summary:
    """The points that this run computed, and those of its spec that have failed or timed out, now or earlier."""

    computed: dict[str, int]
    failed: int
    timed_out: int
    seconds: float


def run_sweep(
    spec: Spec, folder: Folder, backend: Backend, retry_failed: bool = False, progress: bool = True
) -> Summary:
    """Raises KeyboardInterrupt after Ctrl-C, and Cancelled after `mcs-sweep cancel`, with the results saved."""
    began = time.monotonic()
    parts, wanted, old = checked_work(spec), Manifest.fresh(spec), inspect(folder)
    for warning in spec_warnings(spec):
        say(f"Warning: {warning}")
    code = own_code(spec)
    with running(code.values()), _Session(folder, backend, progress) as session:
        task_bytes = max(work.memory_bytes() for work in parts.values())
        # Whatever can be refused is refused before the store changes; a finished store needs no workers.
        if old is None or unite(old, wanted, folder.name, "the spec").spec != old.spec:
            session.executor(task_bytes)
        writer = session.open_writer(wanted)
        old = _with_covering_specs_settled(writer.store)
        united = unite(old, wanted, folder.name, "the spec")
        writer.grow(replace(united, versions=old.versions))
        warn_of_edits(writer.store, code)
        note_new_metrics(writer.store, old.spec)
        session.recompute_outdated(writer.reasons)
        if (aligned := on_values_of(spec, united.spec.grid)) != spec:
            spec, parts = aligned, checked_work(aligned)
        recorder = Recorder(writer, spec)
        for label, backlog in _backlogs(spec, parts, recorder, retry_failed):
            session.compute(parts, recorder, backlog, label, task_bytes)
        statuses = [(work.kind, recorder.read(part)) for part, work in parts.items()]
    failed = sum(int((status == kind.error).sum()) for kind, status in statuses)
    timed_out = sum(int(kind.has_timed_out(status).sum()) for kind, status in statuses)
    return Summary(dict.fromkeys(parts, 0) | session.computed, failed, timed_out, time.monotonic() - began)


def _with_covering_specs_settled(store: Store) -> Manifest:
    """A finished one counts as a spec that was run. Any other goes, or the store might never be finished."""
    manifest = store.manifest
    if not any(request.is_covering for request in manifest.requests):
        return manifest
    pairs = zip(manifest.requests, count_points(store).specs, strict=True)
    kept = (each for each, counts in pairs if not (each.is_covering and counts["pending"]))
    return replace(manifest, requests=tuple(replace(each, is_covering=False) for each in kept))


def merge_sweeps(sources: Sequence[Folder], target: Folder, keep_first: bool = False) -> None:
    """Merge the stores, and compute on this machine what the upgrade of an old one has taken away."""
    reasons = merge_stores(sources, target, keep_first)
    with reading(target):
        warn_of_edits(store := Store.open(target), None)
        if not any((table.statuses() == OUTDATED).any() for table in store.tables):
            return
    with _Session(target, Backend(), progress=True) as session:
        session.open_writer(store.manifest)
        session.recompute_outdated(reasons)


class _Session(ExitStack):
    """A store's writer, and the workers that compute for it. The workers end first."""

    writer: Writer

    def __init__(self, folder: Folder, backend: Backend, progress: bool) -> None:
        super().__init__()
        self.computed: Counter[str] = Counter()
        self._folder, self._backend, self._progress = folder, backend, progress
        self._lease_holder, self._backend_holder = self.enter_context(ExitStack()), self.enter_context(ExitStack())
        self._executor: tuple[Executor, int] | None = None

    def open_writer(self, if_new: Manifest) -> Writer:
        self.writer = self._lease_holder.enter_context(open_writer(self._folder, if_new, say))
        self._meter = Progress(self.writer.lease.beat, self._progress)
        return self.writer

    def executor(self, task_bytes: int) -> Executor:
        """Workers start when first needed, and start again for a task larger than they were checked for."""
        if self._executor is None or self._executor[1] < task_bytes:
            self._backend_holder.close()
            self._executor = self._backend_holder.enter_context(self._backend.open(task_bytes)), task_bytes
        return self._executor[0]

    def compute(
        self, parts: dict[str, Work], recorder: Recorder, backlog: Backlog, label: str, task_bytes: int
    ) -> None:
        for work, cells in backlog.waiting:
            self.computed[work.part] += len(cells)
        cancelled = self.writer.lease.cancelled
        dispatcher = Dispatcher(parts, self.executor(task_bytes), recorder, self._meter, cancelled)
        note_other_packages(self.writer.store)
        with _interrupt_as(cancelled.set), self._meter.following(backlog, label):
            dispatcher.run(backlog)

    def recompute_outdated(self, reasons: Reasons) -> None:
        """All of them, in the spec or not: they were results, and the store must not come out of it poorer."""
        spec = self.writer.store.manifest.spec
        if outdated := outdated_cells(self.writer.store, reasons):
            parts = {part: Work(spec, part) for part in outdated}
            backlog = Backlog((parts[part], cells) for part, cells in outdated.items())
            task_bytes = max(work.memory_bytes(cells) for work, cells in backlog.waiting)
            self.compute(parts, Recorder(self.writer, spec), backlog, "upgrade: ", task_bytes)


def _backlogs(spec: Spec, parts: dict[str, Work], recorder: Recorder, retry: bool) -> Iterator[tuple[str, Backlog]]:
    """All that the store lacks, and a label for it. With `[refine]`, each round follows from the one before."""
    waiting = []
    for part, work in parts.items():
        status = recorder.read(part)
        lacking = (status == PENDING) & (not spec.is_refined(part))
        unfinished = (status == work.kind.error) | work.kind.has_timed_out(status)
        waiting.append((work, np.flatnonzero(lacking | (retry & unfinished))))
    if backlog := Backlog(waiting):
        yield "", backlog
    number = 0
    while spec.is_refined("amp"):
        status, number = recorder.read("amp"), number + 1
        wanted = wanted_so_far(spec, status, recorder.read("amp", "amp_success"))
        if not (backlog := Backlog([(parts["amp"], np.flatnonzero(wanted & (status == PENDING)))])):
            return
        yield f"round {number}: ", backlog


@contextmanager
def _interrupt_as(stop: Callable[[], None]) -> Iterator[None]:
    """Let the first Ctrl-C call `stop` instead of breaking into a save, and raise it afterwards."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    heard: list[float] = []

    def handle(number: int, frame: object) -> None:
        heard.append(time.monotonic())
        if heard[-1] - heard[0] > 1:  # sooner is an echo: `timeout` and some launchers send a signal twice
            raise KeyboardInterrupt
        stop()

    # The command line makes other signals act as Ctrl-C does.
    numbers = [number for number in signal.valid_signals() if signal.getsignal(number) is signal.default_int_handler]
    for number in numbers:
        signal.signal(number, handle)
    try:
        yield
    except Cancelled:
        if not heard:
            raise
    finally:
        for number in numbers:
            signal.signal(number, signal.default_int_handler)
    if heard:
        raise KeyboardInterrupt
