"""P-BiG-AMP's tuned numbers, each with its reason. docs/validation.md measures the recovery that they give.

Small instances are far from their prior and gain from restarts; large ones should follow state evolution.
"""

import math
from typing import NamedTuple

from mcs_sweep.model.structure import Structure
from mcs_sweep.solvers.interface import Observation
from mcs_sweep.solvers.settings import AmpSettings

# More starts share each pass over the operator, but take more memory, and are wasted once one of them has succeeded.
MOST_STARTS_AT_ONCE = 20
# The automatic step of a small instance, and of its retry unless its columns overlap.
USUAL_STEP = 0.5
# The least step of a restless start. A longer one explores faster, and settles less easily.
RESTLESS_STEP = 0.65
# Adaptive damping backs off faster than it recovers. It gains nothing in `python -m benchmarks accuracy`.
STEP_GROWTH = 1.1
STEP_CUT = 0.7
_LEAST_ADAPTIVE_STEP = 0.25
_MOST_ADAPTIVE_STEP = 0.9
# The term that leaves the Nishimori line overshoots, so it is damped this much more than the fields are.
GAP_STEP = 0.25
# Below this share of the signal's power, the misfit is taken for the noise level. Sooner is steadier; later explores.
CLOSE_MISFIT = 0.05
CLOSE_MISFIT_IF_RESTLESS = 0.003
# A denoiser needs a positive precision, which a wrong model or a two-humped likelihood may not give: it keeps this
# share of its main term. A higher floor would also bind in sound runs.
LEAST_PRECISION_SHARE = 0.1
# A misfit this many times y² is clearly worse than that of an estimate of zero.
WORSE_THAN_ZERO = 1.05
# In units of the signal's power, at a high rank: the z² of a start that has overshot, and the misfit below which one
# that oscillates is on its way to the solution. Lower values retry more starts that would have recovered.
OVERSHOOT = 10.0
HARMLESS_OSCILLATION = 1e-3
# The most z² of a retry, in units of y's power. A lower cap acts sooner, but must clear the solution.
STABILISED_POWER = 3.0
# Under other channels, z keeps at least this share of its likely power, or the estimate could shrink to zero.
LEAST_POWER_SHARE = 0.3
# EM waits until the misfit is below this share of y². Before that it would learn that y is all noise, and stay there.
LEARN_BELOW = 0.7
# Up to this Δ, as a share of the signal's power, the solution can be told from every other state by its misfit.
NEARLY_NOISELESS = 1e-6


class StepRange(NamedTuple):
    """The least and the greatest share of a new field in the damped one, β in the paper."""

    least: float
    most: float


def step_range(settings: AmpSettings, shape: tuple[int, int], structure: Structure) -> StepRange:
    """Return the steps for an X of this shape. They are equal unless the damping is adaptive.

    A longer step is quicker, and a larger instance bears it: the automatic one is 0.5 at M = 50, and 0.75 at 1,000.
    """
    if settings.step == "auto":
        length = min(structure.of_free_factors(*shape))
        growth = min(max(math.log(length / 50, 20), 0.0), 1.0)
        step = USUAL_STEP + 0.25 * growth
        most_adaptive = _MOST_ADAPTIVE_STEP
    else:
        step = most_adaptive = float(settings.step)
    if settings.adaptive_damping:
        return StepRange(min(step, _LEAST_ADAPTIVE_STEP), most_adaptive)
    return StepRange(step, step)


def stabilised_step(observation: Observation) -> float:
    """Return the automatic step of a retry: shorter, and so slower, the more a factor's columns overlap by chance."""
    rows, columns = observation.shape
    # Where z is linear in V, only the overlap of U's columns matters.
    length = min(rows, columns) if observation.structure.is_bilinear else rows
    # The usual step can then overshoot without end. It grows with the size, so a large matrix overshoots at a lower
    # share: rank 12 can at M = 512.
    is_high_rank = observation.rank > max(min(length / 4, 8), 1)
    # An assumed rank may be too high, and then several columns share each of X's directions.
    if observation.gain != 1:
        return 0.2 if is_high_rank else 0.25
    if is_high_rank:
        return 0.2 if 4 * observation.rank > length else 0.35
    return USUAL_STEP


def grace_iterations(settings: AmpSettings) -> int:
    """Return the iterations before which no breakdown is declared. The retry gets those that are left.

    Very sparse factors overshoot at first, and recover.
    """
    return min(max(settings.usual_iterations // 2, 100), 250)


def least_noise_share(measurements: float) -> float:
    """Return how far below the misfit the noise level may go while the fit is poor. That helps only small instances."""
    return max(1 - 7 / math.sqrt(measurements), 0.0)


def onsager_dropped(number: int, measurements: int) -> float:
    """Return the share of the Onsager term that a restless start leaves out, so as not to end where the first did.

    More explores further, but the solution must still hold the start. Every fifth start is exact, to give an estimate
    where none finds the solution. `python -m benchmarks accuracy` measures the gain.
    """
    strength = (0.0, 2.0, 1.4, 2.6, 2.0)[number % 5]
    return min(strength / math.sqrt(measurements), 0.4)
