"""Under `max_iterations = "auto"`: ending a start when it is done, no sooner and no later.

The compiled test of convergence sees two iterations. It misses the end of a start that jitters about the solution, and
takes a slow descent for an end. The course of the misfit shows both.
"""

from mcs_sweep.model.channels import GaussianChannel
from mcs_sweep.solvers.pbigamp.rules import Rules
from mcs_sweep.solvers.pbigamp.state import CONVERGED, PENDING, STEP_LIMIT, State
from mcs_sweep.solvers.run import Run
from mcs_sweep.solvers.settings import AUTO_TOLERANCE, LONG_START, USUAL_THRESHOLD
from mcs_sweep.solvers.step_limit import CLEAR_FALL, CLOSE_FIT, NOTE_EVERY, StepLimit
from mcs_sweep.solvers.stopping import is_solved
from mcs_sweep.solvers.yields import Iterate, size_and_change

# A misfit above this many times Δ has further to fall.
_ABOVE_NOISE = 100
# With surplus columns the error can fall as slowly as 1/t², and would never reach the noise. Such a start ends once
# its misfit, and the move of X while the iterations grew by the factor `_SPAN`, are below this share of their power.
_NEGLIGIBLE = USUAL_THRESHOLD / 10
_SPAN = 1.25


class Ending:
    """Reviews the status of the start at position `s` of a state."""

    def __init__(self, run: Run, rules: Rules, state: State, s: int) -> None:
        self._rules = rules
        self._state = state
        self._s = s
        self._limit = StepLimit(run.observation, run.settings, rules.max_iterations)
        self._channel = run.observation.laws.channel
        # Only Gaussian noise says how low a misfit can go, and `tolerance = 0` asks for no test of convergence.
        self._tests_convergence = isinstance(self._channel, GaussianChannel) and rules.tolerance > 0
        threshold = run.settings.threshold
        self._needs_fine_error = isinstance(threshold, float) and threshold < USUAL_THRESHOLD
        # The estimate with which the next move of X is compared, and when.
        self._earlier: Iterate | None = None
        self._next_comparison = float(LONG_START)

    def review(self) -> None:
        """End the start, or let it go on. Call this at every multiple of NOTE_EVERY, and when the start has ended."""
        state, s = self._state, self._s
        if state.status[s] == CONVERGED and self._is_still_descending():
            state.status[s] = PENDING
            state.stationary[s] = -NOTE_EVERY  # so that it is not asked again before there is news

        iterations = int(state.iterations[s])
        if state.status[s] != PENDING or iterations % NOTE_EVERY:
            return
        is_at_limit = self._limit.is_reached(iterations, lambda: float(state.misfit[s]))
        if self._has_settled_at_noise() or self._has_negligible_way_left(iterations):
            state.status[s] = CONVERGED
        elif is_at_limit:
            state.status[s] = STEP_LIMIT

    def _is_still_descending(self) -> bool:
        """Whether a stationary start fits y closely, and its misfit is still clearly falling towards the noise."""
        state, rules, s = self._state, self._rules, self._s
        misfit = state.misfit[s]
        was_asked_to_stop = rules.tolerance > AUTO_TOLERANCE or misfit < rules.stop_misfit
        if was_asked_to_stop or not self._tests_convergence or self._is_solved():
            return False
        is_on_last_stretch = _ABOVE_NOISE * state.delta[s] < misfit < CLOSE_FIT * rules.y_power
        return is_on_last_stretch and self._limit.recent_fall() > CLEAR_FALL

    def _has_settled_at_noise(self) -> bool:
        """Whether the misfit is down to the noise, and has stopped falling."""
        return self._tests_convergence and self._is_solved() and self._limit.recent_fall() < CLEAR_FALL

    def _is_solved(self) -> bool:
        """Whether the misfit is down to the noise or to rounding."""
        state, rules, s = self._state, self._rules, self._s
        return is_solved(self._channel, state.misfit[s], state.z_variance[s], rules.power, rules.rounding)

    def _has_negligible_way_left(self, iterations: int) -> bool:
        """Whether a long start fits y almost exactly, and X has almost stopped moving."""
        state, rules, s = self._state, self._rules, self._s
        is_due = iterations >= self._next_comparison
        if self._needs_fine_error or not (is_due and self._tests_convergence):
            return False
        earlier = self._earlier
        latest = (state.u.mean[s].T.copy(), state.v.mean[s].T.copy())
        self._earlier = latest
        self._next_comparison = _SPAN * iterations
        if earlier is None:
            return False
        size, change = size_and_change(latest, earlier)
        return state.misfit[s] < _NEGLIGIBLE * rules.y_power and change < _NEGLIGIBLE * size
