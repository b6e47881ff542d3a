"""Rank-one measurements at a low rank: of a symmetric X, and of two factors."""

import csv
import math
from pathlib import Path

import numpy as np
import pytest
from matplotlib.text import Text
from scipy.stats import norm

import mcs_sweep
from mcs_sweep.errors import InputError
from mcs_sweep.model.parameters import build_theory_model
from mcs_sweep.theory.catalog import solve_row
from mcs_sweep.theory.interface import Estimated
from mcs_sweep.theory.settings import SeSettings

BILINEAR = {"ensemble": "rank-one"}
QUADRATIC = {"ensemble": "rank-one", "symmetric": True, "size": 200}
ALPHAS = np.linspace(0.21, 1.51, 14)
RESULTS = ("alpha_onset", "alpha_easy", "alpha_spinodal", "alpha_it", "nmse_border", "se_nmse", "se_nmse_optimal")


def row(model, alphas=ALPHAS):
    return solve_row(build_theory_model(model), np.atleast_1d(alphas), SeSettings())


def references(name):
    """The quantity, the model, α and the value in each line of a table that an independent computation made."""
    with (Path(__file__).parents[1] / "data" / name).open() as file:
        for line in csv.DictReader(file):
            quantity = line.pop("quantity")
            model = {key: int(text) if key == "rank" else float(text) for key, text in line.items() if text}
            yield quantity, model, model.pop("alpha", 1.0), model.pop("value")


def test_reference_values_of_a_symmetric_matrix():
    for quantity, model, alpha, value in references("symmetric.csv"):
        assert row(QUADRATIC | model, alpha)[quantity] == pytest.approx(value, abs=1e-5), (quantity, model)


def test_reference_values_of_two_factors():
    for quantity, model, alpha, value in references("bilinear.csv"):
        tolerance = 3e-3 if model["delta"] else 1e-4
        assert row(BILINEAR | model, alpha)[quantity] == pytest.approx(value, abs=tolerance), (quantity, model)


@pytest.mark.parametrize("prior", [{"rho": 1.0}, {"rho": 0.2}, {"prior": "rademacher"}])
def test_rank_1_is_real_phase_retrieval(prior):
    quadratic = QUADRATIC | prior | {"delta": 0}
    magnitudes = prior | {"known": "u", "channel": "abs", "delta": 0}
    ours = row(quadratic)
    theirs = row(magnitudes)
    for name in RESULTS:
        assert ours[name] == pytest.approx(theirs[name], abs=2e-5), name
    free_entropies = [mcs_sweep.fixed_points(alpha=0.6, **model).free_entropy for model in (quadratic, magnitudes)]
    np.testing.assert_allclose(*free_entropies, atol=1e-5)


def test_rank_2_is_complex_phase_retrieval():
    assert row(QUADRATIC | {"rank": 2, "delta": 0})["alpha_easy"] == pytest.approx(1.01335, abs=1e-5)


def test_the_gap_to_the_gaussian_operator_falls_like_the_inverse_of_the_rank():
    gaussian = row({"delta": 0.1}, 0.9)["se_nmse"]
    gaps = [
        row(QUADRATIC | {"rank": rank, "size": 10**7, "delta": 0.1}, 0.9)["se_nmse"] - gaussian for rank in (8, 800)
    ]
    assert gaps[0] / gaps[1] == pytest.approx(100, rel=0.1)


@pytest.mark.parametrize("aspect", [1, 0.2, 30])
def test_the_onset_of_two_factors_and_their_count_of_unknowns(aspect):
    found = row(BILINEAR | {"aspect": aspect, "rho": 0.2, "rho_v": 0.7, "delta": 0})
    # Each overlap feeds itself through E[(E[s² | y] − 1)²], and the other one through E[y²] = 1.
    own = 1 / (2 * 0.296876) - 1
    shares = np.array([aspect, 1]) / (1 + aspect)
    growth = np.linalg.eigvals(np.array([[own, 1], [1, own]]) / shares[:, None]).max()
    assert found["alpha_onset"] == pytest.approx(1 / growth, rel=1e-5)
    assert found["alpha_it"] == pytest.approx(shares @ [0.2, 0.7], rel=1e-11)


