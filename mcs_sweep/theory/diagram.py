"""The branches of the Bayes-optimal curve, and the phase lines that they define."""

import math
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.problem import Model
from mcs_sweep.theory.curve import FOOT, TIP, Curve, Samples

SCAN_STEP = 0.08


class Branch(NamedTuple):
    """The fixed points for α in (low, high]. The trivial and the exact branch stay at one position."""

    stable: bool
    low: float
    high: float
    positions: Array  # in the order of rising α
    log_alphas: Array


class Lines(NamedTuple):
    """The phase lines; NaN where there is none."""

    alpha_onset: float = math.nan
    alpha_easy: float = math.nan
    alpha_informed: float = math.nan
    alpha_spinodal: float = math.nan
    alpha_it: float = math.nan


class Jump(NamedTuple):
    """One unstable branch: the error falls across it at once."""

    alpha_spinodal: float  # where the branch below it begins
    alpha_it: float  # above which a branch below it has the greatest free entropy
    alpha_easy: float  # where the branch above it ends
    nmse_high: float  # at that end
    nmse_low: float  # below the jump, at alpha_it


class Solutions(NamedTuple):
    """Fixed points, NaN where the branch does not reach that α."""

    nmse: Array
    nmse_u: Array
    nmse_v: Array
    free_entropy: Array


class Errors(NamedTuple):
    """The nMSE from an uninformed start, an informed one and at the greatest free entropy; and two of them for X."""

    uninformed: Array
    informed: Array
    optimal: Array
    uninformed_x: Array
    optimal_x: Array


