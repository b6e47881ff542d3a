"""Against an independent computation, closed forms and the published literature."""

import csv
import math
from itertools import groupby
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq, minimize_scalar

from benchmarks.theory import bisect_easy_line, iterate, plain_error
from mcs_sweep import fixed_points, trajectory
from mcs_sweep.theory.bayes_optimal.diagram import Lines
from tests.theory.plain import row


def table(name):
    with (Path(__file__).parents[1] / "data" / name).open() as file:
        return [
            {key: text == "True" if key == "stable" else float(text) for key, text in line.items()}
            for line in csv.DictReader(file)
        ]


POINTS = [(key, list(rows)) for key, rows in groupby(table("fixed_points.csv"), lambda r: list(r.values())[:3])]


@pytest.mark.parametrize("line", table("lines.csv"), ids=lambda line: str(list(line.values())[:4]))
def test_reference_lines(line):
    result = row(**{name: line[name] for name in ("rho", "rho_v", "aspect", "delta")})
    for name in Lines._fields:
        assert result[name] == pytest.approx(line[name], abs=1e-7, nan_ok=True)


@pytest.mark.parametrize(("key", "rows"), POINTS, ids=[str(key) for key, _ in POINTS])
def test_reference_fixed_points(key, rows):
    points = fixed_points(rho=key[0], delta=key[1], alpha=key[2])
    assert points.nmse.values == pytest.approx([r["nmse"] for r in rows], rel=1e-6, abs=0)
    assert points.stable.values.tolist() == [r["stable"] for r in rows]
    entropies = [r["free_entropy_per_unknown_above_trivial"] for r in rows]
    assert points.free_entropy.values == pytest.approx(entropies, abs=1e-7)


@pytest.mark.parametrize(("rho", "delta"), [(0.013, 1e-7), (0.275, 1e-12), (0.29, 1e-12), (0.308, 1e-9), (0.77, 1e-5)])
def test_lines_at_other_values_against_plain_quadrature(rho, delta):
    def on_curve(log_precision):
        error = plain_error(rho, math.exp(log_precision))
        return math.exp(log_precision) * (delta + error * (2 * rho - error)) / (2 * (rho - error))

    def extreme(k, sign):
        return sign * minimize_scalar(lambda s: sign * on_curve(s), bounds=grid[[k - 1, k + 1]]).fun

    grid = np.arange(-7, -math.log(delta), 0.1)
    turns = np.diff(np.sign(np.diff([on_curve(s) for s in grid])))
    maxima, minima = ([extreme(k + 1, sign) for k in np.flatnonzero(turns == 2 * sign)] for sign in (-1, 1))
    assert len(maxima) == (2 if 0.27 < rho < 0.31 else 1)
    result = row(rho=rho, delta=delta)
    assert (result["alpha_easy"], result["alpha_spinodal"]) == pytest.approx((max(maxima), minima[-1]), abs=1e-7)


def test_it_line_obeys_the_equal_area_rule():
    """The free entropies of two fixed points differ by an integral of the MSE between them."""
    rho, delta = 0.37, 1e-6

    def area(alpha):
        def precision(nmse):
            return 2 * alpha * rho * (1 - nmse) / (delta + rho**2 * nmse * (2 - nmse))

        def integrand(log_nmse):
            nmse = math.exp(log_nmse)
            slope = (precision(nmse * (1 + 1e-6)) - precision(nmse * (1 - 1e-6))) / 2e-6
            return (plain_error(rho, precision(nmse)) - rho * nmse) * slope

        return quad(integrand, math.log(iterate(rho, delta, alpha, 1e-8, change=1e-10)), 0, limit=200)[0]

    assert row(rho=rho, delta=delta)["alpha_it"] == pytest.approx(brentq(area, 0.45, 0.499, xtol=1e-9), abs=1e-7)


def test_easy_line_is_where_the_iterated_recursion_succeeds():
    assert row(rho=0.45)["alpha_easy"] == pytest.approx(bisect_easy_line(0.45), abs=1e-3)


@pytest.mark.parametrize("rho", [0.1, 0.28, 0.3, 0.6])
def test_errors_are_where_the_iterated_recursion_ends(rho):
    alphas = [0.2, 0.4, 0.51, 0.515, 0.522, 0.7, 1.5]
    result = row(alphas, {"informed_nmse": 0.75}, rho=rho)
    for name, start in [("se_nmse", 0.999), ("se_nmse_informed", 0.75)]:
        expected = [iterate(rho, 1e-12, alpha, start) for alpha in alphas]
        assert result[name] == pytest.approx(expected, rel=1e-4, abs=0)


@pytest.mark.parametrize("prior", ["bernoulli-gauss", "rademacher"])
@pytest.mark.parametrize(("aspect", "delta"), [(1, 0), (0.25, 0.03), (300, 1e-12), (1e-4, 50)])
def test_onset_under_gaussian_noise(prior, aspect, delta):
    onset = row(prior=prior, rho=0.2, rho_v=0.7, aspect=aspect, delta=delta)["alpha_onset"]
    assert onset == pytest.approx(math.sqrt(aspect) / (1 + aspect) * (1 + delta / 0.14), rel=1e-9)