def plain_averages(overlap_u, overlap_v, delta, count=24):
    """E[score²] for U and for V, and the mean log likelihood of y = st + noise, on plain grids."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    weights = weights / weights.sum()
    steps = np.linspace(-6, 6, 81)
    y = np.linspace(-20, 20, 201)[:, None]
    error_u = 1 - overlap_u
    totals = np.zeros(3)
    for mean_s, weight_s in zip(math.sqrt(overlap_u) * nodes, weights, strict=True):
        s = mean_s + math.sqrt(error_u) * steps
        variance = (1 - overlap_v) * s**2 + delta
        for mean_t, weight_t in zip(math.sqrt(overlap_v) * nodes, weights, strict=True):
            residual = y - s * mean_t
            joint = 0.15 * np.exp(-(steps**2 + residual**2 / variance) / 2) / (2 * np.pi * np.sqrt(variance))
            density = joint.sum(axis=1) + 1e-300
            slope_u = joint @ (s - mean_s) / error_u
            slope_v = (joint * s * residual / variance).sum(axis=1)
            integrands = [slope_u**2 / density, slope_v**2 / density, density * np.log(density)]
            totals += weight_s * weight_t * 0.2 * np.sum(integrands, axis=1)
    return totals


def plain_prior(precision, rho):
    """The nMSE of a Bernoulli-Gauss entry of power 1, and its term in the free entropy."""
    x = np.linspace(-12, 12, 4001) * math.sqrt(1 + precision / rho)
    present = rho * norm.pdf(x, scale=math.sqrt(1 + precision / rho))
    density = present + (1 - rho) * norm.pdf(x)
    means = present / density * x * math.sqrt(precision) / (rho + precision)
    nmse = 1 - np.trapezoid(density * means**2, x)
    information = -np.trapezoid(density * np.log(density), x) - math.log(2 * math.pi * math.e) / 2
    return nmse, precision * nmse / 2 - information


@pytest.mark.slow
def test_unequal_noisy_factors_against_plain_quadrature():
    alpha, shares, rhos, delta = 0.8, (0.75, 0.25), (0.4, 0.9), 0.3
    model = BILINEAR | {"aspect": 3, "rho": rhos[0], "rho_v": rhos[1], "delta": delta * rhos[0] * rhos[1]}
    point = mcs_sweep.fixed_points(alpha=alpha, **model).isel(point=-1)
    errors = float(point.nmse_u), float(point.nmse_v)
    assert 0.1 < errors[1] < errors[0] - 0.1

    *fishers, evidence = plain_averages(1 - errors[0], 1 - errors[1], delta)
    free_entropy = alpha * (evidence - plain_averages(0, 0, delta, count=1)[2])
    for fisher, share, rho, error in zip(fishers, shares, rhos, errors, strict=True):
        nmse, term = plain_prior(alpha * fisher / share, rho)
        assert nmse == pytest.approx(error, abs=3e-6)
        free_entropy += share * term
    assert float(point.free_entropy) == pytest.approx(free_entropy, abs=3e-6)


@pytest.mark.parametrize("delta", [0, 1e-12, 1e-4])
def test_swapping_the_factors_changes_nothing(delta):
    one = row(BILINEAR | {"rho": 0.1, "rho_v": 0.5, "aspect": 4, "delta": delta})
    other = row(BILINEAR | {"rho": 0.5, "rho_v": 0.1, "aspect": 0.25, "delta": delta})
    for name in RESULTS:
        assert one[name] == pytest.approx(other[name], rel=1e-4, abs=0, nan_ok=True), name


@pytest.mark.parametrize("model", [QUADRATIC | {"rank": 2}, BILINEAR, BILINEAR | {"aspect": 0.5, "rho_v": 0.9}])
@pytest.mark.parametrize(("alpha", "delta"), [(0.7, 0.01), (1.3, 0)])
def test_the_recursion_ends_at_the_error_of_the_curve(model, alpha, delta):
    model = model | {"rho": 0.7, "delta": delta}
    path = mcs_sweep.trajectory(alpha=alpha, start_nmse=0.99, steps=150, damping=0.9, **model)
    assert float(path.nmse[-1]) == pytest.approx(row(model, alpha)["se_nmse"][0], abs=1e-5)


def test_only_a_prior_that_is_not_gaussian_above_rank_1_is_an_estimate():
    grid = {"rho": [0.5, 1.0], "ensemble": ["gaussian", "rank-one"], "rank": [1, 2], "size": [50, 100], "alpha": [1.0]}
    ds = mcs_sweep.run({"model": {"symmetric": True}, "grid": grid, "se": {}}, workers=1, progress=False)
    assert set(ds.phase.dims) == {"rho", "ensemble", "rank", "alpha"}
    assert ds.se_estimated.sel(rho=0.5, ensemble="rank-one", rank=2) == Estimated.EVERYTHING
    assert np.count_nonzero(ds.se_estimated) == 1
    assert (ds.alpha_nuclear.sel(ensemble="gaussian") == 3).all()
    assert ds.alpha_nuclear.sel(ensemble="rank-one").isnull().all()


def test_runs_are_judged_by_their_own_border_or_else_by_the_gaussian_operators():
    model = {"rho": 0.5, "delta": 0.01, "size": 30}
    grid = {"ensemble": ["gaussian", "rank-one"], "rank": [1, 2], "alpha": [1.0]}
    amp = {"method": "scaled-gradient", "max_iterations": 1}
    ds = mcs_sweep.run({"model": model, "grid": grid, "se": {}, "amp": amp}, workers=1, progress=False)
    gaussian = row(model)["nmse_border"]
    own = row(model | BILINEAR)["nmse_border"]
    assert abs(own / gaussian - 1) > 0.1
    thresholds = ds.amp_threshold.squeeze().transpose("ensemble", "rank")
    np.testing.assert_allclose(thresholds, [[gaussian, gaussian], [own, gaussian]])


@pytest.mark.slow
def test_a_figure_of_theory_alone_names_the_measurements_and_the_estimate():
    spec = {"model": QUADRATIC | {"rank": 2, "rho": 0.5}, "grid": {"alpha": [0.5, 1.0]}, "se": {}}
    figure = mcs_sweep.run(spec, workers=1, progress=False).mcs.plot("error")
    words = " ".join(text.get_text() for text in figure.findobj(Text))
    assert "rank-one, R = 2" in words
    assert "an estimate unless U is Gaussian" in words


def test_the_general_equations_are_refused():
    with pytest.raises(InputError, match="Gaussian operator"):
        mcs_sweep.trajectory(alpha=1.0, smooth=True, **BILINEAR)
