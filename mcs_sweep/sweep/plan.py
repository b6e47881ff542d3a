"""What a spec would cost, worked out without computing any of it."""

import math
from dataclasses import dataclass, replace
from statistics import mean

from mcs_sweep.parts.solver import trial_of
from mcs_sweep.spec.spec import Spec
from mcs_sweep.store.manifest import Manifest
from mcs_sweep.sweep.batches import MOST_CELLS, Work, batch_seconds
from mcs_sweep.sweep.checks import checked_work
from mcs_sweep.trials.cost import estimate_cost, seconds_range

# The fast ensemble is suggested for a sweep that is at least this long, and would be this many times quicker.
_WORTH_SAVING_SECONDS = 30
_WORTH_SAVING_FACTOR = 3


@dataclass(frozen=True)
class PartPlan:
    """The cost of theory or of the solver runs. `seconds` is for one core."""

    points: int
    tasks: int
    seconds: float
    memory_bytes: int


@dataclass(frozen=True)
class OperatorPlan:
    """The instance that needs the most memory, among those of one size and rank that use one kind of operator."""

    size: int
    rank: int
    operator: str
    memory_bytes: int
    seconds: float
    iteration_budget: int | None


@dataclass(frozen=True)
class Plan:
    """The JSON of `mcs-sweep plan`. The solver's figures are upper limits with `[refine]`, or if cells share runs."""

    axes: dict[str, int]
    parts: dict[str, PartPlan]
    operators: list[OperatorPlan]
    is_refined: bool
    files: int
    store_bytes: int
    workers: int
    # A typical time, that if every first start soon succeeds, and that if every start uses its usual iterations.
    seconds: float
    least_seconds: float
    most_seconds: float
    # How many times quicker the solver would be with ensemble = "fast"; None unless that saves much.
    fast_speedup: float | None


def make_plan(spec: Spec, workers: int) -> Plan:
    """Check a spec, and estimate what it costs on this many workers."""
    works = checked_work(spec)
    parts = {part: _plan_part(work, workers) for part, work in works.items()}
    manifest = Manifest.fresh(spec)
    metadata_bytes = sum(map(len, manifest.metadata_files().values()))
    seconds = {name: part.seconds / min(workers, part.tasks) for name, part in parts.items()}
    theory_seconds = seconds.get("se", 0.0)
    solver_seconds = seconds.get("amp", 0.0)
    least_share, most_share = _solver_range(works["amp"]) if spec.runs_solver else (1.0, 1.0)
    return Plan(
        axes={name: len(values) for name, values in spec.grid.axes.items()},
        parts=parts,
        operators=_plan_operators(works["amp"]) if spec.runs_solver else [],
        is_refined="refine" in spec.tables,
        files=len(manifest.keys()),
        store_bytes=metadata_bytes + sum(array.raw_bytes for array in manifest.arrays),
        workers=workers,
        seconds=theory_seconds + solver_seconds,
        least_seconds=theory_seconds + least_share * solver_seconds,
        most_seconds=theory_seconds + most_share * solver_seconds,
        fast_speedup=_fast_speedup(works["amp"]) if spec.runs_solver else None,
    )


def _share_computed(work: Work) -> float:
    """Return the largest share of a part's cells that `[refine]` lets it compute."""
    budget = work.spec.tables["refine"].get("budget") if work.spec.is_refined(work.part) else None
    return min(budget / work.grid.count(("alpha", "seed")), 1.0) if budget else 1.0


def _seconds(work: Work) -> float:
    """Estimate the time for a part on one core."""
    return _share_computed(work) * work.seconds(range(work.count))


def _plan_part(work: Work, workers: int) -> PartPlan:
    """Estimate the cost of one part."""
    points = round(_share_computed(work) * work.count)
    length = len(work.last_axis)
    tasks_per_row = []
    for row in work.sampled_rows():
        cost = work.row_cost(row)
        batches = (cost.shared + length * cost.each) / batch_seconds(workers)
        # A computation that is longer than a batch is still only one task.
        computations = 1 if cost.is_indivisible else length
        tasks_per_row.append(min(batches, computations))
    tasks = max(points / length * mean(tasks_per_row), points / max(MOST_CELLS, length))
    return PartPlan(points, math.ceil(tasks), _seconds(work), work.memory_bytes())


def _solver_range(work: Work) -> tuple[float, float]:
    """Estimate the least and the most time of the solver runs, as multiples of their typical time."""
    trials = [trial_of(work.row(row)) for row in work.sampled_rows()]
    typical = sum(estimate_cost(*trial).seconds for trial in trials)
    least, most = zip(*(seconds_range(*trial) for trial in trials), strict=True)
    return sum(least) / typical, sum(most) / typical


def _plan_operators(work: Work) -> list[OperatorPlan]:
    """Find the largest instance for each size, rank and kind of operator."""
    largest: dict[tuple[int, int, str], OperatorPlan] = {}
    for row in work.sampled_rows():
        problem, settings = trial_of(work.row(row))
        cost = estimate_cost(problem, settings)
        key = (problem.size, problem.rank, cost.operator.name.lower())
        if key not in largest or cost.memory_bytes > largest[key].memory_bytes:
            largest[key] = OperatorPlan(*key, cost.memory_bytes, cost.seconds, cost.iteration_budget)
    return [largest[key] for key in sorted(largest)]


def _fast_speedup(work: Work) -> float | None:
    """Estimate how many times quicker the runs would be on the fast ensemble. None if that is not worth saying."""
    is_gaussian = work.spec.values.get("ensemble", ["gaussian"]) == ["gaussian"] and "ensemble" not in work.grid.axes
    if not is_gaussian or _seconds(work) < _WORTH_SAVING_SECONDS:
        return None
    fast_grid = replace(work.grid, fixed=work.grid.fixed | {"ensemble": "fast"})
    speedup = _seconds(work) / _seconds(Work(replace(work.spec, grid=fast_grid), "amp", work.code))
    return speedup if speedup >= _WORTH_SAVING_FACTOR else None
