"""Gauss-Newton on the factors: plain, reweighted towards sparse factors, and as a last polish."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcs_sweep.model.arrays import LEAST_VARIANCE, Array
from mcs_sweep.recovery.linearised import Linearised, linearise
from mcs_sweep.recovery.measurements import Measurements

Tick = Callable[[], None]  # called once in each iteration

_RIDGE = 1.5  # more steadies the first steps, but holds weak components back
_FULL_RIDGE_UP_TO = 1.5  # measurements for each unknown; more of them need less ridge
_DAMPING, _LEAST_NORM = 1e-12, 1e-6  # keep JᵀJ invertible: shares of a column's squared norm, and of their mean
_FIXED = 1e30  # the damping that holds an entry still
_SEARCH_ACCURACY, _POLISH_ACCURACY = 1e-2, 1e-6  # of conjugate gradients: cheaper steps against fewer
_ROUNDING = 1e-29  # the misfit of an exact fit, as a share of y's power
# A fit ends after `patience` steps that leave the misfit above `progress` times its best: time against late escapes.
_PROGRESS, _PATIENCE, _BRIEF_PROGRESS, _BRIEF_PATIENCE, _POLISH_PROGRESS = 0.99, 10, 0.8, 3, 0.5
_LEAST_STEP = 1e-5  # a stalled fit ends sooner if its relative squared step is below this share of its misfit
_HOTTEST, _COOLING, _COLDEST = 0.3, 0.85, 1e-7  # slower cooling takes more steps, and fixes the zeros later
_SOFTNESS = 3.0  # in noise variances of an entry: more lets a small entry grow back, less drives it to zero sooner
_NON_ZERO = 4  # likewise: an entry beyond two standard deviations counts as an unknown
_COLLAPSED, _BLOWN_UP = 1e-8, 1e4  # the factors' mean square, relative to what y's power suggests


class Candidate(NamedTuple):
    """Where a search ended. `misfit` is its guess of the mean square error with which it would predict a new y."""

    factors: Array
    misfit: float
    is_cut_short: bool = False


def _linearise_at(data: Measurements, factors: Array, precise: bool = False) -> tuple[Linearised, Array]:
    system = linearise(data.jacobian(factors), precise=precise)
    return system, data.residual(system.jacobian @ factors.ravel() / 2)  # z is quadratic in the factors


def _step(system: Linearised, residual: Array, factors: Array, ridge: Array | float) -> Array:
    system.set_precision(ridge + _DAMPING * (system.norms + _LEAST_NORM * system.norms.mean()) + LEAST_VARIANCE)
    gradient = system.jacobian.T @ residual - ridge * factors.ravel()
    return system.solve(gradient, _SEARCH_ACCURACY).reshape(factors.shape)


def _cross_validated(data: Measurements, misfit: float, unknowns: float) -> float:
    """The misfit on a new y, by generalised cross-validation."""
    spare = 1 - unknowns / len(data.y)
    return misfit / spare**2 if spare > 0 else math.inf


def gauss_newton(data: Measurements, factors: Array, iterations: int, tick: Tick, is_brief: bool) -> Candidate:
    """A ridge in proportion to the misfit steadies the first steps, and lets weak components in as the fit improves."""
    unknowns = data.layout.count_unknowns(factors.shape[1])
    strength = _RIDGE * min(_FULL_RIDGE_UP_TO * unknowns / len(data.y), 1)
    progress, patience = (_BRIEF_PROGRESS, _BRIEF_PATIENCE) if is_brief else (_PROGRESS, _PATIENCE)
    best, least, stalled, is_cut_short = factors, math.inf, 0, False
    for _ in range(iterations):
        tick()
        system, residual = _linearise_at(data, factors)
        misfit = float(np.mean(residual**2)) / data.power
        stalled = 0 if misfit < progress * least else stalled + 1
        if misfit < least:
            best, least = factors, misfit
        if not _ROUNDING < misfit < math.inf or stalled >= patience:
            break
        step = _step(system, residual, factors, strength * min(misfit, 1) * system.norms.mean())
        if not np.isfinite(step).all() or (stalled and np.sum(step**2) < _LEAST_STEP * misfit * np.sum(factors**2)):
            break
        factors = data.layout.balanced(factors + step)
    else:
        is_cut_short = True
    return Candidate(best, _cross_validated(data, least * data.power, unknowns), is_cut_short)


def reweighted(data: Measurements, factors: Array, iterations: int, tick: Tick) -> Candidate:
    """Each entry's ridge is inversely proportional to its square, which drives small ones to zero.

    That is annealed: a temperature stands for the noise's share of y's power, and falls until it meets the misfit.
    """
    temperature, misfit, unknowns, stalled = _HOTTEST, math.inf, float(len(data.y)), 0
    for _ in range(iterations):
        tick()
        system, residual = _linearise_at(data, factors)
        misfit, size, noise = float(np.mean(residual**2)), float(np.mean(factors**2)), temperature * data.power
        if not (misfit < math.inf and _COLLAPSED < size / math.sqrt(data.power) < _BLOWN_UP):
            return Candidate(factors, math.inf)
        entry_variance = noise / (system.norms.mean() + LEAST_VARIANCE)
        ridge = noise / (factors.ravel() ** 2 + _SOFTNESS * min(entry_variance, size))
        unknowns = float(np.sum(factors.ravel() ** 2 * system.norms > _NON_ZERO * noise))
        if temperature < _COLDEST or stalled >= _PATIENCE:
            return Candidate(factors, _cross_validated(data, misfit, unknowns))
        factors = data.layout.join(*data.layout.split(factors + _step(system, residual, factors, ridge)))
        floor = min(_HOTTEST, misfit / data.power) / 2
        stalled = stalled + 1 if floor > temperature else 0
        temperature *= _COOLING if floor < temperature else 1
    return Candidate(factors, _cross_validated(data, misfit, unknowns), is_cut_short=True)


def polish(data: Measurements, factors: Array, free: Array, iterations: int, tick: Tick) -> tuple[Array, float]:
    """Fit the `free` entries to the precision of the data. The second result is the mean square of the residual."""
    best, least, damping = factors, math.inf, np.where(free.ravel(), _DAMPING, _FIXED)
    for _ in range(iterations):
        tick()
        system, residual = _linearise_at(data, factors, precise=True)
        misfit, before = float(np.mean(residual**2)), least
        if misfit < least:
            best, least = factors, misfit
        if not _ROUNDING * data.power < misfit < _POLISH_PROGRESS * before:
            break
        system.set_precision(damping * (system.norms + _LEAST_NORM * system.norms.mean()))
        factors = factors + free * system.solve(system.jacobian.T @ residual, _POLISH_ACCURACY).reshape(factors.shape)
    return best, least
