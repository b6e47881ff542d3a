"""What a stabilised start, the retry of one that broke down, adds to an iteration. `s` is the number of a start."""

import math

import numpy as np

from mcs_sweep.model.arrays import LEAST_VARIANCE, Array
from mcs_sweep.solvers.memory.state import Rules, State
from mcs_sweep.solvers.memory.tuning import GAP_STEP


@np.errstate(all="ignore")
def follow_nishimori_gap(state: State, rules: Rules, s: int, g: Array, c: float, most_feedback: float) -> None:
    """Move 1 + `nishimori_gap` towards ⟨ĝ²⟩/c. The more strongly it acts on itself, the shorter is the step.

    Near zero, a sparse prior's variance answers the gap some 1/ρ times over: a fixed step would swing ever wider.
    """
    g_power = np.mean(g**2)
    if not (0 < g_power < math.inf and 0 < c < math.inf):
        return
    current, feedback = 1 + state.nishimori_gap[s], 0.0
    for own, other in () if rules.known_u else ((state.u, state.v), (state.v, state.u)):
        variance = rules.gain * len(g) / own.mean[s].size * other.variance[s].mean()
        feedback += variance * c**2 / g_power * current**2 / max(own.precision[s].mean(), LEAST_VARIANCE)
    log_error = min(max(math.log(g_power / c / current), -1.0), 1.0)
    rate = 2 * GAP_STEP * state.step[s] / (1 + min(feedback, most_feedback))
    state.nishimori_gap[s] = current * math.exp(rate * log_error) - 1
    # A gap that is 1% off is not at rest, unless the noise level is so low that rounding may be the cause.
    if abs(log_error) > 0.01 and state.z_variance[s] + state.delta[s] > 1e3 * rules.rounding * rules.power:
        state.stationary[s] = 0


@np.errstate(all="ignore")  # the next iteration reports what is not finite
def limit_power(state: State, rules: Rules, s: int) -> None:
    """A sparse estimate leaves zero so fast that its precision lags, and it overshoots. Scale it back."""
    power = rules.gain * float(np.mean(np.mean(state.u.mean[s] ** 2, axis=1) * np.mean(state.v.mean[s] ** 2, axis=1)))
    if rules.max_z_power < power < math.inf:
        factors = (state.v,) if rules.known_u else (state.u, state.v)
        gain = (rules.max_z_power / power) ** (0.5 / len(factors))
        for factor in factors:
            factor.mean[s] *= gain
            factor.variance[s] *= gain  # it is also the slope of the denoiser, on which the Onsager terms rest
        state.stationary[s] = 0
