"""`Session`: a store's writer, together with the workers that compute for it."""

import signal
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from mcs_sweep.errors import Cancelled
from mcs_sweep.store.folder import Folder
from mcs_sweep.store.manifest import Manifest
from mcs_sweep.store.writer import Writer, open_writer
from mcs_sweep.sweep.batches import Backlog
from mcs_sweep.sweep.dispatch import Dispatcher
from mcs_sweep.sweep.executors.backend import Backend
from mcs_sweep.sweep.executors.interface import Executor
from mcs_sweep.sweep.notes import note_other_packages
from mcs_sweep.sweep.progress import Progress
from mcs_sweep.sweep.recorder import Recorder
from mcs_sweep.terminal.messages import say

# `timeout` and some launchers send a signal twice. A second one within this time is such an echo.
_ECHO_SECONDS = 1.0


class Session(ExitStack):
    """Holds a store's lease and the workers, inside a `with` block. The workers end first."""

    writer: Writer

    def __init__(self, folder: Folder, backend: Backend, show_progress: bool) -> None:
        super().__init__()
        # The number of points that it has computed in each part.
        self.computed: Counter[str] = Counter()
        self._folder = folder
        self._backend = backend
        self._show_progress = show_progress
        self._lease_holder = self.enter_context(ExitStack())
        self._workers_holder = self.enter_context(ExitStack())
        self._executor: Executor | None = None
        self._checked_bytes = 0

    def open_writer(self, if_new: Manifest) -> Writer:
        """Take the store's lease. If there is no store, make the one that `if_new` describes."""
        self.writer = self._lease_holder.enter_context(open_writer(self._folder, if_new, say))
        self._progress = Progress(self.writer.lease.beat, self._show_progress)
        return self.writer

    def start_workers(self, task_bytes: int) -> Executor:
        """Start the workers, unless they run already and have been checked for tasks of this size."""
        if self._executor is None or self._checked_bytes < task_bytes:
            self._workers_holder.close()
            self._executor = self._workers_holder.enter_context(self._backend.open(task_bytes))
            self._checked_bytes = task_bytes
        return self._executor

    def compute(self, backlog: Backlog, label: str, task_bytes: int) -> None:
        """Compute and store all cells of a backlog. The progress bar begins with `label`."""
        parts = {work.part: work for work, _ in backlog.waiting}
        for work, cells in backlog.waiting:
            self.computed[work.part] += len(cells)
        cancelled = self.writer.lease.cancelled
        executor = self.start_workers(task_bytes)
        dispatcher = Dispatcher(parts, executor, Recorder(self.writer), self._progress, cancelled)
        note_other_packages(self.writer.store)
        with _interrupt_as(cancelled.set), self._progress.following(backlog, label):
            dispatcher.run(backlog)


@contextmanager
def _interrupt_as(stop: Callable[[], None]) -> Iterator[None]:
    """Let the first Ctrl-C call `stop` instead of breaking into a save. Raise KeyboardInterrupt afterwards."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    times_heard: list[float] = []

    def handle(number: int, frame: object) -> None:
        times_heard.append(time.monotonic())
        if times_heard[-1] - times_heard[0] > _ECHO_SECONDS:
            raise KeyboardInterrupt
        stop()

    # The command line makes other signals act as Ctrl-C does.
    numbers = [number for number in signal.valid_signals() if signal.getsignal(number) is signal.default_int_handler]
    for number in numbers:
        signal.signal(number, handle)
    try:
        yield
    except Cancelled:
        if not times_heard:
            raise
    finally:
        for number in numbers:
            signal.signal(number, signal.default_int_handler)
    if times_heard:
        raise KeyboardInterrupt
