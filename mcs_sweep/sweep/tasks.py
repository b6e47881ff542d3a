"""What runs on a worker: a batch of points in, their results out. It touches no file."""

import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from mcs_sweep.errors import Cancelled, MachineFault
from mcs_sweep.fingerprint import digest
from mcs_sweep.model.classes import using_sent
from mcs_sweep.model.faults import causes_of, describe_fault, error_text
from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.parts.interface import WARNINGS
from mcs_sweep.parts.variables import Variable
from mcs_sweep.spec.grid import Cells
from mcs_sweep.store import versions
from mcs_sweep.trials.blas import one_blas_thread
from mcs_sweep.trials.choices import class_for

Values = dict[str, Any]  # for each variable, one value or one for each point
Failure = str | MachineFault
Cancellation = Callable[[], bool]
Permission = Callable[[int], bool]  # to begin the point at this position of a batch, other than the first


@dataclass(frozen=True)
class Row:
    """Points that differ only in the last axis: α for theory, the seed for the solver."""

    parameters: dict[str, Any]
    settings: Any
    last_axis: np.ndarray


@dataclass(frozen=True)
class Batch:
    """One task. `cells` numbers the points of all its rows, in order; `seconds` is an estimate.

    After `time_limit` seconds it begins no further point, so that finished work does not wait on a worker.
    """

    part: str
    variables: tuple[Variable, ...]
    rows: list[Row]
    cells: Cells
    seconds: float
    memory_bytes: int
    time_limit: float
    # A user's classes by role and name: the class itself if a worker cannot import it, and otherwise None.
    classes: dict[tuple[str, str], type | None]
    # Of the classes that travel with it. A worker takes the digests of those that it imports itself.
    digests: dict[str, str]

    @property
    def timeout(self) -> float | None:
        """The most seconds for one of its points."""
        return getattr(self.rows[0].settings, "timeout", None)


@dataclass(frozen=True)
class Outcome:
    """The results of a batch's first `count` points. `causes` says, by position, why some of them failed."""

    count: int
    values: dict[str, np.ndarray]
    causes: dict[int, str]
    seconds: float
    warnings: frozenset[str] = frozenset()
    # The code that made the results. Here `amp_version` is a place in this list.
    versions: list[str] = field(default_factory=list)


def run_batch(batch: Batch, cancelled: Cancellation, may_begin: Permission = lambda _: True) -> Outcome:
    """A point's exception is its result. A MachineFault is raised, and only if it meets the batch's first point."""
    with using_sent({name: kind for (_, name), kind in batch.classes.items() if kind}):
        digests = {name: batch.digests.get(name) or digest(class_for(role, name)) for role, name in batch.classes}
        return _with_versions(_run_rows(batch, cancelled, may_begin), batch, digests)


def _with_versions(outcome: Outcome, batch: Batch, digests: dict[str, str]) -> Outcome:
    numbers, start = np.full(outcome.count, -1, np.int32), 0
    for row in batch.rows:
        points = range(start, min(start := start + len(row.last_axis), outcome.count))
        if not all(point in outcome.causes for point in points):
            named = getattr(row.settings, "method", ""), *getattr(row.settings, "metrics", ())
            entry = versions.entry_of(digests, [*row.parameters.values(), *named])
            outcome.versions.extend({entry}.difference(outcome.versions))
            numbers[points] = outcome.versions.index(entry)
    if versions.VARIABLE in outcome.values:
        numbers[list(outcome.causes)] = -1
        outcome.values[versions.VARIABLE] = numbers
    return outcome


def _run_rows(batch: Batch, cancelled: Cancellation, may_begin: Permission) -> Outcome:
    values = {variable.name: variable.blank(len(batch.cells)) for variable in batch.variables}
    causes: dict[int, str] = {}
    warnings: frozenset[str] = frozenset()
    part, count, started = PARTS[batch.part], 0, time.perf_counter()
    with one_blas_thread(), suppress(Cancelled):
        for points, result in _results(batch, cancelled):
            if isinstance(result, MachineFault):
                if count:  # the finished points go back first, and the rest are sent again
                    break
                raise result
            if isinstance(result, str):
                causes |= dict.fromkeys(range(count, count + points), result)
                result = {part.status.name: part.error}
            for name in result.keys() & values.keys():
                values[name][count : count + points] = result[name]
            warnings = warnings.union(result.get(WARNINGS, ()))
            count += points
            if time.perf_counter() - started > batch.time_limit or cancelled() or not may_begin(count):
                break
    seconds = time.perf_counter() - started
    return Outcome(count, {name: column[:count] for name, column in values.items()}, causes, seconds, warnings)


def _results(batch: Batch, cancelled: Cancellation) -> Iterator[tuple[int, Values | Failure]]:
    for row in batch.rows:
        steps = _attempt(partial(PARTS[batch.part].steps, row.parameters, row.settings, row.last_axis, cancelled))
        if isinstance(steps, Failure):
            yield len(row.last_axis), steps
        else:
            yield from ((points, _attempt(compute)) for points, compute in steps)


def _attempt(compute: Callable[[], Any]) -> Any:
    """The result, or one line on why there is none."""
    try:
        return compute()
    except Cancelled:
        raise
    except BaseException as error:
        # Ctrl-C reaches the main thread only, where Dask's synchronous scheduler computes.
        if isinstance(error, KeyboardInterrupt) and threading.current_thread() is threading.main_thread():
            raise
        cause = describe_fault(error)
        if "daemonic processes" in cause:
            cause += ". A worker process cannot start processes: use threads in your code, or run without --processes"
        return MachineFault(cause) if any(map(_is_the_machines, causes_of(error))) else cause


def _is_the_machines(error: BaseException) -> bool:
    """Another worker, or this one later, may not meet it."""
    if isinstance(error, OSError):  # libraries pass some of the system's errors on without their number
        pattern = "(?i)space|quota|disk|memory|shared object"
        return error.errno is not None or bool(re.search(pattern, error_text(error)))
    return isinstance(error, MemoryError | ImportError)
