"""Every prior and channel, and wrong beliefs, against the paper's equations written plainly."""

import numpy as np
import pytest

from mcs_sweep import fixed_points, trajectory
from mcs_sweep.errors import Cancelled
from mcs_sweep.model.parameters import build_model
from mcs_sweep.theory.catalog import solve_row
from mcs_sweep.theory.interface import Phase, SeStatus
from mcs_sweep.theory.recursion.convergence import converge
from mcs_sweep.theory.recursion.equations import Equations
from mcs_sweep.theory.settings import SeSettings
from tests.theory import plain

PRIORS = {
    "bernoulli-gauss": {"rho": 0.6, "rho_v": 0.4, "aspect": 0.5},
    "gaussian": {"prior": "gaussian", "aspect": 3},
    "rademacher": {"prior": "rademacher", "prior_v": "bernoulli-gauss", "rho": 0.7},
    "known u": {"prior": "rademacher", "rho": 0.5, "known": "u"},
    "mixture": {
        "prior": "mixture",
        "prior_weights": [0.25, 0.5, 0.25],
        "prior_means": [-1.0, 0.2, 0.6],
        "prior_variances": [0.0, 0.3, 0.05],
    },
}
CHANNELS = {"gaussian": 1.1, "sign": 2.0, "quantized": 1.2, "abs": 4.0}  # an α with a moderate error
WRONG_BELIEFS = {
    "too dense": {"rho": 0.3, "assumed_rho": 0.5, "aspect": 3},
    "too sparse": {"rho": 0.6, "assumed_rho": 0.5},
    "too much noise": {"rho": 0.7, "assumed_delta": 0.1},
    "too little noise": {"rho": 0.5, "assumed_delta": 0.02, "known": "u"},
    "signs taken as sparse": {"prior": "rademacher", "assumed_prior": "bernoulli-gauss", "rho": 0.5},
    "sign": {"rho": 0.5, "assumed_rho": 0.7, "channel": "sign"},
    "too many outliers": {"channel": "outliers", "channel_variance": 0.2, "assumed_channel_share": 0.4},
    "outliers taken as noise": {"channel": "outliers", "channel_variance": 0.2, "assumed_channel": "gaussian"},
    "bins taken as noise": {"channel": "quantized", "assumed_channel": "gaussian", "assumed_delta": 0.1},
}


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("channel", CHANNELS)
def test_free_entropy_is_stationary_at_each_fixed_point(prior, channel):
    model, alpha = build_model({**PRIORS[prior], "channel": channel, "delta": 0.05}), CHANNELS[channel]
    points = fixed_points(model, alpha=alpha)
    points = points.isel(point=points.nmse < 1)
    assert points.nmse.size
    for nmse_u, nmse_v, entropy in zip(*points[["nmse_u", "nmse_v", "free_entropy"]].to_array().values, strict=True):
        state = plain.nishimori_state(model, nmse_u, nmse_v)
        hats, following = plain.step(model, alpha, state)
        assert following == pytest.approx(state, abs=1e-6)
        assert plain.free_entropy(model, alpha, state, hats) == pytest.approx(entropy, abs=1e-6)
        assert abs(plain.gradient(model, alpha, state)).max() < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("beliefs", WRONG_BELIEFS.values(), ids=WRONG_BELIEFS)
def test_mismatched_fixed_point_and_its_free_entropy(beliefs):
    model, alpha = build_model({"delta": 0.04, **beliefs}), 1.4
    state = plain.settle(model, alpha, 0.5, damping=0.3)
    point = fixed_points(model, alpha=alpha).isel(point=-1)
    assert 0.01 < point.nmse < 0.95
    assert [point.nmse_u, point.nmse_v] == pytest.approx(plain.errors(model, state), abs=1e-5)
    hats = plain.step(model, alpha, state)[0]
    assert point.free_entropy == pytest.approx(plain.free_entropy(model, alpha, state, hats), abs=1e-5)
    assert abs(plain.gradient(model, alpha, state)).max() < 1e-4


