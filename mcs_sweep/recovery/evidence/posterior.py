"""The posterior near a candidate, by expectation propagation (EP) on the linearised measurements.

Each entry of the factors has a Gaussian *site* that stands in for its prior. Its *cavity* is what the measurements and
all the other sites say of it. A site is set so that, with its cavity, it has the mean and the variance that the prior
gives. The cavities come from the Jacobian itself, so nothing is assumed of the operator.
"""

import math

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.recovery.evidence.sites import LEAST_NOISE, STEP, OutputSites, denoise_fixed, denoise_sparse
from mcs_sweep.recovery.methods.gauss_newton import Candidate, polish
from mcs_sweep.recovery.problem.assumed_model import AssumedModel
from mcs_sweep.recovery.problem.layout import TINY
from mcs_sweep.recovery.problem.measurements import Measurements
from mcs_sweep.recovery.progress import Progress
from mcs_sweep.solvers.linearised import MOST_EXACT_UNKNOWNS, linearise

# The least precision of a cavity, times the prior's power. Unclipped, it can turn negative.
_WIDEST_CAVITY = 1e-6


class Posterior:
    """A Gaussian approximation of the posterior. Its attributes hold once `converge` has run."""

    factors: Array  # each entry's mean
    variance: Array
    rho: list[float]  # each factor's share of non-zeros
    residual: Array
    leverage: Array  # each measurement's share in its own fit
    unknowns: float  # the effective number of free parameters: the sum of the leverages
    centre: Array  # the factors one step before, where `system` holds the Jacobian
    noise: float  # the noise variance in whose units `system` holds the sites
    output_sites: OutputSites | None = None  # only under a non-linear channel

    def __init__(self, data: Measurements, model: AssumedModel, candidate: Candidate) -> None:
        self.data = data
        self.model = model
        self._candidate = candidate
        self._least_noise = max(LEAST_NOISE * data.power, data.noise)
        noise = max(min(candidate.misfit, data.power), self._least_noise)
        factors = _at_priors_scale(data, model, candidate.factors)

        self.factors = factors
        self.variance = np.zeros_like(factors)
        self.site_precision = np.ones_like(factors)
        self.system = linearise(data.jacobian(factors), precise=True)
        # At first each entry is taken to be seen alone, through the error with which the candidate predicts y.
        self._cavity_mean = factors
        self._cavity_precision = self.system.norms.reshape(factors.shape) / noise
        if model.is_least_squares:
            self._learned_noise = noise
        else:
            self.output_sites = OutputSites(model, data.predict(factors), noise)
            self._learned_noise = 1.0  # their weights stand for the noise

    @property
    def spare(self) -> float:
        """The residual's degrees of freedom: the measurements that the fit has not used up."""
        return self.data.count - self.unknowns

    @property
    def is_dense(self) -> bool:
        """Whether the learned priors are plain Gaussians, so that the sites are the priors themselves."""
        return min(self.rho) == 1 and not self.model.has_fixed_priors

    @property
    def _is_noiseless(self) -> bool:
        return self.model.is_least_squares and self._learned_noise <= 100 * LEAST_NOISE * self.data.power

    def converge(self, progress: Progress) -> None:
        """Update the sites and the fit in turn, until the fit, the noise and the variances hardly change."""
        outputs = self.output_sites
        for number in progress.steps(25):
            variance_before = self.variance.sum()
            site_slopes = self._update_sites(STEP if number else 1.0)
            if outputs or number > 0:  # otherwise the first Jacobian still holds
                weights = outputs.weights if outputs else None
                self.system = linearise(self.data.jacobian(self.factors), precise=True, weights=weights)
            has_z_moved = self._step(site_slopes)
            if outputs:
                self._update_outputs(outputs)
            else:
                self._update_noise()

            is_stationary = not has_z_moved and _is_near(self._learned_noise, self.noise)
            are_sites_fixed = self.is_dense and self._is_noiseless
            have_sites_converged = are_sites_fixed or _is_near(self.variance.sum(), variance_before)
            if (is_stationary and have_sites_converged) or not np.isfinite(self.factors).all():
                break

        if self._is_noiseless:
            self._fit_exactly(progress)
        self._release_gauge()
        if not outputs:
            self.residual = self.data.residual(self.data.predict(self.factors))

    def _update_sites(self, step: float) -> Array:
        """Match each site to the prior, and return the slope of its log density at the present factors."""
        factors = self.factors
        power = self._column_powers()
        cavity = np.maximum(self._cavity_precision, _WIDEST_CAVITY / power)
        self._power = power
        self._cavity_precision = cavity
        mean, variance, self.rho = self._denoise()
        self._denoised = mean
        if self.is_dense:
            self.site_precision = 1 / power
            return -factors / power

        # A site must stay positive, and not get so much sharper than its cavity that the cavity loses its digits.
        matched = 1 / (variance + TINY) - cavity
        wanted = np.clip(matched, 0.02 / power, 1e4 * cavity + 1 / power)
        # Sites widen at once but sharpen slowly, so that an early stop overstates the error.
        damped = self.site_precision ** (1 - step) * wanted**step
        self.site_precision = np.minimum(wanted, damped)

        # The slope cancels the cavity's pull on the entry, and draws it a `step` towards its denoised mean.
        cavity_pull = (self._cavity_mean - factors) * cavity
        return step * (mean - factors) * (cavity + self.site_precision) - cavity_pull

    def _column_powers(self) -> Array:
        """For each entry, the expected mean square of its column of U or V."""
        power = np.empty_like(self.factors)
        for side in self.data.layout.sides:
            known = np.mean(self.factors[side] ** 2, axis=0) + 1e-20 * math.sqrt(self.data.power)  # never zero
            power[side] = known + np.minimum(self.variance[side].mean(axis=0), known)
        return power

    def _denoise(self) -> tuple[Array, Array, list[float]]:
        """Each entry's mean and variance under its cavity and the prior, and each factor's share of non-zeros."""
        model = self.model
        mean = np.empty_like(self.factors)
        variance = np.empty_like(self.factors)
        shares = []
        for side, prior, rho in zip(self.data.layout.sides, model.priors, model.rho, strict=False):
            observed = self._cavity_mean[side]
            noise = 1 / self._cavity_precision[side]
            if model.has_fixed_priors:
                denoised = denoise_fixed(prior, model.x_unit, observed, noise)
            else:
                denoised = denoise_sparse(rho, self._power[side], observed, noise)
            mean[side] = denoised.mean
            variance[side] = denoised.variance
            shares.append(denoised.rho)
        return mean, variance, shares

    def _step(self, site_slopes: Array) -> bool:
        """Take one Gauss-Newton step under the sites, and find the new cavities. Returns whether z has moved."""
        system = self.system
        jacobian = system.jacobian
        outputs = self.output_sites
        centre = self.factors
        noise = self._learned_noise
        self.centre = centre
        self.noise = noise

        z = jacobian @ centre.ravel() / 2  # since z is quadratic in the factors
        residual = outputs.residual(z) if outputs else self.data.residual(z)
        system.set_precision(noise * self.site_precision.ravel(), self.data.layout.gauge_moves(centre))
        move = system.solve(jacobian.T @ residual + noise * site_slopes.ravel(), accuracy=1e-4)
        shift = jacobian @ move
        self.factors = centre + move.reshape(centre.shape)
        self.residual = residual - shift

        variance, leverage = system.variances()
        self.variance = noise * variance.reshape(centre.shape)
        self.leverage = np.minimum(leverage, 1 - 1e-12)  # 1 − leverage is a divisor
        self.unknowns = float(self.leverage.sum())

        # A cavity is the posterior without the entry's own site.
        self._cavity_precision = np.maximum(1 / self.variance - self.site_precision, _WIDEST_CAVITY / self._power)
        pull = (jacobian.T @ self.residual).reshape(centre.shape)
        self._cavity_mean = self.factors + pull / (noise * self._cavity_precision)
        return shift @ shift > 0.02 * noise * self.unknowns  # that share of z's posterior variance

    def _update_noise(self) -> None:
        """Estimate the noise variance from the residual, and bring the cavities into line with it."""
        estimate = self.residual @ self.residual / max(self.spare, 0.5)
        self._learned_noise = max(estimate, self._least_noise)
        self._cavity_precision *= self.noise / self._learned_noise

    def _update_outputs(self, outputs: OutputSites) -> None:
        """Match the channel's sites to the fit. Where y does not tell the size of z, hold that size at 1."""
        outputs.update(self.residual, self.leverage)
        if self.model.is_scale_free:
            gain = np.mean(self.data.predict(self.factors) ** 2) ** -0.25
            self.factors *= gain
            self._cavity_mean *= gain
            outputs.targets *= gain**2

    def _fit_exactly(self, progress: Progress) -> None:
        """Without noise: put the entries that their sites hold at the prior's atoms, and fit the rest to rounding."""
        is_free = self.site_precision < self._cavity_precision
        is_non_zero = self._denoised**2 * self._cavity_precision > 1
        start = np.where(is_free, self.factors, self._denoised * is_non_zero)
        polished = polish(self.data, start, is_free, progress)
        # If the candidate fitted far better, above rounding, a part of X weaker than LEAST_NOISE was taken for noise.
        has_lost_a_part = polished.misfit > max(1e4 * self._candidate.misfit, 1e-24 * self.data.power)
        self.factors = self._candidate.factors if has_lost_a_part else polished.factors

    def _release_gauge(self) -> None:
        """Take the gauge out of `system`. Fixing it steadies the steps, but must not pass for knowledge."""
        if self.is_dense and self.factors.size > MOST_EXACT_UNKNOWNS:
            return  # no site depends on it, and conjugate gradients take ten times longer without it
        sites = self.site_precision
        self.system.set_precision(self.noise * sites.ravel())
        if self.is_dense:
            return
        # A cavity that loses nearly all its precision owed it to the gauge, so its site goes back to the prior's width.
        variance, _ = self.system.variances()
        cavity = 1 / (self.noise * variance.reshape(sites.shape)) - sites
        is_lost = cavity < 1e-3 * self._cavity_precision
        self.site_precision = np.where(is_lost, np.minimum(sites, 1 / self._power), sites)
        self.system.set_precision(self.noise * self.site_precision.ravel())


def _is_near(new: float, old: float) -> bool:
    return abs(new - old) < 0.1 * old


def _at_priors_scale(data: Measurements, model: AssumedModel, factors: Array) -> Array:
    """The same X, with its scale shared between U and V as fixed priors expect."""
    if not model.has_fixed_priors:
        return factors
    layout = data.layout
    prior_u, prior_v = model.priors
    ratio = math.sqrt(layout.rows * prior_u.power / (layout.columns * prior_v.power))
    return layout.join(*layout.split(factors), ratio)
