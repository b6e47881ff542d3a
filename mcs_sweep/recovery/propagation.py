"""The posterior near a candidate, by expectation propagation (EP) on the linearised measurements.

Each entry of the factors has a Gaussian *site* that stands in for its prior. Its *cavity* is what the measurements and
all the other sites say of it. A site is set so that, with its cavity, it has the mean and the variance that the prior
gives. The cavities come from the Jacobian itself, so nothing is assumed of the operator.
"""

import math

import numpy as np

from mcs_sweep.model.arrays import LEAST_VARIANCE, Array
from mcs_sweep.recovery.beliefs import Beliefs, ScaledChannel
from mcs_sweep.recovery.descent import Candidate, Tick, polish
from mcs_sweep.recovery.factors import TINY
from mcs_sweep.recovery.linearised import MOST_UNKNOWNS, linearise
from mcs_sweep.recovery.measurements import Measurements

LEAST_NOISE = 1e-10  # a smaller share of y's power would make the normal equations singular
_NOISELESS = 100 * LEAST_NOISE  # this near to that floor, y counts as exact
_STEP = 0.7  # damps the sites' updates: speed against oscillation
_ACCURACY = 1e-4  # of conjugate gradients: cheaper steps against fewer
_SETTLED, _LEAST_SHIFT = 0.1, 0.02  # EP ends once variances change by this share, and z by this share of its variance
_SHARPEST = 1e4  # a site is at most this much sharper than its cavity, so that the cavity keeps its digits
_WIDEST_SITE, _WIDEST_CAVITY = 0.02, 1e-6  # precisions times the prior's power; unclipped, they can turn negative
_GAUGE_ONLY = 1e-3  # a cavity that keeps less of its precision without the gauge owed it to the gauge
_LEAST_POWER, _MOST_LEVERAGE, _LEAST_SPARE = 1e-20, 1 - 1e-12, 0.5  # keep divisors above zero
_WORSE_POLISH, _ROUNDING = 1e-4, 1e-24  # a candidate with this share of the polished misfit wins, above rounding
_SHARES = np.concatenate([np.geomspace(0.002, 0.3, 12), np.linspace(0.4, 1, 7)])  # the ρ tried: time against detail
_EVIDENCE_FOR_ZEROS = 3.0  # in log likelihood: less leaves a factor dense
_FIRST_Z_VARIANCE = 1e-3, 0.3  # its range: less trusts the candidate too far, and more forgets it
_CURVATURE_MARGIN = 1e-4  # keeps an output site's weight positive and finite


