"""Whether a start has converged, broken down or diverged. `s` is the position of a start."""

import math

from mcs_sweep.compilation.kernels import subroutine
from mcs_sweep.model.arrays import Array
from mcs_sweep.solvers.pbigamp import tuning
from mcs_sweep.solvers.pbigamp.rules import Rules
from mcs_sweep.solvers.pbigamp.state import CONVERGED, DIVERGED, STEP_LIMIT, State
from mcs_sweep.solvers.pbigamp.vectors import blend, copy, mean_product
from mcs_sweep.solvers.stopping import BLOWN_UP, STATIONARY_ITERATIONS, TRIVIAL, is_decaying, is_stationary


@subroutine
def update_status(state: State, rules: Rules, s: int, z: Array, misfit: float, score_size: float) -> None:
    """Record an iteration's z and misfit, adapt the step, and end the start if it is time to.

    `score_size` is any number that is finite only if the channel's scores are.
    """
    # How far z has moved. Its old value makes room for the difference, and then for the new one.
    z_power = mean_product(z, z)
    old_power = mean_product(state.z[s], state.z[s])
    blend(-1.0, state.z[s], 1.0, z)
    undamped_change = mean_product(state.z[s], state.z[s]) / state.step[s] ** 2
    copy(state.z[s], z)

    # Whether it is stationary. A dip is a z of zero where zero is not known to attract; a retry goes on through it.
    variance = state.z_variance[s]
    old_variance = min(state.old_z_variances[s, 0], state.old_z_variances[s, 1])
    expected_power = min(rules.power, rules.max_z_power) if rules.stabilised else rules.power
    is_zero = z_power < TRIVIAL * expected_power
    # Exactly zero, a start cannot show whether it would grow; uncalibrated, its variances only pause.
    can_show_decay = rules.stabilised or (z_power > 0 and rules.calibrated)
    is_dip = is_zero and not (can_show_decay and is_decaying(z_power, old_power, variance, old_variance))
    is_still = is_stationary(undamped_change, z_power, variance, old_variance, is_zero, rules.tolerance, rules.rounding)
    if is_still and not (rules.stabilised and is_dip):
        state.stationary[s] += 1
        state.broke_down[s] |= is_dip
    else:
        state.stationary[s] = 0
        state.broke_down[s] = False
    has_converged = state.stationary[s] >= STATIONARY_ITERATIONS

    if rules.adapts_step:
        factor = tuning.STEP_GROWTH if misfit <= state.misfit[s] else tuning.STEP_CUT
        state.step[s] = min(max(state.step[s] * factor, rules.least_step), rules.step)
    state.misfit[s] = misfit
    state.iterations[s] += 1

    # The ways to break down. `&` and `|` are `and` and `or` without a branch.
    is_worse_than_zero = rules.checks_misfit & (misfit > tuning.WORSE_THAN_ZERO * rules.y_power)
    overshoots = rules.checks_overshoot & (z_power > tuning.OVERSHOOT * rules.power)
    moves_beyond_misfit = tuning.HARMLESS_OSCILLATION * rules.power < misfit < undamped_change * state.step[s] ** 2
    oscillates = rules.checks_oscillation & moves_beyond_misfit & (state.onsager_dropped[s] == 0)
    is_past_grace = state.iterations[s] >= rules.grace_iterations
    stays_unstable = is_past_grace & (is_worse_than_zero | overshoots | oscillates)
    is_bounded = math.isfinite(misfit + score_size) and z_power < BLOWN_UP * (rules.power + state.delta[s])

    if not is_bounded:
        state.status[s] = DIVERGED
        state.misfit[s] = math.inf
    elif stays_unstable or (is_worse_than_zero and has_converged):
        state.status[s] = STEP_LIMIT
        state.broke_down[s] = True
    elif has_converged or misfit < rules.stop_misfit:
        state.status[s] = CONVERGED
    elif state.iterations[s] >= rules.max_iterations:
        state.status[s] = STEP_LIMIT
