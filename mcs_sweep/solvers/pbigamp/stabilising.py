"""What a stabilised start, the retry of one that broke down, adds to an iteration. `s` is the position of a start."""

import math

import numpy as np

from mcs_sweep.model.arrays import LEAST_VARIANCE, Array
from mcs_sweep.model.priors import kurtosis
from mcs_sweep.solvers.interface import Observation
from mcs_sweep.solvers.pbigamp.rules import Rules
from mcs_sweep.solvers.pbigamp.state import State, distinct_factors
from mcs_sweep.solvers.pbigamp.tuning import GAP_STEP


def most_gap_feedback(observation: Observation) -> float:
    """Return a bound on how strongly the Nishimori gap acts on itself through the variances."""
    measurements, rows, columns = observation.operator.shape
    through_u = kurtosis(observation.laws.prior_u) * measurements / (4 * observation.rank * rows)
    through_v = kurtosis(observation.laws.prior_v) * measurements / (4 * observation.rank * columns)
    return through_u + through_v


@np.errstate(all="ignore")
def follow_nishimori_gap(state: State, rules: Rules, s: int, g: Array, curvature: float, most_feedback: float) -> None:
    """Move 1 + `nishimori_gap` towards ⟨ĝ²⟩/curvature. The more strongly it acts on itself, the shorter is the step.

    Near zero, a sparse prior's variance answers the gap some 1/ρ times over: a fixed step would oscillate ever wider.
    """
    g_power = np.mean(g**2)
    if not (0 < g_power < math.inf and 0 < curvature < math.inf):
        return
    ratio = 1 + state.nishimori_gap[s]

    # The gap acts on each factor's precision through the other's variance, so only if both are unknown.
    feedback = 0.0
    if rules.updates_u or rules.is_symmetric:
        for own, other in ((state.u, state.v), (state.v, state.u)):
            variance = rules.gain * len(g) / own.mean[s].size * other.variance[s].mean()
            precision = max(own.precision[s].mean(), LEAST_VARIANCE)
            feedback += variance * curvature**2 / g_power * ratio**2 / precision

    log_error = min(max(math.log(g_power / curvature / ratio), -1.0), 1.0)
    rate = 2 * GAP_STEP * state.step[s] / (1 + min(feedback, most_feedback))
    state.nishimori_gap[s] = ratio * math.exp(rate * log_error) - 1

    # A gap that is 1% off is not stationary, unless the noise level is so low that rounding may be the cause.
    is_above_rounding = state.z_variance[s] + state.delta[s] > 1e3 * rules.rounding * rules.power
    if abs(log_error) > 0.01 and is_above_rounding:
        state.stationary[s] = 0


@np.errstate(all="ignore")  # the next iteration reports what is not finite
def limit_power(state: State, rules: Rules, s: int) -> None:
    """Scale the estimate back to `max_z_power`. A sparse one leaves zero so fast that its precision lags behind."""
    powers_u = np.mean(state.u.mean[s] ** 2, axis=1)
    powers_v = np.mean(state.v.mean[s] ** 2, axis=1)
    z_power = rules.gain * float(np.mean(powers_u * powers_v))
    if not rules.max_z_power < z_power < math.inf:
        return
    is_bilinear = rules.updates_u or rules.is_symmetric
    gain = (rules.max_z_power / z_power) ** (0.25 if is_bilinear else 0.5)
    for factor in distinct_factors(state) if is_bilinear else (state.v,):
        factor.mean[s] *= gain
        factor.variance[s] *= gain  # it is also the slope of the denoiser, which the Onsager terms use
    state.stationary[s] = 0
