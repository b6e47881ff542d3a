"""The default solver's tuned numbers, each with its reason. docs/benchmarks.md measures the recovery that they give.

Small instances are far from their prior and gain from restarts; large ones should follow state evolution.
"""

import math

from mcs_sweep.solvers.settings import AmpSettings

# More starts share each pass over the operator, but take more memory, and are wasted once one of them has succeeded.
MOST_STARTS_AT_ONCE = 20
# The automatic step of a small instance, and of its retry unless its columns overlap.
USUAL_STEP = 0.5
# The least step of a restless start. A longer one explores faster, and settles less easily.
RESTLESS_STEP = 0.65
# Adaptive damping backs off faster than it recovers. It gains nothing in `python -m benchmarks accuracy`.
STEP_GROWTH, STEP_CUT, _LEAST_ADAPTIVE_STEP, _MOST_ADAPTIVE_STEP = 1.1, 0.7, 0.25, 0.9
# The term that leaves the Nishimori line overshoots, so it is damped this much more than the fields are.
GAP_STEP = 0.25
# Below this share of the signal's power, the misfit is taken for the noise level. Sooner is steadier; later explores.
CLOSE_MISFIT, CLOSE_MISFIT_IF_RESTLESS = 0.05, 0.003
# A denoiser needs a positive precision, which a wrong model or a two-humped likelihood may not give: it keeps this
# share of its main term. A higher floor would also bind in sound runs.
LEAST_PRECISION_SHARE = 0.1
# A misfit this many times y² is clearly worse than that of an estimate of zero.
WORSE_THAN_ZERO = 1.05
# In units of the signal's power, at a high rank: the z² of a start that has overshot, and the misfit below which one
# that oscillates is on its way to the solution. Lower values retry more starts that would have recovered.
OVERSHOOT, HARMLESS_OSCILLATION = 10.0, 1e-3
# The most z² of a retry, in units of y's power. A lower cap acts sooner, but must clear the solution.
STABILISED_POWER = 3.0
# Under other channels, z keeps at least this share of its likely power, or the estimate could shrink to zero.
LEAST_POWER_SHARE = 0.3
# EM waits until the misfit is below this share of y². Before that it would learn that y is all noise, and stay there.
LEARN_BELOW = 0.7
# Up to this Δ, as a share of the signal's power, the solution can be told from every other state by its misfit.
NEARLY_NOISELESS = 1e-6


def step_range(settings: AmpSettings, shape: tuple[int, int, int], known_u: bool) -> tuple[float, float]:
    """The least and the greatest share of a new field in the damped one, β in the paper.

    A longer step is quicker, and a larger instance bears it: the automatic one is 0.5 at M = 50, and 0.75 at 1,000.
    """
    length = shape[2] if known_u else min(shape[1:])
    growth = min(max(math.log(length / 50, 20), 0.0), 1.0)
    step = USUAL_STEP + 0.25 * growth if settings.step == "auto" else float(settings.step)
    if not settings.adaptive_damping:
        return step, step
    return min(step, _LEAST_ADAPTIVE_STEP), _MOST_ADAPTIVE_STEP if settings.step == "auto" else step


def is_high_rank(rank: int, length: int) -> bool:
    """Whether a factor's columns overlap so much by chance that the usual step can overshoot without end.

    That step grows with the size, so a large matrix overshoots at a lower share: rank 12 can at M = 512.
    """
    return rank > max(min(length / 4, 8), 1)


def stabilised_step(rank: int, length: int, *, is_assumed: bool = False) -> float:
    """The automatic step of a retry: shorter, and so slower, the more the columns overlap.

    An assumed rank may be too high, and then several columns share each of X's directions.
    """
    if is_high_rank(rank, length):
        return 0.2 if 4 * rank > length or is_assumed else 0.35
    return 0.25 if is_assumed else USUAL_STEP


def grace_iterations(settings: AmpSettings) -> int:
    """No breakdown is declared sooner: very sparse factors overshoot at first, and recover. The retry gets the rest."""
    return min(max(settings.max_iterations // 2, 100), 250)


def least_noise_share(measurements: float) -> float:
    """How far below the misfit the noise level may go while the fit is poor. That helps only small instances."""
    return max(1 - 7 / math.sqrt(measurements), 0.0)


def onsager_dropped(number: int, measurements: int) -> float:
    """The share of the Onsager term that a restless start leaves out, so as not to end where the first start did.

    More explores further, but the solution must still hold the start. Every fifth start is exact, to give an estimate
    where none finds the solution. `python -m benchmarks accuracy` measures the gain.
    """
    return min((0.0, 2.0, 1.4, 2.6, 2.0)[number % 5] / math.sqrt(measurements), 0.4)
