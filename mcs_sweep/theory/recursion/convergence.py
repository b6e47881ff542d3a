"""The fixed point that the slowly damped recursion converges to, if it does.

Sparse factors make the recursion stiff: it is stable only under a damping of about ρ/α, and takes that many times more
steps. So its flow is integrated instead, by steps that are exact for the flow's linear part (exponential Euler).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from mcs_sweep.errors import Cancelled
from mcs_sweep.model.arrays import Array
from mcs_sweep.theory.bayes_optimal.diagram import Diagram
from mcs_sweep.theory.interface import EXACT, IsCancelled, SeStatus
from mcs_sweep.theory.recursion.equations import Equations, Step
from mcs_sweep.theory.recursion.flow import Flow, State
from mcs_sweep.theory.settings import SeSettings

# The error of the start that finds the branch of lowest error, and an error that shows it to be found already.
_NEARLY_EXACT = 1e-14
_ON_LOWEST_BRANCH = 1e-9
_FIRST_DURATION = 0.5
# The most that a step may stray from the flow, and its greatest length, in the logarithms of the fields.
_TOLERANCE = 0.05
_LONGEST_STEP = 2.0
# Right on a noiseless line the error falls like 1/t, for ever. A flow that has crept for this long has converged.
_HORIZON = 1e8
# The number of steps over which a path is checked for a cycle.
_WINDOW = 150


class End(NamedTuple):
    """How the recursion ended, and the stable fixed point that it reached; NaN unless it converged."""

    status: SeStatus
    nmse: float = math.nan
    nmse_u: float = math.nan
    nmse_v: float = math.nan
    free_entropy: float = math.nan
    nmse_x: float = math.nan


class _Advance(NamedTuple):
    """One accepted step of the flow."""

    state: State
    duration: float
    next_duration: float  # the one to try next


class _CycleDetector:
    """Watches a path over windows of steps, for one that goes round without closing in."""

    def __init__(self) -> None:
        self._window: list[Array] = []
        self._last_width = math.inf

    def is_cycling(self, coordinates: Array) -> bool:
        """Note one more point of the path. At the end of each window, say whether that window was a cycle."""
        self._window.append(coordinates)
        if len(self._window) < _WINDOW:
            return False
        path = np.array(self._window)
        width = np.ptp(path, axis=0).sum()
        distance_travelled = abs(np.diff(path, axis=0)).sum()
        comes_back = abs(path[-1] - path[0]).sum() < 0.3 * distance_travelled
        stays_wide = width > 0.9 * self._last_width
        self._window = []
        self._last_width = width
        return comes_back and stays_wide


def converge_from_each_start(
    equations: Equations,
    diagram: Diagram,
    alpha: float,
    settings: SeSettings,
    cancelled: IsCancelled = lambda: False,
) -> list[End]:
    """The ends from an uninformed start, an informed one, and one on each further stable branch of the true model."""
    curve = diagram.curve

    def converge_from(position: float) -> End:
        position_u = curve.points(np.array([position])).position_u[0]
        return converge(equations, alpha, equations.fields_at(position_u, position), settings, cancelled)

    # Up to the onset, the overlap of a random guess could tip a sparse factor over its low barrier.
    is_above_onset = alpha > (1 + 1e-6) * diagram.alpha_onset
    uninformed = equations.random_guess if is_above_onset else equations.floor
    ends = [
        converge(equations, alpha, uninformed, settings, cancelled),
        converge_from(curve.position_of(settings.informed_nmse)),
    ]
    # Each unstable branch after the first begins where a middle stable one ends.
    for k in diagram.unstable_indices[1:]:
        ends.append(converge_from(diagram.branches[k].positions[-1]))
    if not any(end.nmse < _ON_LOWEST_BRANCH for end in ends):
        ends.append(converge_from(curve.position_of(_NEARLY_EXACT)))
    return ends


def status_of_all(ends: list[End]) -> SeStatus:
    """The status of the first end that did not converge, or `CONVERGED` if all did."""
    for end in ends:
        if end.status != SeStatus.CONVERGED:
            return end.status
    return SeStatus.CONVERGED


@np.errstate(all="ignore")
def converge(
    equations: Equations,
    alpha: float,
    fields: Array,
    settings: SeSettings,
    cancelled: IsCancelled = lambda: False,
    watch: Callable[[float, Step], None] = lambda time, step: None,
) -> End:
    """Follow the flow from these fields, until it is stationary at a point from which no small disturbance grows.

    `watch` is shown each step on the way, with its time: the sum of the dampings of a recursion that gets there.
    """
    flow = Flow(equations, alpha)
    cycles = _CycleDetector()
    state = flow.at_fields(fields)
    nmse = equations.errors(state.step)[0]
    nmse_drift = math.inf  # the error's relative change in a unit of time
    duration = _FIRST_DURATION
    elapsed = 0.0
    for _ in range(settings.max_iterations):
        if cancelled():
            raise Cancelled
        watch(elapsed, state.step)
        jacobian = flow.jacobian(state)
        is_finite = np.isfinite(jacobian).all() and abs(state.coordinates).max() < 300
        if not is_finite:
            return End(SeStatus.DIVERGED)

        # How fast the most unstable disturbance grows, and how far the flow moves in a unit of time.
        growth_rate = np.linalg.eigvals(jacobian).real.max()
        speed = abs(_propagators(jacobian, 1.0)[0] @ state.velocity).max()
        if _has_converged(nmse, speed, growth_rate, error_is_steady=nmse_drift < 1e-10 or elapsed > _HORIZON):
            return _end_at(equations, alpha, state)
        if cycles.is_cycling(state.coordinates):
            break

        # No disturbance may grow by more than e³ in one step, and no step may last beyond a tenth of the horizon.
        longest_duration = 3 / max(growth_rate, 30 / _HORIZON)
        advance = _advance(flow, state, jacobian, min(duration, longest_duration))
        if advance is None:
            return End(SeStatus.DIVERGED)
        elapsed += advance.duration * (state.clock_rate + advance.state.clock_rate) / 2
        next_nmse = equations.errors(advance.state.step)[0]
        nmse_drift = abs(next_nmse - nmse) / (advance.duration * max(nmse, EXACT))
        nmse = next_nmse
        state = advance.state
        duration = advance.next_duration
    return End(SeStatus.STEP_LIMIT)


def _has_converged(nmse: float, speed: float, growth_rate: float, error_is_steady: bool) -> bool:
    """Whether the flow is stationary and stable."""
    if nmse < EXACT:
        # Beside an error of zero, the fields have few digits left.
        return speed < 1e-4 and growth_rate < 1e-2
    # The scale of U against V converges only in a time of about 1/Δ, and leaves the error alone meanwhile.
    greatest_speed = 1e-6 if error_is_steady else 1e-11
    return speed < greatest_speed and growth_rate < 1e-4


def _propagators(jacobian: Array, duration: float) -> tuple[Array, Array]:
    """How far dx/dt = Jx + push carries x from 0 in this time: under a constant push, and one that rises from 0.

    These are the matrices t·φ₁(tJ) and t·φ₂(tJ) of exponential integrators. Both are in the first block row of the
    exponential of [[tJ, 1, 0], [0, 0, 1], [0, 0, 0]].
    """
    size = len(jacobian)
    blocks = np.eye(3 * size, k=size)
    blocks[:size, :size] = duration * jacobian
    first_row = duration * expm(blocks)[:size]
    return first_row[:, size : 2 * size], first_row[:, 2 * size :]


def _advance(flow: Flow, state: State, jacobian: Array, duration: float) -> _Advance | None:
    """Take one step of at most this duration, shortened until it is accurate. None if no step is short enough."""
    for _ in range(60):
        of_constant_push, of_rising_push = _propagators(jacobian, duration)
        move = of_constant_push @ state.velocity
        length = abs(move).max()
        if not length <= _LONGEST_STEP:  # or NaN
            duration *= max(0.1, 0.8 * _LONGEST_STEP / length)
            continue

        # The part of the velocity that the linear flow misses builds up over the step, and gives its error.
        end = flow.at(state.coordinates + move)
        missed_velocity = end.velocity - state.velocity - jacobian @ move
        error = abs(of_rising_push @ missed_velocity).max()
        allowed_error = min(_TOLERANCE, 0.3 * length + 1e-6)
        # The error is taken to grow like the square of the duration, and 0.8 leaves a margin.
        stretch = 0.8 * np.sqrt(allowed_error / error)
        if stretch >= 0.8:
            return _Advance(end, duration, next_duration=duration * min(stretch, 10.0))
        duration *= max(0.1, stretch)
    return None


def _end_at(equations: Equations, alpha: float, state: State) -> End:
    """The fixed point at a stationary state. Errors that only a numerical floor keeps from 0 or 1 are set to that."""
    step = state.step
    nmse, nmse_u, nmse_v = equations.errors(step)
    if equations.is_noiseless(step):
        # Infinite fields are right for exact recovery. With an error left, they are a false certainty.
        if nmse < EXACT:
            return End(SeStatus.CONVERGED, nmse=0.0, nmse_u=0.0, nmse_v=0.0, free_entropy=math.inf, nmse_x=0.0)
        return End(SeStatus.DIVERGED)

    nmse_x = equations.matrix_error(step)
    if state.is_trivial:
        nmse = nmse_v = 1.0
        nmse_u = float(round(nmse_u))  # 0 if U is not inferred
        nmse_x = max(nmse_x, 1.0)
    elif nmse < EXACT:
        nmse = nmse_u = nmse_v = 0.0
        if nmse_x < 4 * EXACT:
            nmse_x = 0.0
    return End(SeStatus.CONVERGED, nmse, nmse_u, nmse_v, equations.free_entropy(state.fields, step, alpha), nmse_x)
