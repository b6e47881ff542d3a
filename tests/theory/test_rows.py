"""What must hold for every model, however awkward."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcs_sweep.errors import InputError
from mcs_sweep.model.priors import BernoulliGauss
from mcs_sweep.theory.bayes_optimal.diagram import Lines
from mcs_sweep.theory.interface import Phase
from mcs_sweep.theory.priors.bernoulli_gauss import bernoulli_gauss_log_odds
from mcs_sweep.theory.priors.mixtures import mixture_log_odds
from tests.theory.plain import row

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ERRORS = ("se_nmse", "se_nmse_informed", "se_nmse_optimal")


def powers_of_ten(low, high):
    return st.floats(low, high).map(lambda exponent: 10**exponent)


RHOS = st.just(1.0) | st.floats(0.26, 0.32) | st.floats(0.01, 1) | powers_of_ten(-8, 0)
MODELS = st.fixed_dictionaries(
    {"rho": RHOS, "delta": st.just(0.0) | powers_of_ten(-14, 0) | powers_of_ten(-200, 6)},
    optional={
        "rho_v": RHOS,
        "aspect": powers_of_ten(-4, 4),
        "prior": st.sampled_from(["rademacher", "gaussian"]),
        "prior_v": st.sampled_from(["rademacher", "bernoulli-gauss"]),
        "channel": st.sampled_from(["sign", "abs"]),
        "known": st.just("u"),
    },
)


@pytest.mark.slow
@settings(max_examples=400, deadline=None, derandomize=True, database=None)
@given(MODELS)
def test_errors_fall_with_alpha_and_lines_are_in_order(model):
    alphas = np.union1d(np.geomspace(1e-9, 1e9, 100), np.arange(1, 41) / 20)
    result = row(alphas, **model)
    for name in ERRORS:
        assert ((result[name] >= 0) & (result[name] <= result["se_nmse"])).all()
        assert (np.diff(result[name]) <= 1e-12).all()
    assert result["se_nmse"].max() <= 1
    assert (np.diff(result["phase"]) >= 0).all()
    border = result["nmse_border"]
    assert 0 < border <= 1
    assert np.isnan(result["alpha_crossover"]) != np.isnan(result["alpha_it"])
    by_border = (result["se_nmse"] < border).astype(int) + (result["se_nmse_optimal"] < border)
    assert (result["phase"] == by_border)[alphas != result["alpha_it"]].all()
    onset, easy, informed, spinodal, it = (result[name] for name in Lines._fields)
    if not np.isnan([easy, informed, spinodal, it]).all():
        assert spinodal <= it <= easy
        assert spinodal <= informed <= easy
        assert onset <= easy * (1 + 1e-8)
        hard = result["phase"] == Phase.HARD
        assert (result["se_nmse_optimal"][hard] < result["se_nmse"][hard]).all()


@pytest.mark.parametrize("model", [{"rho": 0.05}, {"rho": 0.3}, {"rho": 0.6, "delta": 1e-4, "aspect": 4}])
@pytest.mark.parametrize(("line", "error"), list(zip(["easy", "informed", "it"], ERRORS, strict=True)))
def test_each_error_jumps_at_its_line(model, line, error):
    before, after = row(row(**model)[f"alpha_{line}"] + np.array([-1e-9, 1e-9]), **model)[error]
    assert after < before / 10


def test_lines_merge_and_vanish_as_the_noise_grows():
    low, high = 1e-4, 1e-2
    for _ in range(25):
        middle = (low + high) / 2
        low, high = (low, middle) if np.isnan(row(rho=0.5, delta=middle)["alpha_easy"]) else (middle, high)
    last = row(rho=0.5, delta=low)
    assert last["alpha_spinodal"] <= last["alpha_it"] <= last["alpha_easy"] < last["alpha_spinodal"] + 1e-8


def test_without_lines_the_threshold_sets_the_phase():
    result = row([0.4, 1, 3, 30], {"threshold": 0.02}, rho=0.5, delta=1e-2)
    assert result["phase"].tolist() == np.where(result["se_nmse"] < 0.02, 2, 0).tolist() == [0, 0, 2, 2]


def test_swapping_the_factors_changes_nothing():
    alphas = [0.2, 0.5, 0.6, 2]
    first, second = row(alphas, rho=0.1, rho_v=0.7, aspect=20), row(alphas, rho=0.7, rho_v=0.1, aspect=0.05)
    for name, values in first.items():
        assert values == pytest.approx(second[name], rel=1e-8, abs=0, nan_ok=True)


@pytest.mark.parametrize("model", [{"rho": 0.3}, {"rho": 0.3, "assumed_rho": 0.4}])
def test_a_value_does_not_depend_on_the_grid_around_it(model):
    whole, part = row([0.4, 0.52, 0.9], **model), row([0.52], **model)
    assert [whole[name][1] for name in ERRORS] == [part[name][0] for name in ERRORS]


def test_quantizer_lies_between_the_sign_and_the_gaussian_channel():
    alphas, common = [0.9, 2.0], {"rho": 0.5, "delta": 0.02}
    coarse, fine = (row(alphas, channel="quantized", channel_levels=n, channel_step=0.2, **common) for n in (2, 24))
    assert coarse["se_nmse"] == pytest.approx(row(alphas, channel="sign", **common)["se_nmse"], rel=1e-8)
    # Fine bins add a noise of variance step²/12.
    assert fine["se_nmse"] == pytest.approx(row(alphas, rho=0.5, delta=0.02 + 0.04 / 12)["se_nmse"], rel=1e-3)


def test_a_quantizer_that_tells_nothing_is_refused():
    with pytest.raises(InputError, match="tells something"):
        row(channel="quantized", channel_levels=3, rho=0.01)


@pytest.mark.parametrize(
    ("key", "model"),
    [
        ("prior_variance", {"prior_variance": 1e200}),
        ("prior_variance", {"prior": "gaussian", "prior_variance": 1e-200}),
        (
            "prior_means",
            {
                "prior": "mixture",
                "prior_weights": [0.5, 0.5],
                "prior_means": [-1e200, 1e200],
                "prior_variances": [0, 0],
            },
        ),
        ("rho", {"rho": 1e-100}),
        ("aspect", {"aspect": 1e17}),
    ],
)
def test_a_scale_beyond_a_floats_range_is_refused_by_name(key, model):
    with pytest.raises(InputError, match=key):
        row([0.8], **model)


@pytest.mark.parametrize("variance", [1e-100, 1e100])
@pytest.mark.parametrize("beliefs", [{}, {"assumed_rho": 0.4}])
def test_the_scale_of_the_factors_changes_nothing(variance, beliefs):
    scaled = row([0.8], rho=0.3, prior_variance=variance, delta=1e-3 * variance**2, **beliefs)
    for name, values in row([0.8], rho=0.3, delta=1e-3, **beliefs).items():
        assert scaled[name] == pytest.approx(values, rel=1e-6, nan_ok=True)


@pytest.mark.parametrize("alpha", [0, -1, np.nan, np.inf])
def test_bad_alpha_is_refused(alpha):
    with pytest.raises(InputError, match="alpha"):
        row([0.5, alpha])


@pytest.mark.parametrize("rho", [1e-6, 0.1, 0.5, 1 - 1e-9])
def test_the_bernoulli_gauss_shortcut_loses_no_digit(rho):
    precisions = np.exp(np.arange(-18, 60, 0.3))
    general = mixture_log_odds(BernoulliGauss(rho, 2.0).components, precisions, True)
    assert bernoulli_gauss_log_odds(rho, 2.0, precisions) == pytest.approx(general, abs=2e-12)