class Posterior:
    """`converge` sets each entry's mean (`factors`) and `variance`, each y's `residual` and `leverage`, and `rho`.

    `system` holds the Jacobian at `centre`, one step before `factors`, and the sites, in units of `noise`.
    """

    def __init__(self, data: Measurements, beliefs: Beliefs, candidate: Candidate) -> None:
        self._data, self.beliefs, self._candidate = data, beliefs, candidate
        self.factors = self.centre = _at_priors_scale(data, beliefs, candidate.factors)
        self._least_noise = max(LEAST_NOISE * data.power, data.noise or 0)
        self.noise = self._next_noise = max(min(candidate.misfit, data.power), self._least_noise)
        needs_sites = not beliefs.is_least_squares
        self.output_sites = _OutputSites(beliefs, data.predict(self.factors), self.noise) if needs_sites else None
        self.system = linearise(data.jacobian(self.factors), precise=True)
        # At first each entry is taken to be seen alone, through the error with which the candidate predicts y.
        self._cavity_mean = self.factors
        self._cavity_precision = self.system.norms.reshape(self.factors.shape) / self.noise
        self.variance, self.site_precision = np.zeros_like(self.factors), np.ones_like(self.factors)

    def converge(self, iterations: int, tick: Tick) -> None:
        for number in range(iterations):
            tick()
            before = self.variance.sum()
            has_moved = self._solve(self._match_sites(_STEP if number else 1.0), is_first=number == 0)
            # Dense factors have no sites to settle.
            has_settled = abs(self.variance.sum() - before) < _SETTLED * before or (self._is_dense and self._is_exact)
            if not np.isfinite(self.factors).all() or (has_settled and not has_moved):
                break
        if self._is_exact:
            self._fit_exactly(iterations, tick)
        self._release_gauge()
        if not self.output_sites:
            self.residual = self._data.residual(self._data.predict(self.factors))

    @property
    def _is_dense(self) -> bool:
        return min(self.rho) == 1 and not self.beliefs.has_fixed_priors

    @property
    def _is_exact(self) -> bool:
        return not self.output_sites and self._next_noise <= _NOISELESS * self._data.power

    def _match_sites(self, step: float) -> Array:
        """Returns the slope of each site's log density, at the present factors."""
        factors, power = self.factors, np.empty_like(self.factors)
        for side in self._data.layout.sides:
            known = np.mean(factors[side] ** 2, axis=0) + _LEAST_POWER * math.sqrt(self._data.power)
            power[side] = known + np.minimum(np.mean(self.variance[side], axis=0), known)
        cavity = np.maximum(self._cavity_precision, _WIDEST_CAVITY / power)
        self._power, self._cavity_precision = power, cavity
        self._mean, variance, self.rho = self._denoise(self._cavity_mean, 1 / cavity)
        if self._is_dense:
            self.site_precision = 1 / power
            return -factors / power
        wanted = np.clip(1 / (variance + TINY) - cavity, _WIDEST_SITE / power, _SHARPEST * cavity + 1 / power)
        # Sites widen at once but sharpen slowly, so that an early stop overstates the error.
        self.site_precision = np.minimum(wanted, self.site_precision ** (1 - step) * wanted**step)
        return step * (self._mean - factors) * (cavity + self.site_precision) + (factors - self._cavity_mean) * cavity

    def _denoise(self, observed: Array, noise: Array) -> tuple[Array, Array, list[float]]:
        """The mean and the variance of each entry under its prior, and each factor's share of non-zeros."""
        mean, variance, shares, unit = np.empty_like(observed), np.empty_like(observed), [], self.beliefs.x_unit
        for side, prior, rho in zip(self._data.layout.sides, self.beliefs.priors, self.beliefs.rho, strict=False):
            if self.beliefs.has_fixed_priors:
                _, means, variances = prior.denoise(math.sqrt(unit) * observed[side], unit * noise[side])
                mean[side], variance[side], share = means / math.sqrt(unit), variances / unit, getattr(prior, "rho", 1)
            else:
                mean[side], variance[side], share = _denoise_sparse(rho, self._power[side], observed[side], noise[side])
            shares.append(share)
        return mean, variance, shares

    def _solve(self, site_slopes: Array, is_first: bool) -> bool:
        """One Gauss-Newton step under the sites, and new cavities. Returns whether z or the noise has changed."""
        data, outputs, shape, self.centre = self._data, self.output_sites, self.factors.shape, self.factors
        if outputs or not is_first:
            weights = outputs.weights if outputs else None
            self.system = linearise(data.jacobian(self.centre), precise=True, weights=weights)
        self.noise = noise = 1.0 if outputs else self._next_noise
        jacobian = self.system.jacobian
        z = jacobian @ self.centre.ravel() / 2
        residual = np.sqrt(outputs.weights) * outputs.targets - z if outputs else data.residual(z)
        self.system.set_precision(noise * self.site_precision.ravel(), data.layout.gauge_moves(self.centre))
        move = self.system.solve(jacobian.T @ residual + noise * site_slopes.ravel(), _ACCURACY)
        shift, (variance, leverage) = jacobian @ move, self.system.variances()
        self.residual, self.leverage = residual - shift, np.minimum(leverage, _MOST_LEVERAGE)
        self.factors, self.variance = self.centre + move.reshape(shape), noise * variance.reshape(shape)
        self._cavity_precision = np.maximum(1 / self.variance - self.site_precision, _WIDEST_CAVITY / self._power)
        self._cavity_mean = self.factors + (jacobian.T @ self.residual).reshape(shape) / (
            noise * self._cavity_precision
        )
        has_moved = bool(shift @ shift > _LEAST_SHIFT * noise * self.leverage.sum())
        if outputs:
            outputs.update(self.residual, self.leverage)
            if self.beliefs.is_scale_free:
                gain = np.mean(data.predict(self.factors) ** 2) ** -0.25
                self.factors, self._cavity_mean = gain * self.factors, gain * self._cavity_mean
                outputs.targets *= gain**2
            return has_moved
        spare = max(len(z) - self.leverage.sum(), _LEAST_SPARE)
        self._next_noise = max(float(self.residual @ self.residual) / spare, self._least_noise)
        self._cavity_precision *= noise / self._next_noise
        return has_moved or not 1 - _SETTLED < self._next_noise / noise < 1 + _SETTLED

    def _fit_exactly(self, iterations: int, tick: Tick) -> None:
        """Without noise, entries that their sites hold go to the prior's atoms, and the rest are fitted to rounding."""
        is_free = self.site_precision < self._cavity_precision
        start = np.where(is_free, self.factors, self._mean * (self._mean**2 * self._cavity_precision > 1))
        self.factors, misfit = polish(self._data, start, is_free, iterations, tick)
        if self._candidate.misfit < _WORSE_POLISH * misfit and misfit > _ROUNDING * self._data.power:
            self.factors = self._candidate.factors  # a part of X weaker than LEAST_NOISE was taken for noise

    def _release_gauge(self) -> None:
        """Fixing the gauge steadies the steps, but must not pass for knowledge."""
        if self._is_dense and self.factors.size > MOST_UNKNOWNS:
            return  # no site depends on it, and conjugate gradients take ten times longer without it
        sites = self.site_precision
        self.system.set_precision(self.noise * sites.ravel())
        if not self._is_dense:
            variance, _ = self.system.variances()
            is_lost = 1 / (self.noise * variance.reshape(sites.shape)) - sites < _GAUGE_ONLY * self._cavity_precision
            self.site_precision = np.where(is_lost, np.minimum(sites, 1 / self._power), sites)
            self.system.set_precision(self.noise * self.site_precision.ravel())


