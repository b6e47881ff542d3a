"""`init` and `plan`: the commands that come before a sweep."""

import json
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mcs_sweep.cli.options import JsonOption, SpecArgument
from mcs_sweep.errors import InputError
from mcs_sweep.files.shipped import shipped
from mcs_sweep.spec.spelling import brief
from mcs_sweep.terminal.messages import counted, duration, say

if TYPE_CHECKING:
    from mcs_sweep.sweep.plan import Plan

EXAMPLES = {path.stem: path for path in sorted(Path(__file__).with_name("examples").glob("*.toml"))}
_PRINTABLE = EXAMPLES | shipped("cluster", ".toml", ".sh")


def init(
    name: Annotated[str, typer.Argument(metavar="[NAME]", help=f"One of: {', '.join(_PRINTABLE)}.")] = "phase-diagram",
) -> None:
    """Print a commented example: a spec, a cluster description, or a script for a cluster."""
    example = _PRINTABLE.get(name.lower().replace("_", "-"))
    if example is None:
        raise InputError(
            f"There is no example {brief(name)}. Choose from {', '.join(_PRINTABLE)}, "
            "and save it like this: mcs-sweep init > spec.toml"
        )
    print(example.read_text(encoding="utf-8"), end="")


def plan(
    spec: SpecArgument,
    workers: Annotated[int | None, typer.Option(help="Estimate for this many workers. [default: the cores]")] = None,
    as_json: JsonOption = False,
) -> None:
    """Show a spec's points, tasks, memory, files and time, without computing it."""
    from dask.utils import format_bytes

    from mcs_sweep.spec.reading import read_spec
    from mcs_sweep.sweep.executors.backend import Backend, spare_local_memory
    from mcs_sweep.sweep.plan import make_plan
    from mcs_sweep.sweep.spec_warnings import spec_warnings

    checked = read_spec(spec)
    planned = make_plan(checked, Backend(workers).local_workers)
    print(json.dumps(asdict(planned)) if as_json else "\n".join(_describe(planned)))
    for warning in spec_warnings(checked):
        say(f"Warning: {warning}")

    needed = max(part.memory_bytes for part in planned.parts.values())
    spare = spare_local_memory(needed)
    if needed > spare:
        raise InputError(
            f"A task needs {format_bytes(needed)} of memory, but this machine can spare {format_bytes(spare)}. "
            "Lower the size, or run it on a cluster with larger workers."
        )


def _describe(plan: "Plan") -> Iterator[str]:
    """Yield the lines that `plan` prints."""
    from dask.utils import format_bytes

    from mcs_sweep.parts.catalog import PARTS

    grid = " x ".join(f"{length:,} {name}" for name, length in plan.axes.items())
    yield f"Grid:    {grid or 'one point'}"
    for name, part in plan.parts.items():
        at_most = "at most " if plan.is_refined and name == "amp" else ""
        amount = f"{counted(part.points, 'point')} in {counted(part.tasks, 'task')}"
        yield (
            f"{PARTS[name].title.capitalize()}:  {at_most}{amount}, "
            f"{duration(part.seconds)} on one core, memory per task up to {format_bytes(part.memory_bytes)}"
        )
    for each in plan.operators:
        budget = "" if each.iteration_budget is None else f", budget of {each.iteration_budget:,} iterations"
        yield (
            f"  size {each.size:,}, rank {each.rank}: {each.operator} operator, memory up to "
            f"{format_bytes(each.memory_bytes)}, about {duration(each.seconds)} an instance{budget}"
        )
    if any(each.iteration_budget is not None for each in plan.operators):
        yield "  A lazy operator grows with the cube of the iterations, over all starts. A run ends at its budget."
    yield f"Store:   at most {plan.files:,} files, {format_bytes(plan.store_bytes)} before compression"
    yield f"Time:    about {duration(plan.seconds)} on {counted(plan.workers, 'worker')}"
    if "amp" in plan.parts:
        yield (
            f"  from {duration(plan.least_seconds)} if all runs succeed at once, "
            f"to {duration(plan.most_seconds)} if all starts go to the step limit, as near a phase line"
        )
    if plan.fast_speedup:
        yield f'Hint:    with ensemble = "fast" in [model], it would be about {plan.fast_speedup:,.0f} times quicker'
