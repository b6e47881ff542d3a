"""What the measurements say of an estimate's error. Nothing here assumes a kind of operator.

The thresholds were chosen with `benchmarks/recovery.py` in view. They trade false claims against refused right answers.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import OutliersChannel
from mcs_sweep.recovery.beliefs import ScaledChannel
from mcs_sweep.recovery.factors import TINY
from mcs_sweep.recovery.measurements import Measurements
from mcs_sweep.recovery.propagation import LEAST_NOISE, Posterior

USEFUL = 0.25  # a share of ‖X‖²: an estimate with a greater error is of no use
_MANY_SPARE = 50  # with fewer, a search through many sparse supports can find a wrong fit that looks fair
_BOUND_IF_FEW, _BOUND_IF_MANY = USEFUL / 2, 3 * USEFUL  # so the bound on the error must then be tighter
_SIGNIFICANCE = 1e-5  # of that bound. A search tries many fits, so it must be slight
_ERROR_SIGMAS = 5  # an error that lies in a few directions scatters widely about its mean
_NOISE_SIGMAS = 3  # a residual this near to the given noise is that noise
_LEAST_SPARE = 0.9  # one measurement, less a margin for inexact leverages
_MOST_DISPERSION = 2.0  # beyond this, a fit contradicts its non-linear channel
_FAR_BLUR, _LOG_ODDS_OF_NEAR = 20, 5  # against a z with this many times the variance that a fit claims
_MOST_LEVERAGE = 0.95  # beyond this, a residual says little of its own measurement's noise
_SPARE_PER_DIRECTION = 1.3  # repeated or lopsided measurements test a fit only in the directions that they span
_BLIND = 10  # where the sites leave this many times more error than the noise does, A is blind to something
_LEAST_UNSEEN = 1e3 * LEAST_NOISE  # unless that error is so small that the floor under the noise explains it
_RESPONSE_ACCURACY, _DRAW_ACCURACY = 1e-7, 1e-4  # of conjugate gradients; a response is a small difference
_LEAST_RESPONSE, _LEAST_LEVEL, _LEAST_OVERLAP = 1e-13, 1e-32, 1e-12  # below these is rounding


@dataclass(frozen=True)
class Evidence:
    """The first four are shares of ‖X‖²."""

    error: float  # the expected error within this rank
    unseen: float  # the part of it that no lack of noise would remove, since the measurements do not see it
    unexplained: float  # the part of X that would leave this residual, if it is not the noise that the user gave
    bound: float  # an upper confidence bound on the seen error plus the unexplained part
    spare: float  # the residual's degrees of freedom: the measurements that the fit has not used up
    effective_spare: float  # what they are worth in independent measurements
    is_at_floor: bool = False  # the residual is down to rounding or to the given noise, so no fit could be better
    optimism: float = 1.0  # by this factor the residual understates the errors, since weak components have chased it

    @property
    def whole_error(self) -> float:
        """The expected error of the whole X, with the part beyond this rank."""
        if self.is_at_floor:  # the residual's excess over the given noise may then be chance
            return max(self.error, self.unexplained)
        return self.optimism * (self.error + self.unexplained)

    @property
    def explains_y(self) -> bool:
        if self.effective_spare < _MANY_SPARE:
            return self.bound <= _BOUND_IF_FEW
        return self.error - self.unseen + self.unexplained <= USEFUL and self.bound <= _BOUND_IF_MANY


def assess(data: Measurements, posterior: Posterior, rng: np.random.Generator) -> Evidence | None:
    """None if the measurements cannot test the fit, or contradict it."""
    residual, leverage, layout = posterior.residual, posterior.leverage, data.layout
    size, spare = layout.size(posterior.factors), float(np.sum(1 - leverage))
    if not (spare > _LEAST_SPARE and 0 < size < math.inf and np.isfinite(residual).all()):
        return None
    if outputs := posterior.output_sites:
        if not outputs.dispersion < _MOST_DISPERSION or _is_chance_fit(data, posterior, outputs.z_variance):
            return None
        errors, unseen = _draw_errors(data, posterior, np.full(len(residual), max(outputs.dispersion, 1)), 1.0, rng)
        return Evidence(errors.mean() + unseen, unseen, 0.0, _upper(errors, _confidence_factor(spare)), spare, spare)

    # The directions in which X could differ from the fit. At full rank there are none, and all residual is noise.
    directions = layout.count_unknowns(min(layout.rows, layout.columns)) - float(leverage.sum())
    response, spanned = _residual_response(data, posterior) if round(directions) > 0 else (math.inf, spare)
    if response < _LEAST_RESPONSE * len(residual):  # the spare measurements only repeat the others
        return None
    noise, given = float(residual @ residual) / spare, data.noise or 0
    effective = spare if spanned > directions / 2 else min(spare, _SPARE_PER_DIRECTION * spanned)
    level, factor = max(noise, given, _LEAST_LEVEL * data.power), _confidence_factor(effective)
    # Half of each measurement's noise is judged by its own residual, in case some are noisier than others.
    own = np.where(leverage < _MOST_LEVERAGE, residual**2 / (1 - leverage), noise)
    errors, unseen = _draw_errors(data, posterior, level + (own - noise) / 2, min(level / posterior.noise, 1), rng)
    as_signal = spare / response * max(directions, 0) * (1 + layout.symmetric) / size
    unexplained, most_unexplained = (max(each - given, 0) * as_signal for each in (noise, factor * noise))
    factor = max(factor * noise / level, 1)
    bound = max(factor * errors.mean() + most_unexplained, _upper(errors, factor))
    # A part of X that the fit lacks also leaks into the part that it has.
    bound = max(bound, most_unexplained * (1 + float(leverage.sum()) / effective))
    is_at_floor = noise <= LEAST_NOISE * data.power + given * (1 + _NOISE_SIGMAS * math.sqrt(2 / spare))
    optimism = 1.0 if is_at_floor else _optimism(layout.strengths(posterior.factors), errors.mean(), leverage)
    return Evidence(errors.mean() + unseen, unseen, unexplained, bound, spare, effective, is_at_floor, optimism)


def _optimism(strengths: Array, error: float, leverage: Array) -> float:
    """A component that hardly exceeds its own error has turned towards the residual.

    It then uses up more measurements than the leverages count, up to twice as many, as a truncated SVD does.
    As in generalised cross-validation, the error goes with the inverse square of those that are left.
    """
    chased = leverage.sum() * np.mean(np.minimum(error / len(strengths) / (2 * strengths + TINY), 1))
    return float(max(1 - chased / np.sum(1 - leverage), 1 / 2) ** -2)


def _is_chance_fit(data: Measurements, posterior: Posterior, z_variance: float) -> bool:
    """A fit can pass through as many y as it has unknowns, call the rest outliers, and so seem sharp.

    The posterior's mass at some distance is the likelihood of a z that is blurred so much, times the volume there.
    Nearly all of it must lie as close as the fit claims.
    """
    beliefs = posterior.beliefs
    if not (isinstance(beliefs.laws.channel, OutliersChannel) and _FAR_BLUR * z_variance < 1):
        return False
    blurs, channel = 2 ** np.arange(math.log2(z_variance), 1), ScaledChannel(beliefs.laws.channel, beliefs.z_unit)
    log_likelihood = channel.score(beliefs.y, data.predict(posterior.factors), blurs[:, None])[0].sum(axis=1)
    log_mass, is_far = log_likelihood + posterior.leverage.sum() / 2 * np.log(blurs), blurs > _FAR_BLUR * z_variance
    return not log_mass[is_far].max() < log_mass[~is_far].max() - _LOG_ODDS_OF_NEAR


def _confidence_factor(spare: float) -> float:
    """From a variance estimated with this many degrees of freedom to its chi-squared upper confidence bound."""
    return spare / (2 * gammaincinv(spare / 2, _SIGNIFICANCE))


def _upper(errors: Array, confidence_factor: float) -> float:
    return math.sqrt(confidence_factor) * float(errors.mean() + _ERROR_SIGMAS * errors.std())


def _residual_response(data: Measurements, posterior: Posterior) -> tuple[float, float]:
    """The squared residual that a random addition to X would leave, and over how many directions it is spread."""
    system, responses = posterior.system, data.responses[: posterior.system.samples].T
    missed = responses - system.jacobian @ system.solve(system.jacobian.T @ responses, _RESPONSE_ACCURACY)
    products = missed.T @ missed
    squares = products.diagonal() + TINY
    overlaps = (products**2 / np.outer(squares, squares))[np.triu_indices(len(squares), 1)]
    return float(squares.mean()), 1 / max(float(overlaps.mean()), _LEAST_OVERLAP)


def _draw_errors(
    data: Measurements, posterior: Posterior, variances: Array, shrink: float, rng: np.random.Generator
) -> tuple[Array, float]:
    """The seen errors of some draws from the posterior, and their mean unseen error.

    A draw is the fit of fresh noise of these `variances`, plus what the fit misses of a draw from the sites. The
    posterior may have been found under more noise than there is: where the sites hardly matter, their part is
    `shrink` times what it expects.
    """
    system, factors, is_scale_free = posterior.system, posterior.centre, posterior.beliefs.is_scale_free
    fresh = np.sqrt(variances)[:, None] * rng.standard_normal((len(variances), system.samples))
    drawn = np.sqrt(1 / posterior.site_precision).reshape(-1, 1) * rng.standard_normal((factors.size, system.samples))
    by_noise, by_prior = (
        data.layout.size_of_moves(factors, moves.T.reshape(-1, *factors.shape), ignore_scale=is_scale_free)
        for moves in (system.solve(system.jacobian.T @ fresh, _DRAW_ACCURACY), system.unresolved(drawn))
    )
    if (unseen := float(by_prior.mean())) < _LEAST_UNSEEN:
        return by_noise + shrink * by_prior, 0.0
    return (by_noise, unseen) if unseen > _BLIND * by_noise.mean() else (by_noise + by_prior, 0.0)
