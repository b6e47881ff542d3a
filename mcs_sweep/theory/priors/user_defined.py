"""Averages for a prior that is known only through its method `denoise`, as a user's own prior is.

Textbook formulas lose their digits at a very large noise, and their variance loses them at a very small one too.
The Bayes-optimal error is therefore taken from the posterior mean alone, and never at a large noise.
"""

import math
from collections.abc import Callable

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.priors import Prior
from mcs_sweep.theory.numerics.quadrature import GAUSSIAN_EDGES, integrate, weighted
from mcs_sweep.theory.priors.composition import composition_of

# Panel edges: for a density whose tails may be heavy, in units of its width; and around an atom, in those of the noise.
_TAIL_EDGES = np.concatenate([-(3.0 ** np.arange(9)), [0], 3.0 ** np.arange(9)])
_ATOM_EDGES = np.append(GAUSSIAN_EDGES, [-14, 14])
# The Gauss-Hermite rule for an average over N(0, 1).
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
_LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum())

# What to average: functions of the observation, and of the mean and the variance of the true posterior.
Terms = Callable[[Array, Array, Array], tuple[Array, ...]]


def moments_add_up(prior: Prior) -> bool:
    """Whether the posterior's second moment averages to the prior's, at a moderate noise."""
    noises = np.array([_continuous_power(prior)])
    second_moment = _average(prior, noises, _edges(prior, noises), lambda _, mean, variance: (mean**2 + variance,))
    return math.isclose(second_moment.item(), prior.power, rel_tol=1e-6)


def user_log_odds(prior: Prior, precisions: Array) -> Array:
    """log(m / MSE) of the Bayes-optimal denoiser at each precision."""
    result = np.empty(precisions.size)
    is_faint = precisions < 0.01 * composition_of(prior).continuous_share / prior.power
    result[is_faint] = [_faint_log_odds(prior, precision) for precision in precisions[is_faint]]
    if not is_faint.all():
        result[~is_faint] = _clear_log_odds(prior, 1 / precisions[~is_faint])
    return result


def _faint_log_odds(prior: Prior, precision: float) -> float:
    """log(m / MSE) at a large noise, where the field B has nearly the density N(0, precision): exactly, Z times it."""
    fields = math.sqrt(precision) * _NODES
    evidence, mean, _ = _posterior(prior, fields, precision)
    log_z = evidence + mean * (fields - precision * mean / 2)
    mass, overlap = weighted(log_z + _LOG_WEIGHTS, mean**2).sum(axis=1)
    return np.log(overlap / (mass * prior.power - overlap))


def _clear_log_odds(prior: Prior, noises: Array) -> Array:
    """log(m / MSE) at each of some noises that are small enough for `denoise`."""
    edges = _edges(prior, noises)
    if composition_of(prior).continuous_share <= 1e-4:
        # The denoiser removes nearly all of the noise, so the difference below would have no digits.
        overlap, error = _average(prior, noises, edges, lambda _, mean, variance: (mean**2, variance))
    else:
        # The MSE is both the power less the overlap, and the noise less what the denoiser removes of it.
        overlap, removed = _average(prior, noises, edges, lambda observed, mean, _: (mean**2, (observed - mean) ** 2))
        error = np.where(overlap < prior.power / 2, prior.power - overlap, noises - removed)
    return np.log(overlap / error)


def user_moments(true: Prior, assumed: Prior, signal: float, noise: float, precision: float) -> tuple[float, ...]:
    """The overlap, power, variance, residual and evidence of the assumed denoiser, as `Moments` defines them.

    Its field is B = signal·x + N(0, noise), and the observation is B/signal.
    """
    true_precision = signal * signal / noise
    noises = np.array([1 / true_precision])
    edges = _edges(true, noises)
    if precision * assumed.power > 1:
        # The assumed posterior then changes quickly around each of its atoms.
        around_atoms = np.add.outer(assumed.atoms, GAUSSIAN_EDGES / math.sqrt(precision)) * precision / signal
        edges = np.append(edges, around_atoms.clip(edges.min(), edges.max()))[None]

    def average(terms: Terms) -> Array:
        if true_precision < _least_precision(true):
            return _faint_average(true, true_precision, terms)
        return _average(true, noises, edges, terms)[:, 0]

    def moment_terms(observed: Array, optimal_mean: Array, _: Array) -> tuple[Array, ...]:
        evidence, mean, variance = _posterior(assumed, signal * observed, precision)
        # The constant keeps the tolerance absolute for a term that is near zero.
        return optimal_mean * mean, mean**2, variance, evidence + 1

    overlap, power, variance, evidence = average(moment_terms)

    def residual_term(observed: Array, optimal_mean: Array, optimal_variance: Array) -> tuple[Array]:
        _, mean, _ = _posterior(assumed, signal * observed, precision)
        return (optimal_variance + (optimal_mean - overlap / power * mean) ** 2,)

    return overlap, power, variance, average(residual_term)[0], evidence - 1


