"""The solvers on a symmetric X = UUᵀ, against theory."""

import numpy as np
import pytest

import mcs_sweep
from mcs_sweep.configuration.solver import choose_solver
from mcs_sweep.solvers.matrix_denoisers import EigenvalueDenoiser, shrink_eigenvalues
from tests.trials.shorthand import recovered, trials, values

# X's nMSE at R/M = 0.5 without noise, by α: the theory of Maillard, Troiani, Martin, Krzakala and Zdeborová.
QUADRATIC_NETWORK = {0.3: 0.3700, 0.6: 0.0854}


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        {"alpha": 1.0, "delta": 0.05},
        {"alpha": 2.0, "rho": 0.5, "channel": "sign"},
        {"alpha": 1.5, "rho": 0.5, "delta": 0.05, "assumed_rho": 0.8, "assumed_delta": 0.1},
    ],
)
def test_message_passing_has_the_error_of_two_factors_of_equal_length(model):
    theory = mcs_sweep.run({"model": model, "se": {}}, progress=False).se_nmse.item()
    runs = trials(6, symmetric=True, ensemble="fast", size=1000, rank=2, **model)
    assert values(runs, "nmse").mean() == pytest.approx(theory, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "model"),
    [
        ({"operator": "lazy", "init": "spectral"}, {"size": 60, "rho": 0.3, "alpha": 1.1}),
        ({"init": "informed", "informed_nmse": 0.01}, {"size": 200, "alpha": 1.5, "channel": "abs"}),
        ({"rotate": True}, {"size": 120, "rank": 12, "rho": 0.2, "alpha": 0.6}),
        ({}, {"size": 60, "rank": 15, "alpha": 1.2}),
    ],
)
def test_message_passing_recovers_with_its_options(settings, model):
    ensemble = "gaussian" if "operator" in settings else "fast"
    assert recovered(3, {"method": "memory"} | settings, symmetric=True, ensemble=ensemble, **model) == 1


@pytest.mark.slow
@pytest.mark.parametrize("method", ["memory", "nuclear", "scaled-gradient", "sparse-power"])
@pytest.mark.parametrize(("ensemble", "alpha"), [("gaussian", 3.5), ("rank-one", 4), ("entries", 6)])
def test_each_solver_recovers_from_ample_measurements(method, ensemble, alpha):
    runs = trials(2, {"method": method}, symmetric=True, ensemble=ensemble, size=30, rank=2, alpha=alpha)
    assert values(runs, "nmse_x").max() < 1e-6


def test_sparse_power_recovers_from_fewer_measurements_than_unknowns():
    assert recovered(6, {"method": "sparse-power"}, symmetric=True, size=80, rho=0.1, alpha=0.8) >= 5 / 6


@pytest.mark.slow
def test_the_least_trace_recovers_on_its_line_and_below_that_of_the_nuclear_norm():
    # At R/M = 0.25 the line is at 1.18. Without the cone of positive semidefinite matrices it would be at 1.31.
    model = {"symmetric": True, "ensemble": "fast", "size": 40, "rank_ratio": 0.25}
    assert recovered(3, {"method": "nuclear"}, alpha=1.05, **model) == 0
    assert recovered(3, {"method": "nuclear"}, alpha=1.27, **model) == 1


@pytest.mark.slow
@pytest.mark.parametrize("ensemble", ["fast", "rank-one"])
def test_gamp_rie_follows_the_theory_of_quadratic_networks(ensemble):
    settings = {"method": "gamp-rie", "step": 0.5}
    model = {"symmetric": True, "ensemble": ensemble, "rank_ratio": 0.5}
    for alpha, theory in QUADRATIC_NETWORK.items():
        runs = trials(3, settings, alpha=alpha, size=60, **model)
        assert values(runs, "nmse_x").mean() == pytest.approx(theory, abs=0.04)
    assert recovered(1, settings, alpha=0.9, size=40, **model) == 1


@pytest.mark.slow
def test_gamp_rie_fits_the_mean_of_rank_one_measurements_under_a_channel_that_is_not_linear():
    model = {"symmetric": True, "ensemble": "rank-one", "size": 20, "rank_ratio": 0.5, "channel": "abs"}
    assert recovered(1, {"method": "gamp-rie"}, alpha=1.5, **model) == 1


@pytest.mark.parametrize("t", [0.02, 0.5, 5.0])
def test_shrunk_eigenvalues_are_those_that_the_truth_would_choose(t):
    rng = np.random.default_rng(0)
    size, rank = 300, 90
    u = rng.standard_normal((size, rank))
    x = u @ u.T / np.sqrt(rank * size)
    noise = rng.standard_normal((size, size)) / np.sqrt(size)
    eigenvalues, vectors = np.linalg.eigh(x + np.sqrt(t / 2) * (noise + noise.T))
    best = np.einsum("ik,ik->k", vectors, x @ vectors)
    least_error = np.sum(x**2) - best @ best
    assert np.sum((shrink_eigenvalues(eigenvalues, t, rank / size) - best) ** 2) < 0.03 * least_error


def test_under_faint_noise_the_denoiser_keeps_x_and_its_slope_counts_the_degrees_of_freedom():
    rng = np.random.default_rng(0)
    u = rng.standard_normal((50, 5))
    x = u @ u.T / np.sqrt(5)
    for noise in np.geomspace(1e-20, 1e-6, 30):
        z = rng.standard_normal((50, 50))
        denoised = EigenvalueDenoiser((50, 50), 5, needs_double=False)(x + np.sqrt(noise) * (z + z.T) / 2, noise)
        assert np.mean((denoised.u.T @ denoised.v - x) ** 2) < noise + 1e-17
        assert denoised.slope * 50**2 == pytest.approx(50 * 5 - 10, rel=0.25)


@pytest.mark.parametrize(
    ("keys", "solver"),
    [
        ({"rho": 0.3}, "memory"),
        ({"rank_ratio": 0.5, "ensemble": "rank-one"}, "gamp-rie"),
        ({"rank_ratio": 0.5, "rho": 0.3}, "memory+gamp-rie"),
    ],
)
def test_the_default_solver_suits_the_model(keys, solver):
    assert choose_solver({"solver": "auto", "symmetric": True} | keys) == solver
