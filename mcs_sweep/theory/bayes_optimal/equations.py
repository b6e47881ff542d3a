"""The Bayes-optimal equations of state evolution, compiled.

Each factor is in effect observed in Gaussian noise of a precision γ. That gives it an overlap m and an error Q − m,
and the channel answers with its Fisher information m̂. With the shares of the unknowns that lie in U and in V,

    γ_u = α m_v m̂ / share_u,   γ_v = α m_u m̂ / share_v.

The fixed points need no iterating. Choose V's *position* s = log(γ_v Q_v). The ratio of the two equations then fixes
γ_u, and the second one gives α. A factor with a share of 0 has an infinite precision, and so no error.

That is the Gaussian operator. For rank-one measurements, two tables give U's state and a factor on m̂ at each V.

Overlaps and errors are in units of their power Q. They are carried as logarithms, since they span hundreds of orders
of magnitude, and each with its slope in s.
"""

import math
from typing import NamedTuple

import numpy as np

from mcs_sweep.compilation.kernels import kernel, subroutine
from mcs_sweep.model.arrays import Array
from mcs_sweep.theory.numerics.interpolation import evaluate


class Inputs(NamedTuple):
    """All that the equations need of a model.

    Kernels take it `packed` as a plain tuple, because Numba is slow to recognise a named one at each call.
    """

    excess_odds_u: Array  # from `PriorTables`
    excess_odds_v: Array
    log_fisher: Array  # from `ChannelTables`; empty for Gaussian noise
    log_gain: Array  # from `Coupling`; both are empty for the Gaussian operator
    position_u: Array
    share_u: float
    log_delta: float  # log(Δ/Q_z)
    are_twins: bool  # whether U and V have the same prior and the same share


class _Log(NamedTuple):
    """The logarithm of a quantity, and the slope of that logarithm in s."""

    value: float
    slope: float


class _Factor(NamedTuple):
    """The state of U or of V."""

    position: float  # log(γQ)
    overlap: _Log  # m/Q
    error: _Log  # 1 − m/Q


class _FixedPoint(NamedTuple):
    """The fixed point at one position."""

    alpha: _Log
    u: _Factor
    v: _Factor
    channel_odds: float  # at which the table of the evidence is read


# The results of `_sample` that `bisect` can search.
ALPHA_SLOPE = 1
LOG_NMSE = 2


@subroutine
def _exp_of_minus(x: float) -> float:
    """exp(−x), or 0 where that would underflow, which is slow."""
    return math.exp(-x) if x < 700 else 0.0


@subroutine
def _softplus(x: float) -> float:
    """log(1 + exp(x)), without overflow."""
    return max(x, 0.0) + math.log1p(_exp_of_minus(abs(x)))


@subroutine
def _product(first: _Log, second: _Log) -> _Log:
    return _Log(first.value + second.value, first.slope + second.slope)


@subroutine
def _sum(larger: _Log, smaller: _Log) -> _Log:
    """The sum of two quantities, which may come in either order."""
    if larger.value < smaller.value:
        larger, smaller = smaller, larger
    ratio = _exp_of_minus(larger.value - smaller.value)
    return _Log(larger.value + math.log1p(ratio), (larger.slope + ratio * smaller.slope) / (1 + ratio))


@subroutine
def _known_factor() -> _Factor:
    return _Factor(math.inf, _Log(0.0, 0.0), _Log(-math.inf, 0.0))


@subroutine
def _factor_at(excess_odds: Array, position: float) -> _Factor:
    """A factor's overlap and error at its own position, with their slopes in that position.

    The table gives odds = log(overlap/error), and the two add up to 1. The larger is computed first.
    """
    excess, excess_slope = evaluate(excess_odds, position)
    odds = position + excess
    ratio = _exp_of_minus(abs(odds))
    log_larger = -math.log1p(ratio)
    slope = (1 + excess_slope) / (1 + ratio)
    if odds > 0:
        return _Factor(position, _Log(log_larger, ratio * slope), _Log(log_larger - odds, -slope))
    return _Factor(position, _Log(log_larger + odds, slope), _Log(log_larger, -ratio * slope))


@subroutine
def _position_of_product(excess_odds: Array, target: float) -> float:
    """The position at which log(γm) = position + log(m/Q) is `target`, by Newton's method within a bracket."""
    low = -math.inf
    high = math.inf
    position = max(target, target / 2)
    for _ in range(100):
        overlap = _factor_at(excess_odds, position).overlap
        miss = position + overlap.value - target
        step = miss / (1 + overlap.slope)
        if abs(step) < 1e-9:
            return position - step
        if miss > 0:
            high = position
        else:
            low = position
        position -= step
        step_is_safe = low < position < high and abs(step) < (high - low) / 2
        if not step_is_safe:
            position = (low + high) / 2
    return math.nan