@pytest.mark.parametrize(
    ("parameters", "alpha"),
    [
        ({"rho": 0.6}, 0.797),
        ({"rho": 0.6}, 0.799),
        ({"rho": 0.01}, 0.6),
        ({"rho": 0.3}, 0.4),
        ({"rho": 0.3, "delta": 0}, 0.6),
        ({"rho": 0.2, "rho_v": 0.5, "aspect": 0.5, "delta": 1e-8}, 0.55),
        ({"prior": "rademacher", "channel": "sign", "known": "u", "delta": 0}, 1.4),
        ({"channel": "abs", "known": "u", "delta": 0.1}, 2.0),
    ],
)
def test_general_equations_reduce_to_the_bayes_optimal_ones(parameters, alpha):
    equations = Equations(build_model(parameters))
    end = converge(equations, alpha, equations.floor, SeSettings())
    points = fixed_points(alpha=alpha, **parameters)
    expected = points.isel(point=points.stable).isel(point=0)
    assert end.nmse == pytest.approx(float(expected.nmse), rel=1e-5, abs=0)
    assert end.free_entropy == pytest.approx(float(expected.free_entropy), abs=1e-5)


def test_mismatched_model_has_all_three_phases():
    result = plain.row([0.3, 0.55, 0.7], rho=0.3, assumed_rho=0.5)
    assert result["phase"].tolist() == [Phase.IMPOSSIBLE, Phase.HARD, Phase.EASY]
    assert np.isnan(result["alpha_easy"])


@pytest.mark.slow
def test_a_recursion_that_circles_holds_no_number():
    parameters = {"rho": 0.3, "delta": 1e-2, "assumed_delta": 1e-4}
    assert plain.settle(build_model(parameters), 0.9, damping=0.2) is None
    result = plain.row([0.7, 0.9], **parameters)
    assert result["se_status"].tolist() == [SeStatus.CONVERGED, SeStatus.STEP_LIMIT]
    assert result["phase"][1] == Phase.UNDEFINED
    for name in ("se_nmse", "se_nmse_informed", "se_nmse_optimal"):
        assert np.isnan(result[name]).tolist() == [False, True]
    assert not fixed_points(alpha=0.9, **parameters).attrs["converged"]


def test_a_recursion_that_diverges_or_is_cut_short_holds_no_number():
    certain = plain.row([1.2], rho=0.3, known="u", delta=1e-2, assumed_delta=0)
    short = plain.row([0.7], {"max_iterations": 5}, rho=0.3, assumed_rho=0.5)
    assert (certain["se_status"][0], short["se_status"][0]) == (SeStatus.DIVERGED, SeStatus.STEP_LIMIT)
    assert np.isnan([certain["se_nmse"], short["se_nmse"]]).all()


def test_a_long_row_can_be_cancelled():
    answers = iter([False] * 10 + [True])
    with pytest.raises(Cancelled):
        solve_row(build_model({"rho": 0.3, "assumed_rho": 0.5}), np.array([0.7]), SeSettings(), lambda: next(answers))


@pytest.mark.parametrize("damping", [1.0, 0.4, 0.2])
def test_nishimori_line_repels_at_the_predicted_rate(damping):
    """Beside the trivial point, an undamped step multiplies an error in Q by −2α(3/ρ − 1)."""
    gap = trajectory(rho=0.6, alpha=0.7, start_nmse=1 - 1e-12, perturbation=1e-6, damping=damping, steps=3)
    factor = abs(1 - damping - damping * 2 * 0.7 * (3 / 0.6 - 1))
    assert gap.nishimori_gap[1] / gap.nishimori_gap[0] == pytest.approx(factor, rel=1e-3)


def test_damping_cures_the_instability():
    point = {"rho": 0.6, "alpha": 0.7, "steps": 1000}
    imposed = trajectory(**point).isel(step=-1)
    free = trajectory(**point, perturbation=1e-9)
    damped = trajectory(**point, perturbation=1e-9, damping=0.2)
    assert free.nishimori_gap.max() > 0.1
    assert np.isnan(free.nmse[-1])
    assert damped.nishimori_gap.max() < 1e-6
    assert damped.nmse[-1] == pytest.approx(float(imposed.nmse), abs=1e-6)
