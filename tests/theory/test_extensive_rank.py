"""A rank in proportion to the size, and the line of the nuclear norm."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import mcs_sweep
from mcs_sweep.errors import InputError
from mcs_sweep.model.parameters import build_model
from mcs_sweep.model.structure import KNOWN_U
from mcs_sweep.theory.catalog import solve_row
from mcs_sweep.theory.interface import Estimated, Phase
from mcs_sweep.theory.matrix_denoising import mmse
from mcs_sweep.theory.nuclear import alpha_nuclear, nuclear_line
from mcs_sweep.theory.settings import SeSettings
from tests.theory.test_reference_values import table

ALPHAS = np.linspace(0.05, 1.55, 31)


def row(alphas=ALPHAS, settings=None, **parameters):
    return solve_row(build_model(parameters), np.atleast_1d(alphas), settings or SeSettings())


@pytest.mark.parametrize("is_transposed", [False, True])
def test_reference_values(is_transposed):
    for point in table("extensive.csv"):
        found = row(point["alpha"], **point | {"aspect": point["aspect"] ** (-1 if is_transposed else 1)})
        assert found["se_nmse_x"][0] == pytest.approx(point["se_nmse_x"], abs=1e-6)
        assert found["alpha_nuclear"] == pytest.approx(point["alpha_nuclear"], abs=1e-4)


@pytest.mark.parametrize("r", [1e-7, 1e-3, 0.3, 0.99, 1.0])
@pytest.mark.parametrize("c", [1e-15, 1e-8, 0.01, 0.9999, 1.0])
def test_the_tables_give_the_curve_and_the_count_of_degrees_of_freedom(r, c):
    noises = np.geomspace(1e-6, 1e3, 100) / r
    errors = np.array([mmse(t, r, c) for t in noises])
    found = row(errors / (noises * r * (1 + c)), rank_ratio=r, aspect=c, delta=0)
    assert found["se_nmse_x"] == pytest.approx(errors, abs=1e-6)
    assert found["alpha_easy"] == found["alpha_it"] == pytest.approx(1 - r * c / (1 + c), abs=1e-10)
    noisy = row(rank_ratio=r, aspect=c)
    assert np.isnan(noisy["alpha_it"]) and noisy["alpha_crossover"] == pytest.approx(found["alpha_easy"], abs=2e-4)


@pytest.mark.parametrize("model", [{}, {"aspect": 5, "delta": 0.1}, {"channel": "sign", "aspect": 0.5}])
@pytest.mark.parametrize("ratio", [1e-6, 1e-200])
def test_a_small_ratio_gives_the_papers_theory(model, ratio):
    alphas = ALPHAS + 0.01  # the corner at the onset is rounded off
    papers = row(alphas, **model)["se_nmse_x"]
    assert row(alphas, rank_ratio=ratio, **model)["se_nmse_x"] == pytest.approx(papers, abs=2e-3)


def test_noise_counts_against_the_power_of_x_and_the_law_does_not_matter():
    gaussian = row(rank_ratio=0.2, delta=0.05)["se_nmse_x"]
    assert row(rank_ratio=0.2, rho=0.5, rho_v=0.2, delta=0.005)["se_nmse_x"] == pytest.approx(gaussian)
    assert row(rank_ratio=0.2, prior="rademacher", delta=0.05)["se_nmse_x"] == pytest.approx(gaussian)


def test_other_channels():
    assert row([1.5, 3], rank_ratio=0.125, channel="sign", delta=0)["se_nmse_x"] == pytest.approx(
        [0.506, 0.174], abs=5e-4
    )
    # Phase retrieval: nothing below L = MP/2, a hard phase, and recovery from the degrees of freedom on.
    found = row([0.45, 0.7, 0.8, 0.9], rank_ratio=0.5, channel="abs", delta=0)
    assert (found["alpha_onset"], found["alpha_it"]) == pytest.approx((0.5, 0.75))
    assert found["phase"].tolist() == [0, 0, 1, 2] and found["se_nmse_x"][0] == 1
    assert found["se_estimated"] == Estimated.NOTHING


@pytest.mark.parametrize("delta", [0, 1e-12])
def test_sparse_factors_have_an_estimated_hard_phase_below_the_easy_line(delta):
    found, papers = row(rank_ratio=0.25, rho=0.32, delta=delta), row(rho=0.32, delta=delta)
    assert (found["alpha_it"], found["alpha_informed"]) == (papers["alpha_it"], papers["alpha_informed"])
    assert found["phase"].tolist() == ((papers["alpha_it"] < ALPHAS).astype(int) + (ALPHAS > 0.875)).tolist()
    assert found["se_estimated"] == Estimated.HARD_PHASE
    assert np.isnan([found[name] for name in ("se_nmse", "se_nmse_informed", "se_nmse_optimal")]).all()
    capped = row(rank_ratio=0.8, rho=0.9, delta=delta)
    assert capped["alpha_it"] == capped["alpha_informed"] == pytest.approx(0.6, abs=1e-4)
    assert Phase.HARD not in capped["phase"]


def test_the_hard_phase_keeps_its_line_where_noise_has_melted_the_papers_jump():
    found = row(rank_ratio=0.1, rho=0.4, delta=0.01)
    papers = row(found["alpha_it"], rho=0.4, delta=0.01)
    assert np.isnan(papers["alpha_it"]) and papers["se_nmse_x"][0] == pytest.approx(found["nmse_border"])
    assert ((found["se_nmse_least"] < found["nmse_border"]) == (found["phase"] > 0)).all()
    assert np.isnan(row(rank_ratio=0.8, rho=0.4, delta=0.01)["alpha_it"])


def test_a_threshold_replaces_the_lines_of_a_crossover():
    found = row([0.2, 0.6, 0.8], SeSettings(threshold=0.3), rank_ratio=0.25, rho=0.3)
    assert found["phase"].tolist() == [0, 1, 2]


def test_a_known_u_takes_the_papers_theory_which_is_then_an_estimate():
    found, papers = row(rank_ratio=1, known="u", rho=0.4), row(known="u", rho=0.4)
    assert all(np.array_equal(found[name], papers[name]) for name in ("se_nmse", "se_nmse_x", "alpha_easy", "phase"))
    assert (found["se_estimated"], papers["se_estimated"]) == (Estimated.EVERYTHING, Estimated.NOTHING)
    # The exact posterior of a Gaussian V: its own error is the paper's 1 − α, but that of X is far lower.
    rng, size = np.random.default_rng(0), 20
    to_x = np.kron(rng.standard_normal((size, size)), np.eye(size))
    seen = np.linalg.qr((rng.standard_normal((size**2 // 2, size**2)) @ to_x).T)[0]
    assert 1 - np.sum((to_x @ seen) ** 2) / np.sum(to_x**2) == pytest.approx(0.25, abs=0.03)


def test_the_functions_follow_the_error_of_x():
    model = {"rank_ratio": 0.25, "delta": 0.01}
    path, points = mcs_sweep.trajectory(alpha=0.5, **model), mcs_sweep.fixed_points(alpha=0.5, **model)
    assert path.nmse[-1] == pytest.approx(0.610849, abs=1e-6) == points.nmse.item()
    assert path.nmse[1] == pytest.approx(mmse((0.01 + 0.999999) / 0.25, 0.25, 1.0))
    assert path.nmse_u.isnull().all() and points.nmse_v.isnull().all()
    assert mcs_sweep.landscape(alpha=0.5, **model).idxmax() == pytest.approx(0.61, abs=0.005)
    curve = mcs_sweep.branches(**model)
    assert np.interp(1.5, curve.alpha, curve.nmse) == pytest.approx(0.013825, rel=0.01)
    assert mcs_sweep.transitions(**model).sizes["jump"] == 0
    with pytest.raises(InputError, match="rank_ratio"):
        mcs_sweep.trajectory(alpha=0.5, smooth=True, **model)


@pytest.mark.parametrize("function", ["trajectory", "fixed_points", "landscape"])
def test_wrong_beliefs_have_no_theory(function):
    with pytest.raises(InputError, match="no theory"):
        getattr(mcs_sweep, function)(alpha=0.5, rank_ratio=0.25, assumed_delta=0.1)


@pytest.mark.parametrize(("rows", "columns", "rank"), [(200, 200, 20), (100, 400, 60), (400, 100, 2)])
def test_the_nuclear_line_is_the_statistical_dimension_of_a_drawn_matrix(rows, columns, rank):
    rest = np.linalg.svd(np.random.default_rng(0).standard_normal((rows - rank, columns - rank)), compute_uv=False)
    least = minimize_scalar(lambda cut: rank * cut**2 + np.sum((rest - cut).clip(0) ** 2), bounds=(0, 100)).fun
    count, line = rank * (rows + columns - rank) + least, alpha_nuclear(rank / min(rows, columns), rows / columns)
    assert line == pytest.approx(count / (rank * (rows + columns)), rel=0.015)
    assert nuclear_line(rank / min(rows, columns), rows / columns, KNOWN_U) * columns == pytest.approx(
        line * (rows + columns)
    )


def test_the_nuclear_line_of_a_low_rank():
    assert row(rho=0.3)["alpha_nuclear"] == 3
    assert row(aspect=4)["alpha_nuclear"] == pytest.approx(2.8) == pytest.approx(alpha_nuclear(1e-12, 4), abs=1e-3)
