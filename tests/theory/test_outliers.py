import numpy as np
import pytest

from mcs_sweep import fixed_points
from mcs_sweep.errors import InputError
from mcs_sweep.model.channels import AbsChannel, GaussianChannel, OutliersChannel, QuantizedChannel
from mcs_sweep.model.parameters import build_model
from mcs_sweep.theory.channels.response import response
from tests.theory import plain

OUTLIERS = {"rho": 0.3, "channel": "outliers"}


@pytest.mark.parametrize(("share", "variance"), [(0.1, 1), (0.1, 1e100), (0.1, 1e-100), (0.5, 1e-6), (0.999, 1)])
def test_without_noise_only_the_inliers_count_towards_exact_recovery(share, variance):
    lines = plain.row(**OUTLIERS, delta=0, channel_share=share, channel_variance=variance)
    assert lines["alpha_it"] == pytest.approx(0.3 / (1 - share), rel=1e-9)


@pytest.mark.parametrize(
    ("share", "variance", "delta", "useful"),
    [(0, 1, 1e-3, 1), (0.4, 0, 1e-3, 1), (1, 0.01, 0.011, 1), (1 - 1e-12, 0.01, 0.011, 1), (0.2, 1e40, 1e-3, 0.8)],
)
def test_at_the_ends_of_its_range_it_is_gaussian_noise_on_the_useful_measurements(share, variance, delta, useful):
    alphas = np.array([0.7, 1.5])
    found = plain.row(alphas / useful, **OUTLIERS, delta=1e-3, channel_share=share, channel_variance=variance)
    wanted = plain.row(alphas, rho=0.3, delta=delta)
    assert found["se_nmse"] == pytest.approx(wanted["se_nmse"], rel=1e-7)
    assert useful * found["alpha_easy"] == pytest.approx(wanted["alpha_easy"], rel=1e-7)


def test_the_fixed_point_is_that_of_the_papers_equations():
    model = build_model({"channel": "outliers", "channel_share": 0.3, "channel_variance": 0.5, "delta": 0.05})
    point = fixed_points(model, alpha=2.0).isel(point=-1)
    state = plain.nishimori_state(model, float(point.nmse_u), float(point.nmse_v))
    hats, following = plain.step(model, 2.0, state)
    assert point.nmse < 0.5 and following == pytest.approx(state, abs=1e-6)
    assert plain.free_entropy(model, 2.0, state, hats) == pytest.approx(float(point.free_entropy), abs=1e-6)


def test_a_wrong_share_still_recovers_exactly_and_least_squares_does_not():
    robust, linear = (
        plain.row([1.2], **OUTLIERS, delta=0, channel_variance=0.1, **beliefs)["se_nmse"]
        for beliefs in ({"assumed_channel_share": 0.02}, {"assumed_channel": "gaussian", "assumed_delta": 0.01})
    )
    assert robust == 0 and linear == pytest.approx(plain.row([1.2], rho=0.3, delta=0.01)["se_nmse"], rel=1e-5)


@pytest.mark.parametrize(
    ("true", "assumed"),
    [
        (QuantizedChannel(0.0), OutliersChannel(0.0)),
        (AbsChannel(0.01), OutliersChannel(0.0)),
        (GaussianChannel(0.1), OutliersChannel(0.0)),
        (OutliersChannel(1e-3, 0.1, 100.0), QuantizedChannel(0.1)),
    ],
)
def test_averages_between_unlike_channels_are_those_of_a_simulation(true, assumed):
    """The belief is so sharp that a spike of the score, which few measurements fall in, makes most of ĝ²."""
    rng, variance = np.random.default_rng(0), 1e-6
    mean = rng.standard_normal(2_000_000)
    log_likelihood, slope, _ = assumed.score(true.sample(rng, rng.normal(0.9 * mean, 0.3)), mean, variance)
    found = response(true, assumed, 1.0, 0.9, 0.09, variance)
    for value, draws in ((found.noise, slope**2), (found.evidence, log_likelihood)):
        assert value == pytest.approx(draws.mean(), abs=4 * draws.std() / np.sqrt(draws.size))


@pytest.mark.parametrize(
    "field", [{"channel_share": -0.1}, {"channel_share": 1.1}, {"channel_variance": -1}, {"channel_variance": 1e200}]
)
def test_a_field_outside_its_range_is_refused_by_name(field):
    with pytest.raises(InputError, match=next(iter(field))):
        build_model(OUTLIERS | field)
