"""What a spec's points cost, and how they are packed into batches."""

import math
from collections import deque
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from mcs_sweep.configuration.resolve import Configuration
from mcs_sweep.errors import InputError
from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.parts.interface import RowCost
from mcs_sweep.parts.variables import Variable
from mcs_sweep.spec.grid import Cells
from mcs_sweep.spec.spec import Spec
from mcs_sweep.sweep.tasks import Batch, Row
from mcs_sweep.sweep.user_code import UserCode

BATCH_SECONDS = 1.0
_SHORTEST_BATCH_SECONDS = 0.05
OVERRUN_SECONDS = 1.0
MOST_CELLS = 50_000
# A task costs the run's one process some milliseconds. It handles this many a second, and more near a sweep's end.
_TASKS_PER_SECOND = 20
_MOST_TASKS_PER_SECOND = 80
_SAMPLE_SIZE = 400


def batch_seconds(threads: int, core_seconds_left: float = math.inf) -> float:
    """Return how long a batch should take. On a large cluster it is longer, or one process could not gather them.

    Towards the end of the work it is shorter, so that all workers finish together.
    """
    usual = max(threads / _TASKS_PER_SECOND, BATCH_SECONDS)
    shortest = max(threads / _MOST_TASKS_PER_SECOND, _SHORTEST_BATCH_SECONDS)
    quarter_of_time_left = core_seconds_left / (4 * max(threads, 1))
    return min(max(quarter_of_time_left, shortest), usual)


class Work:
    """One part of a spec, as rows of points. Its cells are numbered as in the spec's grid.

    A *row* holds the points that differ only in the last dimension: α for theory, the seed for the solver.
    """

    def __init__(self, spec: Spec, part: str, code: UserCode, variables: tuple[Variable, ...] | None = None) -> None:
        self.spec = spec
        self.part = part
        self.kind = PARTS[part]
        self.code = code
        self.variables = variables or self.kind.variables(spec.values)

        self.grid = spec.grid
        self.dims = spec.grid.dims(part)
        self.count = spec.grid.count(self.dims)
        self.row_dims = tuple(name for name in self.dims if name != self.kind.last_dim)
        self.last_axis = np.array(spec.values.get(self.kind.last_dim, [0]))

        # The measured seconds for each estimated one.
        self.pace = 1.0
        # The warnings from its points that the user has seen.
        self.warned: set[str] = set()
        self.row = lru_cache(maxsize=4096)(self._row)
        self.row_cost = lru_cache(maxsize=4096)(self._row_cost)

    def _row(self, row: int) -> Configuration:
        """Return all that a worker is told of a row, apart from its last dimension."""
        coordinates = self.grid.coordinates(self.row_dims, row)
        return self.spec.run_at(coordinates) if self.part == "amp" else self.spec.configuration("se", coordinates)

    def _row_cost(self, row: int) -> RowCost:
        try:
            return self.kind.cost(self.row(row))
        except InputError:  # the task meets the same fault, and records it
            return RowCost(0.0, 1e-3, 0)

    def sampled_rows(self) -> list[int]:
        """Return all rows if they are few, and otherwise the corners of the grid and some others."""
        return self.grid.sample(self.row_dims, _SAMPLE_SIZE)

    def memory_bytes(self, cells: Cells | None = None) -> int:
        """Estimate the most memory that one task needs, for any cells or for these."""
        rows = self.sampled_rows() if cells is None else np.unique(cells // len(self.last_axis)).tolist()
        return max(self.row_cost(row).memory_bytes for row in rows)

    def seconds(self, cells: Cells | range) -> float:
        """Estimate the time for all these cells on one core, from a sample if they are many."""
        if not len(cells):
            return 0.0
        positions = np.arange(min(len(cells), _SAMPLE_SIZE))
        if len(cells) > _SAMPLE_SIZE:
            # Steps of the golden ratio fall in step with no axis.
            shares = positions * (math.sqrt(5) - 1) / 2 % 1
            positions = (shares * len(cells)).astype(int)
        length = len(self.last_axis)
        costs = [self.row_cost(int(cells[position]) // length) for position in positions]
        return len(cells) * float(np.mean([cost.each + cost.shared / length for cost in costs]))

    def pack(self, cells: Cells, seconds: float, most_cells: int = MOST_CELLS) -> Batch:
        """Make a batch of the first of these ascending cells, which should take about this long."""
        length = len(self.last_axis)
        budget = seconds / self.pace
        rows: list[Row] = []
        taken = 0
        spent = 0.0
        memory_bytes = 0
        while taken < min(len(cells), most_cells):
            row = int(cells[taken]) // length
            cost = self.row_cost(row)
            count = int(np.searchsorted(cells, (row + 1) * length)) - taken  # all that wait in this row
            if not cost.is_indivisible:
                affordable = int((budget - spent) / cost.each)
                count = min(count, affordable, most_cells - taken)
            fits = count >= 1 and spent + cost.shared + count * cost.each <= budget
            if rows and not fits:
                break

            count = max(count, 1)  # a batch has at least one point, however long that takes
            rows.append(Row(self.row(row), self.last_axis[cells[taken : taken + count] % length]))
            taken += count
            spent += cost.shared + count * cost.each
            memory_bytes = max(memory_bytes, cost.memory_bytes)

        time_limit = seconds + OVERRUN_SECONDS
        return Batch(self.part, self.variables, rows, cells[:taken], spent, memory_bytes, time_limit, self.code)

    def is_one_computation(self, batch: Batch) -> bool:
        """Whether a batch cannot be split."""
        row = int(batch.cells[0]) // len(self.last_axis)
        return len(batch.rows) == 1 and (len(batch.cells) == 1 or self.row_cost(row).is_indivisible)

    def learn(self, estimated: float, measured: float) -> None:
        """Move `pace` halfway, in ratio, to what a batch showed. A first task that compiled is soon forgotten."""
        if estimated > 0 and measured > 0:
            self.pace = math.sqrt(self.pace * measured / estimated)


class Backlog:
    """Cells that wait for a task. Batches are made only as they are needed, so their number costs no memory."""

    def __init__(self, waiting: Iterable[tuple[Work, Cells]] = ()) -> None:
        self.waiting = deque((work, cells) for work, cells in waiting if len(cells))

    def __bool__(self) -> bool:
        return bool(self.waiting)

    def put(self, work: Work, cells: Cells) -> None:
        """Put cells at the front of the queue."""
        if len(cells):
            self.waiting.appendleft((work, cells))

    def take(self, seconds: float, most_cells: int = MOST_CELLS) -> Batch:
        """Take a batch of about this length from the front of the queue."""
        work, cells = self.waiting.popleft()
        batch = work.pack(cells, seconds, most_cells)
        self.put(work, cells[len(batch.cells) :])
        return batch

    def seconds(self) -> float:
        """Estimate the time for all that waits, on one core."""
        return sum(work.seconds(cells) * work.pace for work, cells in self.waiting)
