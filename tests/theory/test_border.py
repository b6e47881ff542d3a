"""One error divides the phases of every model."""

import csv
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from mcs_sweep import transitions
from mcs_sweep.model.parameters import build_model
from mcs_sweep.theory.bayes_optimal import curve
from mcs_sweep.theory.bayes_optimal.border import same_transition
from mcs_sweep.theory.catalog import nmse_border
from mcs_sweep.theory.interface import Phase
from tests.theory import plain
from tests.theory.plain import row

BORDERS = list(csv.DictReader((Path(__file__).parents[1] / "data/borders.csv").read_text().splitlines()))


@pytest.mark.parametrize("reference", BORDERS, ids=lambda r: f"{r['rho']}-{r['delta']}")
def test_borders_match_the_reference(reference):
    model = {name: float(reference[name]) for name in ("rho", "delta")}
    result = row(**model)
    assert result["nmse_border"] == nmse_border(build_model(model))
    for name in ("nmse_border", "alpha_crossover"):
        assert result[name] == pytest.approx(float(reference[name] or "nan"), rel=0.01, nan_ok=True)


@pytest.mark.parametrize(
    "model",
    [
        {"rho": 0.3, "channel": "sign", "delta": 0},
        {"rho": 0.8, "rho_v": 0.5, "aspect": 7, "delta": 0.01},
        {"prior": "rademacher", "delta": 1.0},
        {"rho": 0.4, "known": "u", "delta": 0.01},
    ],
)
def test_the_crossover_is_where_the_stored_error_falls_fastest(model):
    alphas = np.arange(1, 6000) / 1000
    result = row(alphas, **model)
    steepest = alphas[np.gradient(np.log(result["se_nmse"])).argmin()]
    assert result["alpha_crossover"] == pytest.approx(steepest, abs=2e-3)
    assert row([result["alpha_crossover"]], **model)["se_nmse"][0] == pytest.approx(result["nmse_border"], rel=1e-6)


@pytest.mark.parametrize("delta", [1e-6, 1e-12, 1e-16, 1e-40])
def test_gaussian_factors_cross_over_at_one(delta):
    result = row(prior="gaussian", delta=delta)
    assert result["alpha_crossover"] == pytest.approx(1, abs=1e-4)
    assert result["nmse_border"] == pytest.approx(delta**0.5, rel=0.1, abs=0)


@pytest.mark.parametrize(
    ("model", "border"),
    [
        ({"rho": 0.3, "delta": 0}, 1e-6),
        ({"prior": "gaussian", "delta": 0}, 1e-6),
        ({"prior": "rademacher"}, 1e-6),
        ({"rho": 0.3, "channel": "abs", "delta": 0}, 1e-6),
        ({"prior": "gaussian", "known": "u", "delta": 10}, 0.99),
    ],
)
def test_the_border_stays_clear_of_zero_and_one(model, border):
    assert nmse_border(build_model(model)) == pytest.approx(border)


def test_the_result_is_the_same_whoever_built_the_tables(monkeypatch):
    """Two threads may each build a prior's tables at once."""
    model = {"rho": 0.3, "delta": 1e-3}
    shared = row(**model)["nmse_border"]
    monkeypatch.setattr(curve, "prior_tables", curve.prior_tables.__wrapped__)
    assert row(**model)["nmse_border"] == shared


@pytest.mark.parametrize(("rho", "delta"), [(0.56, 1e-3), (0.3, 0.1), (1, 1e-6), (1, 1e-12)])
def test_rounding_hardly_moves_the_crossover(rho, delta):
    results = [row(rho=rho, delta=delta, aspect=1 + k * 1e-15) for k in range(8)]
    for name in ("nmse_border", "alpha_crossover"):
        assert [result[name] for result in results] == pytest.approx([results[0][name]] * 8, rel=1e-7, abs=0)


