"""What a spec would cost, worked out without computing any of it."""

import math
from dataclasses import dataclass, replace
from typing import Any

from mcs_sweep.model.parameters import problem_in
from mcs_sweep.operators.interface import OperatorKind
from mcs_sweep.spec.spec import Spec
from mcs_sweep.store.manifest import Manifest
from mcs_sweep.sweep.batches import MOST_CELLS, Work, batch_seconds, checked_work
from mcs_sweep.trials.cost import estimate_cost

_WORTH_SAVING_SECONDS, _WORTH_SAVING_FACTOR = 30, 3


@dataclass(frozen=True)
class PartPlan:
    """Theory or the solver. `seconds` is for one core."""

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
    """The JSON of `mcs-sweep plan`. With `[refine]`, the solver's figures are upper limits."""

    axes: dict[str, int]
    parts: dict[str, PartPlan]
    operators: list[OperatorPlan]
    is_refined: bool
    files: int
    store_bytes: int
    workers: int
    seconds: float
    # How many times quicker the solver would be with ensemble = "fast"; None unless that saves much.
    fast_speedup: float | None


def make_plan(spec: Spec, workers: int) -> Plan:
    work, manifest = checked_work(spec), Manifest.fresh(spec)
    parts = {part: _plan_part(each, _share_computed(spec, each), workers) for part, each in work.items()}
    seconds = sum(part.seconds / min(workers, part.tasks) for part in parts.values())
    return Plan(
        axes={name: len(values) for name, values in spec.grid.axes.items()},
        parts=parts,
        operators=_plan_operators(work["amp"]) if spec.runs_solver else [],
        is_refined="refine" in spec.tables,
        files=len(manifest.keys()),
        store_bytes=sum(array.raw_bytes for array in manifest.arrays) + (1 + len(parts)) * len(manifest.root()),
        workers=workers,
        seconds=seconds,
        fast_speedup=_fast_speedup(spec, parts["amp"].seconds) if spec.runs_solver else None,
    )


def _fast_speedup(spec: Spec, seconds: float) -> float | None:
    grid = spec.grid
    is_gaussian = "ensemble" not in grid.axes and grid.fixed.get("ensemble", "gaussian") == "gaussian"
    if seconds < _WORTH_SAVING_SECONDS or not is_gaussian:
        return None
    fast = Work(replace(spec, grid=replace(grid, fixed=grid.fixed | {"ensemble": "fast"})), "amp")
    speedup = seconds / (_share_computed(spec, fast) * fast.seconds(range(fast.count)))
    return speedup if speedup >= _WORTH_SAVING_FACTOR else None


def _share_computed(spec: Spec, work: Work) -> float:
    budget = spec.tables["refine"].get("budget") if spec.is_refined(work.part) else None
    return min(budget / spec.grid.count(("alpha", "seed")), 1.0) if budget else 1.0


def _plan_part(work: Work, share: float, workers: int) -> PartPlan:
    points, seconds = round(share * work.count), share * work.seconds(range(work.count))
    costs = [work.row_cost(row) for row in work.checked_rows()]
    # A computation longer than a batch is a task of its own.
    length = len(work.last_axis)
    per_point = [
        min((cost.shared + length * cost.each) / batch_seconds(workers), 1 if cost.is_indivisible else length) / length
        for cost in costs
    ]
    tasks = max(math.ceil(points * sum(per_point) / len(per_point)), math.ceil(points / max(MOST_CELLS, length)))
    return PartPlan(points, tasks, seconds, work.memory_bytes())


def _plan_operators(work: Work) -> list[OperatorPlan]:
    largest: dict[Any, OperatorPlan] = {}
    for row in work.checked_rows():
        problem = problem_in(work.model(row), work.parameters(row))
        cost = estimate_cost(problem, work.settings(row))
        kind = OperatorKind(cost.operator).name.lower()
        plan = OperatorPlan(problem.size, problem.rank, kind, cost.memory_bytes, cost.seconds, cost.iteration_budget)
        key = (plan.size, plan.rank, kind)
        largest[key] = max(largest.get(key, plan), plan, key=lambda other: other.memory_bytes)
    return [largest[key] for key in sorted(largest)]
