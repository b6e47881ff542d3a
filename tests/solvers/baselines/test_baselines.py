from functools import partial

import numpy as np
import pytest

import mcs_sweep
from benchmarks.rivals import Setting, by_rival, score
from mcs_sweep.model.parameters import build_problem
from mcs_sweep.model.problem import Choice
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.trials.trial import run_trial

BASELINES = ["gauss-newton", "scaled-gradient", "sparse-power"]


def trial(method, starts=3, fields=(), **point):
    settings = AmpSettings(starts=starts).with_solver(Choice(method, fields))
    return run_trial(build_problem({"size": 20, "rho": 0.4, "alpha": 2.5, **point}), settings)


@pytest.mark.parametrize(
    ("method", "setting"),
    [("gauss-newton", Setting(1, 1.3)), ("scaled-gradient", Setting(1, 1.3)), ("sparse-power", Setting(0.1, 0.5))],
)
def test_they_recover_where_their_plain_versions_do(method, setting):
    assert score(partial(by_rival, method), setting, 5)[0] >= 4


@pytest.mark.parametrize("method", BASELINES)
@pytest.mark.parametrize(
    "point",
    [
        {"rank": 3},
        {"aspect": 4},
        {"aspect": 0.25, "rank": 2},
        {"size": 2, "rank": 2, "rho": 1},
        {"prior_variance": 1e-30, "delta": 0},
        {"prior_variance": 1e30},
        {"prior": "rademacher"},
        {"known": "u", "rank": 2},
    ],
    ids=str,
)
def test_any_rank_shape_and_scale(method, point):
    assert trial(method, **point).nmse_x < 1e-9


@pytest.mark.parametrize("method", BASELINES)
def test_noise_leaves_the_error_of_least_squares(method):
    errors = [trial(method, 1, rho=1, alpha=5, delta=0.01, seed=seed).nmse_x for seed in range(6)]
    assert np.mean(errors) == pytest.approx(0.01 / (5 - 1), rel=0.4)


@pytest.mark.parametrize("method", BASELINES)
@pytest.mark.parametrize("point", [{"alpha": 0.03}, {"alpha": 0.5}, {"alpha": 0.6, "rank": 3}, {"delta": 1e4}], ids=str)
def test_a_hopeless_instance_ends_soon(method, point):
    result = trial(method, 1, rho=1, **point)
    assert 0.05 < result.nmse <= 1
    assert result.iterations < 250


def test_sparse_power_goes_by_the_assumed_sparsity():
    point = {"size": 40, "rho": 0.1, "alpha": 0.7}
    assert trial("sparse-power", **point).success
    assert not trial("sparse-power", **point, assumed_rho=1).success


@pytest.mark.parametrize("method", BASELINES)
def test_what_they_cannot_do_is_refused(method):
    with pytest.raises(mcs_sweep.InputError, match="needs the Gaussian channel"):
        trial(method, channel="abs")
    with pytest.raises(mcs_sweep.InputError, match="solver_patience"):
        trial(method, fields=(("patience", 0),))
    assert trial(method, channel="sign", assumed_channel="gaussian", alpha=10).nmse < 0.2