def test_a_lower_error_does_not_get_a_worse_phase_where_the_lines_end():
    with_lines, without = (row([1.4], rho=rho, delta=1e-3) for rho in (0.54, 0.56))
    assert np.isnan([with_lines["alpha_it"], without["alpha_it"]]).tolist() == [False, True]
    assert with_lines["phase"] == without["phase"] == Phase.EASY


def test_a_tiny_mismatch_changes_no_phase():
    matched, wrong = (row([0.1, 1.5], rho=0.1, delta=1e-3, assumed_rho=rho) for rho in (0.1, 0.1000001))
    assert matched["phase"].tolist() == wrong["phase"].tolist() == [Phase.IMPOSSIBLE, Phase.EASY]
    assert matched["nmse_border"] == wrong["nmse_border"]


def test_signs_are_easy_once_the_error_has_fallen():
    result = row([0.5, 3.0], rho=0.3, channel="sign", delta=0)
    assert result["phase"].tolist() == [Phase.IMPOSSIBLE, Phase.EASY]


def test_a_threshold_of_the_users_leaves_the_lines_in_charge():
    assert row([0.4, 0.7, 0.9], {"threshold": 0.9}, rho=0.6)["phase"].tolist() == [0, 1, 2]


@pytest.mark.parametrize("beliefs", [{}, {"assumed_delta": 0.3}, {"known": "u", "assumed_rho": 0.9}])
def test_the_error_of_the_matrix(beliefs):
    parameters = {"rho": 0.6, "rho_v": 0.4, "aspect": 2, "delta": 0.04, **beliefs}
    overlap, power, _ = plain.settle(build_model(parameters), 1.6, 0.5, damping=0.2).prod(axis=0)
    assert row([1.6], **parameters)["se_nmse_x"][0] == pytest.approx(1 + (power - 2 * overlap) / 0.24, abs=1e-5)


@pytest.mark.parametrize("model", [{"rho": 0.3}, {"rho": 0.3, "delta": 0}, {"rho": 0.1, "aspect": 100, "delta": 1e-5}])
def test_transitions_lists_both_jumps(model):
    jumps, stored = transitions(**model), row(**model)
    assert jumps.sizes["jump"] == 2
    assert jumps.alpha_easy.max() == stored["alpha_easy"]
    for name in ("alpha_spinodal", "alpha_it", "nmse_border"):
        assert jumps[name][-1] == stored[name]
    for _, jump in jumps.groupby("jump"):
        before, after = row(jump.alpha_it.item() + np.array([-1e-7, 1e-7]), **model)["se_nmse_optimal"]
        assert before > jump.nmse_border.item() > after
        assert after == pytest.approx(jump.nmse_low.item(), rel=1e-2)


def test_exact_recovery_wins_as_soon_as_it_exists():
    """Half of the unknowns are continuous, and the signs cost nothing."""
    assert row(prior="gaussian", prior_v="rademacher", delta=0)["alpha_it"] == pytest.approx(0.5, abs=1e-9)


def test_a_smooth_fall_has_no_transitions():
    assert transitions(rho=0.6, delta=0.01).sizes["jump"] == 0


@pytest.mark.parametrize(
    ("fixed", "name", "values", "breaks"),
    [
        ({"rho": 0.1, "aspect": 100}, "delta", [0, 1e-12, 1e-6, 1e-5, 1e-4, 1e-3], [1e-4]),
        ({}, "rho", np.arange(1, 21) / 20, []),
        ({"delta": 0}, "rho", np.arange(1, 21) / 20, []),
        ({"delta": 1e-3}, "rho", np.arange(7, 21) / 20, []),
        ({"rho": 0.6}, "delta", np.geomspace(1e-12, 0.1, 12), []),
    ],
)
def test_lines_break_only_where_they_pass_to_another_jump(fixed, name, values, breaks):
    models = [build_model({**fixed, name: value}) for value in values]
    assert [v for v, pair in zip(values[1:], pairwise(models), strict=True) if not same_transition(*pair)] == breaks
