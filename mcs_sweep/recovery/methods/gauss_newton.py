"""Gauss-Newton on the factors: plain, reweighted towards sparse factors, and as a last polish.

Each step linearises z in the factors, z(factors + d) ≈ z + Jd, and solves a least-squares problem for d.
"""

import math
from typing import NamedTuple

import numpy as np

from mcs_sweep.model.arrays import LEAST_VARIANCE, Array
from mcs_sweep.recovery.problem.measurements import Measurements, mean_square
from mcs_sweep.recovery.progress import Progress
from mcs_sweep.solvers.linearised import Linearised, linearise

# Both of these trade time against the chance that a stalled fit escapes late.
_MOST_STEPS = 150
_PATIENCE = 10
# The misfit of an exact fit, as a share of y's power.
_ROUNDING = 1e-29


class Candidate(NamedTuple):
    """Where a method ended. `misfit` is its guess of the mean square error with which it would predict a new y."""

    factors: Array
    misfit: float
    is_cut_short: bool = False  # by the limit on iterations


def gauss_newton(data: Measurements, factors: Array, progress: Progress, is_brief: bool) -> Candidate:
    """Fit all entries of the factors. A brief fit gives up as soon as it slows down.

    A ridge in proportion to the misfit steadies the first steps, and lets weak components in as the fit improves.
    """
    unknowns = data.layout.degrees_of_freedom(factors.shape[1])
    # More ridge would hold weak components back. Beyond 1.5 measurements for each unknown, less is needed.
    strength = 1.5 * min(1.5 * unknowns / data.count, 1)
    # The fit ends after `patience` steps that fail to cut the least misfit to the share `needed`.
    needed = 0.8 if is_brief else 0.99
    patience = 3 if is_brief else _PATIENCE

    best = factors
    least_misfit = math.inf
    stalled = 0
    is_cut_short = False
    for _ in progress.steps(_MOST_STEPS):
        system, residual = _linearise_at(data, factors)
        misfit = mean_square(residual) / data.power
        stalled = 0 if misfit < needed * least_misfit else stalled + 1
        if misfit < least_misfit:
            best = factors
            least_misfit = misfit
        if not _ROUNDING < misfit < math.inf or stalled >= patience:
            break
        step = _ridge_step(system, residual, factors, strength * min(misfit, 1) * system.norms.mean())
        is_stuck = stalled and mean_square(step) < 1e-5 * misfit * mean_square(factors)
        if is_stuck or not np.isfinite(step).all():
            break
        factors = data.layout.balanced(factors + step)
    else:  # the steps ran out
        is_cut_short = True
    return Candidate(best, _cross_validated(least_misfit * data.power, unknowns, data.count), is_cut_short)


def reweighted(data: Measurements, factors: Array, progress: Progress) -> Candidate:
    """Fit sparse factors. Each entry's ridge is inversely proportional to its square, which drives small ones to zero.

    That is annealed: a temperature stands for the noise's share of y's power, and falls until it meets the misfit.
    """
    temperature = hottest = 0.3
    stalled = 0
    for _ in progress.steps(_MOST_STEPS):
        system, residual = _linearise_at(data, factors)
        misfit = mean_square(residual)
        size = mean_square(factors)
        has_sound_size = 1e-8 < size / math.sqrt(data.power) < 1e4  # neither collapsed nor blown up
        if not (has_sound_size and misfit < math.inf):
            return Candidate(factors, math.inf)

        noise = temperature * data.power
        squares = factors.ravel() ** 2
        # An entry beyond two standard deviations counts as an unknown.
        unknowns = float(np.sum(squares * system.norms > 4 * noise))
        held_out_misfit = _cross_validated(misfit, unknowns, data.count)
        if temperature < 1e-7 or stalled >= _PATIENCE:
            return Candidate(factors, held_out_misfit)

        # More softness would let a small entry grow back, and less would drive it to zero sooner.
        entry_variance = noise / (system.norms.mean() + LEAST_VARIANCE)
        softness = 3 * min(entry_variance, size)
        step = _ridge_step(system, residual, factors, noise / (squares + softness))
        factors = data.layout.join(*data.layout.split(factors + step))

        if temperature > min(hottest, misfit / data.power) / 2:
            temperature *= 0.85  # slower cooling takes more steps, and fixes the zeros later
            stalled = 0
        else:
            stalled += 1
    return Candidate(factors, held_out_misfit, is_cut_short=True)


def polish(data: Measurements, factors: Array, is_free: Array, progress: Progress) -> Candidate:
    """Fit the free entries to the precision of the data. The misfit is the plain mean square of the residual."""
    best = Candidate(factors, math.inf)
    damping = np.where(is_free.ravel(), 1e-12, 1e30)  # the second holds an entry still
    for _ in progress.steps(25):
        system, residual = _linearise_at(data, factors, precise=True)
        misfit = mean_square(residual)
        is_improving = _ROUNDING * data.power < misfit < best.misfit / 2
        if misfit < best.misfit:
            best = Candidate(factors, misfit)
        if not is_improving:
            break
        system.set_precision(damping * _damping_scale(system))
        step = system.solve(system.jacobian.T @ residual, accuracy=1e-6)
        factors = factors + is_free * step.reshape(factors.shape)
    return best


def _linearise_at(data: Measurements, factors: Array, precise: bool = False) -> tuple[Linearised, Array]:
    """The equations of a step from these factors, and their residual."""
    system = linearise(data.jacobian(factors), precise=precise)
    z = system.jacobian @ factors.ravel() / 2  # since z is quadratic in the factors
    return system, data.residual(z)


def _ridge_step(system: Linearised, residual: Array, factors: Array, ridge: Array | float) -> Array:
    """The step under this ridge. Many rough steps beat a few precise ones."""
    damping = 1e-12 * _damping_scale(system) + LEAST_VARIANCE
    return system.ridge_step(residual, factors, ridge, damping, accuracy=1e-2)


def _damping_scale(system: Linearised) -> Array:
    """The diagonal of JᵀJ, raised above zero for the entries that no measurement sees."""
    return system.norms + 1e-6 * system.norms.mean()


def _cross_validated(misfit: float, unknowns: float, count: int) -> float:
    """The misfit on a new y, by generalised cross-validation of a fit to `count` measurements."""
    spare = 1 - unknowns / count
    return misfit / spare**2 if spare > 0 else math.inf
