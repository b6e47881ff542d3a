"""One iteration of P-BiG-AMP, with damping that has memory. `s` is the position of a start, and `r` a column.

The fields are damped after their Onsager correction. An estimate therefore depends on each past field with a known
weight, and the Onsager terms are short sums over the past that stay exact. docs/solver.md has the equations.
"""

from mcs_sweep.compilation.kernels import subroutine
from mcs_sweep.model.arrays import LEAST_VARIANCE, Array
from mcs_sweep.solvers.pbigamp import tuning
from mcs_sweep.solvers.pbigamp.rules import Rules
from mcs_sweep.solvers.pbigamp.state import DIVERGED, Factor, State
from mcs_sweep.solvers.pbigamp.status import update_status
from mcs_sweep.solvers.pbigamp.vectors import blend, copy, mean_product, scale


@subroutine
def add_onsager(state: State, s: int, into: Array) -> None:
    """Add what z overstates because the estimates came from the same measurements, and update `z_variance`."""
    u, v = state.u, state.v
    rank = u.mean.shape[1]

    variance = 0.0
    for r in range(rank):
        variance += u.variance[s, r] * (v.variance[s, r] + mean_product(v.mean[s, r], v.mean[s, r]))
        variance += v.variance[s, r] * mean_product(u.mean[s, r], u.mean[s, r])
    state.old_z_variances[s, state.iterations[s] % 2] = state.z_variance[s]
    state.z_variance[s] = variance / state.operator_rank

    filled_slots = min(state.iterations[s], state.weights.shape[1])
    for slot in range(filled_slots):
        # How strongly z responds to the scores of that past iteration.
        response = 0.0
        for r in range(rank):
            response += u.variance[s, r] * mean_product(v.mean[s, r], v.past[s, slot, r])
            response += v.variance[s, r] * mean_product(u.mean[s, r], u.past[s, slot, r])
        blend(1.0, into, state.weights[s, slot] * response / state.operator_rank, state.past_g[s, slot])


@subroutine
def predict(state: State, rules: Rules, s: int, z: Array, mean: Array) -> float:
    """Predict each z from the other measurements, for a channel to score: fill `mean`, and return the variance."""
    for i in range(len(mean)):
        mean[i] = 0.0
    add_onsager(state, s, mean)
    blend(-1.0, mean, 1.0, z)
    # What z's mean does not explain is its variance. Without this floor both can shrink to zero together.
    unexplained_power = rules.least_z_power - mean_product(mean, mean)
    return max(state.z_variance[s] + rules.rounding * rules.power, unexplained_power)


@subroutine
def gaussian_update(state: State, rules: Rules, s: int, z: Array, target: Array, back_u: Array, back_v: Array) -> None:
    """Do `update` under Gaussian noise, where the score is the residual over the noise level.

    `target` is y plus the Onsager term, and `back_u` and `back_v` are the gradients for target − z. It overwrites them.
    """
    residual = target
    blend(1.0, residual, -1.0, z)
    misfit = mean_product(residual, residual)

    noise = state.z_variance[s] + state.delta[s]
    if rules.calibrated:
        close = tuning.CLOSE_MISFIT_IF_RESTLESS if state.onsager_dropped[s] else tuning.CLOSE_MISFIT
        near_misfit = min(max(noise, rules.least_noise_share * misfit), misfit)
        noise = misfit if misfit < close * rules.power else near_misfit
    elif rules.stabilised:
        # The same fixed points, but a sudden fall of the variances does not pass for a fall of the noise.
        noise = misfit / (1 + state.nishimori_gap[s])

    curvature = 1 / max(noise, rules.least_noise)
    scale(residual, curvature)
    for r in range(len(back_u)):
        scale(back_u[r], curvature)
        scale(back_v[r], curvature)
    update(state, rules, s, z, residual, curvature, misfit, back_u, back_v)


@subroutine
def update(
    state: State,
    rules: Rules,
    s: int,
    z: Array,
    g: Array,
    curvature: float,
    misfit: float,
    back_u: Array,
    back_v: Array,
) -> None:
    """Set the status and, unless the start has diverged, the new fields.

    `g` holds the channel's scores ĝ, `curvature` is the mean of −ḡ, and `back_u` and `back_v` are the gradients of g·z.
    """
    iteration = state.iterations[s]
    slots = state.weights.shape[1]
    g_power = mean_product(g, g)
    update_status(state, rules, s, z, misfit, g_power + curvature)
    if state.status[s] == DIVERGED:
        return

    # The fields.
    step = state.step[s] if iteration else 1.0
    onsager = state.onsager[: min(iteration, slots)]
    share_kept = 1 - state.onsager_dropped[s]
    for slot in range(len(onsager)):
        onsager[slot] = share_kept * state.weights[s, slot] * mean_product(g, state.past_g[s, slot])
    # A calibrated start drops the gap, and a stabilised one follows it in its own way.
    if not (rules.calibrated or rules.stabilised) and curvature > 0:
        measured_gap = g_power / curvature - 1
        state.nishimori_gap[s] += tuning.GAP_STEP * state.step[s] * (measured_gap - state.nishimori_gap[s])
    gap = state.nishimori_gap[s] * curvature
    measurements = rules.gain * len(g)
    if rules.is_symmetric:
        # The one factor stands on both sides of each measurement, and hears from both.
        measurements *= 2
        for r in range(len(back_v)):
            blend(1.0, back_v[r], 1.0, back_u[r])
    if rules.updates_u:
        _update_field(state.u, state.v, s, back_u, measurements, curvature, g_power, gap, onsager, step)
    _update_field(state.v, state.u, s, back_v, measurements, curvature, g_power, gap, onsager, step)

    # This iteration takes the oldest one's slot, whose weight passes to the next oldest.
    slot = iteration % slots
    copy(state.past_g[s, slot], g)
    for r in range(len(back_u)):
        copy(state.u.past[s, slot, r], state.u.mean[s, r])
        copy(state.v.past[s, slot, r], state.v.mean[s, r])
    scale(state.weights[s], 1 - step)
    state.weights[s, (slot + 1) % slots] += state.weights[s, slot]
    state.weights[s, slot] = step if slots > 1 else 1.0


@subroutine
def _update_field(
    own: Factor,
    other: Factor,
    s: int,
    back: Array,
    measurements: float,
    curvature: float,
    g_power: float,
    gap: float,
    onsager: Array,
    step: float,
) -> None:
    """Move one factor's field B and precision γ by `step` towards their new values. It overwrites `back`.

    With c the `curvature`, σ the other factor's variance, and `gap` = ⟨ĝ² + ḡ⟩, these are for U:

        B = back + α c ⟨v̂²⟩ û − α σ Σ_past onsager · û_past        γ = α (c ⟨v̂²⟩ − σ gap)
    """
    alpha = measurements / back.size
    for r in range(len(back)):
        power = alpha * mean_product(other.mean[s, r], other.mean[s, r])
        variance = alpha * other.variance[s, r]

        blend(1.0, back[r], power * curvature, own.mean[s, r])
        for slot in range(len(onsager)):
            blend(1.0, back[r], -variance * onsager[slot], own.past[s, slot, r])
        blend(1 - step, own.field[s, r], step, back[r])

        least_precision = tuning.LEAST_PRECISION_SHARE * power * min(g_power, abs(curvature))
        precision = max(power * curvature - variance * gap, least_precision, LEAST_VARIANCE)
        own.precision[s, r] += step * (precision - own.precision[s, r])