def _at_priors_scale(data: Measurements, beliefs: Beliefs, factors: Array) -> Array:
    if not beliefs.has_fixed_priors or data.layout.symmetric:
        return factors
    u, v = data.layout.split(factors)
    ratio = (np.mean(v**2, axis=0) + LEAST_VARIANCE) / (np.mean(u**2, axis=0) + LEAST_VARIANCE)
    gain = (ratio * beliefs.laws.prior_u.power / beliefs.laws.prior_v.power) ** 0.25
    return np.vstack([u * gain, v / gain])


def _denoise_sparse(rho: float | None, power: Array, observed: Array, noise: Array) -> tuple[Array, Array, float]:
    """Bernoulli-Gauss, with a power for each column and the most likely share of non-zeros."""
    shares = (_SHARES if rho is None else np.array([rho]))[:, None, None]
    total = power / shares + noise
    log_zero = np.log1p(-shares) - 0.5 * (observed**2 / noise + np.log(noise))
    log_other = np.log(shares) - 0.5 * (observed**2 / total + np.log(total))
    log_either = np.logaddexp(log_zero, log_other)
    evidence = log_either.sum(axis=(1, 2))
    evidence[-1] += _EVIDENCE_FOR_ZEROS
    best = evidence.argmax()
    active, gain = np.exp(log_other[best] - log_either[best]), power / shares[best] / total[best]
    variance = active * gain * noise + active * (1 - active) * (gain * observed) ** 2
    return active * gain * observed, variance, rho or float(active.mean())


class _OutputSites:
    """Each y of a non-linear channel acts as a linear measurement, with a target and a weight of its own."""

    dispersion: float  # how much worse each y is predicted from the others than the posterior expects
    z_variance: float  # of a typical such prediction

    def __init__(self, beliefs: Beliefs, z: Array, misfit: float) -> None:
        self._channel, self._y = ScaledChannel(beliefs.laws.channel, beliefs.z_unit), beliefs.y
        self.weights, self.targets = 0 * z, 0 * z
        self._match(z, np.full(len(z), np.clip(misfit, *_FIRST_Z_VARIANCE)), step=1.0)

    def update(self, residual: Array, leverage: Array) -> None:
        held_out = self.targets - residual / np.sqrt(self.weights) / (1 - leverage)
        self._match(held_out, leverage / (1 - leverage) / self.weights + LEAST_NOISE, _STEP)

    def _match(self, mean: Array, variance: Array, step: float) -> None:
        _, slope, curvature = self._channel.score(self._y, mean, variance)
        self.z_variance = float(np.median(variance))
        self.dispersion = float(np.sum(slope**2 * variance) / max(np.sum(curvature * variance), LEAST_VARIANCE))
        curvature = np.clip(curvature, _CURVATURE_MARGIN / variance, (1 - _CURVATURE_MARGIN) / variance)
        weights = 1 / (1 / curvature - variance)
        weighted = (1 - step) * self.weights * self.targets + step * weights * (mean + slope / curvature)
        self.weights = (1 - step) * self.weights + step * weights
        self.targets = weighted / self.weights
