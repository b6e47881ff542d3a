"""Which (α, seed) cells of one success curve to compute next, so that `alpha_amp` is found with few runs.

The rule works in rounds, and each α takes its seeds in order. It keeps no state: every call replays the rounds from
the first, reading only the cells that they asked for, so neither a restart nor other cells in the store change it.

An α that got more runs because its first ones looked interesting would have a biased mean. So the α are split into
two interleaved halves, and where one half gets more runs is decided from the outcomes of the other.
"""

import math

import numpy as np

from mcs_sweep.fitting.crossing import (
    ABOVE_GRID,
    BELOW_GRID,
    UNRESOLVED,
    Crossing,
    fit_crossing,
    independent_counts,
)
from mcs_sweep.model.arrays import Array
from mcs_sweep.spec.grid import Mask
from mcs_sweep.spec.spec import RefineSettings, Spec

_FIRST_ROUND_RUNS = 32
# Each later round adds between these shares of the runs so far.
_LEAST_GROWTH = 0.12
_MOST_GROWTH = 0.6
# After this many runs at an α that all end alike, more would tell nothing new.
_CONVINCING_RUNS = 32
# Runs go this many widths to either side of the crossing.
_REACH = 0.15
# The index of the α that is nearest to a crossing outside the grid.
_NEAREST_END = {BELOW_GRID: 0, ABOVE_GRID: -1}


def wanted_so_far(spec: Spec, status: np.ndarray, success: np.ndarray) -> Mask:
    """The solver's cells that `[refine]` asks for, given these results. All three arrays are flat."""
    dims = spec.grid.dims("amp")
    alphas = np.array(spec.grid.axes["alpha"])
    settings = spec.settings("refine")

    def by_curve(flat: Array) -> Array:
        """A view that is indexed [..., α, seed]."""
        return np.moveaxis(flat.reshape(spec.grid.shape(dims)), (dims.index("alpha"), dims.index("seed")), (-2, -1))

    wanted = np.zeros(len(status), bool)
    wanted_by_curve = by_curve(wanted)
    outcomes = by_curve(success)
    finished = by_curve(status >= 0)
    for curve in np.ndindex(finished.shape[:-2]):
        wanted_by_curve[curve] = wanted_cells(alphas, outcomes[curve], finished[curve], settings)
    return wanted


def wanted_cells(alphas: Array, success: Array, finished: Array, settings: RefineSettings) -> Array:
    """The cells of one curve that are asked for so far; the curve is complete when all of them are finished.

    `alphas` ascend. `success` (NaN where there is no outcome), `finished` and the result are indexed [α, seed].
    """
    seeds = success.shape[1]
    budget = min(settings.budget or success.size, success.size)
    # The first round gives every α the same number of runs.
    counts = np.zeros(alphas.size, dtype=int)
    chosen = np.ones(alphas.size, dtype=bool)
    more = alphas.size * math.ceil(_FIRST_ROUND_RUNS / alphas.size)
    while chosen.any():
        _add_runs(counts, chosen, min(more, budget - counts.sum()), seeds)
        wanted = np.arange(seeds) < counts[:, None]
        if not finished[wanted].all() or counts.sum() >= budget:
            break
        outcomes = np.where(wanted, success, np.nan)
        wins, runs = independent_counts(outcomes[:, : counts.max()])
        crossing = fit_crossing(alphas, wins, runs)
        if _is_precise_enough(crossing, alphas, runs, settings.interval):
            break
        chosen = _worth_more_runs(alphas, wins, runs) & (counts < seeds)
        more = math.ceil(counts.sum() * _growth(crossing, settings.interval))
    return wanted


def _growth(crossing: Crossing, interval: float) -> float:
    """By what share the number of runs should grow, for the crossing's interval to shrink to the wanted one."""
    # The interval shrinks like the root of the runs. Aim for half of that, as the early runs were the least useful.
    needed = ((crossing.high - crossing.low) / interval) ** 2 - 1
    return np.clip(np.nan_to_num(needed, nan=1.0) / 2, _LEAST_GROWTH, _MOST_GROWTH)


def _is_precise_enough(crossing: Crossing, alphas: Array, runs: Array, interval: float) -> bool:
    """Whether the crossing's interval is short enough, or this α grid cannot give a shorter one."""
    if crossing.reason in _NEAREST_END:
        return runs[_NEAREST_END[crossing.reason]] >= _CONVINCING_RUNS
    if math.isnan(crossing.alpha):
        return True
    above = np.searchsorted(alphas, crossing.alpha)
    is_between_neighbours = crossing.low == alphas[above - 1] and crossing.high == alphas[above]
    neighbours_are_certain = min(runs[above - 1], runs[above]) >= _CONVINCING_RUNS
    if crossing.reason == UNRESOLVED and is_between_neighbours and neighbours_are_certain:
        return True
    return crossing.high - crossing.low <= interval


def _worth_more_runs(alphas: Array, wins: Array, runs: Array) -> Array:
    """Which α should get more runs. Those with an even index are judged from the odd ones' outcomes, and vice versa."""
    chosen = np.zeros(alphas.size, dtype=bool)
    is_even = np.arange(alphas.size) % 2 == 0
    for half in (is_even, ~is_even):
        if half.any():
            crossing = fit_crossing(alphas[~half], wins[~half], runs[~half])
            chosen[half] = _is_near(crossing, alphas[half])
    return chosen


def _is_near(crossing: Crossing, alphas: Array) -> Array:
    """The α at which the crossing may lie, and those on the steep part of the curve, which give its slope."""
    if crossing.reason in _NEAREST_END:
        return alphas == alphas[_NEAREST_END[crossing.reason]]
    if math.isnan(crossing.alpha):
        return np.ones(alphas.size, dtype=bool)
    reach = _REACH * np.nan_to_num(crossing.width)
    low = min(crossing.low, crossing.alpha - reach)
    high = max(crossing.high, crossing.alpha + reach)
    distances = abs(alphas - crossing.alpha)
    is_nearest = distances == distances.min()
    return is_nearest | ((low <= alphas) & (alphas <= high))


def _add_runs(counts: Array, chosen: Array, more: int, most: int) -> None:
    """Add `more` runs to the counts of the chosen α, to those with the fewest first, and to none beyond `most`."""
    while more > 0 and counts[chosen].min() < most:
        fewest = np.flatnonzero(chosen & (counts == counts[chosen].min()))
        # If there are not enough runs for all of them, spread them evenly.
        taken = fewest[np.linspace(0, fewest.size - 1, min(more, fewest.size)).astype(int)]
        counts[taken] += 1
        more -= taken.size
