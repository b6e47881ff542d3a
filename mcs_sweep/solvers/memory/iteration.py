"""One iteration of P-BiG-AMP, with damping that has memory. `s` is the number of a start.

The fields are damped after their Onsager correction. An estimate therefore depends on each past field with a known
weight, and the Onsager terms are short sums over the past that stay exact. docs/solver.md has the equations.
"""

import math

from mcs_sweep.compiled import REORDER, subroutine
from mcs_sweep.model.arrays import LEAST_VARIANCE, Array
from mcs_sweep.solvers.interface import Status
from mcs_sweep.solvers.memory import tuning
from mcs_sweep.solvers.memory.state import Factor, Rules, State
from mcs_sweep.solvers.stopping import BLOWN_UP, STATIONARY_ITERATIONS, TRIVIAL, is_decaying, is_stationary

PENDING, CONVERGED = int(Status.PENDING), int(Status.CONVERGED)
STEP_LIMIT, DIVERGED = int(Status.STEP_LIMIT), int(Status.DIVERGED)


@subroutine(fastmath=REORDER)
def mean_product(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total / len(a)


@subroutine(fastmath=REORDER)
def average(values: Array) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total / len(values)


@subroutine(fastmath=REORDER)
def blend(keep: float, into: Array, weight: float, other: Array) -> None:
    for i in range(len(into)):
        into[i] = keep * into[i] + weight * other[i]


@subroutine
def scale(values: Array, gain: float) -> None:
    for i in range(len(values)):
        values[i] *= gain


@subroutine
def copy(into: Array, values: Array) -> None:
    for i in range(len(into)):
        into[i] = values[i]


@subroutine
def add_onsager(state: State, s: int, into: Array) -> None:
    """Add what z overstates because the estimates came from the same measurements, and update `z_variance`."""
    u, v = state.u, state.v
    rank = u.mean.shape[1]
    total = 0.0
    for r in range(rank):
        total += u.variance[s, r] * (v.variance[s, r] + mean_product(v.mean[s, r], v.mean[s, r]))
        total += v.variance[s, r] * mean_product(u.mean[s, r], u.mean[s, r])
    state.z_variance_before[s, state.iterations[s] % 2], state.z_variance[s] = (
        state.z_variance[s],
        total / state.operator_rank,
    )
    for slot in range(min(state.iterations[s], state.weights.shape[1])):
        response = 0.0
        for r in range(rank):
            response += u.variance[s, r] * mean_product(v.mean[s, r], v.past[s, slot, r])
            response += v.variance[s, r] * mean_product(u.mean[s, r], u.past[s, slot, r])
        blend(1.0, into, state.weights[s, slot] * response / state.operator_rank, state.past_g[s, slot])


@subroutine
def predict(state: State, rules: Rules, s: int, z: Array, mean: Array) -> float:
    """What the other measurements say of each z, for a channel to score: fill `mean`, and return the variance."""
    for i in range(len(mean)):
        mean[i] = 0.0
    add_onsager(state, s, mean)
    blend(-1.0, mean, 1.0, z)
    # What z's mean does not explain is its variance. Without this floor both can shrink to zero together.
    return max(state.z_variance[s] + rules.rounding * rules.power, rules.least_z_power - mean_product(mean, mean))


@subroutine
def gaussian_update(state: State, rules: Rules, s: int, z: Array, target: Array, back_u: Array, back_v: Array) -> None:
    """`update` under Gaussian noise, from `Operator.residual_pass`. It overwrites its last three arguments."""
    blend(1.0, target, -1.0, z)
    measured = mean_product(target, target)
    noise = state.z_variance[s] + state.delta[s]
    if rules.calibrated:
        close = tuning.CLOSE_MISFIT_IF_RESTLESS if state.onsager_dropped[s] else tuning.CLOSE_MISFIT
        lowered = min(max(noise, rules.least_noise_share * measured), measured)
        noise = measured if measured < close * rules.power else lowered
    elif rules.stabilised:
        # The same fixed points, but a sudden fall of the variances does not pass for a fall of the noise.
        noise = measured / (1 + state.nishimori_gap[s])
    c = 1 / max(noise, rules.least_noise)
    scale(target, c)
    for r in range(len(back_u)):
        scale(back_u[r], c)
        scale(back_v[r], c)
    update(state, rules, s, z, target, c, measured, back_u, back_v)


@subroutine
def update(
    state: State, rules: Rules, s: int, z: Array, g: Array, c: float, misfit: float, back_u: Array, back_v: Array
) -> None:
    """Set the status and, unless the start has diverged, the new fields. `c` is the mean of −ḡ."""
    t, length = state.iterations[s], state.weights.shape[1]
    g_power = mean_product(g, g)
    _update_status(state, rules, s, z, misfit, g_power + c)
    if state.status[s] == DIVERGED:
        return
    step = state.step[s] if t else 1.0
    onsager, share = state.onsager[: min(t, length)], 1 - state.onsager_dropped[s]
    for slot in range(len(onsager)):
        onsager[slot] = share * state.weights[s, slot] * mean_product(g, state.past_g[s, slot])
    if not (rules.calibrated or rules.stabilised) and c > 0:
        state.nishimori_gap[s] += tuning.GAP_STEP * state.step[s] * (g_power / c - 1 - state.nishimori_gap[s])
    gap = state.nishimori_gap[s] * c
    if not rules.known_u:
        _update_field(state.u, state.v, s, back_u, rules.gain * len(g), c, g_power, gap, onsager, step)
    _update_field(state.v, state.u, s, back_v, rules.gain * len(g), c, g_power, gap, onsager, step)

    slot = t % length
    copy(state.past_g[s, slot], g)
    for r in range(len(back_u)):
        copy(state.u.past[s, slot, r], state.u.mean[s, r])
        copy(state.v.past[s, slot, r], state.v.mean[s, r])
    scale(state.weights[s], 1 - step)
    state.weights[s, (slot + 1) % length] += state.weights[s, slot]
    state.weights[s, slot] = step if length > 1 else 1.0


@subroutine
def _update_status(state: State, rules: Rules, s: int, z: Array, misfit: float, score_size: float) -> None:
    z_power, z_before = mean_product(z, z), mean_product(state.z[s], state.z[s])
    blend(-1.0, state.z[s], 1.0, z)
    change = mean_product(state.z[s], state.z[s]) / state.step[s] ** 2
    copy(state.z[s], z)
    variance, before = state.z_variance[s], min(state.z_variance_before[s, 0], state.z_variance_before[s, 1])
    is_zero = z_power < TRIVIAL * (min(rules.power, rules.max_z_power) if rules.stabilised else rules.power)
    # Exactly zero, a start cannot show whether it would grow; uncalibrated, its variances only pause.
    can_show_decay = rules.stabilised or (z_power > 0 and rules.calibrated)
    is_dip = is_zero and not (can_show_decay and is_decaying(z_power, z_before, variance, before))
    stationary = is_stationary(change, z_power, variance, before, is_zero, rules.tolerance, rules.rounding)
    if stationary and not (rules.stabilised and is_dip):
        state.stationary[s], state.broke_down[s] = state.stationary[s] + 1, state.broke_down[s] | is_dip
    else:
        state.stationary[s], state.broke_down[s] = 0, False
    if rules.adapts_step:
        wanted = state.step[s] * (tuning.STEP_GROWTH if misfit <= state.misfit[s] else tuning.STEP_CUT)
        state.step[s] = min(max(wanted, rules.least_step), rules.step)
    state.misfit[s] = misfit
    t = state.iterations[s] = state.iterations[s] + 1
    is_at_rest = state.stationary[s] >= STATIONARY_ITERATIONS
    is_worse_than_zero = rules.checks_misfit & (misfit > tuning.WORSE_THAN_ZERO * rules.y_power)
    overshoots = rules.checks_overshoot & (z_power > tuning.OVERSHOOT * rules.power)
    swings = tuning.HARMLESS_OSCILLATION * rules.power < misfit < change * state.step[s] ** 2
    oscillates = rules.checks_oscillation & swings & (state.onsager_dropped[s] == 0)
    stays_unstable = (t >= rules.grace_iterations) & (is_worse_than_zero | overshoots | oscillates)
    if not (math.isfinite(misfit + score_size) and z_power < BLOWN_UP * (rules.power + state.delta[s])):
        state.status[s], state.misfit[s] = DIVERGED, math.inf
    elif stays_unstable or (is_worse_than_zero and is_at_rest):
        state.status[s], state.broke_down[s] = STEP_LIMIT, True
    elif is_at_rest or misfit < rules.stop_misfit:
        state.status[s] = CONVERGED
    elif t >= rules.max_iterations:
        state.status[s] = STEP_LIMIT


@subroutine
def _update_field(
    own: Factor,
    other: Factor,
    s: int,
    back: Array,
    measurements: float,
    c: float,
    g_power: float,
    gap: float,
    onsager: Array,
    step: float,
) -> None:
    alpha = measurements / back.size
    for r in range(len(back)):
        power = alpha * mean_product(other.mean[s, r], other.mean[s, r])
        variance = alpha * other.variance[s, r]
        blend(1.0, back[r], power * c, own.mean[s, r])
        for slot in range(len(onsager)):
            blend(1.0, back[r], -variance * onsager[slot], own.past[s, slot, r])
        blend(1 - step, own.field[s, r], step, back[r])
        least = tuning.LEAST_PRECISION_SHARE * power * min(g_power, abs(c))
        precision = max(power * c - variance * gap, least, LEAST_VARIANCE)
        own.precision[s, r] += step * (precision - own.precision[s, r])


@subroutine
def store_mean(column: Array, mean: Array) -> float:
    """Return the mean square. Negligible means become zero: subnormal products are slow."""
    power = mean_product(mean, mean)
    negligible = 1e-12 * math.sqrt(power)
    for i in range(len(mean)):
        column[i] = 0.0 if abs(mean[i]) < negligible else mean[i]
    return power
