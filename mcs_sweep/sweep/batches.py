"""What a spec's points cost, and how they are packed into batches."""

import math
from collections import deque
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np

from mcs_sweep.errors import InputError
from mcs_sweep.fingerprint import digest
from mcs_sweep.model.classes import UNIMPORTABLE
from mcs_sweep.model.parameters import build_model
from mcs_sweep.model.problem import Model
from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.parts.interface import RowCost
from mcs_sweep.solvers.algorithm import IgnoredSetting
from mcs_sweep.spec.grid import Cells, describe_point
from mcs_sweep.spec.keys import implied_value
from mcs_sweep.spec.spec import Spec, setting_axes
from mcs_sweep.sweep.tasks import Batch, Row
from mcs_sweep.trials.choices import ROLES, class_for, without

# A task costs Dask some milliseconds, and a kill costs each worker its task.
BATCH_SECONDS, LONGEST_BATCH_SECONDS, OVERRUN_SECONDS = 1.0, 5.0, 1.0
_TASKS_PER_SECOND = 40
MOST_CELLS = 50_000
_CHECKED_ROWS = 400
_SAMPLED_CELLS = 400


def batch_seconds(threads: int) -> float:
    """Longer on a large cluster, whose results one process could not gather otherwise."""
    return min(max(threads / _TASKS_PER_SECOND, BATCH_SECONDS), LONGEST_BATCH_SECONDS)


