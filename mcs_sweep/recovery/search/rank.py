"""Choosing the rank: it rises for as long as that predicts y better, or until the measurements cannot tell."""

import math
from collections.abc import Callable

from mcs_sweep.recovery.search.one_rank import Search


def find_rank(search_at: Callable[..., Search], starts: int) -> Search:
    """The search at the best rank. `search_at(rank, starts, factors)` runs one, from the factors of a lower rank."""
    starts = min(starts, 3)  # time against stopping at too low a rank
    chosen = latest = search_at(1, starts)
    while _can_rise(latest) and not chosen.is_finished:
        latest = search_at(latest.rank + 1, starts, latest.factors)
        if _predicts_better(latest, chosen):
            chosen = latest
        elif chosen.best:  # without any fit, a still higher rank may yet give one
            break
    return chosen


def _can_rise(search: Search) -> bool:
    """Whether X can have a higher rank, and the measurements could show it."""
    # With fewer measurements than unknowns only very sparse factors could be found. That is tried at low ranks alone.
    unknowns_per_measurement = 2.5 if search.rank < 4 else 1
    data = search.data
    return search.rank < data.layout.full_rank and search.unknowns <= unknowns_per_measurement * data.count


def _predicts_better(higher: Search, lower: Search) -> bool:
    """Whether a search at a higher rank gains more than fitting the noise would. Any fit beats having none."""
    if bool(higher.best) != bool(lower.best):
        return bool(higher.best)
    # The cap lets few measurements still raise the rank.
    gain_from_noise = min(higher.data.layout.length / higher.data.count, 0.2)
    return _risk(higher) < (1 - gain_from_noise) * _risk(lower)


def _risk(search: Search) -> float:
    """The share of a new y that the best factors might fail to predict."""
    if search.best:
        return search.best.evidence.bound
    return search.best_attempt.relative_misfit if search.attempts else math.inf
