"""The error that divides recovery from failure, and the transition that it belongs to."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.problem import Model
from mcs_sweep.theory.curve import Samples
from mcs_sweep.theory.diagram import SCAN_STEP, Diagram, Jump
from mcs_sweep.theory.equations import EXACT

# The border where recovery is exact, and a geometric mean would be 0: the paper's threshold of success.
_BESIDE_EXACT = 1e-6
# With much noise the error falls fastest as it leaves 1, and a border of 1 would divide nothing.
_HIGHEST_CROSSOVER = 0.99
_OFFSETS = np.linspace(-1, 1, 17)
_TO_POLYNOMIAL = np.linalg.pinv(np.vander(_OFFSETS, 7))


class Border(NamedTuple):
    """`alpha_crossover` is NaN where the model has lines."""

    nmse_border: float
    alpha_crossover: float = math.nan


def border_of(diagram: Diagram) -> Border:
    if diagram.falling:
        return Border(border_within(diagram.last_jump))
    return Border(_BESIDE_EXACT) if diagram.limit < math.inf else _crossover(diagram)


def border_within(jump: Jump) -> float:
    if jump.nmse_low < EXACT:
        return min(_BESIDE_EXACT, (jump.nmse_high + jump.nmse_low) / 2)
    return math.sqrt(jump.nmse_high * jump.nmse_low)


def same_transition(first: Model, second: Model) -> bool:
    """Whether the lines, or the crossover, of one model continue into those of its neighbour in a sweep."""
    (middle, low, high), (other_middle, other_low, other_high) = _territory(first), _territory(second)
    return low <= other_middle <= high and other_low <= middle <= other_high


def _flatness(samples: Samples) -> Array:
    """−dα/d log(nMSE). It is negative in a jump and, unlike its inverse, smooth where a jump melts."""
    return np.exp(np.minimum(samples.log_alpha, 300)) * samples.slope / np.maximum(-samples.nmse_slope, 1e-100)


def _crossover(diagram: Diagram) -> Border:
    curve, scan = diagram.curve, diagram.scan
    first = curve.position_of(_HIGHEST_CROSSOVER)
    inside = (scan.position > first) & (scan.position < scan.position[-1])
    positions = scan.position[inside]
    upright = positions[scan.slope[inside] < diagram.least_slope]
    if upright.size:
        # The fall is steeper than the tables can tell, and steepest in the middle.
        best = float(np.median(upright))
    else:
        centre = positions[_flatness(scan)[inside].argmin()]
        # The minimum is flat, so rounding would move that of the samples far more than that of a fit to them.
        fit = _TO_POLYNOMIAL @ _flatness(curve.samples(centre + SCAN_STEP * _OFFSETS))
        turns = np.roots(np.polyder(fit)).real
        offsets = np.append(turns, [-1, 1]).clip(max(-1, (first - centre) / SCAN_STEP), 1)
        best = centre + SCAN_STEP * offsets[np.polyval(fit, offsets).argmin()]
    finalists = curve.samples(np.array([best, first]))
    winner = _flatness(finalists).argmin()
    return Border(math.exp(finalists.log_nmse[winner]), math.exp(finalists.log_alpha[winner]))


@lru_cache(maxsize=4096)
def _territory(model: Model) -> tuple[float, float, float]:
    """As log errors: the middle of the model's transition, and the plateaus that part it from those on either side.

    A jump that noise has melted is still a steep stretch between plateaus, so it keeps a territory of its own.
    """
    diagram = Diagram(model)
    scan, flatness = diagram.scan, _flatness(diagram.scan)
    if diagram.falling:
        ends = diagram.curve.samples(diagram.branches[diagram.falling[-1]].positions[[0, -1]]).log_nmse
        middle = float(np.maximum(ends, min(math.log(EXACT), ends.max())).mean())
    else:
        middle = math.log(border_of(diagram).nmse_border)
    peak = (flatness[1:-1] > flatness[:-2]) & (flatness[1:-1] > flatness[2:])
    plateaus = scan.log_nmse[1:-1][peak & (scan.slope[1:-1] > 1e4 * diagram.least_slope)]
    return middle, plateaus[plateaus < middle].max(initial=-math.inf), plateaus[plateaus > middle].min(initial=0.0)
