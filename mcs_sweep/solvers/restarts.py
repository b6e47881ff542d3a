"""Running starts until one is good enough, and choosing among them."""

from collections.abc import Callable
from dataclasses import replace

from mcs_sweep.solvers.interface import Estimate, Method, Start, Status
from mcs_sweep.solvers.time_limit import is_out_of_time

# The second round of starts is small, because one of a few often suffices.
STARTS_IN_SECOND_ROUND = 4
# An estimate's demerit, and whether it ends the search.
Judge = Callable[[Estimate], tuple[float, bool]]


def by_misfit(estimate: Estimate) -> tuple[float, bool]:
    return estimate.misfit, estimate.solved


def best_of(method: Method, make_start: Callable[[int], Start], most: int, judge: Judge) -> tuple[Estimate, int]:
    """The best estimate, and the number of starts made. `make_start` takes the start's number.

    If even the best start broke down, those that did are retried.
    """

    def is_final(estimate: Estimate) -> bool:
        return judge(estimate)[1]

    def best(estimates: list[Estimate]) -> list[Estimate]:
        return sorted(estimates, key=lambda estimate: judge(estimate)[0])[:1]

    breakdowns = method.breakdowns
    made, kept, sound = 0, list[Estimate](), list[Estimate]()
    while made < most:
        wanted = {0: 1, 1: STARTS_IN_SECOND_ROUND}.get(made, most)
        count = min(wanted, method.most_at_once, most - made)
        ended = method.run([make_start(made + k) for k in range(count)], is_final)
        made += count
        kept = best(kept + ended)
        sound = best(sound + [each for each in ended if each.start_number not in breakdowns])
        was_cut = any(each.status is Status.TIME_LIMIT for each in ended)
        if is_final(kept[0]) and not was_cut:
            break
        if was_cut or (made < most and is_out_of_time()):
            return replace(kept[0], status=Status.TIME_LIMIT), made
        if ended[-1].status is Status.MEMORY_LIMIT:
            # The search was cut short, even if an earlier start converged.
            return replace(kept[0], status=Status.MEMORY_LIMIT), made
    if kept[0].start_number in breakdowns:
        for number in sorted(breakdowns):
            kept = sound = best([*sound, retried := method.retry(number)])
            if is_final(kept[0]) and retried.status is not Status.TIME_LIMIT:
                break
            if retried.status in (Status.MEMORY_LIMIT, Status.TIME_LIMIT):
                return replace(kept[0], status=retried.status), made
    return kept[0], made
