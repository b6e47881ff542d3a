from dataclasses import dataclass

import numpy as np
import pytest

from benchmarks.accuracy import theory_nmse
from mcs_sweep import Prior
from mcs_sweep.model.channels import CHANNELS, OutliersChannel, SignChannel
from mcs_sweep.model.priors import BernoulliGauss
from mcs_sweep.solvers.stopping import is_solved
from tests.trials.shorthand import trials, values

FAST = {"rho": 0.3, "ensemble": "fast"}
OUTLIERS = FAST | {"channel": "outliers"}


@pytest.mark.parametrize(
    "model",
    [
        {"alpha": 1.0, "delta": 1e-3},
        {"alpha": 1.0, "delta": 1e-8, "channel_variance": 1e30},
        {"alpha": 8.0, "channel_share": 0.9, "channel_variance": 0.5},
        {"alpha": 1.2, "delta": 1e-4, "assumed_channel_share": 0.3},
        {"alpha": 1.2, "delta": 1e-3, "channel": "gaussian", "assumed_channel": "outliers"},
        {"alpha": 1.5, "channel_variance": 0.1, "assumed_channel": "gaussian", "assumed_delta": 0.02},
    ],
    ids=str,
)
@pytest.mark.slow
def test_the_error_with_outliers_is_that_of_state_evolution(model):
    errors = values(trials(10, {"max_iterations": 150}, size=1500, **OUTLIERS | model), "nmse")
    assert errors.mean() == pytest.approx(theory_nmse({"rho": 0.3, "channel": "outliers"} | model), rel=0.12)


@pytest.mark.parametrize(("alpha", "share"), [(0.58, 0), (0.76, 1)])
@pytest.mark.slow
def test_recovery_begins_at_the_line_of_state_evolution(alpha, share):
    """That is 0.66, against 0.53 without outliers."""
    assert values(trials(6, {"max_iterations": 300}, size=2000, alpha=alpha, **OUTLIERS), "success").mean() == share


@pytest.mark.parametrize(
    "model",
    [
        {"delta": 0},
        {"delta": 1e-6},
        {"channel_share": 0},
        {"channel_share": 0.5, "alpha": 2.5},
        {"channel_variance": 1e100},
        {"channel_variance": 1e-20, "delta": 0},
        {"prior_variance": 1e4, "channel_variance": 1e8, "delta": 0},
        {"prior_variance": 1e-4, "channel_variance": 1e-8, "delta": 0},
        {"assumed_channel_share": 0.02},
    ],
    ids=str,
)
def test_a_start_that_recovers_comes_to_rest_and_ends_the_search_at_any_scale(model):
    for result in trials(3, {"starts": 3}, **OUTLIERS | {"size": 500, "alpha": 1.2} | model):
        assert result.nmse < 1e-5 and (result.status, result.starts) == (0, 1) and result.iterations < 300


@pytest.mark.slow
def test_more_starts_recover_more_and_the_misfit_picks_them_as_the_truth_would():
    point = OUTLIERS | {
        "size": 200,
        "alpha": 0.6,
        "rho": 0.1,
        "prior_variance": 1e-2,
        "channel_variance": 1e-5,
        "delta": 0,
    }
    one, by_misfit, by_truth = (
        values(trials(16, {"max_iterations": 200} | settings, **point), "success")
        for settings in ({}, {"starts": 4}, {"starts": 4, "select": "truth"})
    )
    assert one.sum() < by_misfit.sum() and (by_misfit == by_truth).all()


@pytest.mark.parametrize("power", [1e-20, 1.0, 1e20])
def test_a_collapsed_variance_is_no_solution_if_every_measurement_is_then_an_outlier(power):
    channel, rng, variance = OutliersChannel(0.0, 0.1, power), np.random.default_rng(0), 1e-12 * power
    z = np.sqrt(power) * rng.standard_normal(300)
    y = channel.sample(rng, z)
    for mean, wanted in ((z, True), (0.9 * z, False), (0 * z, False)):
        assert is_solved(channel, -channel.score(y, mean, variance)[0].mean(), variance, power, 1e-13) == wanted


def test_a_baseline_takes_outliers_for_gaussian_noise():
    point = {"size": 20, "alpha": 4.0, "channel": "outliers", "channel_variance": 0.1}
    baseline = values(trials(3, {"method": "gauss-newton"}, **point, assumed_channel="gaussian"), "nmse")
    assert ((baseline > 1e-4) & (baseline < 0.1)).all()


def through_numpy(kind):
    @dataclass(frozen=True)
    class Own(kind):
        def score(self, y, mean, variance):
            return super().score(y, mean, variance)

    return Own


COMPILED = "sign", "quantized", "abs", "outliers"
OwnSign, OwnQuantized, OwnAbs, OwnOutliers = (through_numpy(CHANNELS[name]) for name in COMPILED)


@pytest.mark.parametrize("name", COMPILED)
def test_the_compiled_loop_gives_what_numpy_callers_get(name):
    point, settings = FAST | {"size": 200, "alpha": 2.0, "delta": 1e-3}, {"max_iterations": 12, "learn": ("rho",)}
    compiled, own = (
        trials(1, settings, channel=channel, **point)[0].nmse for channel in (name, f"{__name__}:Own{name.title()}")
    )
    assert compiled == pytest.approx(own, rel=1e-6)


@dataclass(frozen=True)
class Contrary(SignChannel):
    def sample(self, rng, z):
        return -super().sample(rng, z)

    def score(self, y, mean, variance):
        return super().score(-y, mean, variance)


def test_a_subclass_keeps_its_own_score():
    assert trials(1, size=200, alpha=4.0, channel=f"{__name__}:Contrary", **FAST)[0].nmse_x < 0.5


@dataclass(frozen=True)
class Opaque(Prior):
    """Bernoulli-Gauss, which the solver cannot see to be a mixture."""

    power = 0.3

    def sample(self, rng, shape):
        return BernoulliGauss(0.3).sample(rng, shape)

    def denoise(self, observed, noise):
        return BernoulliGauss(0.3).denoise(observed, noise)


@pytest.mark.slow
def test_one_factor_learns_beside_a_users_prior_for_the_other():
    point = FAST | {"size": 500, "alpha": 0.7, "prior_v": f"{__name__}:Opaque", "assumed_rho": 0.99}
    assert [trials(1, {"learn": learn}, **point)[0].success for learn in ((), ("rho", "power"))] == [False, True]
