import math

import mpmath
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import ndtr

from mcs_sweep.model.channels import AbsChannel, GaussianChannel, OutliersChannel, QuantizedChannel, SignChannel
from tests.model.test_priors import normal

DELTA = 0.09
# Each channel beside a value of y and its likelihood given z, written out afresh.
LIKELIHOODS = {
    "gaussian": (GaussianChannel(DELTA), 0.8, lambda z: normal(0.8 - z, DELTA)),
    "abs": (AbsChannel(DELTA), 0.8, lambda z: normal(0.8 - z, DELTA) + normal(0.8 + z, DELTA)),
    "outliers": (
        OutliersChannel(DELTA, 0.2, 3.0),
        0.8,
        lambda z: 0.8 * normal(0.8 - z, DELTA) + 0.2 * normal(0.8 - z, DELTA + 3),
    ),
    "sign up": (SignChannel(DELTA), 1.0, lambda z: ndtr(z / 0.3)),
    "sign down": (SignChannel(DELTA), -1.0, lambda z: ndtr(-z / 0.3)),
    "inner bin": (QuantizedChannel(DELTA, 8, 0.5), 0.75, lambda z: ndtr((1 - z) / 0.3) - ndtr((0.5 - z) / 0.3)),
    "outer bin": (QuantizedChannel(DELTA, 3, 1.0), -1.0, lambda z: ndtr((-0.5 - z) / 0.3)),
}
KINDS = [GaussianChannel, AbsChannel, SignChannel, QuantizedChannel, OutliersChannel]


@pytest.mark.parametrize(("channel", "y", "likelihood"), LIKELIHOODS.values(), ids=LIKELIHOODS)
@pytest.mark.parametrize(("mean", "variance"), [(0.0, 1.0), (-0.7, 0.2), (1.1, 0.01), (0.3, 9.0)])
def test_score_equals_direct_integration(channel, y, likelihood, mean, variance):
    def moment(k):
        reach = 14 * math.sqrt(variance)
        return quad(lambda d: d**k * likelihood(mean + d) * normal(d, variance), -reach, reach, epsabs=1e-15)[0]

    mass, first, second = map(moment, range(3))
    spread = second / mass - (first / mass) ** 2
    expected = math.log(mass), first / mass / variance, (1 - spread / variance) / variance
    assert np.array(channel.score(y, mean, variance)) == pytest.approx(expected, rel=1e-6, abs=1e-8)


def bin_mass(low, high):
    # Each difference is taken in the tail that keeps its digits.
    return lambda m, s: (
        mpmath.ncdf(m, low, s) - mpmath.ncdf(m, high, s)
        if m < low
        else (mpmath.ncdf(high, m, s) - mpmath.ncdf(low, m, s))
    )


def outliers(share, variance):
    def density(m, s):
        broad = mpmath.npdf(0.8, m, mpmath.sqrt(s**2 + variance))
        return (1 - mpmath.mpf(share)) * mpmath.npdf(0.8, m, s) + share * broad

    return OutliersChannel(0.0, share, variance), 0.8, density


def exact_score(likelihood, mean, variance):
    with mpmath.workdps(130):
        width, h = mpmath.sqrt(variance), mpmath.mpf(10) ** -30
        below, at, above = (mpmath.log(likelihood(mpmath.mpf(mean) + d, width)) for d in (-h, 0, h))
        return float(at), float((above - below) / (2 * h)), float((2 * at - above - below) / h**2)


NOISELESS = {
    "outliers": outliers(0.1, 1.0),
    "no outliers": outliers(0.0, 1.0),
    "only outliers": outliers(1.0, 1.0),
    "many tiny outliers": outliers(1 - 1e-9, 1e-20),
    "few huge outliers": outliers(1e-9, 1e30),
    "gaussian": (GaussianChannel(0.0), 0.8, lambda m, s: mpmath.npdf(0.8, m, s)),
    "abs": (AbsChannel(0.0), 0.8, lambda m, s: mpmath.npdf(0.8, m, s) + mpmath.npdf(-0.8, m, s)),
    "sign": (SignChannel(0.0), 1.0, lambda m, s: mpmath.ncdf(m / s)),
    "bin": (QuantizedChannel(0.0), 0.75, bin_mass(0.5, 1.0)),
    "thin bin": (QuantizedChannel(0.0, 4, 2e-6), 1e-6, bin_mass(0.0, 2e-6)),
}


