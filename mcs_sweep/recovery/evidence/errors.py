"""What the measurements say of an estimate's error. Nothing here assumes a kind of operator.

The thresholds were chosen with `benchmarks/recovery.py` in view. They trade false claims against refused right answers.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import gammaincinv

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import OutliersChannel
from mcs_sweep.recovery.evidence.posterior import Posterior
from mcs_sweep.recovery.evidence.sites import LEAST_NOISE, OutputSites
from mcs_sweep.recovery.methods.preconditioning import mean_squared_overlap
from mcs_sweep.recovery.problem.layout import TINY

# A share of ‖X‖²: an estimate with a greater error is of no use.
USEFUL = 0.25


class Evidence(NamedTuple):
    """The errors of one fit. The first four are shares of ‖X‖²."""

    error: float  # the expected error within this rank
    unseen: float  # the part of it that no lack of noise would remove, since the measurements do not see it
    unexplained: float  # the part of X that would leave this residual, if it is not the noise that the user gave
    bound: float  # an upper confidence bound on the seen error plus the unexplained part
    effective_spare: float  # what the measurements that the fit has not used up are worth in independent ones
    is_at_noise_floor: bool = False  # the residual is down to rounding or to the given noise: no fit could be better
    optimism: float = 1.0  # by this factor the residual understates the errors, since weak components have fitted it

    @property
    def whole_error(self) -> float:
        """The expected error of the whole X, with the part beyond this rank."""
        if self.is_at_noise_floor:  # the residual's excess over the given noise may then be chance
            return max(self.error, self.unexplained)
        return self.optimism * (self.error + self.unexplained)

    @property
    def explains_y(self) -> bool:
        """Whether the fit is useful in all that the measurements see."""
        # With few spare ones, a search through many sparse supports can find a wrong fit that looks fair.
        if self.effective_spare < 50:
            return self.bound <= USEFUL / 2
        return self.error - self.unseen + self.unexplained <= USEFUL and self.bound <= 3 * USEFUL


def assess(posterior: Posterior, rng: Generator) -> Evidence | None:
    """The errors of a fit, or None if the measurements cannot test it, or contradict it."""
    size = posterior.data.layout.squared_norm(posterior.factors)
    is_finite = 0 < size < math.inf and np.isfinite(posterior.residual).all()
    has_one_to_spare = posterior.spare > 0.9  # with a margin for inexact leverages
    if not (is_finite and has_one_to_spare):
        return None
    if posterior.output_sites:
        return _assess_non_linear(posterior, posterior.output_sites, rng)
    return _assess_least_squares(posterior, size, rng)


def _assess_non_linear(posterior: Posterior, outputs: OutputSites, rng: Generator) -> Evidence | None:
    """The errors under a channel whose noise is given. The part of X beyond the rank cannot be measured there."""
    agrees_with_channel = outputs.dispersion < 2
    if not agrees_with_channel or _is_chance_fit(posterior, outputs.z_variance):
        return None
    variances = np.full(posterior.data.count, max(outputs.dispersion, 1))
    errors, unseen = _draw_errors(posterior, variances, 1.0, rng)
    bound = _upper_error(errors, _confidence_factor(posterior.spare))
    return Evidence(errors.mean() + unseen, unseen, 0.0, bound, posterior.spare)


def _assess_least_squares(posterior: Posterior, size: float, rng: Generator) -> Evidence | None:
    """The errors that follow from the residual, which is noise or a part of X that the fit lacks. `size` is ‖X‖²."""
    data = posterior.data
    layout = data.layout
    spare = effective_spare = posterior.spare

    # The directions in which X could differ from the fit. At full rank there are none, and all residual is noise.
    directions = layout.degrees_of_freedom(layout.full_rank) - posterior.unknowns
    error_per_noise = 0.0  # the share of ‖X‖² that would leave a residual of unit variance
    if round(directions) > 0:
        response, spanned = _residual_response(posterior)
        if response < 1e-13 * data.count:  # mere rounding: the spare measurements only repeat the others
            return None
        error_per_noise = spare / response * directions * layout.copies / size
        # Repeated or lopsided measurements test a fit only in the directions that they span.
        if spanned <= directions / 2:
            effective_spare = min(spare, 1.3 * spanned)

    noise = posterior.residual @ posterior.residual / spare
    upper_noise = _confidence_factor(effective_spare) * noise
    unexplained = max(noise - data.noise, 0) * error_per_noise
    upper_unexplained = max(upper_noise - data.noise, 0) * error_per_noise

    level = max(noise, data.noise, 1e-32 * data.power)  # the last is rounding
    variances = level + _excess_noise(posterior, noise)
    errors, unseen = _draw_errors(posterior, variances, min(level / posterior.noise, 1), rng)
    error = errors.mean()

    confidence_factor = max(upper_noise / level, 1)
    bound = max(
        confidence_factor * error + upper_unexplained,
        _upper_error(errors, confidence_factor),
        # A part of X that the fit lacks also leaks into the part that it has.
        upper_unexplained * (1 + posterior.unknowns / effective_spare),
    )
    # A residual within three standard errors of the given noise is that noise.
    standard_error = data.noise * math.sqrt(2 / spare)
    is_at_noise_floor = noise <= data.noise + 3 * standard_error + LEAST_NOISE * data.power
    optimism = 1.0 if is_at_noise_floor else _optimism(posterior, error)
    return Evidence(error + unseen, unseen, unexplained, bound, effective_spare, is_at_noise_floor, optimism)


def _excess_noise(posterior: Posterior, noise: float) -> Array:
    """How much noisier than the mean each measurement is taken to be: half of what its own residual suggests."""
    leverage = posterior.leverage
    excess = posterior.residual**2 / (1 - leverage) - noise
    return np.where(leverage < 0.95, excess / 2, 0)  # beyond that, a residual says little of its own noise


def _optimism(posterior: Posterior, error: float) -> float:
    """The factor by which the residual understates the errors.

    A component that hardly exceeds its own error has turned towards the residual. It then uses up more measurements
    than the leverages count, up to twice as many, as a truncated SVD does. As in generalised cross-validation, the
    error goes with the inverse square of those that are left.
    """
    strengths = posterior.data.layout.strengths(posterior.factors)
    weakness = np.minimum(error / len(strengths) / (2 * strengths + TINY), 1)
    share_left = 1 - posterior.unknowns * weakness.mean() / posterior.spare
    return max(share_left, 0.5) ** -2


def _is_chance_fit(posterior: Posterior, z_variance: float) -> bool:
    """Whether a fit only seems sharp, since it passes through as many y as it has unknowns and calls the rest outliers.

    The posterior's mass at some distance is the likelihood of a z that is blurred so much, times the volume there.
    Nearly all of it must lie as close as the fit claims.
    """
    far = 20 * z_variance
    if not (isinstance(posterior.model.channel, OutliersChannel) and far < 1):
        return False
    blurs = 2 ** np.arange(math.log2(z_variance), 1)
    z = posterior.data.predict(posterior.factors)
    log_likelihoods, _, _ = posterior.model.score(z, blurs[:, None])
    log_mass = log_likelihoods.sum(axis=1) + posterior.unknowns / 2 * np.log(blurs)
    log_odds_of_near = log_mass[blurs <= far].max() - log_mass[blurs > far].max()
    return not log_odds_of_near > 5


def _confidence_factor(spare: float) -> float:
    """From a variance estimated with this many degrees of freedom to its chi-squared upper confidence bound."""
    # A search tries many fits, so the bound may fail only once in 100,000 times.
    return spare / (2 * gammaincinv(spare / 2, 1e-5))


def _upper_error(errors: Array, confidence_factor: float) -> float:
    """A bound from drawn errors. One that lies in a few directions scatters widely about its mean."""
    return math.sqrt(confidence_factor) * (errors.mean() + 5 * errors.std())


def _residual_response(posterior: Posterior) -> tuple[float, float]:
    """The squared residual that a random addition to X would leave, and over how many directions it is spread."""
    system = posterior.system
    responses = posterior.data.responses[: system.samples].T
    moves = system.solve(system.jacobian.T @ responses, accuracy=1e-7)  # what they miss is a small difference
    missed = responses - system.jacobian @ moves
    squared_residual = np.sum(missed**2, axis=0).mean()
    overlap = max(mean_squared_overlap(missed.T), 1e-12)  # less is rounding
    return squared_residual, 1 / overlap


def _draw_errors(posterior: Posterior, variances: Array, shrink: float, rng: Generator) -> tuple[Array, float]:
    """The seen errors of some draws from the posterior, and their mean unseen error.

    A draw is the fit of fresh noise of these `variances`, plus what the fit misses of a draw from the sites. The
    posterior may have been found under more noise than there is: where the sites hardly matter, their part is
    `shrink` times what it expects.
    """
    system = posterior.system
    centre = posterior.centre

    def draw(variance: Array) -> Array:
        return np.sqrt(variance).reshape(-1, 1) * rng.standard_normal((variance.size, system.samples))

    def errors_of(moves: Array) -> Array:
        stack = moves.T.reshape(-1, *centre.shape)
        return posterior.data.layout.errors_of_moves(centre, stack, posterior.model.is_scale_free)

    by_noise = errors_of(system.solve(system.jacobian.T @ draw(variances), accuracy=1e-4))
    moves = draw(1 / posterior.site_precision)
    # What this solution lacks would pass for a move that A does not see, so it must be precise.
    by_sites = errors_of(moves - system.solve(system.gram_times(moves), accuracy=1e-9))

    unseen = by_sites.mean()
    if unseen < 1e3 * LEAST_NOISE:  # the floor under the noise explains that much
        return by_noise + shrink * by_sites, 0.0
    if unseen > 10 * by_noise.mean():  # A is blind to something
        return by_noise, unseen
    return by_noise + by_sites, 0.0
