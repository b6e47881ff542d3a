"""Mismatched theory ends where the slowly damped recursion does, however stiff that is."""

import numpy as np
import pytest

from mcs_sweep import trajectory
from mcs_sweep.model.parameters import build_model
from mcs_sweep.theory.interface import SeStatus
from mcs_sweep.theory.recursion.convergence import converge
from mcs_sweep.theory.recursion.equations import Equations
from mcs_sweep.theory.settings import SeSettings
from tests.theory.plain import row

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ERRORS = ("se_nmse", "se_nmse_informed", "se_nmse_optimal")


@pytest.mark.parametrize(
    ("model", "belief"),
    [
        ({"rho": 0.1, "aspect": 2}, {"assumed_delta": 2e-12}),
        ({"rho": 0.1, "aspect": 2}, {"assumed_rho": 0.09}),
        ({"rho": 0.003}, {"assumed_delta": 2e-12}),
        ({"rho": 0.001}, {"assumed_delta": 2e-12}),
        ({"rho": 0.02, "rho_v": 0.5}, {"assumed_delta": 2e-12}),
    ],
)
def test_sparse_factors_are_recovered_under_a_harmless_mismatch(model, belief):
    alphas = [0.55, 0.8, 0.9]
    matched = row(alphas, **model)["se_nmse"]
    assert matched.max() < 1e-9
    assert row(alphas, **model, **belief)["se_nmse"] == pytest.approx(matched, rel=0.01, abs=0)


def test_the_end_is_that_of_the_slowly_damped_recursion():
    model = {"rho": 0.1, "aspect": 2, "assumed_delta": 2e-12}
    slow = trajectory(**model, alpha=0.8, damping=0.03, steps=3000).nmse[-1].item()
    assert [slow, row([0.8], **model)["se_nmse"][0]] == pytest.approx([7.145e-12] * 2, rel=1e-4, abs=0)


def test_a_belief_in_too_few_entries_can_end_confident_and_wrong():
    model = {"rho": 0.189, "aspect": 0.6, "delta": 9e-4, "assumed_rho": 0.0485}
    slow = trajectory(**model, alpha=0.726, damping=0.002, steps=16_000).nmse.values
    assert slow.min() < 0.999 < 0.99999 < slow[-1]
    result = row([0.726], **model)
    assert result["se_nmse"][0] == 1 < result["se_nmse_x"][0]


def test_a_smooth_trajectory_is_the_slowly_damped_one_in_fewer_steps():
    point = {"rho": 0.1, "aspect": 2, "delta": 1e-6, "assumed_rho": 0.15, "alpha": 0.8, "start_nmse": 0.99}
    assert np.isnan(trajectory(**point, damping=0.5, steps=80).nmse[-1])
    smooth = trajectory(**point, damping=0.5, steps=80, smooth=True).nmse.values
    slow = trajectory(**point, damping=0.01, steps=4000).nmse.values[::50]
    assert smooth[-1] < 1e-5
    assert smooth == pytest.approx(slow, rel=0.15, abs=0)


def test_an_unstable_point_is_not_taken_for_convergence():
    """Just above the onset, the trivial point repels at a rate of only 2e-5."""
    equations = Equations(build_model({"rho": 0.1}))
    overlap = 1 - converge(equations, 0.50001, equations.floor, SeSettings()).nmse
    assert overlap == pytest.approx(1 - row([0.50001], rho=0.1)["se_nmse"][0], rel=0.05)


@pytest.mark.parametrize(
    "model", [{"rho": 0.3}, {"rho": 0.6, "delta": 1e-5}, {"rho": 0.1, "aspect": 100, "delta": 1e-5}]
)
def test_a_negligible_mismatch_keeps_each_line(model):
    lines = row(**model)
    alphas = np.outer([lines[f"alpha_{name}"] for name in ("it", "informed", "easy")], [0.9995, 1.0005]).ravel()
    matched, wrong = row(alphas, **model), row(alphas, **model, assumed_rho=model["rho"] * (1 + 1e-6))
    assert wrong["phase"].tolist() == matched["phase"].tolist()
    for name in ERRORS:
        assert wrong[name] == pytest.approx(matched[name], rel=1e-2, abs=0)


def test_right_on_the_onset_a_random_start_stays_put():
    assert row([0.5], rho=0.1, assumed_delta=2e-12)["se_nmse"] == row([0.5], rho=0.1)["se_nmse"] == 1


def test_a_belief_in_far_too_few_entries_runs():
    result = row([0.8], rho=0.3, assumed_rho=1e-9)
    assert (result["se_status"][0], result["se_nmse"][0]) == (SeStatus.CONVERGED, 1)
    # Once the support is known, the belief about its size no longer counts.
    assert result["se_nmse_optimal"] == pytest.approx(row([0.8], rho=0.3)["se_nmse"], rel=1e-2, abs=0)


def test_the_damping_setting_changes_no_digit():
    model = {"rho": 0.3, "assumed_rho": 0.4, "delta": 1e-4}
    np.testing.assert_equal(row([0.55, 0.9], {"damping": 1e-3}, **model), row([0.55, 0.9], **model))
