"""Where the slowly damped recursion comes to rest, if it does.

Sparse factors make the recursion stiff: it is stable only under a damping of about ρ/α, and takes that many times more
steps. So its flow is integrated instead, by steps that are exact for the flow's linear part (exponential Euler).
"""

import math
from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from mcs_sweep.errors import Cancelled
from mcs_sweep.model.arrays import Array
from mcs_sweep.theory.diagram import Diagram
from mcs_sweep.theory.equations import EXACT, Equations, Step
from mcs_sweep.theory.flow import Flow, State
from mcs_sweep.theory.settings import SeSettings

# The start that finds the branch of lowest error, and an error that shows it to be found already.
_NEARLY_EXACT, _LOWEST_BRANCH = 1e-14, 1e-9
# The most that a step may stray from the flow, and its greatest length, in the logarithms of the fields.
_TOLERANCE, _LONGEST_STEP = 0.05, 2.0
# Right on a noiseless line the error falls like 1/t, for ever. A flow that has crept for this long is at rest.
_HORIZON = 1e8
_WINDOW = 150


class SeStatus(IntEnum):
    """How state evolution ended. The numbers are stored, so they never change."""

    PENDING = -1
    CONVERGED = 0
    STEP_LIMIT = 1
    DIVERGED = 2
    ERROR = 3
    NO_THEORY = 4


class Rest(NamedTuple):
    """A stable fixed point; NaN unless the recursion converged."""

    status: SeStatus
    nmse: float = math.nan
    nmse_u: float = math.nan
    nmse_v: float = math.nan
    free_entropy: float = math.nan
    nmse_x: float = math.nan


class _Orbit:
    """Watches the path over windows of steps, for one that goes round without closing in."""

    def __init__(self) -> None:
        self._places: list[Array] = []
        self._last_width = math.inf

    def circles(self, place: Array) -> bool:
        self._places.append(place)
        if len(self._places) < _WINDOW:
            return False
        path, last_width = np.array(self._places), self._last_width
        self._places, self._last_width = [], np.ptp(path, axis=0).sum()
        returns = abs(path[-1] - path[0]).sum() < 0.3 * abs(np.diff(path, axis=0)).sum()
        return bool(returns and 0.9 * last_width < self._last_width)


def settle_from_each_start(
    equations: Equations,
    diagram: Diagram,
    alpha: float,
    settings: SeSettings,
    cancelled: Callable[[], bool] = lambda: False,
) -> list[Rest]:
    """From an uninformed start, an informed one, and one on each further stable branch of the true model."""

    def settle_from(position: float) -> Rest:
        position_u = diagram.curve.points(np.array([position])).position_u[0]
        return settle(equations, alpha, equations.fields_at([position_u, position]), settings, cancelled)

    # Up to the onset, the overlap of a random guess could tip a sparse factor over its low barrier.
    uninformed = equations.random_guess if alpha > (1 + 1e-6) * diagram.onset else equations.floor
    rests = [
        settle(equations, alpha, uninformed, settings, cancelled),
        settle_from(diagram.curve.position_of(settings.informed_nmse)),
        *(settle_from(diagram.branches[k].positions[-1]) for k in diagram.falling[1:]),
    ]
    if not any(rest.nmse < _LOWEST_BRANCH for rest in rests):
        rests.append(settle_from(diagram.curve.position_of(_NEARLY_EXACT)))
    return rests


@np.errstate(all="ignore")
def settle(
    equations: Equations,
    alpha: float,
    fields: Array,
    settings: SeSettings,
    cancelled: Callable[[], bool] = lambda: False,
    watch: Callable[[float, Step], None] = lambda time, step: None,
) -> Rest:
    """Follow the flow from these fields, until it stands still at a point from which no small disturbance grows.

    `watch` is shown each step on the way, with its time: the sum of the dampings of a recursion that gets there.
    """
    flow, orbit = Flow(equations, alpha), _Orbit()
    state, time, elapsed, drift = flow.enter(fields), settings.damping, 0.0, math.inf
    for _ in range(settings.max_iterations):
        if cancelled():
            raise Cancelled
        watch(elapsed, state.step)
        jacobian = flow.jacobian(state)
        if not (np.isfinite(jacobian).all() and abs(state.place).max() < 300):
            return Rest(SeStatus.DIVERGED)
        growth = np.linalg.eigvals(jacobian).real.max()
        nmse = equations.errors(state.step)[0]
        speed = abs(_propagators(jacobian, 1.0)[0] @ state.velocity).max()
        # The scale of U against V settles in a time of about 1/Δ, and leaves the error alone meanwhile.
        still = speed < (1e-6 if drift < 1e-10 or elapsed > _HORIZON else 1e-11)
        # Beside an error of none, the fields have few digits left.
        if (speed < 1e-4 and growth < 1e-2) if nmse < EXACT else (still and growth < 1e-4):
            return _rest(equations, alpha, state)
        if orbit.circles(state.place):
            break
        advanced = _advance(flow, state, jacobian, min(time, 3 / max(growth, 30 / _HORIZON)))
        if advanced is None:
            return Rest(SeStatus.DIVERGED)
        clock, (state, taken, time) = state.clock, advanced
        elapsed += taken * (clock + state.clock) / 2
        drift = abs(equations.errors(state.step)[0] - nmse) / (taken * max(nmse, EXACT))
    return Rest(SeStatus.STEP_LIMIT)


def _propagators(jacobian: Array, time: float) -> tuple[Array, Array]:
    """How far the linear flow is carried in this time by a constant push, and by one that rises from 0 to 1."""
    size = len(jacobian)
    system = np.eye(3 * size, k=size)
    system[:size, :size] = time * jacobian
    top = time * expm(system)[:size]
    return top[:, size : 2 * size], top[:, 2 * size :]


def _advance(flow: Flow, state: State, jacobian: Array, time: float) -> tuple[State, float, float] | None:
    """One step of at most this time: its end, its time, and the time to try next. None if no step is short enough."""
    for _ in range(60):
        constant, rising = _propagators(jacobian, time)
        move = constant @ state.velocity
        length = abs(move).max()
        if not length <= _LONGEST_STEP:
            time *= max(0.1, 0.8 * _LONGEST_STEP / length)
            continue
        end = flow.at(state.place + move)
        strayed = abs(rising @ (end.velocity - state.velocity - jacobian @ move)).max()
        room = 0.8 * np.sqrt(min(_TOLERANCE, 0.3 * length + 1e-6) / strayed)
        if room >= 0.8:
            return end, time, time * min(room, 10.0)
        time *= max(0.1, room)
    return None


def _rest(equations: Equations, alpha: float, state: State) -> Rest:
    step = state.step
    nmse, nmse_u, nmse_v = equations.errors(step)
    if equations.is_noiseless(step):
        return Rest(SeStatus.CONVERGED, 0.0, 0.0, 0.0, math.inf, 0.0) if nmse < EXACT else Rest(SeStatus.DIVERGED)
    nmse_x = equations.matrix_error(step)
    if state.trivial:
        nmse, nmse_u, nmse_v, nmse_x = 1.0, float(round(nmse_u)), 1.0, max(nmse_x, 1.0)
    elif nmse < EXACT:
        nmse = nmse_u = nmse_v = 0.0
        nmse_x = 0.0 if nmse_x < 4 * EXACT else nmse_x
    return Rest(SeStatus.CONVERGED, nmse, nmse_u, nmse_v, equations.free_entropy(state.fields, step, alpha), nmse_x)