def _continuous_power(prior: Prior) -> float:
    """Roughly, the second moment of the entries that lie on no atom."""
    return prior.power / max(composition_of(prior).continuous_share, 1e-12)


def _least_precision(prior: Prior) -> float:
    """The lowest precision at which `denoise` is trusted."""
    return 0.01 * max(composition_of(prior).continuous_share, 0.01) / prior.power


def _edges(prior: Prior, noises: Array) -> Array:
    """Panel edges for observed = x + N(0, noise), one row for each noise."""
    noise_widths = np.sqrt(noises)[:, None]
    whole_widths = np.sqrt(_continuous_power(prior) + noise_widths**2)
    around_atoms = [atom + noise_widths * _ATOM_EDGES for atom in prior.atoms]
    return np.hstack([whole_widths * _TAIL_EDGES, *around_atoms])


@np.errstate(all="ignore")
def _average(prior: Prior, noises: Array, edges: Array, terms: Terms) -> Array:
    """Average the terms over the observation, indexed [term, noise]; NaN unless its density integrates to 1."""

    def integrand(row: Array, observed: Array) -> Array:
        log_density, mean, variance = prior.denoise(observed, np.broadcast_to(noises[row], observed.shape))
        return weighted(log_density, *terms(observed, mean, variance))

    mass, *averages = integrate(integrand, edges, tolerance=1e-11)
    return np.where(abs(mass - 1) < 1e-7, averages / mass, np.nan)


@np.errstate(all="ignore")
def _faint_average(prior: Prior, precision: float, terms: Terms) -> Array:
    """Average the terms at one precision that is too low for `denoise`. The observation is nearly all noise."""

    def integrand(_: Array, observed: Array) -> Array:
        evidence, mean, variance = _posterior(prior, precision * observed, precision)
        log_density = evidence - 0.5 * (math.log(2 * math.pi / precision) + precision * (observed - mean) ** 2)
        return weighted(log_density, *terms(observed, mean, variance))

    edges = math.sqrt(1 / precision) * 1.2 * GAUSSIAN_EDGES
    mass, *averages = integrate(integrand, edges[None])[:, 0]
    return np.where(abs(mass - 1) < 1e-7, averages, np.nan)


def _posterior(prior: Prior, field: Array, precision: float) -> tuple[Array, Array, Array]:
    """The evidence, mean and variance of prior × exp(field·x − precision·x²/2) / Z, for a precision of either sign.

    The evidence is log Z − field·mean + precision·mean²/2. All are NaN where Z is infinite.
    """
    least = _least_precision(prior)
    if precision >= least:
        observed = field / precision
        log_density, mean, variance = prior.denoise(observed, np.full_like(field, 1 / precision))
        evidence = log_density + 0.5 * (math.log(2 * math.pi / precision) + precision * (observed - mean) ** 2)
        return evidence, mean, variance

    # exp(εx²/2) is the average of exp(hx) over h ~ N(0, ε). So the posterior at a lower precision is a mixture of
    # posteriors at the least one, with shifted fields. They lie along a new last axis.
    fields = field[..., None] + math.sqrt(least - precision) * _NODES
    evidences, means, variances = _posterior(prior, fields, least)
    log_weights = evidences + means * (fields - least * means / 2) + _LOG_WEIGHTS
    usable = np.isfinite(log_weights + variances)
    log_weights = np.where(usable, log_weights, -np.inf)
    means, variances = np.where(usable, [means, variances], 0)
    log_z = np.logaddexp.reduce(log_weights, axis=-1)
    weights = np.exp(log_weights - log_z[..., None])

    # Weight on the outermost usable nodes means that the posterior cannot be normalised.
    is_inner = usable[..., :-2] & usable[..., 2:]
    inner_weight = (weights[..., 1:-1] * is_inner).sum(axis=-1)
    mean = np.where(inner_weight > 0.999, (weights * means).sum(axis=-1), np.nan)
    variance = (weights * (variances + (means - mean[..., None]) ** 2)).sum(axis=-1)
    return log_z - mean * (field - precision * mean / 2), mean, variance