@subroutine(forceinline=True)
def _partner_of(v: _Factor, inputs: Inputs) -> _Factor:
    """The state of U at a fixed point with this V: from its table, or from share_u γ_u m_u = share_v γ_v m_v."""
    if inputs.are_twins:
        return v
    if inputs.share_u == 0:
        return _known_factor()
    # By the chain rule, `pace` turns slopes in U's position into slopes in V's.
    if inputs.position_u.size:
        odds_v = v.overlap.value - v.error.value
        lead, lead_slope = evaluate(inputs.position_u, odds_v)
        position, overlap, error = _factor_at(inputs.excess_odds_u, odds_v + lead)
        pace = (1 + lead_slope) * (v.overlap.slope - v.error.slope)
    else:
        target = v.position + v.overlap.value + math.log((1 - inputs.share_u) / inputs.share_u)
        position, overlap, error = _factor_at(inputs.excess_odds_u, _position_of_product(inputs.excess_odds_u, target))
        pace = (1 + v.overlap.slope) / (1 + overlap.slope)
    return _Factor(position, _Log(overlap.value, overlap.slope * pace), _Log(error.value, error.slope * pace))


@subroutine(forceinline=True)
def _channel_at(u: _Factor, v: _Factor, inputs: Inputs) -> tuple[_Log, float]:
    """The Fisher information m̂·Q_z of one measurement, and the log odds that the tables are functions of.

    For the Gaussian operator, those are the log of z's explained over its unexplained variance.
    """
    explained = _product(u.overlap, v.overlap)
    # 1 − m_u m_v as a sum of positive terms, and then the noise.
    unexplained = _sum(u.error, _product(u.overlap, v.error))
    unexplained = _sum(unexplained, _Log(inputs.log_delta, 0.0))
    if inputs.log_gain.size:  # rank-one measurements
        odds_v = v.overlap.value - v.error.value
        gain, gain_slope = evaluate(inputs.log_gain, odds_v)
        gain_slope *= v.overlap.slope - v.error.slope
        return _Log(gain - unexplained.value, gain_slope - unexplained.slope), odds_v
    odds = explained.value - unexplained.value
    if inputs.log_fisher.size == 0:  # Gaussian noise: m̂ = 1/(Q_z − m_z + Δ)
        return _Log(-unexplained.value, -unexplained.slope), odds
    # The table holds m̂·(Q_z + Δ).
    value, slope = evaluate(inputs.log_fisher, odds)
    return _Log(value - _softplus(inputs.log_delta), slope * (explained.slope - unexplained.slope)), odds


@subroutine(forceinline=True)
def _fixed_point(inputs: Inputs, position: float) -> _FixedPoint:
    """The fixed point at which V has this position: α = share_v γ_v / (m_u m̂)."""
    v = _factor_at(inputs.excess_odds_v, position)
    u = _partner_of(v, inputs)
    fisher, channel_odds = _channel_at(u, v, inputs)
    log_alpha = position + math.log1p(-inputs.share_u) - u.overlap.value - fisher.value
    slope = 1 - u.overlap.slope - fisher.slope
    return _FixedPoint(_Log(log_alpha, slope), u, v, channel_odds)


@subroutine
def _errors(u: _Factor, v: _Factor, share_u: float) -> tuple[float, float, float]:
    """The nMSE averaged over the factors that hold unknowns, then those of U and of V."""
    nmse_u = math.exp(u.error.value)
    nmse_v = math.exp(v.error.value)
    nmse = (nmse_u + nmse_v) / 2 if share_u > 0 else nmse_v
    return nmse, nmse_u, nmse_v


@subroutine
def _prior_entropy(information: Array, factor: _Factor, shift: float) -> float:
    """A factor's term in the free entropy, γ·MSE/2 − I(γ), where log γ is moved from its own by `shift`."""
    position = factor.position + shift
    return math.exp(position + factor.error.value) / 2 - evaluate(information, position)[0]


@subroutine
def _sample(inputs: Inputs, position: float) -> tuple[float, float, float, float]:
    """log α, its slope, the log of the mean nMSE, and its slope, at one position."""
    point = _fixed_point(inputs, position)
    log_nmse, nmse_slope = _sum(point.u.error, point.v.error)
    if inputs.share_u > 0:
        log_nmse -= math.log(2)
    return point.alpha.value, point.alpha.slope, log_nmse, nmse_slope


@kernel
def log_alpha_at(packed: tuple, position: float) -> float:
    return _fixed_point(Inputs(*packed), position).alpha.value


