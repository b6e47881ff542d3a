"""The error that divides recovery from failure, and the transition that it belongs to.

With little noise the error jumps down as α rises. More noise smooths the jump into a steep fall, a *crossover*. The
border lies inside whichever of the two the model has.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.problem import Model
from mcs_sweep.theory.bayes_optimal.curve import SCAN_STEP, Curve, Samples
from mcs_sweep.theory.bayes_optimal.diagram import Diagram, Jump
from mcs_sweep.theory.interface import EXACT

# The border where recovery is exact, and a geometric mean would be 0: the paper's threshold of success.
_BESIDE_EXACT = 1e-6
# With much noise the error falls fastest as it leaves 1, and a border of 1 would divide nothing.
_HIGHEST_CROSSOVER = 0.99
# A least-squares fit of degree 6 to samples at these offsets.
_OFFSETS = np.linspace(-1, 1, 17)
_TO_POLYNOMIAL = np.linalg.pinv(np.vander(_OFFSETS, 7))


class Border(NamedTuple):
    """The error that divides recovery from failure, and its α if the model has a crossover rather than lines."""

    nmse_border: float
    alpha_crossover: float = math.nan


def border_of(diagram: Diagram) -> Border:
    """The border of a model: within its last jump, beside exact recovery, or at its crossover."""
    if diagram.unstable_indices:
        return Border(border_within(diagram.last_jump))
    if diagram.alpha_exact < math.inf:
        return Border(_BESIDE_EXACT)
    return _crossover(diagram.curve, diagram.scan)


def border_within(jump: Jump) -> float:
    """The geometric mean of the errors on the two sides of a jump, unless the lower one is zero."""
    if jump.nmse_low < EXACT:
        return min(_BESIDE_EXACT, (jump.nmse_high + jump.nmse_low) / 2)
    return math.sqrt(jump.nmse_high * jump.nmse_low)


def _flatness(samples: Samples) -> Array:
    """−dα/d log(nMSE). It is negative in a jump and, unlike its inverse, smooth where a jump becomes a crossover."""
    alpha = np.exp(np.minimum(samples.log_alpha, 300))
    return alpha * samples.slope / np.maximum(-samples.nmse_slope, 1e-100)


def _crossover(curve: Curve, scan: Samples) -> Border:
    """The error and the α at which log(nMSE) falls fastest with α."""
    first = curve.position_of(_HIGHEST_CROSSOVER * curve.greatest_nmse)
    is_searched = (scan.position > first) & (scan.position < scan.position[-1])
    positions = scan.position[is_searched]
    is_vertical = scan.slope[is_searched] < curve.least_slope
    if is_vertical.any():
        # The fall is steeper than the tables can tell, and steepest in the middle.
        steepest = float(np.median(positions[is_vertical]))
    else:
        steepest_sample = positions[_flatness(scan)[is_searched].argmin()]
        steepest = _refine_steepest(curve, steepest_sample, first)
    # The fall may be faster still at the very start of the search.
    candidates = curve.samples(np.array([steepest, first]))
    best = _flatness(candidates).argmin()
    return Border(math.exp(candidates.log_nmse[best]), math.exp(candidates.log_alpha[best]))


def _refine_steepest(curve: Curve, centre: float, first: float) -> float:
    """The position of least flatness within one scan step of `centre`, and not before `first`.

    The minimum is shallow, so rounding would move that of the samples far more than that of a polynomial through them.
    """
    polynomial = _TO_POLYNOMIAL @ _flatness(curve.samples(centre + SCAN_STEP * _OFFSETS))
    extrema = np.roots(np.polyder(polynomial)).real
    least_offset = max(-1, (first - centre) / SCAN_STEP)
    offsets = np.append(extrema, [-1, 1]).clip(least_offset, 1)
    return centre + SCAN_STEP * offsets[np.polyval(polynomial, offsets).argmin()]


class _Transition(NamedTuple):
    """As log errors: the middle of a transition, and the plateaus that part it from those on either side."""

    middle: float
    low: float
    high: float

    def holds(self, other: "_Transition") -> bool:
        return self.low <= other.middle <= self.high


def same_transition(first: Model, second: Model) -> bool:
    """Whether the lines, or the crossover, of one model continue into those of its neighbour in a sweep."""
    one = _transition_of(first)
    other = _transition_of(second)
    return one.holds(other) and other.holds(one)


@lru_cache(maxsize=4096)
def _transition_of(model: Model) -> _Transition:
    """The transition that a model's border lies in. A crossover is a steep stretch between plateaus, like a jump."""
    diagram = Diagram(model)
    if diagram.unstable_indices:
        unstable = diagram.branches[diagram.unstable_indices[-1]]
        ends = diagram.curve.samples(unstable.positions[[0, -1]]).log_nmse
        # A jump to exact recovery would have its middle at −∞.
        floor = min(math.log(EXACT), ends.max())
        middle = float(np.maximum(ends, floor).mean())
    else:
        middle = math.log(border_of(diagram).nmse_border)

    scan = diagram.scan
    flatness = _flatness(scan)
    is_flattest = (flatness[1:-1] > flatness[:-2]) & (flatness[1:-1] > flatness[2:])
    is_beyond_rounding = scan.slope[1:-1] > 1e4 * diagram.curve.least_slope
    plateaus = scan.log_nmse[1:-1][is_flattest & is_beyond_rounding]
    return _Transition(
        middle,
        low=plateaus[plateaus < middle].max(initial=-math.inf),
        high=plateaus[plateaus > middle].min(initial=0.0),
    )
