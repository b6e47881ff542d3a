"""What runs on a worker: a batch of points in, their results out. It touches no file."""

import errno
import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mcs_sweep.configuration.resolve import Configuration
from mcs_sweep.errors import Cancelled, MachineFault
from mcs_sweep.model.faults import came_through_users_code, causes_of, describe_fault, error_text
from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.parts.interface import WARNINGS, Results
from mcs_sweep.parts.variables import Variable
from mcs_sweep.spec.grid import Cells
from mcs_sweep.store import versions
from mcs_sweep.sweep.user_code import UserCode
from mcs_sweep.trials.blas import one_blas_thread

Cancellation = Callable[[], bool]
Permission = Callable[[int], bool]  # to begin the point at this position of a batch, other than the first
# A long batch hands back its new results this often, so that a kill loses no more than that.
_INTERIM_SECONDS = 5.0
# The very long ones of thousands of workers do it only this many times, or one process could not take them all in.
_MOST_INTERIMS = 25
# The system's errors that no mistake in a user's code explains, unlike a wrong path or a program that has ended.
_ERRORS_OF_MACHINE = {"ENOSPC", "EDQUOT", "EFBIG", "EROFS", "EIO", "ESTALE", "ENOMEM", "EMFILE", "ENFILE", "EAGAIN"}


class Row(NamedTuple):
    """Points that differ only in the last axis: α for theory, the seed for the solver."""

    configuration: Configuration
    last_axis: np.ndarray


@dataclass(frozen=True)
class Batch:
    """One task."""

    part: str
    variables: tuple[Variable, ...]
    rows: list[Row]
    # The cells of the points of all its rows, in order.
    cells: Cells
    # Estimates of its time and of its most memory.
    seconds: float
    memory_bytes: int
    # After this many seconds it begins no further point, so that a wrong estimate keeps no worker for long.
    time_limit: float
    code: UserCode

    @property
    def timeout(self) -> float | None:
        """The most seconds for one of its points."""
        return self.rows[0].configuration.get("timeout")

    @property
    def interim_seconds(self) -> float:
        """How long its finished results may wait on the worker."""
        return max(_INTERIM_SECONDS, self.time_limit / _MOST_INTERIMS)

    def after(self, count: int) -> "Batch":
        """Return the batch without its first `count` points."""
        rows = []
        to_skip = count
        for row in self.rows:
            if to_skip < len(row.last_axis):
                rows.append(Row(row.configuration, row.last_axis[to_skip:]))
            to_skip = max(to_skip - len(row.last_axis), 0)
        share_left = 1 - count / len(self.cells)
        return replace(self, rows=rows, cells=self.cells[count:], seconds=share_left * self.seconds)


@dataclass(frozen=True)
class Outcome:
    """The results of a batch's first `count` points."""

    count: int
    values: Results
    # Why some of them failed, by their position in the batch.
    causes: dict[int, str]
    seconds: float
    warnings: frozenset[str] = frozenset()
    # The entries for the code that made the results. Here `amp_version` is a position in this list.
    versions: list[str] = field(default_factory=list)

    def after(self, count: int) -> "Outcome":
        """Return the outcome without its first `count` points."""
        left = max(self.count - count, 0)
        values = {name: column[count:] for name, column in self.values.items()}
        causes = {position - count: cause for position, cause in self.causes.items() if position >= count}
        seconds = self.seconds * left / max(self.count, 1)
        return replace(self, count=left, values=values, causes=causes, seconds=seconds)


class Interim(NamedTuple):
    """The new results of a batch that is still running. They begin at the position `first`."""

    first: int
    outcome: Outcome


class _Failure(NamedTuple):
    """Why a step has no result."""

    cause: str
    # Another worker, or this one later, may not meet the fault.
    is_the_machines: bool


