import math

import mpmath
import numpy as np
import pytest
from scipy.integrate import quad

from mcs_sweep.errors import InputError
from mcs_sweep.model.priors import BernoulliGauss, Gaussian, Mixture, Rademacher

# Each prior beside its components (weight, mean, variance), written out afresh.
PRIORS = {
    "bernoulli-gauss": (BernoulliGauss(0.3), [(0.7, 0, 0), (0.3, 0, 1)]),
    "very sparse": (BernoulliGauss(1e-4, 4.0), [(1 - 1e-4, 0, 0), (1e-4, 0, 4)]),
    "dense": (BernoulliGauss(1.0), [(1, 0, 1)]),
    "gaussian": (Gaussian(2.5), [(1, 0, 2.5)]),
    "rademacher": (Rademacher(), [(0.5, -1, 0), (0.5, 1, 0)]),
    "sparse rademacher": (Rademacher(0.2), [(0.8, 0, 0), (0.1, -1, 0), (0.1, 1, 0)]),
    "skewed mixture": (
        Mixture((0.25, 0.5, 0.25), (-2.0, 0.5, 1.0), (0.0, 0.3, 0.05), rho=0.8),
        [(0.2, 0, 0), (0.2, -2, 0), (0.4, 0.5, 0.3), (0.2, 1, 0.05)],
    ),
}
each_prior = pytest.mark.parametrize(("prior", "components"), PRIORS.values(), ids=PRIORS)


def normal(x, variance):
    return math.exp(-x * x / (2 * variance)) / math.sqrt(2 * math.pi * variance)


def posterior_integral(components, observed, noise, function):
    def density(x, mean, variance):
        return function(x) * normal(x - mean, variance) * normal(observed - x, noise)

    return sum(
        weight * quad(density, -25, 25, (mean, variance), points=[mean, observed], epsabs=1e-14, limit=200)[0]
        if variance
        else weight * function(mean) * normal(observed - mean, noise)
        for weight, mean, variance in components
    )


@each_prior
@pytest.mark.parametrize("noise", [0.05, 0.7, 30.0])
@pytest.mark.parametrize("observed", [-1.9, 0.0, 0.4, 1.2])
def test_denoiser_equals_direct_integration(prior, components, observed, noise):
    mass, first, second = (posterior_integral(components, observed, noise, lambda x, k=k: x**k) for k in range(3))
    expected = math.log(mass), first / mass, second / mass - (first / mass) ** 2
    assert np.array(prior.denoise(observed, noise)) == pytest.approx(expected, rel=1e-7, abs=1e-9)


@each_prior
@pytest.mark.parametrize(("observed", "noise"), [(1e4, 1.0), (-300.0, 1e-6), (7e-7, 1e-14), (0.5, 1e-3), (3.0, 1e14)])
def test_denoiser_keeps_its_digits_in_the_tails(prior, components, observed, noise):
    with mpmath.workdps(120):
        r, s = mpmath.mpf(observed), mpmath.mpf(noise)
        parts = [
            (w * mpmath.npdf(r, m, mpmath.sqrt(v + s)), (m * s + r * v) / (v + s), v * s / (v + s))
            for w, m, v in components
        ]
        mass = sum(w for w, _, _ in parts)
        mean = sum(w * m for w, m, _ in parts) / mass
        variance = sum(w * (v + (m - mean) ** 2) for w, m, v in parts) / mass
        expected = float(mpmath.log(mass)), float(mean), float(variance)
    log_density, got_mean, got_variance = prior.denoise(observed, noise)
    assert log_density == pytest.approx(expected[0], rel=1e-12)
    assert got_mean == pytest.approx(expected[1], rel=1e-9, abs=1e-14)
    assert got_variance == pytest.approx(expected[2], rel=1e-9, abs=1e-100)


@each_prior
def test_noiseless_denoiser_returns_the_entry(prior, components):
    x = prior.sample(np.random.default_rng(0), (500,))
    log_density, mean, variance = prior.denoise(x, 0.0)
    assert np.isfinite(log_density).all()
    assert mean == pytest.approx(x, abs=1e-14)
    assert variance.max() < 1e-30


@each_prior
def test_samples_follow_the_distribution(prior, components):
    x = prior.sample(np.random.default_rng(1), (200_000, 2))
    power = sum(w * (m * m + v) for w, m, v in components)
    assert prior.power == pytest.approx(power)
    assert abs(x.mean()) < 4 * math.sqrt(power / x.size)
    assert (x**2).mean() == pytest.approx(power, abs=4 * (x**2).std() / math.sqrt(x.size) + 1e-12)
    assert np.isin(x, prior.atoms).mean() == pytest.approx(sum(w for w, _, v in components if v == 0), abs=0.003)


def test_arguments_broadcast():
    prior, observed, noise = BernoulliGauss(0.3), np.arange(6.0).reshape(3, 2), np.array([0.1, 2.0])
    assert prior.denoise(observed, noise)[1][2, 1] == prior.denoise(5.0, 2.0)[1]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (((0.5, 0.5), (1, 2), (0, 0)), "zero mean"),
        (((0.5, 0.6), (1, -1), (0, 0)), "sum to 1"),
        (((0.5, 0.5), (1, -1), (0,)), "one length"),
        (((0.5, 0.5), (1, -1), (-0.1, 0)), "prior_variances must be at least 0"),
        (((1,), (0,), (0,)), "second moment"),
        (((1,), "0", (1,)), "list of numbers"),
    ],
)
def test_bad_mixture_is_refused(fields, message):
    with pytest.raises(InputError, match=message):
        Mixture(*fields)
