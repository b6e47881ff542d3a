"""Starts that dip to zero, diverge or fit worse than zero, far from the paper's own case."""

import numpy as np
import pytest

from benchmarks.accuracy import theory_nmse
from benchmarks.campaign import against_theory, recovered_at_twice_the_line
from mcs_sweep.errors import InputError
from mcs_sweep.solvers.interface import Status
from mcs_sweep.store.migrations.corrections import CORRECTIONS
from tests.trials.shorthand import recovered, stored_point, trials, values

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("point", "settings"),
    [
        ({"rho": 0.005, "size": 1000, "alpha": 1}, {}),
        ({"rho": 0.005, "size": 1000, "alpha": 3}, {"starts": 3}),
        ({"rho": 0.01, "size": 5000, "aspect": 10, "alpha": 1}, {}),
        ({"rho": 0.005, "size": 2000, "alpha": 1, "prior": "rademacher", "rank": 2}, {}),
        ({"rho": 0.01, "size": 700, "alpha": 1, "ensemble": "fast"}, {}),
        ({"rho": 0.005, "size": 2000, "alpha": 2, "channel": "sign"}, {"threshold": 0.01, "max_iterations": 40}),
    ],
)
def test_a_dip_to_zero_is_not_convergence(point, settings):
    results = trials(3, settings, **point)
    assert values(results, "success").all()
    assert values(results, "iterations").max() < 100
    assert values(results, "starts").max() <= settings.get("starts", 1)


def test_a_dip_in_the_last_iteration_is_the_step_limit():
    (result,) = trials(1, {"max_iterations": 4}, rho=0.005, size=1000, alpha=1)
    assert (result.status, result.iterations, result.nmse) == (Status.STEP_LIMIT, 4, 1)


@pytest.mark.parametrize(
    "point",
    [
        {"rho": 0.02, "assumed_delta": 2e-12, "size": 5000},
        {"rho": 0.02, "assumed_rho": 0.05, "size": 4000},
        {"rho": 0.02, "rho_v": 0.5, "assumed_delta": 2e-12, "size": 4000},
    ],
)
def test_the_mismatched_solver_follows_its_theory(point):
    results = trials(3, alpha=1.0, **point)
    assert {result.status for result in results} == {Status.CONVERGED}
    assert values(results, "nmse").mean() == pytest.approx(theory_nmse({**point, "alpha": 1.0}), rel=0.4)


@pytest.mark.parametrize(
    ("point", "settings"),
    [
        ({"channel": "abs", "size": 4000, "alpha": 1.4}, {"init": "informed", "informed_nmse": 0.5}),
        ({"size": 2000, "alpha": 0.3}, {}),
    ],
)
def test_an_estimate_that_shrinks_to_zero_has_an_error_of_1(point, settings):
    (result,) = trials(1, settings, rho=0.3, **point)
    assert (result.nmse, result.nmse_paper, result.status) == (1, 1, Status.CONVERGED)
    assert result.iterations < 60


def test_a_wrong_scale_is_not_taken_for_zero():
    point = {"rho": 0.3, "alpha": 4, "channel": "sign", "delta": 0, "assumed_prior_variance": 1e-6}
    assert trials(1, {"max_iterations": 60}, **point)[0].nmse < 0.1


@pytest.mark.parametrize(("size", "rank", "ensemble"), [(50, 25, "gaussian"), (20, 20, "fast")])
def test_a_rank_near_the_size_is_recovered(size, rank, ensemble):
    (result,) = trials(1, prior="gaussian", delta=0, size=size, rank=rank, alpha=1.2, ensemble=ensemble)
    assert result.nmse_x < 1e-6


@pytest.mark.parametrize(("size", "rank", "alpha"), [(128, 32, 1.2), (512, 12, 6), (256, 24, 1.2)])
def test_a_high_rank_that_overshoots_or_swings_is_recovered(size, rank, alpha):
    point = {"prior": "gaussian", "size": size, "rank": rank, "alpha": alpha, "ensemble": "fast"}
    assert recovered(1, {"max_iterations": 300, "threshold": 1e-3, "stop_below": 1e-4}, **point) == 1


