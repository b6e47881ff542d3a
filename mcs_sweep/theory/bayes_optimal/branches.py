"""The branches of the curve: the stretches between the turns of α. One is stable if α rises as the error falls."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.theory.bayes_optimal.curve import EXACT_END, TRIVIAL_END, Curve, Samples


@dataclass
class Branch:
    """One fixed point for each α in (low, high]. The trivial and the exact branch stay at a single position."""

    curve: Curve
    stable: bool
    low: float
    high: float
    # Samples in the order of rising α.
    positions: Array
    log_alphas: Array

    @classmethod
    def at_end(cls, curve: Curve, position: float, low: float, high: float, stable: bool = True) -> "Branch":
        """The branch that stays at one end of the curve."""
        return cls(curve, stable, low, high, np.array([position]), np.empty(0))

    def locate(self, alphas: Array) -> Array:
        """The position of each α, all of which must be on the branch."""
        if self.positions.size == 1:
            return self.positions.repeat(alphas.size)
        return self.curve.solve(self.positions, self.log_alphas, alphas)

    def solutions(self, alphas: Array) -> Array:
        """Rows of the nMSE, those of U and V, and the free entropy at each α; NaN where the branch does not reach."""
        rows = np.full((4, alphas.size), np.nan)
        inside = (self.low < alphas) & (alphas <= self.high)
        if inside.any():
            rows[:, inside] = self._solutions_at(self.locate(alphas[inside]), alphas[inside])
        return rows

    def sample(self, alpha_max: float) -> tuple[Array, Array]:
        """Rising α from the start of the branch to its end or to `alpha_max`, and the `solutions` there."""
        high = min(self.high, alpha_max)
        last_position = self.positions[-1:] if high == self.high else self.locate(np.array([high]))
        inner_alphas = np.exp(np.minimum(self.log_alphas[1:-1], 700))
        # Where α stands still, at the ends of the curve, the samples add nothing but rounding.
        kept = (inner_alphas > max(self.low * (1 + 1e-9), 1e-12)) & (inner_alphas < high * (1 - 1e-9))
        positions = np.concatenate([self.positions[:1], self.positions[1:-1][kept], last_position])
        alphas = np.concatenate([[self.low], inner_alphas[kept], [high]])
        return alphas, np.array(self._solutions_at(positions, alphas))

    def _solutions_at(self, positions: Array, alphas: Array) -> tuple[Array, ...]:
        """The rows of `solutions`, where the positions of the α are known."""
        points = self.curve.points(positions)
        free_entropy = points.free_entropy(alphas)
        free_entropy[positions == TRIVIAL_END] = 0
        if self.curve.is_noiseless:
            # Exact recovery has an infinite free entropy. The end of a branch that only nears it is given none.
            free_entropy[positions == EXACT_END] = math.inf if self.positions.size == 1 else math.nan
        return points.nmse, points.nmse_u, points.nmse_v, free_entropy


class _Corner(NamedTuple):
    """An end of the curve, or a turn of α."""

    position: float
    log_alpha: float


def alpha_at_end(log_alpha: float, outward_slope: float) -> float:
    """The limit of α at one end of the curve, rounded so that a grid value such as α = ρ compares equal to it."""
    if outward_slope > 0.1:
        return math.inf
    if outward_slope < -0.1:
        return 0.0
    return float(f"{math.exp(log_alpha):.12g}")


def find_branches(curve: Curve, scan: Samples, alpha_onset: float, alpha_exact: float) -> list[Branch]:
    """Cut the curve into branches, in the order of falling error. The two α are its limits at its ends."""
    corners = _corners(curve, scan)
    # A curve that rises to a finite limit has reached zero error at that very α.
    rises_at_the_end = corners[-1].log_alpha > corners[-2].log_alpha
    exact_above = math.nextafter(alpha_exact, 0) if rises_at_the_end else alpha_exact
    turns = [math.exp(corner.log_alpha) for corner in corners[1:-1]]
    alphas = [alpha_onset, *turns, exact_above]

    branches = [Branch.at_end(curve, TRIVIAL_END, 0.0, alpha_onset)]
    for k, (start, end) in enumerate(pairwise(corners)):
        inside = slice(scan.position.searchsorted(start.position, "right"), scan.position.searchsorted(end.position))
        positions = np.concatenate([[start.position], scan.position[inside], [end.position]])
        log_alphas = np.concatenate([[start.log_alpha], scan.log_alpha[inside], [end.log_alpha]])
        if end.log_alpha > start.log_alpha:
            branches.append(Branch(curve, True, alphas[k], alphas[k + 1], positions, log_alphas))
        else:
            # The turn itself belongs to the stable branch before it.
            high = math.nextafter(alphas[k], 0)
            branches.append(Branch(curve, False, alphas[k + 1], high, positions[::-1].copy(), log_alphas[::-1].copy()))
    if alpha_exact < math.inf:
        branches.append(Branch.at_end(curve, EXACT_END, exact_above, math.inf))
    return branches


def _corners(curve: Curve, scan: Samples) -> list[_Corner]:
    """The trivial end of the curve, each turn of α that is more than rounding, and the exact end."""
    is_sloped = abs(scan.slope) > curve.least_slope
    positions = scan.position[is_sloped]
    rises = scan.slope[is_sloped] > 0
    corners = [_Corner(TRIVIAL_END, scan.log_alpha[0])]
    for k in np.flatnonzero(rises[1:] != rises[:-1]):
        turn = curve.turn(positions[k], positions[k + 1])
        corners.append(_Corner(turn, curve.log_alpha(turn)))
    corners.append(_Corner(EXACT_END, scan.log_alpha[-1]))

    # Remove the two corners of each stretch that is too flat to be real, the flattest first. The ends stay.
    while len(corners) > 2:
        heights = [abs(end.log_alpha - start.log_alpha) for start, end in pairwise(corners)]
        if min(heights) > curve.least_change:
            break
        flattest = heights.index(min(heights))
        del corners[max(flattest, 1) : min(flattest + 2, len(corners) - 1)]

    # Beside an end only one corner was removed, so its neighbour may be no turn any more.
    ascends = [end.log_alpha > start.log_alpha for start, end in pairwise(corners)]
    turns = [corners[k] for k in range(1, len(ascends)) if ascends[k - 1] != ascends[k]]
    return [corners[0], *turns, corners[-1]]