@pytest.mark.parametrize(("channel", "y", "likelihood"), NOISELESS.values(), ids=NOISELESS)
@pytest.mark.parametrize(
    ("mean", "variance"), [(-40.0, 1.0), (-1e3, 1e-6), (6.0, 0.5), (0.500001, 1e-12), (1e-9, 1e-8), (0.2, 1e8)]
)
def test_noiseless_score_keeps_its_digits_in_the_tails(channel, y, likelihood, mean, variance):
    expected = exact_score(likelihood, mean, variance)
    assert np.array(channel.score(y, mean, variance)) == pytest.approx(expected, rel=1e-8, abs=1e-30)


@pytest.mark.parametrize(
    ("channel", "y", "likelihood"),
    [
        *(NOISELESS[name] for name in ("sign", "abs", "outliers")),
        *((QuantizedChannel(0.0, 4, step), step / 2, bin_mass(0.0, step)) for step in (0.002, 0.029, 0.031, 0.5, 7.0)),
    ],
)
def test_a_whole_vector_of_scores_has_eleven_digits_across_every_change_of_formula(channel, y, likelihood):
    means = np.outer([-1, 1], np.geomspace(0.05, 14, 24)).ravel()
    expected = np.transpose([exact_score(likelihood, mean, 1.0) for mean in means])
    np.testing.assert_allclose(channel.score(y, means, 1.0), expected, rtol=1e-11)


@pytest.mark.parametrize("kind", KINDS)
def test_a_belief_that_is_not_finite_has_no_finite_likelihood(kind):
    for mean, variance in ((np.nan, 1.0), (0.1, np.nan), (0.1, np.inf)):
        with np.errstate(all="ignore"):
            assert not np.isfinite(kind().score(np.full(20, 0.25), mean, variance)[0]).any()


def test_a_greater_share_only_adds_outliers_to_the_gaussian_channels_measurements():
    z = np.linspace(-1, 1, 4000)
    channels = GaussianChannel(0.01), OutliersChannel(0.01, 0.1, 9.0), OutliersChannel(0.01, 0.3, 9.0)
    clean, few, many = (channel.sample(np.random.default_rng(0), z) for channel in channels)
    assert [np.mean(few != clean), np.mean(many != clean)] == pytest.approx([0.1, 0.3], abs=0.02)
    assert (few == many)[few != clean].all()
    assert np.var((many - clean)[many != clean]) == pytest.approx(9, rel=0.1)


@pytest.mark.parametrize("kind", KINDS)
def test_score_is_finite_with_no_variance_at_all(kind):
    channel, rng = kind(0.0), np.random.default_rng(0)
    z = 3 * rng.standard_normal(200)
    for mean in (z, -z, 0 * z, 1e6 * z):
        assert np.isfinite(channel.score(channel.sample(rng, z), mean, 0.0)).all()


@pytest.mark.parametrize("kind", KINDS)
def test_samples_follow_the_likelihood(kind):
    """Only under its own law has a score zero mean, and a mean square equal to its mean curvature."""
    channel, rng = kind(0.3), np.random.default_rng(2)
    y = channel.sample(rng, 0.6 + 0.5 * rng.standard_normal(100_000))
    _, slope, stiffness = channel.score(y, 0.6, 0.25)
    for term in (slope, slope**2 - stiffness):
        assert abs(term.mean()) < 4 * term.std() / math.sqrt(y.size)


def test_quantizer_reports_the_nearest_level():
    z = np.array([-9.0, -0.6, -0.4, 0.1, 0.7, 9.0])
    y = QuantizedChannel(0.0, 4, 0.5).sample(np.random.default_rng(0), z)
    assert y.tolist() == [-0.75, -0.75, -0.25, 0.25, 0.75, 0.75]
