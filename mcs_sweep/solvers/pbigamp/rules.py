"""The constants of a run of P-BiG-AMP, in a form that compiled code can take."""

import math
from typing import NamedTuple

import numpy as np

from mcs_sweep.model.arrays import LEAST_VARIANCE
from mcs_sweep.model.channels import GaussianChannel
from mcs_sweep.solvers.interface import Observation
from mcs_sweep.solvers.pbigamp import tuning
from mcs_sweep.solvers.pbigamp.calibration import least_power
from mcs_sweep.solvers.settings import AmpSettings


class Rules(NamedTuple):
    """All that steers the iterations and stays the same throughout."""

    # U has a field of its own. It has none if it is known, or if X is symmetric: `state.u` is then `state.v` itself.
    updates_u: bool
    is_symmetric: bool
    # Take the noise level from the residual, and drop the term that vanishes on the Nishimori line.
    calibrated: bool
    # This is a retry: z² stays below `max_z_power`, and the start stops at zero only if zero attracts.
    stabilised: bool
    adapts_step: bool
    learns_delta: bool
    # Nothing is learned until the misfit is below this.
    learn_below: float
    # The breakdowns that end a start once `grace_iterations` have passed; tuning.py has their thresholds.
    checks_misfit: bool
    checks_overshoot: bool
    checks_oscillation: bool
    grace_iterations: int
    max_iterations: int
    # The weight of a new field, β in the paper. If it adapts, it stays between these two.
    step: float
    least_step: float
    # The assumed rank over the true one.
    gain: float
    # The expected z², and the measured y².
    power: float
    y_power: float
    max_z_power: float
    # Under a channel that is not Gaussian, the variance of z makes up what its mean lacks of this power.
    least_z_power: float
    # The variance of the rounding error in z, relative to z².
    rounding: float
    # Floors of the noise level: an absolute one, and for a calibrated run a share of the misfit.
    least_noise: float
    least_noise_share: float
    tolerance: float
    # A misfit below this ends the run.
    stop_misfit: float


def plain_rules(observation: Observation, settings: AmpSettings, calibrated: bool) -> Rules:
    """Return the rules of a start that is no retry."""
    operator = observation.operator
    power = observation.power
    y_power = float(np.mean(observation.y**2))
    is_gaussian = type(observation.laws.channel) is GaussianChannel
    steps = tuning.step_range(settings, observation.shape, observation.structure)
    # Overshooting is worth detecting only if a retry would take a shorter step.
    may_overshoot = calibrated and settings.step == "auto" and tuning.stabilised_step(observation) < tuning.USUAL_STEP
    return Rules(
        updates_u=len(observation.structure.free_factors) == 2,
        is_symmetric=observation.symmetric,
        calibrated=calibrated,
        stabilised=False,
        adapts_step=steps.least < steps.most,
        learns_delta="delta" in settings.learn,
        learn_below=tuning.LEARN_BELOW * y_power if is_gaussian else math.inf,
        checks_misfit=is_gaussian and not calibrated,
        checks_overshoot=may_overshoot,
        checks_oscillation=may_overshoot and is_gaussian,
        grace_iterations=tuning.grace_iterations(settings),
        max_iterations=settings.usual_iterations,
        step=steps.most,
        least_step=steps.least,
        gain=observation.gain,
        power=power,
        y_power=y_power,
        max_z_power=tuning.STABILISED_POWER * (y_power if is_gaussian else power),
        least_z_power=least_power(observation) if calibrated and not is_gaussian else 0.0,
        rounding=operator.rounding,
        # Far below the rounding error of z: it only keeps the fields finite.
        least_noise=max(1e-3 * operator.rounding * power, LEAST_VARIANCE),
        least_noise_share=tuning.least_noise_share(len(observation.y)),
        tolerance=float(settings.numeric_tolerance),
        stop_misfit=settings.stop_below * power if settings.stop_below else -math.inf,
    )


def retry_rules(plain: Rules, step: float, iterations: int) -> Rules:
    """Return the rules of a retry: stabilised, with a fixed step, and with no checks for a further breakdown."""
    return plain._replace(
        stabilised=True,
        adapts_step=False,
        checks_misfit=False,
        checks_overshoot=False,
        checks_oscillation=False,
        max_iterations=iterations,
        step=step,
        least_step=step,
    )
