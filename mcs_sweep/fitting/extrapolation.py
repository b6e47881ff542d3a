"""The limit of a measured quantity at infinite size M, when the form of its approach is not known.

The model is limit + a·M^(−θ) + b·M^(−θ′), with θ′ > θ. A *candidate* fixes both exponents, the typical size of both
terms, and any scatter beyond the stated errors. That leaves a Bayesian linear regression for (limit, a, b). All
candidates are averaged, so the interval holds the doubt about the form as well as the sampling error.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, softmax, stdtrit

from mcs_sweep.model.arrays import Array

_EXPONENTS = np.geomspace(0.2, 1.2, 20)
_EXPONENT_GAPS = (0.25, 0.5, 0.75, 1.0)
# Factors on the stated errors, and the two terms' typical sizes beside the drift; each with its prior weight.
_ERROR_FACTORS = {1.0: 0.8, 1.5: 0.1, 2.5: 0.05, 4.0: 0.03, 8.0: 0.015, 20.0: 0.005}
_TERM_SIZES = {(1.0, 0.15): 0.2, (1.0, 1.0): 0.4, (0.3, 1.0): 0.4}

Estimate = tuple[float, float, float]  # a value and its 95% interval


@dataclass(frozen=True)
class Extrapolation:
    """The fits of all candidates, which lie along the first axis of each array."""

    smallest_size: float  # the unit of M
    exponents: Array  # 0, θ and θ′
    error_factors: Array
    weights: Array  # the posterior probabilities
    means: Array  # of (limit, a, b)
    covariances: Array

    @classmethod
    def fit(cls, sizes: Array, values: Array, errors: Array) -> "Extrapolation":
        """Fit values that were measured at these sizes, with these standard errors."""
        candidates = list(product(_EXPONENTS, _EXPONENT_GAPS, _ERROR_FACTORS, _TERM_SIZES))
        thetas, gaps, error_factors, term_sizes = map(np.array, zip(*candidates, strict=True))
        prior_weights = [_ERROR_FACTORS[factor] * _TERM_SIZES[pair] for _, _, factor, pair in candidates]
        exponents = np.column_stack([np.zeros_like(thetas), thetas, thetas + gaps])
        terms = (sizes / sizes.min())[:, None] ** -exponents[:, None]  # [candidate, size, term]

        # a and b have Gaussian priors, in units of what would explain the whole drift alone. The limit's is flat.
        drift = np.ptp(values) + 2 * np.median(errors)
        prior_widths = drift / np.ptp(terms[..., 1:], axis=1) * term_sizes
        prior_precisions = np.pad(prior_widths**-2, ((0, 0), (1, 0)))

        # The regression, in units of the errors. In the sums, c is the candidate, s the size, and i and j are terms.
        sigmas = error_factors[:, None] * errors
        design = terms / sigmas[..., None]
        targets = (values - values.mean()) / sigmas
        precisions = design.mT @ design + prior_precisions[:, None] * np.eye(3)
        covariances = np.linalg.inv(precisions)
        means = np.einsum("cij,csj,cs->ci", covariances, design, targets)

        # A candidate's marginal likelihood is exp(−(misfit + complexity)/2).
        residuals = np.einsum("csj,cj->cs", design, means) - targets
        misfit = np.sum(residuals**2, axis=1) + np.sum(prior_precisions * means**2, axis=1)
        complexity = np.linalg.slogdet(precisions)[1] + 2 * np.log(np.hstack([prior_widths, sigmas])).sum(axis=1)
        weights = softmax(np.log(prior_weights) - (misfit + complexity) / 2)

        means[:, 0] += values.mean()
        return cls(float(sizes.min()), exponents, error_factors, weights, means, covariances)

    def at(self, size: float) -> Estimate:
        """The fitted value at this size, which may be infinite. Its posterior is a mixture of Gaussians."""
        terms = (size / self.smallest_size) ** -self.exponents
        means = np.sum(terms * self.means, axis=1)
        deviations = np.sqrt(np.einsum("ci,cij,cj->c", terms, self.covariances, terms))
        lowest = (means - 5 * deviations).min()
        highest = (means + 5 * deviations).max()

        def quantile(share: float) -> float:
            return brentq(lambda value: self.weights @ ndtr((value - means) / deviations) - share, lowest, highest)

        return quantile(0.5), quantile(0.025), quantile(0.975)

    def exponent(self) -> Estimate:
        """The leading exponent θ."""
        quantiles = np.quantile(self.exponents[:, 1], [0.5, 0.025, 0.975], weights=self.weights, method="inverted_cdf")
        return tuple(quantiles.tolist())

    @property
    def scattered(self) -> bool:
        """Whether the values stray from every candidate's curve by more than their errors allow."""
        return bool(self.weights[self.error_factors > 1].sum() > 0.8)


def fit_power(sizes: Array, values: Array, log_errors: Array) -> tuple[Estimate, float]:
    """Fit values = c·M^(−ν), and return ν and c. Scatter beyond the errors widens the interval."""
    log_sizes = np.log(sizes)
    log_values = np.log(values)
    (slope, intercept), covariance = np.polyfit(log_sizes, log_values, 1, w=1 / log_errors, cov="unscaled")

    standard_errors = 1.96
    freedom = sizes.size - 2
    if freedom > 0:
        residuals = (log_values - intercept - slope * log_sizes) / log_errors
        scatter = np.sum(residuals**2) / freedom
        if scatter > 1:
            standard_errors = max(standard_errors, stdtrit(freedom, 0.975) * np.sqrt(scatter))
    exponent = float(-slope)
    margin = float(standard_errors * np.sqrt(covariance[0, 0]))
    return (exponent, exponent - margin, exponent + margin), float(np.exp(intercept))