class Work:
    """One part of a spec. Its cells are numbered as in the spec's own grid."""

    def __init__(self, spec: Spec, part: str) -> None:
        self.part, self.spec, self.grid = part, spec, spec.grid
        self.kind, self.dims = PARTS[part], self.grid.dims(part)
        self.variables = self.kind.variables(spec.values)
        self.count = self.grid.count(self.dims)
        self.last_dim = last = self.kind.last_dim
        self.row_dims = tuple(name for name in self.dims if name != last)
        self.last_axis = np.array(self.grid.axes.get(last) or [implied_value(last, self.grid.fixed)])
        self.pace = 1.0  # measured seconds for each estimated one
        self.warned: set[str] = set()
        self.row_cost = lru_cache(maxsize=4096)(self._row_cost)
        self._model = lru_cache(maxsize=4096)(self._build_model)
        self._setting_dims = (*setting_axes(self.grid, part), *(d for d in self.grid.method_dims if d in self.dims))
        self._given_settings = lru_cache(maxsize=4096)(self._read_settings)
        self.settings = lru_cache(maxsize=4096)(self._settings_in_effect)
        self.classes = {
            (role, name): class_for(role, name) if name.startswith(UNIMPORTABLE) else None
            for role, name in (spec.code_names() if self.kind.draws_instances else spec.class_names())
            if self.kind.draws_instances or ROLES[role].concerns == "model"
        }

    def _read_settings(self, values: tuple[Any, ...]) -> Any:
        return self.spec.settings_at(self.part, self.grid.fixed | dict(zip(self._setting_dims, values, strict=True)))

    def _given_and_ignored(self, row: int) -> tuple[Any, list[IgnoredSetting]]:
        coordinates = self.grid.coordinates(self.row_dims, row)
        given = self._given_settings(tuple(coordinates[name] for name in self._setting_dims))
        try:
            return given, list(self.kind.ignored_settings(self.model(row), given))
        except InputError:  # the task meets the same fault, and records it
            return given, []

    def _settings_in_effect(self, row: int) -> Any:
        """A setting that only some solvers or models use applies to those."""
        return without(*self._given_and_ignored(row))

    def _build_model(self, cell: int) -> Model:
        return build_model(self.grid.parameters(self.grid.model_dims, cell))

    def model(self, row: int) -> Model:
        return self._model(row * self.grid.count(self.grid.model_dims) // self.grid.count(self.row_dims))

    def parameters(self, row: int) -> dict[str, Any]:
        return self.grid.parameters(self.row_dims, row)

    def _row_cost(self, row: int) -> RowCost:
        try:
            return self.kind.cost(self.model(row), self.parameters(row), self.settings(row))
        except InputError:  # the task meets the same fault, and records it
            return RowCost(0.0, 1e-3, 0)

    def checked_rows(self) -> list[int]:
        return self.grid.sample(self.row_dims, _CHECKED_ROWS)

    def check(self) -> None:
        """Refuse a spec with a point that cannot run."""
        rows = self.checked_rows()
        unused = self._first_row_with_unused_setting(rows)
        for row in rows:
            try:
                settings = self._given_and_ignored(row)[0] if row == unused else self.settings(row)
                self.kind.check(self.model(row), self.parameters(row), settings)
            except InputError as error:
                point = self.grid.coordinates(self.row_dims, row)
                raise InputError(f"At {describe_point(point)}: {error}" if point else str(error)) from None

    def _first_row_with_unused_setting(self, rows: list[int]) -> int | None:
        """One whose setting has no effect there, nor in any other row that is given it."""
        first_ignored: dict[tuple[str, Any], int] = {}
        used = set()
        for row in rows:
            given, ignored_here = self._given_and_ignored(row)
            ignored = {(key, item or getattr(given, key)) for key, _, item in ignored_here}
            first_ignored = dict.fromkeys(ignored, row) | first_ignored
            used |= {
                (key, v) for key, value in given for v in (value if isinstance(value, tuple) else [value])
            } - ignored
        return min((row for setting, row in first_ignored.items() if setting not in used), default=None)

    def memory_bytes(self, cells: Cells | None = None) -> int:
        """The most that one task needs, for any cells or for these."""
        rows = self.checked_rows() if cells is None else np.unique(cells // len(self.last_axis)).tolist()
        return max(self.row_cost(row).memory_bytes for row in rows)

    def seconds(self, cells: Cells | range) -> float:
        """An estimate for all these cells, from a sample if they are many."""
        if not len(cells):
            return 0.0
        # Steps of the golden ratio fall in step with no axis.
        spread = np.arange(_SAMPLED_CELLS) * (math.sqrt(5) - 1) / 2 % 1 * len(cells)
        places = range(len(cells)) if len(cells) <= _SAMPLED_CELLS else spread.astype(int).tolist()
        costs = [self.row_cost(int(cells[place]) // len(self.last_axis)) for place in places]
        return len(cells) * float(np.mean([cost.each + cost.shared / len(self.last_axis) for cost in costs]))

    def pack(self, cells: Cells, seconds: float, most_cells: int = MOST_CELLS) -> Batch:
        """A batch of the first of these ascending cells, which should take about this long."""
        rows: list[Row] = []
        length, budget = len(self.last_axis), seconds / self.pace
        taken, spent, memory = 0, 0.0, 0
        while taken < min(len(cells), most_cells):
            row = int(cells[taken]) // length
            cost = self.row_cost(row)
            count = int(np.searchsorted(cells, (row + 1) * length)) - taken
            if not cost.is_indivisible:
                count = min(count, int((budget - spent) / cost.each), most_cells - taken)
            if rows and (count < 1 or spent + cost.shared + count * cost.each > budget):
                break
            count = max(count, 1)
            rows.append(Row(self.parameters(row), self.settings(row), self.last_axis[cells[taken:][:count] % length]))
            taken, spent = taken + count, spent + cost.shared + count * cost.each
            memory = max(memory, cost.memory_bytes)
        digests = {name: digest(kind) for (_, name), kind in self.classes.items() if kind}
        time_limit = seconds + OVERRUN_SECONDS
        return Batch(self.part, self.variables, rows, cells[:taken], spent, memory, time_limit, self.classes, digests)

    def is_one_computation(self, batch: Batch) -> bool:
        """Whether the batch cannot be split."""
        row = int(batch.cells[0]) // len(self.last_axis)
        return len(batch.rows) == 1 and (len(batch.cells) == 1 or self.row_cost(row).is_indivisible)

    def learn(self, estimated: float, measured: float) -> None:
        """Move halfway, in ratio: a first task that compiled the kernels is soon forgotten."""
        if estimated > 0 and measured > 0:
            self.pace = math.sqrt(self.pace * measured / estimated)


class Backlog:
    """Cells that wait for a task. Batches are made only as they are needed, so their number costs no memory."""

    def __init__(self, waiting: Iterable[tuple[Work, Cells]] = ()) -> None:
        self.waiting = deque((work, cells) for work, cells in waiting if len(cells))

    def __bool__(self) -> bool:
        return bool(self.waiting)

    def put(self, work: Work, cells: Cells) -> None:
        if len(cells):
            self.waiting.appendleft((work, cells))

    def take(self, seconds: float, most_cells: int = MOST_CELLS) -> Batch:
        work, cells = self.waiting.popleft()
        batch = work.pack(cells, seconds, most_cells)
        self.put(work, cells[len(batch.cells) :])
        return batch

    def seconds(self) -> float:
        return sum(work.seconds(cells) * work.pace for work, cells in self.waiting)


def checked_work(spec: Spec) -> dict[str, Work]:
    """The spec's parts, theory first."""
    parts = {part: Work(spec, part) for part in spec.parts}
    for work in parts.values():
        work.check()
    return parts
