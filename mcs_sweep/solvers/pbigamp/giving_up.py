"""`amp.give_up`: ending a start that repeats a cycle, or a late start that makes no progress."""

import math
from typing import NamedTuple

import numpy as np

from mcs_sweep.compilation.kernels import subroutine
from mcs_sweep.model.arrays import Array
from mcs_sweep.solvers.pbigamp.state import PENDING, STEP_LIMIT, State

# These trade the time saved against the successes lost; `python -m benchmarks experiments` measures both.
# The last `_WINDOW` misfits repeat earlier ones if they differ by less than `_ALIKE` of their own spread.
_WINDOW = 20
_ALIKE = 0.3
_REMEMBERED = 128
_CHECK_EVERY = 10
# In the log of the misfit: the least fall that is progress, and the least spread that is a cycle.
_LEAST_FALL = 0.01
_LEAST_SPREAD = 0.05
# Shares of y². A misfit below the first is on its way to the noise; one below the second shows promise.
_SAFE = 1e-3
_PROMISING = 0.3
# A late start may stall for this many iterations divided by L, since a larger instance escapes by chance less often.
_STALL_BUDGET = 20_000
_LEAST_STALL = 60
# Without promise, it gets that divided by this.
_UNPROMISING_DIVISOR = 8
_NO_LIMIT = 2**62


class Progress(NamedTuple):
    """How the misfit of each start has gone."""

    # A ring of the latest log misfits.
    history: Array
    least_log_misfit: Array
    # The iterations since that last fell, and the most that are allowed.
    stalled: Array
    most_stalled: Array
    y_power: float


def initial_progress(is_late: Array, is_restless: Array, y: Array, least_log_misfit: float) -> Progress:
    """Return the progress of new starts, given the least log misfit of earlier ones. Only a late start can stall."""
    y_power = float(np.mean(y**2))
    least_misfit = math.exp(min(least_log_misfit, 700))  # more would overflow
    is_promising = is_restless | (least_misfit < _PROMISING * y_power)
    patience = max(_STALL_BUDGET // len(y), _LEAST_STALL)
    most_stalled = np.where(is_promising, patience, patience // _UNPROMISING_DIVISOR)
    return Progress(
        history=np.zeros((len(is_late), _REMEMBERED)),
        least_log_misfit=np.full(len(is_late), np.inf),
        stalled=np.zeros(len(is_late), np.int64),
        most_stalled=np.where(is_late, most_stalled, _NO_LIMIT),
        y_power=y_power,
    )


@subroutine
def review_progress(state: State, progress: Progress, s: int) -> None:
    """Record the misfit of the start at position `s`. If it is hopeless, end it as if at its own step limit."""
    if state.status[s] != PENDING:
        return
    iteration = state.iterations[s]
    log_misfit = math.log(state.misfit[s])
    progress.history[s, iteration % _REMEMBERED] = log_misfit
    progress.stalled[s] += 1
    if log_misfit < progress.least_log_misfit[s] - _LEAST_FALL:
        progress.least_log_misfit[s] = log_misfit
        progress.stalled[s] = 0

    if state.misfit[s] < _SAFE * progress.y_power:
        return
    has_stalled = progress.stalled[s] >= progress.most_stalled[s]
    is_check_due = iteration % _CHECK_EVERY == 0 and iteration >= 2 * _WINDOW
    if has_stalled or (is_check_due and _is_cycling(progress.history[s], iteration)):
        state.status[s] = STEP_LIMIT


@subroutine
def _is_cycling(history: Array, iteration: int) -> bool:
    """Whether the latest window of log misfits repeats an earlier one."""
    first = iteration - _WINDOW + 1
    total = squares = 0.0
    for t in range(first, iteration + 1):
        log_misfit = history[t % _REMEMBERED]
        total += log_misfit
        squares += log_misfit**2
    squared_deviations = squares - total**2 / _WINDOW
    # A misfit that hardly moves may be passing the bottleneck, or leaving zero.
    if squared_deviations < _WINDOW * _LEAST_SPREAD**2:
        return False

    for lag in range(_WINDOW // 2, min(iteration, _REMEMBERED) - _WINDOW + 1):
        distance = 0.0
        for t in range(first, iteration + 1):
            distance += (history[t % _REMEMBERED] - history[(t - lag) % _REMEMBERED]) ** 2
        if distance < _ALIKE**2 * squared_deviations:
            return True
    return False