@kernel
def sample_all(packed: tuple, positions: Array) -> Array:
    """The results of `_sample` as four rows, with a column for each position."""
    inputs = Inputs(*packed)
    rows = np.empty((4, positions.size))
    for i, position in enumerate(positions):
        rows[0, i], rows[1, i], rows[2, i], rows[3, i] = _sample(inputs, position)
    return rows


@kernel
def describe_all(packed: tuple, entropy_tables: tuple, positions: Array, shifts: Array) -> Array:
    """Rows of the three errors, the priors' and the channel's terms in the free entropy, and U's position.

    At a fixed point the `shifts` of log γ are 0. The tables are U's and V's information, and the channel's evidence.
    """
    inputs = Inputs(*packed)
    share_u = inputs.share_u
    information_u, information_v, evidence = entropy_tables
    rows = np.empty((6, positions.size))
    for i, position in enumerate(positions):
        _, u, v, channel_odds = _fixed_point(inputs, position)
        prior_entropy = (1 - share_u) * _prior_entropy(information_v, v, shifts[i])
        if share_u > 0:
            prior_entropy += share_u * _prior_entropy(information_u, u, shifts[i])
        rows[0, i], rows[1, i], rows[2, i] = _errors(u, v, share_u)
        rows[3, i] = prior_entropy
        rows[4, i] = evaluate(evidence, channel_odds)[0] if evidence.size else _softplus(channel_odds) / 2
        rows[5, i] = u.position
    return rows


@kernel
def solve_all(packed: tuple, positions: Array, log_alphas: Array, targets: Array) -> Array:
    """The position at which log α equals each target, given samples of one branch in the order of rising α."""
    inputs = Inputs(*packed)
    roots = np.empty(targets.size)
    for i, target in enumerate(targets):
        # Bisect for the two samples around the target.
        below = 0
        above = positions.size - 1
        while above - below > 1:
            middle = (below + above) // 2
            if log_alphas[middle] <= target:
                below = middle
            else:
                above = middle
        under = positions[below]
        over = positions[above]
        guess = under + (over - under) * (target - log_alphas[below]) / (log_alphas[above] - log_alphas[below])
        roots[i] = _newton(inputs, target, guess, under, over)
    return roots


@subroutine
def _newton(inputs: Inputs, target: float, root: float, first: float, last: float) -> float:
    """Refine the `root` of log α = target, between a `first` position where log α is lower and a `last` one."""
    under = first
    over = last
    for _ in range(100):
        if not _is_between(root, under, over):
            root = (under + over) / 2
        log_alpha, slope = _fixed_point(inputs, root).alpha
        if log_alpha > target:
            over = root
        else:
            under = root
        if log_alpha == target or abs(over - under) < 1e-12:
            break
        step = (log_alpha - target) / slope
        root -= step
        if abs(step) < 1e-10:
            break
    return root if _is_between(root, first, last) else (under + over) / 2


@subroutine
def _is_between(x: float, one_end: float, other_end: float) -> bool:
    return (x - one_end) * (x - other_end) <= 0


@kernel
def bisect(packed: tuple, start: float, end: float, quantity: int, level: float) -> float:
    """The position between `start` and `end` at which `ALPHA_SLOPE` or `LOG_NMSE` crosses `level`."""
    inputs = Inputs(*packed)
    starts_above = _sample(inputs, start)[quantity] > level
    while end - start > 1e-14 * (1 + abs(start)):
        middle = (start + end) / 2
        is_above = _sample(inputs, middle)[quantity] > level
        if is_above == starts_above:
            start = middle
        else:
            end = middle
    return (start + end) / 2


@kernel
def iterate(packed: tuple, position_u: float, position_v: float, alpha: float, steps: int, damping: float) -> Array:
    """The damped recursion from these positions: rows of the three errors, and a last one of zeros."""
    inputs = Inputs(*packed)
    share_u = inputs.share_u
    path = np.zeros((4, steps + 1))
    for step in range(steps + 1):
        u = _factor_at(inputs.excess_odds_u, position_u) if share_u > 0 else _known_factor()
        v = _factor_at(inputs.excess_odds_v, position_v)
        path[0, step], path[1, step], path[2, step] = _errors(u, v, share_u)
        fisher, _ = _channel_at(u, v, inputs)
        position_u = _damped(position_u, math.log(alpha / share_u) + v.overlap.value + fisher.value, damping)
        position_v = _damped(position_v, math.log(alpha / (1 - share_u)) + u.overlap.value + fisher.value, damping)
    return path


@subroutine
def _damped(old: float, new: float, damping: float) -> float:
    """The position of (1 − damping)·old γ + damping·new γ. Without noise it would grow for ever, so it is bounded."""
    position = np.logaddexp(np.log(1 - damping) + old, math.log(damping) + new)
    return min(max(position, -1e4), 1e4)
