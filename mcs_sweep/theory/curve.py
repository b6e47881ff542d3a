"""The curve that holds every Bayes-optimal fixed point. A position on it is s = log(γ_v Q_v)."""

import math
from typing import Final, NamedTuple, TypeAlias

import numpy as np

from mcs_sweep.compiled import kernel, subroutine
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.problem import Model
from mcs_sweep.theory.channels import channel_tables
from mcs_sweep.theory.priors import unknown_tables
from mcs_sweep.theory.tables import SLOPE, evaluate, evaluate_all

# Positions at which every function has reached its asymptote, for any Δ that a float can hold.
FOOT, TIP = -300.0, 1500.0
# The tables of U, V and the channel; U's share of the unknowns; log(Δ/Q_z); whether U and V are alike in every way.
# A named tuple would slow each call of a kernel.
Shape: TypeAlias = tuple[Array, Array, Array, float, float, bool]
# A place in a Shape, and two in the result of `_sample`.
_SHARE_U: Final = 3
_ALPHA_SLOPE, _LOG_NMSE = 1, 2


class Samples(NamedTuple):
    """The shape of the curve at some positions."""

    position: Array
    log_alpha: Array
    slope: Array  # of log α
    log_nmse: Array  # averaged over the unknown factors
    nmse_slope: Array  # of its log


class Points(NamedTuple):
    """Positions on the curve. At any α, their free entropy per unknown is `prior_entropy + α·channel_entropy`."""

    log_alpha: Array
    slope: Array  # of log α
    position_u: Array
    nmse_u: Array
    nmse_v: Array
    nmse: Array
    prior_entropy: Array
    channel_entropy: Array


class Curve:
    """The fixed points of a model's true laws."""

    def __init__(self, model: Model) -> None:
        laws = model.true
        power = laws.prior_u.power * laws.prior_v.power
        unknowns = unknown_tables(model)
        u, v = unknowns[0], unknowns[-1]
        channel, delta = channel_tables(laws.channel, power)
        log_delta = math.log(delta) - math.log(power) if delta > 0 else -math.inf
        share_u = 0.0 if len(unknowns) == 1 else model.aspect / (1 + model.aspect)
        twins = laws.prior_u == laws.prior_v and share_u == 0.5
        self._shape = (u.excess_odds, v.excess_odds, channel.log_fisher, share_u, log_delta, twins)
        self._entropies = (u.information, v.information, channel.gain)
        self.error = max(u.error, v.error, channel.error)
        # Whether exact recovery has an infinite free entropy, as it has when y pins z down.
        self.noiseless = delta == 0 and (channel.gain.size == 0 or channel.gain[-1, SLOPE] > 0)
        margin = abs(math.log(model.aspect))
        ends = [table[-1, 0] for table in (u.excess_odds, v.excess_odds, channel.log_fisher) if len(table)]
        last = max(*ends, 60.0, 20 - log_delta if delta > 0 else 0.0)
        self.span = min(u.excess_odds[0, 0], v.excess_odds[0, 0]) - margin, last + margin

    def log_alpha(self, position: float) -> float:
        return float(_point(self._shape, position)[0])

    def position_of(self, nmse: float) -> float:
        """Where the error, averaged over the unknown factors, is `nmse`."""
        return float(_bisect(self._shape, -100.0, 800.0, _LOG_NMSE, math.log(nmse)))

    def turn(self, start: float, end: float) -> float:
        """Where α turns, between positions at which its slopes differ in sign."""
        return float(_bisect(self._shape, start, end, _ALPHA_SLOPE, 0.0))

    def samples(self, positions: Array) -> Samples:
        return Samples(positions, *_sample_all(self._shape, positions))

    def points(self, positions: Array) -> Points:
        return Points(*_trace(self._shape, self._entropies, positions))

    def landscape(self, positions: Array, alpha: float) -> Array:
        """The free entropy at the overlaps of these positions, under the precisions that `alpha` gives them."""
        points, share_u = self.points(positions), self._shape[_SHARE_U]
        shift = math.log(alpha) - points.log_alpha
        entropy = alpha * points.channel_entropy
        for share, table, position, nmse in (
            (share_u, self._entropies[0], points.position_u, points.nmse_u),
            (1 - share_u, self._entropies[1], positions, points.nmse_v),
        ):
            if share > 0:
                entropy += share * (np.exp(position + shift) * nmse / 2 - evaluate_all(table, position + shift))
        return entropy

    def solve(self, positions: Array, log_alphas: Array, targets: Array) -> Array:
        """Where log α equals each target, given samples of a monotonic stretch in the order of rising α."""
        return _solve(self._shape, positions, log_alphas, targets)


@kernel
def _softplus(x: float) -> float:
    return max(x, 0.0) + (math.log1p(math.exp(-abs(x))) if abs(x) < 700 else 0.0)


@kernel
def _add_logs(first: float, first_slope: float, second: float, second_slope: float) -> tuple[float, float]:
    if first < second:
        first, first_slope, second, second_slope = second, second_slope, first, first_slope
    ratio = math.exp(second - first) if first - second < 700 else 0.0
    return first + math.log1p(ratio), (first_slope + ratio * second_slope) / (1 + ratio)


@kernel
def _factor(table: Array, position: float) -> tuple[float, float, float, float]:
    """log(m/Q) and log(MSE/Q), each followed by its slope."""
    excess, slope = evaluate(table, position)
    odds, slope = position + excess, 1 + slope
    ratio = math.exp(-abs(odds)) if abs(odds) < 700 else 0.0
    larger, share = -math.log1p(ratio), slope / (1 + ratio)
    if odds > 0:
        return larger, ratio * share, larger - odds, -share
    return larger + odds, share, larger, -ratio * share


