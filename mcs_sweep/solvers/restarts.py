"""Making starts until one is good enough, and choosing among them."""

from collections.abc import Callable
from dataclasses import replace

from mcs_sweep.solvers.interface import Estimate, Status
from mcs_sweep.solvers.run import Run
from mcs_sweep.solvers.time_limit import is_out_of_time

# The second round of starts is small, because one of a few often suffices.
STARTS_IN_SECOND_ROUND = 4


def best_of(
    run: Run, run_starts: Callable[[range], list[Estimate]], most_starts: int, most_at_once: int = 1
) -> Estimate:
    """Make starts in rounds until one is final, and return the best estimate.

    `run_starts` makes the starts with the given numbers, and returns those that ended, in the order in which they did.
    If a limit of time or memory cuts the search short, that is the status, even if the best start converged.
    """
    kept: list[Estimate] = []
    kept_unbroken: list[Estimate] = []
    retries: dict[int, Callable[[], Estimate]] = {}
    while run.starts < most_starts:
        wanted = {0: 1, 1: STARTS_IN_SECOND_ROUND}.get(run.starts, most_starts)
        count = min(wanted, most_at_once, most_starts - run.starts)
        ended = run_starts(run.begin_starts(count))
        kept = _best(run, kept + ended)
        kept_unbroken = _best(run, kept_unbroken + [each for each in ended if not each.retry])
        retries |= {each.start_number: each.retry for each in ended if each.retry}

        if any(each.status is Status.TIME_LIMIT for each in ended):
            return replace(kept[0], status=Status.TIME_LIMIT)
        if run.is_final(kept[0]):
            break
        if run.starts < most_starts and is_out_of_time():
            return replace(kept[0], status=Status.TIME_LIMIT)
        if ended[-1].status is Status.MEMORY_LIMIT:
            return replace(kept[0], status=Status.MEMORY_LIMIT)

    # A retry recovers fewer small instances than a plain start, so it is made only if even the best start broke down.
    if kept[0].retry:
        return _best_after_retries(run, kept_unbroken, retries)
    return kept[0]


def _best_after_retries(run: Run, kept: list[Estimate], retries: dict[int, Callable[[], Estimate]]) -> Estimate:
    """Retry the starts that broke down, in order, until one is final. Return the best of them and of `kept`."""
    for number in sorted(retries):
        retried = retries[number]()
        kept = _best(run, [*kept, retried])
        if run.is_final(kept[0]) and retried.status is not Status.TIME_LIMIT:
            break
        if retried.status in (Status.MEMORY_LIMIT, Status.TIME_LIMIT):
            return replace(kept[0], status=retried.status)
    return kept[0]


def _best(run: Run, estimates: list[Estimate]) -> list[Estimate]:
    """Return a list of only the estimate with the least score, or an empty one. The earlier estimate wins a tie."""
    return sorted(estimates, key=lambda estimate: run.judge(estimate)[0])[:1]
