"""When a start has had enough iterations. One rule serves every solver, and it sees only the fit to y."""

import math
from collections.abc import Callable
from statistics import median

import numpy as np

from mcs_sweep.model.channels import GaussianChannel
from mcs_sweep.solvers.interface import Observation
from mcs_sweep.solvers.settings import MOST_AUTO_ITERATIONS, AmpSettings

# The misfit is noted once in this many iterations, since that may cost a product.
NOTE_EVERY = 20
# A misfit below this share of y's power is a close fit. A start that has not found the signal stays far above it.
CLOSE_FIT = 1e-3
# Falls of the log misfit. The first stands out from the jitter of a close fit.
CLEAR_FALL = 0.05
# Beyond `_LONG_RUN` iterations a start must halve its misfit, so that one that only creeps comes to an end.
_STEEP_FALL = math.log(2)
_LONG_RUN = 20_000


class StepLimit:
    """Follows one start. A number in `amp.max_iterations` is a hard limit.

    Under "auto", a start gets the usual iterations, and then goes on while it is improving: while the misfit of the
    last third of its iterations is below that of the middle third.
    """

    def __init__(self, observation: Observation, settings: AmpSettings, usual_iterations: int) -> None:
        """`usual_iterations` is that of the settings, or for a retry what is left of it."""
        self._is_automatic = settings.max_iterations == "auto"
        self._usual_iterations = usual_iterations
        self._is_gaussian = isinstance(observation.laws.channel, GaussianChannel)
        y_power = float(np.mean(observation.y**2))
        # Under other channels, the misfit does not say how close a fit is.
        self._close_log_misfit = _log(CLOSE_FIT * y_power) if self._is_gaussian else -math.inf
        self._log_misfits: list[float] = []

    def is_reached(self, iterations: int, misfit: Callable[[], float]) -> bool:
        """Whether the start must end after this many iterations. Ask at least at every multiple of NOTE_EVERY.

        `misfit` computes the mean square residual, or under other channels minus the mean log likelihood.
        """
        if not self._is_automatic:
            return iterations >= self._usual_iterations
        if iterations % NOTE_EVERY:
            return False
        # Minus twice a log likelihood is on the scale of the log of a variance.
        self._log_misfits.append(_log(misfit()) if self._is_gaussian else 2 * misfit())
        has_room_for_next_note = iterations + NOTE_EVERY <= self._usual_iterations
        if has_room_for_next_note:
            return False
        return iterations >= MOST_AUTO_ITERATIONS or not self._is_improving(iterations)

    def recent_fall(self) -> float:
        """Return the fall of the log misfit from the last tenth but one of the iterations to the last, or NaN."""
        length = max(len(self._log_misfits) // 10, 2)
        if len(self._log_misfits) < 2 * length:
            return math.nan
        earlier, latest = self._last_two_stretches(length)
        return median(earlier) - median(latest)

    def _is_improving(self, iterations: int) -> bool:
        """Compare the last third of the iterations with the middle third."""
        third = len(self._log_misfits) // 3
        if third == 0:
            return False
        earlier, latest = self._last_two_stretches(third)
        level = median(latest)
        fall = median(earlier) - level
        if iterations >= _LONG_RUN:
            return fall > _STEEP_FALL
        # Any steady fall counts, however small, for gradient descent is that slow near a saddle.
        falls_steadily = max(latest) < min(earlier)
        # A stochastic descent gets well below its earlier best. A start that wanders or cycles does not.
        falls_clearly = level < min(earlier) - CLEAR_FALL
        # Near the solution, a start may also oscillate on its way down.
        is_closing_in = level < self._close_log_misfit and fall > CLEAR_FALL
        return falls_steadily or falls_clearly or is_closing_in

    def _last_two_stretches(self, length: int) -> tuple[list[float], list[float]]:
        """Return the `length` log misfits before the latest `length`, and those."""
        return self._log_misfits[-2 * length : -length], self._log_misfits[-length:]


def _log(misfit: float) -> float:
    """Return the logarithm, which for an exact fit is that of the least float."""
    return math.log(max(misfit, math.ulp(0.0)))