@kernel
def _partner(table: Array, target: float) -> float:
    """The position s at which s + log(m/Q) is `target`; the slope of that sum is at least 1."""
    low, high = -math.inf, math.inf
    position = max(target, target / 2)
    for _ in range(100):
        overlap, slope, _, _ = _factor(table, position)
        miss = position + overlap - target
        step = miss / (1 + slope)
        if abs(step) < 1e-9:
            return position - step
        low, high = (low, position) if miss > 0 else (position, high)
        position = (
            position - step if low < position - step < high and abs(step) < (high - low) / 2 else (low + high) / 2
        )
    return math.nan


@kernel
def _point(shape: Shape, position: float) -> tuple[float, float, float, float, float, float, float, float]:
    """log α and its slope, U's position, the log of each nMSE, the channel's argument t, and the errors' slopes."""
    odds_u, odds_v, fisher, share_u, log_delta, twins = shape
    overlap_v, d_overlap_v, error_v, d_error_v = _factor(odds_v, position)
    position_u, overlap_u, d_overlap_u, error_u, d_error_u = position, overlap_v, d_overlap_v, error_v, d_error_v
    if share_u == 0:
        position_u, overlap_u, d_overlap_u, error_u, d_error_u = math.inf, 0.0, 0.0, -math.inf, 0.0
    elif not twins:
        position_u = _partner(odds_u, position + overlap_v + math.log((1 - share_u) / share_u))
        overlap_u, d_overlap_u, error_u, d_error_u = _factor(odds_u, position_u)
        pace = (1 + d_overlap_v) / (1 + d_overlap_u)
        d_overlap_u, d_error_u = d_overlap_u * pace, d_error_u * pace
    error, d_error = _add_logs(error_u, d_error_u, overlap_u + error_v, d_overlap_u + d_error_v)
    error, d_error = _add_logs(error, d_error, log_delta, 0.0)
    odds = overlap_u + overlap_v - error
    if fisher.size == 0:
        log_fisher, d_log_fisher = -error, -d_error
    else:
        log_fisher, d_log_fisher = evaluate(fisher, odds)
        log_fisher -= _softplus(log_delta)
        d_log_fisher *= d_overlap_u + d_overlap_v - d_error
    log_alpha = position + math.log1p(-share_u) - overlap_u - log_fisher
    return log_alpha, 1 - d_overlap_u - d_log_fisher, position_u, error_u, error_v, odds, d_error_u, d_error_v


@subroutine
def _sample(shape: Shape, position: float) -> tuple[float, float, float, float]:
    """The fields of `Samples` that follow the position."""
    log_alpha, slope, _, error_u, error_v, _, d_error_u, d_error_v = _point(shape, position)
    error, d_error = _add_logs(error_u, d_error_u, error_v, d_error_v)
    return log_alpha, slope, error - math.log(2) if shape[_SHARE_U] > 0 else error, d_error


@kernel
def _sample_all(shape: Shape, positions: Array) -> Array:
    rows = np.empty((4, positions.size))
    for i in range(positions.size):
        rows[0, i], rows[1, i], rows[2, i], rows[3, i] = _sample(shape, positions[i])
    return rows


@kernel
def _trace(shape: Shape, entropies: tuple[Array, Array, Array], positions: Array) -> Array:
    share_u, (information_u, information_v, gain) = shape[_SHARE_U], entropies
    rows = np.empty((8, positions.size))
    for i in range(positions.size):
        position = positions[i]
        rows[0, i], rows[1, i], position_u, error_u, error_v, odds, _, _ = _point(shape, position)
        rows[2, i], rows[3, i], rows[4, i] = position_u, math.exp(error_u), math.exp(error_v)
        rows[5, i] = rows[4, i]
        rows[6, i] = (1 - share_u) * (math.exp(position + error_v) / 2 - evaluate(information_v, position)[0])
        if share_u > 0:
            rows[5, i] = (rows[3, i] + rows[4, i]) / 2
            rows[6, i] += share_u * (math.exp(position_u + error_u) / 2 - evaluate(information_u, position_u)[0])
        rows[7, i] = evaluate(gain, odds)[0] if gain.size else _softplus(odds) / 2
    return rows


@kernel
def _solve(shape: Shape, positions: Array, log_alphas: Array, targets: Array) -> Array:
    roots = np.empty(targets.size)
    for i in range(targets.size):
        k, above = 0, positions.size - 1
        while above - k > 1:
            middle = (k + above) // 2
            k, above = (middle, above) if log_alphas[middle] <= targets[i] else (k, middle)
        under, over = positions[k], positions[above]
        root = under + (over - under) * (targets[i] - log_alphas[k]) / (log_alphas[above] - log_alphas[k])
        for _ in range(100):
            if not (root - under) * (root - over) <= 0:
                root = (under + over) / 2
            point = _point(shape, root)
            under, over = (under, root) if point[0] > targets[i] else (root, over)
            if point[0] == targets[i] or abs(over - under) < 1e-12:
                break
            step = (point[0] - targets[i]) / point[1]
            root -= step
            if abs(step) < 1e-10:
                break
        roots[i] = root if (root - positions[k]) * (root - positions[above]) <= 0 else (under + over) / 2
    return roots


@kernel
def _bisect(shape: Shape, start: float, end: float, quantity: int, level: float) -> float:
    """Where one quantity of `_sample` crosses `level`."""
    starts_above = _sample(shape, start)[quantity] > level
    while end - start > 1e-14 * (1 + abs(start)):
        middle = (start + end) / 2
        is_above = _sample(shape, middle)[quantity] > level
        start, end = (middle, end) if is_above == starts_above else (start, middle)
    return (start + end) / 2
