"""A store's state, in words."""

from collections.abc import Iterator
from typing import Any

from mcs_sweep.messages import counted, duration, printable
from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.spec.grid import describe_point
from mcs_sweep.sweep.status import Report

_SHOWN_CAUSES, _SHOWN_POINTS = 10, 3


def describe_counts(report: Report) -> str:
    text = f"{report.done:,} of {report.total:,} points done, {report.failed:,} failed, {report.pending:,} pending"
    text += f", {report.skipped:,} more skipped by refinement" if report.skipped else ""
    return text + (f", {report.unasked:,} more that no spec has asked for" if report.unasked else "")


def describe(report: Report) -> str:
    lines = [_describe_state(report), describe_counts(report)]
    if len(report.parts) > 1:
        lines += [
            f"  {PARTS[name].title}: {part['done']:,} of {part['total']:,}" for name, part in report.parts.items()
        ]
    lines += [f"The chunk {key} is damaged or missing: run the sweep again to recompute it." for key in report.damaged]
    return printable("\n".join([*lines, *describe_time_limit(report.timed_out), *describe_failures(report)]))


def _describe_state(report: Report) -> str:
    process = f"process {report.pid} on {report.host}"
    if report.state == "running":
        facts = [process]
        if report.workers is not None:
            facts.append(counted(report.workers, "worker") if report.workers else "waiting for workers")
        if report.waiting_for:
            facts.append(f"no recent result: waiting for {report.waiting_for}")
        elif report.rate is None or report.seconds_left is None:
            facts.append("rate and time left not known yet")
        else:
            rate = f"{report.rate:,.1f} points/s" if report.rate >= 1 else f"{3600 * report.rate:,.1f} points/h"
            facts += [rate, f"{duration(report.seconds_left)} left"]
        return f"running: {', '.join(facts)}"
    unfinished = ", ".join(str(number) for number, counts in enumerate(report.specs, 1) if counts["pending"])
    which = f": spec {unfinished} of those that `mcs-sweep info` shows" if unfinished and len(report.specs) > 1 else ""
    return {
        "dead": f"dead: {process} was killed or crashed. Run again to resume; if it dies again, add --processes.",
        "stopped": f"stopped: no sweep is writing here. Run again to resume{which}.",
        "finished": "finished",
    }[report.state]


def describe_time_limit(count: int) -> Iterator[str]:
    if count:
        yield f"{counted(count, 'solver run')} hit the time limit. Raise amp.timeout, and run with --retry-failed."


def describe_failures(report: Report) -> Iterator[str]:
    """Each cause once, with some of its points."""
    points: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for failure in report.failures:
        points.setdefault((failure["part"], failure["cause"]), []).append(failure["point"])
    for (part, cause), failed in list(points.items())[:_SHOWN_CAUSES]:
        yield f"{len(failed):,} failed in the {PARTS[part].title}: {cause}"
        yield from (f"  at {describe_point(point)}" for point in failed[:_SHOWN_POINTS])
    if len(points) > _SHOWN_CAUSES or any(len(failed) > _SHOWN_POINTS for failed in points.values()):
        yield "`mcs-sweep status STORE --json` lists the others."
    if report.failed:
        yield "To compute failed points again, run with --retry-failed."