def run_batch(
    batch: Batch,
    cancelled: Cancellation,
    may_begin: Permission = lambda _: True,
    hand_back: Callable[[Interim], None] = lambda _: None,
) -> Outcome:
    """Compute a batch's points in order, until time is up or it is told to stop.

    Every few seconds, `hand_back` gets the new results. The outcome holds those too, in case some never arrived.
    What a point raises is its result. Only a fault of the machine at the first point is raised, as MachineFault.
    """
    part = PARTS[batch.part]
    values = {variable.name: variable.blank(len(batch.cells)) for variable in batch.variables}
    causes: dict[int, str] = {}
    warnings: set[str] = set()
    entries: dict[str, int] = {}
    count = handed_back = 0
    began = handed_back_at = time.perf_counter()

    def outcome_so_far() -> Outcome:
        finished = {name: column[:count] for name, column in values.items()}
        return Outcome(count, finished, causes, time.perf_counter() - began, frozenset(warnings), list(entries))

    with batch.code.on_worker(), one_blas_thread(), suppress(Cancelled):
        for entry, points, result in _run_steps(batch, cancelled):
            if isinstance(result, _Failure) and result.is_the_machines:
                if count:  # the finished points go back first, and the rest are sent again
                    break
                raise MachineFault(result.cause)
            if isinstance(result, _Failure):
                causes |= dict.fromkeys(range(count, count + points), result.cause)
                result = {part.status.name: part.error}
            else:
                result = {**result, versions.VARIABLE: entries.setdefault(entry, len(entries))}

            for name in result.keys() & values.keys():
                values[name][count : count + points] = result[name]
            warnings.update(result.get(WARNINGS, ()))
            count += points
            now = time.perf_counter()
            if now - began > batch.time_limit or cancelled() or not may_begin(count):
                break
            if now - handed_back_at > batch.interim_seconds and count < len(batch.cells):
                hand_back(Interim(handed_back, outcome_so_far().after(handed_back)))
                handed_back = count
                handed_back_at = now
    return outcome_so_far()


def _run_steps(batch: Batch, cancelled: Cancellation) -> Iterator[tuple[str, int, Any]]:
    """Run each step in turn. Yield the entry for its code, its number of points, and its variables or a _Failure."""
    for row in batch.rows:
        entry = batch.code.entry(row.configuration)
        steps = _attempt(partial(PARTS[batch.part].steps, row.configuration, row.last_axis, cancelled), batch.code)
        if isinstance(steps, _Failure):
            yield entry, len(row.last_axis), steps
            continue
        for step in steps:
            yield entry, step.points, _attempt(step.compute, batch.code)


def _attempt(compute: Callable[[], Any], code: UserCode) -> Any:
    """Return what `compute` returns, or a _Failure for whatever it raises."""
    try:
        return compute()
    except Cancelled:
        raise
    except BaseException as error:
        # Ctrl-C reaches only the main thread, where Dask's synchronous scheduler computes.
        if isinstance(error, KeyboardInterrupt) and threading.current_thread() is threading.main_thread():
            raise
        cause = describe_fault(error)
        if "daemonic processes" in cause:
            cause += ". A worker process cannot start processes: use threads in your code, or run without --processes"
        return _Failure(cause, any(_is_fault_of_machine(each, code) for each in causes_of(error)))


def _is_fault_of_machine(error: BaseException, code: UserCode) -> bool:
    """Whether an error comes from a worker's disk, memory or installation, and says nothing about the point."""
    if isinstance(error, ImportError):
        return not (came_through_users_code(error) and _is_mistyped_import(error, code))
    if not isinstance(error, OSError):
        return isinstance(error, MemoryError)
    if error.errno is not None:
        return errno.errorcode.get(error.errno) in _ERRORS_OF_MACHINE or not came_through_users_code(error)
    # Libraries pass some of the system's errors on without their number.
    sounds_like_system = re.search("(?i)space|quota|disk|memory|shared object", error_text(error))
    return bool(sounds_like_system) and not isinstance(error, FileNotFoundError)


def _is_mistyped_import(error: ImportError, code: UserCode) -> bool:
    """Whether an import names a module that the run's own process lacks too, or a name that its module lacks."""
    if isinstance(error, ModuleNotFoundError):
        return error.name not in code.modules
    return str(error).startswith(("cannot import name", "attempted relative import"))
