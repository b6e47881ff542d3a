"""What a run has spent so far, and what it had spent when its error first fell below each of `amp.targets`."""

import math
import re
from collections.abc import Iterable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.problem import Problem
from mcs_sweep.solvers.clocks import processor_clock, uncharged, wall_clock
from mcs_sweep.solvers.run import Run
from mcs_sweep.trials.instance import Instance
from mcs_sweep.trials.metrics import errors_of, matrix_error_of


class Spent(NamedTuple):
    """The costs of a run up to some moment, summed over its starts."""

    iterations: float
    products: float
    cpu_seconds: float


NEVER = Spent(math.inf, math.inf, math.inf)
# Both are followed, since a store can be judged again by the other one.
ERRORS = ("nmse", "nmse_x")
_NAME = re.compile(rf"({'|'.join(Spent._fields)})_to_({'|'.join(ERRORS)})_(\d(?:p\d+)?em\d+)")


class CostToTarget(NamedTuple):
    """One number that a run records: one of its costs until one of its errors first fell below a target."""

    cost: str
    error: str
    target: float

    @property
    def name(self) -> str:
        """Such as "products_to_nmse_2p5em4", for the target 2.5e-4. No two targets share a name."""
        digits = np.format_float_scientific(self.target, trim="-", exp_digits=1)
        return f"{self.cost}_to_{self.error}_{digits.replace('.', 'p').replace('-', 'm')}"

    @classmethod
    def named(cls, name: str) -> "CostToTarget | None":
        """Undo `name`, with or without `amp_` before it. Any other name gives None."""
        match = _NAME.fullmatch(name.removeprefix("amp_"))
        if match is None:
            return None
        cost, error, digits = match.groups()
        return cls(cost, error, float(digits.replace("p", ".").replace("m", "-")))


def costs_to(targets: Iterable[float]) -> Iterator[CostToTarget]:
    """Yield all that a run records for these targets."""
    for cost, error, target in product(Spent._fields, ERRORS, targets):
        yield CostToTarget(cost, error, target)


class Meter:
    """Reads what a run has spent. Make it just before the solver begins, in the solver's thread."""

    def __init__(self, run: Run, reads_entries: bool) -> None:
        self._run = run
        self._reads_entries = reads_entries
        self._wall_began = wall_clock()
        self._processor_began = processor_clock()
        # The processor time at the first reading. In a watched run, that is the end of the first iteration.
        self.first_cpu_seconds: float | None = None

    def read(self) -> Spent:
        """Return the costs so far."""
        cpu_seconds = processor_clock() - self._processor_began
        if self.first_cpu_seconds is None:
            self.first_cpu_seconds = cpu_seconds
        products = math.nan if self._reads_entries else self._run.observation.tally.products
        return Spent(self._run.iterations, products, cpu_seconds)

    def seconds(self) -> float:
        """Return the time so far on the wall's clock."""
        return wall_clock() - self._wall_began

    def retimed(self, spent: Spent, watched: Spent, unwatched: Spent) -> Spent:
        """Move a reading to the pace of the same run without a watcher, given the totals of both runs."""
        first = self.first_cpu_seconds or 0.0
        # Nothing has been watched before the first reading. If that came too late for this, the code was still cold.
        if first >= unwatched.cpu_seconds:
            first = 0.0
        watched_times = [0.0, first, watched.cpu_seconds]
        unwatched_times = [0.0, first, unwatched.cpu_seconds]
        cpu_seconds = np.interp(spent.cpu_seconds, watched_times, unwatched_times, right=math.inf)
        return spent._replace(cpu_seconds=float(cpu_seconds))


class TargetWatcher:
    """Compares each iteration with the truth, and notes its costs if it passes a target. The solver learns nothing."""

    def __init__(self, instance: Instance, problem: Problem, targets: tuple[float, ...], meter: Meter) -> None:
        self._instance = instance
        self._problem = problem
        self._targets = targets
        self._meter = meter
        self._spent = dict.fromkeys(product(ERRORS, targets), NEVER)

    def __call__(self, start_number: int, u: Array, v: Array, /, **reports: float) -> None:
        """Follow one iteration of any start."""
        with uncharged(), np.errstate(all="ignore"):  # a start may be blowing up
            spent = self._meter.read()
            for error in ERRORS:
                if self._spent[error, min(self._targets)] is NEVER:
                    self.note(error, self._measure(error, u, v), spent)

    def note(self, error: str, value: float, spent: Spent) -> None:
        """Record these costs for each target that this error is below for the first time."""
        for target in self._targets:
            if value < target and self._spent[error, target] is NEVER:
                self._spent[error, target] = spent

    def retime(self, watched: Spent, unwatched: Spent) -> None:
        """Move all records to the pace of the same run without a watcher. Call this after the last of them."""
        self._spent = {key: self._meter.retimed(spent, watched, unwatched) for key, spent in self._spent.items()}

    def results(self) -> dict[str, float]:
        """Return each cost to each target by its name. It is infinite for a target that was never reached."""
        return {each.name: getattr(self._spent[each.error, each.target], each.cost) for each in costs_to(self._targets)}

    def _measure(self, error: str, u: Array, v: Array) -> float:
        """Compute one of the ERRORS."""
        if error == "nmse_x":
            return matrix_error_of(self._instance, self._problem, u, v)
        nmse, _ = errors_of(self._instance, u, v)
        return nmse
