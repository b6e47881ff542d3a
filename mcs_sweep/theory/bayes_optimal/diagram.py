"""The errors and the phase lines of a Bayes-optimal model, read off the branches of its fixed points."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.problem import Model
from mcs_sweep.theory.bayes_optimal.branches import Branch, alpha_at_end, find_branches
from mcs_sweep.theory.bayes_optimal.curve import TRIVIAL_END, Curve


class Lines(NamedTuple):
    """The phase lines; NaN where there is none."""

    alpha_onset: float = math.nan  # below it the trivial fixed point is stable
    alpha_easy: float = math.nan  # above it an uninformed start reaches the low-error branch
    alpha_informed: float = math.nan  # above it an informed start does
    alpha_spinodal: float = math.nan  # above it that branch exists
    alpha_it: float = math.nan  # above it that branch has the greatest free entropy


class Jump(NamedTuple):
    """The sudden fall of the error across one unstable branch. "Above" and "below" it refer to the error."""

    alpha_spinodal: float  # where the branch below it begins
    alpha_it: float  # above which a branch below it has the greatest free entropy
    alpha_easy: float  # where the branch above it ends
    nmse_high: float  # at that end
    nmse_low: float  # below the jump, at alpha_it


class Errors(NamedTuple):
    """The nMSE at each α: of the factors, and of X."""

    uninformed: Array  # from a random start
    informed: Array  # from a start with a given error
    optimal: Array  # at the greatest free entropy
    uninformed_x: Array
    optimal_x: Array


class Diagram:
    """All fixed points of the true model, as `branches` in the order of falling error."""

    def __init__(self, model: Model) -> None:
        self.curve = Curve(model)
        self.scan = self.curve.scan()
        self.alpha_onset = alpha_at_end(self.scan.log_alpha[0], -self.scan.slope[0])
        # Above it, an error of zero is a fixed point. With noise it is usually infinite.
        self.alpha_exact = alpha_at_end(self.scan.log_alpha[-1], self.scan.slope[-1])
        self.branches = find_branches(self.curve, self.scan, self.alpha_onset, self.alpha_exact)
        self.unstable_indices = [k for k, branch in enumerate(self.branches) if not branch.stable]

    def branches_with_unstable_trivial(self) -> list[Branch]:
        """The branches, and the trivial fixed point above the onset: it still exists there, but makes no jump."""
        branches = self.branches.copy()
        if self.alpha_onset > 0:
            branches.insert(1, Branch.at_end(self.curve, TRIVIAL_END, self.alpha_onset, math.inf, stable=False))
        return branches

    def errors(self, alphas: Array, informed_nmse: float) -> Errors:
        """The errors at which state evolution ends, at each α."""
        stable = [branch for branch in self.branches if branch.stable]
        # Each is indexed [branch, α].
        nmse, nmse_u, nmse_v, free_entropy = np.stack([branch.solutions(alphas) for branch in stable], axis=1)
        nmse_x = nmse_u + (1 - nmse_u) * nmse_v
        exists = ~np.isnan(nmse)

        # An uninformed start stops at the first fixed point that it meets.
        uninformed = exists.argmax(axis=0)
        optimal = np.where(exists, free_entropy, -np.inf).argmax(axis=0)

        # An informed start improves if α is above the α at which it would be a fixed point, and otherwise falls back.
        start = self.curve.position_of(informed_nmse)
        is_ahead = exists & [[branch.positions[-1] >= start] for branch in stable]
        is_behind = exists & [[branch.positions[0] <= start] for branch in stable]
        first_ahead = is_ahead.argmax(axis=0)
        last_behind = len(stable) - 1 - is_behind[::-1].argmax(axis=0)
        informed = np.where(alphas > self._alpha_at(start), first_ahead, last_behind)

        each_alpha = np.arange(alphas.size)
        return Errors(
            uninformed=nmse[uninformed, each_alpha],
            informed=nmse[informed, each_alpha],
            optimal=nmse[optimal, each_alpha],
            uninformed_x=nmse_x[uninformed, each_alpha],
            optimal_x=nmse_x[optimal, each_alpha],
        )

    def _alpha_at(self, position: float) -> float:
        return math.exp(min(self.curve.log_alpha(position), 700))

    def lines(self, informed_nmse: float) -> Lines:
        """The phase lines. Of several jumps, they describe the one that ends at the lowest error."""
        if not self.unstable_indices:
            # Without a jump, the only line is where the error reaches zero.
            exact = self.alpha_exact if self.alpha_exact < math.inf else math.nan
            return Lines(self.alpha_onset, exact, exact, exact, exact)

        # To reach the low-error branch, α must be above all of the curve between the start and that branch.
        last_unstable = self.branches[self.unstable_indices[-1]]
        start = self.curve.position_of(informed_nmse)
        peaks = []
        informed_barriers = [last_unstable.low]
        for k in self.unstable_indices:
            peak = self.branches[k - 1].high
            peaks.append(peak)
            if start < self.branches[k].positions[-1]:
                informed_barriers.append(peak)
        if start < last_unstable.positions[0]:
            informed_barriers.append(self._alpha_at(start))
        return Lines(
            alpha_onset=self.alpha_onset,
            alpha_easy=max(peaks),
            alpha_informed=max(informed_barriers),
            alpha_spinodal=last_unstable.low,
            alpha_it=self.last_jump.alpha_it,
        )

    @cached_property
    def last_jump(self) -> Jump:
        return self.jump(self.unstable_indices[-1])

    def jump(self, index: int) -> Jump:
        """The jump across the unstable branch with this index."""
        unstable = self.branches[index]
        above = [branch for branch in self.branches[:index] if branch.stable]
        below = [branch for branch in self.branches[index:] if branch.stable]
        alpha_it = self._equal_free_entropy(below, above)

        # Look just beyond it, since a branch does not hold its own lower end.
        beyond = np.array([math.nextafter(alpha_it, math.inf)])
        nmse, _, _, free_entropy = np.hstack([branch.solutions(beyond) for branch in below])
        best = np.where(np.isnan(nmse), -np.inf, free_entropy).argmax()
        return Jump(
            alpha_spinodal=unstable.low,
            alpha_it=alpha_it,
            alpha_easy=above[-1].high,
            nmse_high=float(self.curve.points(unstable.positions[-1:]).nmse[0]),
            nmse_low=float(nmse[best]),
        )

    def _equal_free_entropy(self, below: list[Branch], above: list[Branch]) -> float:
        """The α from which on a branch `below` a jump has a greater free entropy than any `above` it.

        It is found by Newton's method, within a bracket that starts as the range in which both kinds exist.
        """
        low = min(branch.low for branch in below)
        high = max(branch.high for branch in above)
        if self.curve.is_noiseless:
            # Exact recovery wins wherever it exists.
            high = min(high, self.alpha_exact)
            if high <= low:
                return low

        # `high` may be infinite, and `low` zero.
        alpha = min((low + high) / 2, 2 * low or 1.0)
        for _ in range(200):
            entropy_below, slope_below = self._greatest_free_entropy(below, alpha)
            entropy_above, slope_above = self._greatest_free_entropy(above, alpha)
            if entropy_below > entropy_above:
                high = alpha
            else:
                low = alpha
            # Equal slopes give a step of NaN, and so a bisection.
            step = (entropy_below - entropy_above) / (slope_below - slope_above or math.nan)
            if abs(step) < 1e-9 * alpha or high - low < 1e-12 * alpha:
                return min(max(alpha - step, low), high)
            alpha -= step
            if not low < alpha < high:
                alpha = (low + high) / 2
        return math.nan

    def _greatest_free_entropy(self, branches: list[Branch], alpha: float) -> tuple[float, float]:
        """The greatest free entropy of these branches at one α, and its slope in α, which is the channel's term."""
        alphas = np.array([alpha])
        positions = [branch.locate(alphas)[0] for branch in branches if branch.low <= alpha <= branch.high]
        points = self.curve.points(np.array(positions))
        terms = zip(points.prior_entropy.tolist(), points.channel_entropy.tolist(), strict=True)
        return max((prior + alpha * channel, channel) for prior, channel in terms)
