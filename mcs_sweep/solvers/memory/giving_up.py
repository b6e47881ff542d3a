"""`amp.give_up`: ending a start that repeats a cycle, or a late start that makes no progress."""

import math
from typing import NamedTuple

import numpy as np

from mcs_sweep.compiled import subroutine
from mcs_sweep.model.arrays import Array
from mcs_sweep.solvers.memory.iteration import PENDING, STEP_LIMIT
from mcs_sweep.solvers.memory.state import State
from mcs_sweep.solvers.restarts import STARTS_IN_SECOND_ROUND

# These trade the time saved against the successes lost; `python -m benchmarks experiments` measures both.
# The last `_WINDOW` misfits repeat earlier ones if they differ by less than `_ALIKE` of their own spread.
_WINDOW, _ALIKE, _REMEMBERED, _CHECK_EVERY = 20, 0.3, 128, 10
# In the log of the misfit: the least fall that is progress, and the least spread that is a cycle.
_LEAST_FALL, _LEAST_SPREAD = 0.01, 0.05
# Shares of y². A misfit below the first is on its way to the noise; one below the second shows promise.
_SAFE, _PROMISING = 1e-3, 0.3
# A late start may stall for this many iterations divided by L, or the least; without promise, for a part of that.
_STALL_BUDGET, _LEAST_STALL, _UNPROMISING_DIVISOR, _NO_LIMIT = 20_000, 60, 8, 2**62


class Progress(NamedTuple):
    """For each start: a ring of log misfits, the least so far, the iterations since then, and the most allowed."""

    history: Array
    least: Array
    waited: Array
    allowed: Array
    power: float


def initial_progress(numbers: Array, restless: Array, y: Array, least_so_far: float) -> Progress:
    """`least_so_far` is the least log misfit of earlier starts. A larger instance escapes by chance less often."""
    power, long = float(np.mean(y**2)), max(_STALL_BUDGET // len(y), _LEAST_STALL)
    is_promising = restless | (math.exp(min(least_so_far, 700)) < _PROMISING * power)
    stall = np.where(is_promising, long, long // _UNPROMISING_DIVISOR)
    allowed, count = np.where(numbers <= STARTS_IN_SECOND_ROUND, _NO_LIMIT, stall), len(numbers)
    return Progress(np.zeros((count, _REMEMBERED)), np.full(count, np.inf), np.zeros(count, np.int64), allowed, power)


@subroutine
def review_progress(state: State, progress: Progress, s: int) -> None:
    """After each iteration under Gaussian noise. A start that is given up has reached its own step limit."""
    if state.status[s] != PENDING:
        return
    t, level = state.iterations[s], math.log(state.misfit[s])
    progress.history[s, t % _REMEMBERED] = level
    progress.waited[s] += 1
    if level < progress.least[s] - _LEAST_FALL:
        progress.least[s], progress.waited[s] = level, 0
    if state.misfit[s] < _SAFE * progress.power:
        return
    is_due = t % _CHECK_EVERY == 0 and t >= 2 * _WINDOW
    if progress.waited[s] >= progress.allowed[s] or (is_due and _is_cycling(progress.history[s], t)):
        state.status[s] = STEP_LIMIT


@subroutine
def _is_cycling(history: Array, t: int) -> bool:
    """A misfit that hardly moves is not: it may be passing the bottleneck, or leaving zero."""
    total = squares = 0.0
    for k in range(t - _WINDOW + 1, t + 1):
        level = history[k % _REMEMBERED]
        total, squares = total + level, squares + level**2
    if squares - total**2 / _WINDOW < _WINDOW * _LEAST_SPREAD**2:
        return False
    bound = _ALIKE**2 * (squares - total**2 / _WINDOW)
    for lag in range(_WINDOW // 2, min(t, _REMEMBERED) - _WINDOW + 1):
        distance = 0.0
        for k in range(t - _WINDOW + 1, t + 1):
            distance += (history[k % _REMEMBERED] - history[(k - lag) % _REMEMBERED]) ** 2
        if distance < bound:
            return True
    return False