def test_onset_under_the_sign_channel():
    assert row(rho=0.4, channel="sign", delta=0)["alpha_onset"] == pytest.approx(math.pi / 4, rel=1e-9)


@pytest.mark.parametrize("model", [{"prior": "gaussian"}, {"rho": 1}])
def test_gaussian_factors(model):
    alphas = np.arange(1, 30) / 20
    result = row(alphas, delta=0, **model)
    for name in ("se_nmse", "se_nmse_informed", "se_nmse_optimal"):
        assert result[name] == pytest.approx(np.clip(2 * (1 - alphas), 0, 1), abs=1e-9)
    assert result["phase"].tolist() == np.where(alphas < 1, 0, 2).tolist()


@pytest.mark.slow
@pytest.mark.parametrize("truth", [{"rho": 0.2}, {"prior": "rademacher", "rho": 0.6, "aspect": 2}])
@pytest.mark.parametrize("delta", [0, 1e-12, 0.01])
def test_assuming_a_gaussian_gives_the_error_of_gaussian_factors(truth, delta):
    alphas = [0.3, 0.5, 0.51, 0.75, 0.99, 1.0, 1.3]
    gaussian = row(alphas, prior="gaussian", prior_variance=truth["rho"], delta=delta, aspect=truth.get("aspect", 1))
    result = row(alphas, {"max_iterations": 3000}, assumed_prior="gaussian", delta=delta, **truth)
    assert result["se_nmse"] == pytest.approx(gaussian["se_nmse"], abs=1e-5)


@pytest.mark.parametrize("known", [None, "u"])
def test_noiseless_error_shrinks_by_rho_over_alpha(known):
    nmse = trajectory(rho=0.3, alpha=0.7, delta=0, known=known, start_nmse=1e-20, steps=3).nmse.values
    assert nmse[1:] / nmse[:-1] == pytest.approx(0.3 / 0.7, rel=1e-7)


@pytest.mark.parametrize("rho", [1e-4, 0.1, 0.5, 0.999])
def test_noiseless_recovery_needs_one_measurement_for_each_non_zero(rho):
    result = row([rho, rho * 1.0001], rho=rho, delta=0)
    assert result["alpha_it"] == result["alpha_spinodal"] == rho
    assert result["se_nmse_optimal"][0] > result["se_nmse_optimal"][1] == 0
    assert row(rho=rho, rho_v=0.4, aspect=3, delta=0)["alpha_it"] == pytest.approx((3 * rho + 0.4) / 4, rel=1e-9)


@pytest.mark.parametrize(
    ("model", "line", "value", "tolerance"),
    [
        ({"prior": "rademacher", "channel": "sign"}, "alpha_it", 1.245, 5e-4),  # the binary perceptron
        ({"prior": "rademacher", "channel": "sign"}, "alpha_easy", 1.493, 5e-4),
        ({"prior": "rademacher"}, "alpha_easy", 1 / 2.085, 2e-4),  # noiseless CDMA
        ({"prior": "gaussian", "channel": "abs"}, "alpha_onset", 0.5, 1e-8),  # real phase retrieval
        ({"prior": "gaussian", "channel": "abs"}, "alpha_it", 1, 1e-8),
        ({"prior": "gaussian", "channel": "abs"}, "alpha_easy", 1.128, 1e-3),
    ],
)
def test_recalled_thresholds_with_u_known(model, line, value, tolerance):
    """These values are recalled from the literature: no source was opened to check them."""
    assert row(known="u", delta=0, **model)[line] == pytest.approx(value, abs=tolerance)


@pytest.mark.parametrize(("rho", "value"), [(0.05, 0.1187), (0.2, 0.3560), (0.4, 0.5894), (0.8, 0.9116)])
def test_compressed_sensing_thresholds_of_tree_amp(rho, value):
    """From github.com/sphinxteam/tramp, examples/glm/data/cs_critical_lines.csv, which lie on a grid of 1e-3 in α."""
    assert row(rho=rho, known="u", delta=0)["alpha_easy"] == pytest.approx(value, abs=1e-3)


@pytest.mark.parametrize(("rho", "value"), [(0.2, 0.5886), (0.5, 0.9114), (0.95, 1.1276)])
def test_phase_retrieval_thresholds_of_tree_amp(rho, value):
    """From sgn_retrieval_critical_lines.csv beside it, at a0 = 0.1 and a prior mean of 0. Ours lie a little lower."""
    assert value - 6e-3 < row(rho=rho, channel="abs", known="u", delta=0)["alpha_easy"] < value


def test_ridge_regression():
    alphas, delta = np.array([1e-6, 0.3, 1.0, 4.0, 1e4]), 0.2
    b = alphas + delta - 1
    expected = 2 * delta / (b + np.sqrt(b * b + 4 * delta))
    assert row(alphas, known="u", prior="gaussian", delta=delta)["se_nmse"] == pytest.approx(expected, rel=1e-9)


def test_magnitudes_alone_never_leave_the_trivial_point():
    result = row([0.1, 2, 1e6], rho=0.3, channel="abs")
    assert result["alpha_easy"] == math.inf
    assert result["se_nmse"].tolist() == [1, 1, 1]
    assert result["phase"].tolist() == [0, 1, 1]
