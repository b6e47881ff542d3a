"""A store's state, in words."""

from collections import defaultdict
from collections.abc import Iterator

from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.spec.grid import describe_point
from mcs_sweep.sweep.status import Report
from mcs_sweep.terminal.messages import counted, duration, printable

_SHOWN_CAUSES = 10
_SHOWN_POINTS = 3  # for each cause


def describe(report: Report) -> str:
    """Write all that `status` shows."""
    lines = [_describe_state(report), describe_counts(report)]
    if len(report.parts) > 1:
        for name, part in report.parts.items():
            lines.append(f"  {PARTS[name].title}: {part['done']:,} of {part['total']:,}")
    for key in report.damaged:
        lines.append(f"The chunk {key} is damaged or missing: run the sweep again to recompute it.")
    lines += describe_time_limit(report.timed_out)
    lines += describe_failures(report)
    return printable("\n".join(lines))


def describe_counts(report: Report) -> str:
    """Say how many points are done, have failed and are pending."""
    text = f"{report.done:,} of {report.total:,} points done, {report.failed:,} failed, {report.pending:,} pending"
    if report.skipped:
        text += f", {report.skipped:,} more skipped by refinement"
    if report.unasked:
        text += f", {report.unasked:,} more that no spec has asked for"
    return text


def _describe_state(report: Report) -> str:
    """Say whether a sweep is writing to the store, and otherwise how to go on."""
    process = f"process {report.pid} on {report.host}"
    if report.state == "running":
        return "running: " + ", ".join([process, *_describe_progress(report)])
    if report.state == "dead":
        return f"dead: {process} was killed or crashed. Run again to resume; if it dies again, add --processes."
    if report.state == "finished":
        return "finished"

    text = "stopped: no sweep is writing here. Run again to resume"
    unfinished = [str(number) for number, counts in enumerate(report.specs, 1) if counts["pending"]]
    if unfinished and len(report.specs) > 1:
        text += f": spec {', '.join(unfinished)} of those that `mcs-sweep info` shows"
    return f"{text}."


def _describe_progress(report: Report) -> Iterator[str]:
    """Yield what is known of a running sweep: its workers, its rate and the time left."""
    if report.workers is not None:
        yield counted(report.workers, "worker") if report.workers else "waiting for workers"
    if report.waiting_for:
        yield f"no recent result: waiting for {report.waiting_for}"
    elif report.rate is None or report.seconds_left is None:
        yield "rate and time left not known yet"
    else:
        yield f"{report.rate:,.1f} points/s" if report.rate >= 1 else f"{3600 * report.rate:,.1f} points/h"
        yield f"{duration(report.seconds_left)} left"


def describe_time_limit(count: int) -> Iterator[str]:
    """Yield a line about the runs that hit the time limit, if there are any."""
    if count:
        yield f"{counted(count, 'solver run')} hit the time limit. Raise amp.timeout, and run with --retry-failed."


def describe_failures(report: Report) -> Iterator[str]:
    """Yield lines that name each cause of failure once, with some of its points."""
    points = defaultdict(list)
    for failure in report.failures:
        points[failure["part"], failure["cause"]].append(failure["point"])

    shown = 0
    for (part, cause), failed in list(points.items())[:_SHOWN_CAUSES]:
        yield f"{len(failed):,} failed in the {PARTS[part].title}: {cause}"
        for point in failed[:_SHOWN_POINTS]:
            yield f"  at {describe_point(point)}"
            shown += 1
    if shown < len(report.failures):
        yield "`mcs-sweep status STORE --json` lists the others."
    if report.failed:
        yield "To compute failed points again, run with --retry-failed."