def test_very_sparse_factors_of_high_rank_may_overshoot_on_their_way():
    assert recovered(3, {"max_iterations": 300}, rho=0.1, size=40, rank=9, alpha=1.3) == 1


def test_a_belief_too_sparse_to_draw_from_still_runs(monkeypatch):
    monkeypatch.setattr("mcs_sweep.solvers.starts._MOST_REDRAWS", 100)
    assert recovered(1, {"max_iterations": 20}, rho=0.3, assumed_rho=1e-9, alpha=1.0) == 0


@pytest.mark.parametrize("key", ["prior_variance", "assumed_prior_variance"])
@pytest.mark.parametrize("variance", [1e-100, 1e100])
def test_a_scale_that_floats_cannot_hold_is_refused(key, variance):
    with pytest.raises(InputError, match=f"bring {key}"):
        trials(1, rho=0.3, alpha=1.0, **{key: variance})


@pytest.mark.parametrize("variance", [1e-40, 1e50])
def test_the_scale_does_not_matter(variance):
    assert recovered(2, rho=0.3, alpha=1.0, delta=0, prior_variance=variance) == 1


@pytest.mark.parametrize(("rho", "aspect"), [(0.002, 1), (0.01, 0.1), (0.01, 10), (0.1, 10), (1, 0.1)])
def test_twice_the_line_is_enough(rho, aspect):
    assert recovered_at_twice_the_line(rho, aspect, 3) == 1


@pytest.mark.parametrize("mismatched", [False, True])
def test_random_models_end_on_theorys_error(mismatched):
    assert [case for case in against_theory(4, 2, mismatched=mismatched, largest=5000) if not case.agrees] == []


# What release b2927f0 stored: nMSE of X, status and iterations.
@pytest.mark.parametrize(
    ("point", "settings", "stored", "again"),
    [
        ({"rho": 0.005}, {}, (1.000001, Status.CONVERGED, 4), True),
        ({"rho": 0.02, "assumed_delta": 2e-12}, {}, (1.5e9, Status.DIVERGED, 3), True),
        ({"assumed_rho": 0.01}, {}, (1e-11, Status.CONVERGED, 400), True),
        ({"assumed_rho": 0.01}, {}, (1e-11, Status.CONVERGED, 90), False),
        ({"rho": 0.1, "assumed_rho": 0.1}, {}, (1.3, Status.STEP_LIMIT, 1000), False),
        ({}, {"calibrate": False}, (1.3, Status.CONVERGED, 50), True),
        ({"rank": 25}, {}, (9.0, Status.STEP_LIMIT, 1000), True),
        ({"rank": 25, "size": 200}, {}, (0.4, Status.STEP_LIMIT, 1000), True),
        ({"rank": 25, "size": 200}, {}, (1e-11, Status.CONVERGED, 200), False),
        ({"rank": 8, "size": 200}, {}, (0.4, Status.STEP_LIMIT, 1000), False),
        ({"rho": 0.6}, {"starts": 20}, (0.8, Status.STEP_LIMIT, 8000), False),
        ({}, {"method": "paper"}, (1e8, Status.DIVERGED, 7), False),
        ({}, {"method": "nuclear"}, (1.0, Status.CONVERGED, 7), False),
    ],
)
def test_an_upgrade_computes_again_only_what_may_have_changed(point, settings, stored, again):
    variables = dict(zip(("amp_nmse_x", "amp_status", "amp_iterations"), np.array([stored]).T, strict=True))
    assert CORRECTIONS["amp"][1][0].rule(stored_point(point, settings), variables).tolist() == [again]


def test_a_likelihood_above_one_does_not_end_the_search():
    model = {"channel": "abs", "delta": 0, "prior_variance": 0.01, "size": 30, "rho": 0.5, "alpha": 1.2}
    (result,) = trials(1, {"starts": 5}, **model)
    assert result.starts == 5 or result.nmse < 1e-6