class Diagram:
    """All fixed points of a Bayes-optimal model, as branches in the order of falling error."""

    def __init__(self, model: Model) -> None:
        self.curve = Curve(model)
        self.scan = self._scan()
        positions, log_alphas, slopes = self.scan.position, self.scan.log_alpha, self.scan.slope
        # A slope or a turn within the tables' error is not there: at Δ = 0 the curve ends flat.
        self._noise = 30 * self.curve.error
        self.least_slope = max(1e-10, self._noise)
        self.onset, self.limit = _end(log_alphas[0], -slopes[0]), _end(log_alphas[-1], slopes[-1])
        self.branches = [Branch(True, -math.inf, self.onset, np.array([FOOT]), np.empty(0))]

        corners = self._corners(positions, log_alphas, slopes)
        # A curve that rises to a finite limit has reached zero error at that very α.
        exact_from = math.nextafter(self.limit, 0) if corners[-1][1] > corners[-2][1] else self.limit
        alphas = [self.onset, *(math.exp(log_alpha) for _, log_alpha in corners[1:-1]), exact_from]
        for ((start, log_first), first), ((end, log_last), last) in pairwise(zip(corners, alphas, strict=True)):
            inside = slice(np.searchsorted(positions, start, "right"), np.searchsorted(positions, end))
            samples = np.concatenate([[start], positions[inside], [end]])
            values = np.concatenate([[log_first], log_alphas[inside], [log_last]])
            if log_last > log_first:
                self.branches.append(Branch(True, first, last, samples, values))
            else:
                high = math.nextafter(first, 0)
                self.branches.append(Branch(False, last, high, samples[::-1].copy(), values[::-1].copy()))
        if self.limit < math.inf:
            self.branches.append(Branch(True, exact_from, math.inf, np.array([TIP]), np.empty(0)))
        self.falling = [k for k, branch in enumerate(self.branches) if not branch.stable]

    def _scan(self) -> Samples:
        grid = np.concatenate([[FOOT], np.arange(*self.curve.span, SCAN_STEP), [TIP]])
        scan = self.curve.samples(grid)
        slopes = scan.slope
        # Next to a cusp, two turns can lie between neighbours: look at each extremum of the slope too.
        before, after = slopes[2:-2] - slopes[1:-3], slopes[3:-1] - slopes[2:-2]
        k = np.flatnonzero(
            (before * after < 0) & (abs(slopes[2:-2]) < abs(before - after)) & (abs(before - after) > 1e-9)
        )
        if k.size:
            grid = np.union1d(grid, grid[k + 2] + SCAN_STEP / 2 * (before + after)[k] / (before - after)[k])
            scan = self.curve.samples(grid)
        return scan

    def _corners(self, positions: Array, log_alphas: Array, slopes: Array) -> list[tuple[float, float]]:
        """The position and log α of the foot, of each turn and of the tip."""
        clear = np.flatnonzero(abs(slopes) > self.least_slope)
        rising = slopes[clear] > 0
        corners = [(FOOT, log_alphas[0])]
        for k in np.flatnonzero(rising[1:] != rising[:-1]):
            turn = self.curve.turn(positions[clear[k]], positions[clear[k + 1]])
            corners.append((turn, self.curve.log_alpha(turn)))
        corners.append((TIP, log_alphas[-1]))
        while len(corners) > 2:
            height, least = min((abs(b[1] - a[1]), k) for k, (a, b) in enumerate(pairwise(corners)))
            if height > self._noise:
                break
            del corners[max(least, 1) : min(least + 2, len(corners) - 1)]
        # Without its neighbour beside an end of the curve, a corner may be no turn any more.
        triples = zip(corners, corners[1:], corners[2:], strict=False)
        return [corners[0], *(b for a, b, c in triples if (b[1] > a[1]) != (c[1] > b[1])), corners[-1]]

    def _locate(self, branch: Branch, alphas: Array) -> Array:
        if branch.positions.size == 1:
            return branch.positions.repeat(alphas.size)
        return self.curve.solve(branch.positions, branch.log_alphas, np.array([*map(math.log, alphas.tolist())]))

    def solutions(self, branch: Branch, alphas: Array) -> Solutions:
        result = np.full((4, alphas.size), np.nan)
        inside = (branch.low < alphas) & (alphas <= branch.high)
        if inside.any():
            result[:, inside] = self._describe(branch, self._locate(branch, alphas[inside]), alphas[inside])
        return Solutions(*result)

    def sample(self, branch: Branch, alpha_max: float) -> tuple[Array, Solutions]:
        """Rising α from one end of the branch to the other, or to `alpha_max`, and the fixed points there."""
        low, high = max(branch.low, 0.0), min(branch.high, alpha_max)
        alphas = np.exp(np.minimum(branch.log_alphas[1:-1], 700))
        # Where α stands still, at the foot and at the tip, the samples add nothing but rounding.
        kept = (alphas > max(low * (1 + 1e-9), 1e-12)) & (alphas < high * (1 - 1e-9))
        end = branch.positions[-1:] if high == branch.high else self._locate(branch, np.array([high]))
        positions = np.concatenate([branch.positions[:1], branch.positions[1:-1][kept], end])
        alphas = np.concatenate([[low], alphas[kept], [high]])
        count = alphas.size if low < high else 0
        return alphas[:count], self._describe(branch, positions[:count], alphas[:count])

    def _describe(self, branch: Branch, positions: Array, alphas: Array) -> Solutions:
        points = self.curve.points(positions)
        entropy = points.prior_entropy + alphas * points.channel_entropy
        entropy[positions == FOOT] = 0
        if self.curve.noiseless:
            entropy[positions == TIP] = math.inf if branch.positions.size == 1 else math.nan
        return Solutions(points.nmse, points.nmse_u, points.nmse_v, entropy)

    def errors(self, alphas: Array, informed_nmse: float) -> Errors:
        start = self.curve.position_of(informed_nmse)
        stable = [branch for branch in self.branches if branch.stable]
        nmse, nmse_u, nmse_v, entropy = np.stack([self.solutions(branch, alphas) for branch in stable], axis=1)
        found = ~np.isnan(nmse)
        ahead = found & np.array([[branch.positions[-1] >= start] for branch in stable])
        behind = found & np.array([[branch.positions[0] <= start] for branch in stable])
        improves = alphas > math.exp(min(self.curve.log_alpha(start), 700))
        informed = np.where(improves, ahead.argmax(axis=0), len(stable) - 1 - behind[::-1].argmax(axis=0))
        best = np.where(found, entropy, -np.inf).argmax(axis=0)
        columns = np.arange(alphas.size)
        first, optimal, nmse_x = (found.argmax(axis=0), columns), (best, columns), nmse_u + (1 - nmse_u) * nmse_v
        return Errors(nmse[first], nmse[informed, columns], nmse[optimal], nmse_x[first], nmse_x[optimal])

    def lines(self, informed_nmse: float) -> Lines:
        if not self.falling:
            return Lines(self.onset, *[self.limit if self.limit < math.inf else math.nan] * 4)
        last = self.branches[self.falling[-1]]
        peaks = {self.branches[k].positions[-1]: self.branches[k - 1].high for k in self.falling}
        easy, start = max(peaks.values()), self.curve.position_of(informed_nmse)
        barriers = [alpha for position, alpha in peaks.items() if position > start]
        if start < last.positions[0]:
            barriers.append(math.exp(min(self.curve.log_alpha(start), 700)))
        return Lines(self.onset, easy, max([last.low, *barriers]), last.low, self.last_jump.alpha_it)

    @cached_property
    def last_jump(self) -> Jump:
        return self.jump(self.falling[-1])

    def jump(self, index: int) -> Jump:
        """The jump across the unstable branch with this index."""
        above, below = ([b for b in part if b.stable] for part in (self.branches[:index], self.branches[index:]))
        crossing = self._crossing(below, above, min(b.low for b in below), max(b.high for b in above))
        # Just above the crossing, since a branch does not hold its own lower end.
        beyond = np.array([math.nextafter(crossing, math.inf)])
        nmse, _, _, entropy = np.hstack([self.solutions(branch, beyond) for branch in below])
        high = self.curve.points(self.branches[index].positions[-1:]).nmse[0]
        low = nmse[np.where(np.isnan(nmse), -np.inf, entropy).argmax()]
        return Jump(self.branches[index].low, crossing, above[-1].high, float(high), float(low))

    def _crossing(self, low_error: list[Branch], rivals: list[Branch], low: float, high: float) -> float:
        """The α above which the low-error branch has the greatest free entropy."""
        if self.curve.noiseless:
            high = min(high, self.limit)
            if high <= low:
                return low

        def best(branches: list[Branch], alpha: float) -> tuple[float, float]:
            places = [self._locate(b, np.array([alpha]))[0] for b in branches if b.low <= alpha <= b.high]
            points = self.curve.points(np.array(places))
            terms = zip(points.prior_entropy.tolist(), points.channel_entropy.tolist(), strict=True)
            return max((prior + alpha * channel, channel) for prior, channel in terms)

        # Newton's method: along a branch, the free entropy's slope in α is the channel's term.
        alpha = min((low + high) / 2, 2 * low or 1.0)
        for _ in range(200):
            (own, own_slope), (rival, rival_slope) = best(low_error, alpha), best(rivals, alpha)
            low, high = (low, alpha) if own > rival else (alpha, high)
            step = (own - rival) / (own_slope - rival_slope or math.nan)
            if abs(step) < 1e-9 * alpha or high - low < 1e-12 * alpha:
                return float(min(max(alpha - step, low), high))
            alpha = alpha - step if low < alpha - step < high else (low + high) / 2
        return math.nan


def _end(log_alpha: float, outward_slope: float) -> float:
    """The limit of α at one end of the curve, rounded so that a grid value such as α = ρ compares equal to it."""
    if abs(outward_slope) > 0.1:
        return math.inf if outward_slope > 0 else 0.0
    return float(f"{math.exp(log_alpha):.12g}")
