"""The tests that end a start of `iterate`: it has converged, or it has blown up."""

import math
from collections import deque

import numpy as np

from mcs_sweep.model.channels import GaussianChannel
from mcs_sweep.solvers.driver.misfit import misfit_of, predicted
from mcs_sweep.solvers.interface import Observation
from mcs_sweep.solvers.stopping import BLOWN_UP, ROUNDING_MARGIN
from mcs_sweep.solvers.yields import Iterate, SolverFault, size_and_change

# Nothing is known of the algorithm, which may pause. So it must be stationary for this many iterations in a row,
STATIONARY_WINDOW = 10
# and to this share of the tolerance.
_TOLERANCE_SHARE = 0.01
# A misfit below this share of y's power is a fit even without noise. Slow methods get little further in doubles.
_EXACT_FIT = 1e-22


class ConvergenceTest:
    """Follows the estimates of one start. With `must_fit`, a stationary estimate counts only if it also fits y."""

    def __init__(self, observation: Observation, tolerance: float, must_fit: bool) -> None:
        self._observation = observation
        self._tolerance = _TOLERANCE_SHARE * tolerance
        self._most_misfit = _misfit_of_a_fit(observation) if must_fit else math.inf
        # ‖X‖² over this is the mean z².
        self._size_per_power = observation.rank * math.prod(observation.shape) / observation.gain
        y_power = float(np.mean(observation.y**2))
        self._most_size = BLOWN_UP * self._size_per_power * max(observation.power, y_power)

        self._recent: deque[Iterate] = deque(maxlen=STATIONARY_WINDOW + 1)
        self._until_next_check = STATIONARY_WINDOW + 1 if tolerance else math.inf

    def has_blown_up(self, estimate: Iterate) -> bool:
        """Whether X is far too large to come back. Raises SolverFault if it is not finite."""
        # ‖uvᵀ‖ ≤ ‖u‖‖v‖, which is cheap, and nearly always settles it.
        bound = math.prod([float(np.vdot(array, array)) for array in estimate])
        if bound < self._most_size:
            return False
        if not all(np.isfinite(array).all() for array in estimate):
            raise SolverFault("yielded NaN or infinity")
        size, _ = size_and_change(estimate, estimate)
        return not size < self._most_size  # a size that overflowed can be NaN

    def has_converged(self, estimate: Iterate) -> bool:
        """Take the next estimate, and say whether a whole window of iterations was stationary."""
        self._recent.append(estimate)
        self._until_next_check -= 1
        if self._until_next_check > 0:
            return False
        # An iteration that moved rules out convergence until it has left the window, so most need no check.
        for position in range(STATIONARY_WINDOW, 0, -1):
            if not self._is_stationary(self._recent[position], self._recent[position - 1]):
                self._until_next_check = position
                return False
        return True

    def _is_stationary(self, new: Iterate, old: Iterate) -> bool:
        """Whether one iteration changed z by little, against both its power and its misfit."""
        size, change = size_and_change(new, old)
        z_power = size / self._size_per_power
        z_change = change / self._size_per_power
        if z_change > self._tolerance * z_power:
            return False
        is_only_rounding = z_change <= ROUNDING_MARGIN * self._observation.operator.rounding * z_power

        def is_small_against(misfit: float) -> bool:
            return is_only_rounding or z_change <= self._tolerance * misfit

        # The misfit costs a product, so the most that it may be stands in for it first.
        if not is_small_against(self._most_misfit):
            return False
        misfit = misfit_of(self._observation, predicted(self._observation, new))
        return not misfit > self._most_misfit and is_small_against(misfit)


def _misfit_of_a_fit(observation: Observation) -> float:
    """Return the most misfit that counts as a fit of y. Only Gaussian noise says what that is, so no other has one."""
    channel = observation.laws.channel
    if not isinstance(channel, GaussianChannel):
        return -math.inf
    y = observation.y
    return channel.delta + _EXACT_FIT * (y @ y) / len(y)
