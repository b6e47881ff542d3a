"""Rank-one AMP, against brute-force integrals, against its twin in plain NumPy, and against the theory."""

from dataclasses import dataclass
from itertools import islice

import numpy as np
import pytest

import mcs_sweep
from benchmarks import rank_one_numpy
from mcs_sweep.configuration.solver import choose_solver
from mcs_sweep.errors import Cancelled, InputError
from mcs_sweep.model.parameters import build_problem
from mcs_sweep.solvers.interface import Start, Status
from mcs_sweep.solvers.rank_one_amp import engine
from mcs_sweep.solvers.rank_one_amp.product import Product
from mcs_sweep.solvers.rank_one_amp.solver import RankOneAmp
from mcs_sweep.solvers.rank_one_amp.spectral import scores_at, top_eigenvectors
from mcs_sweep.solvers.rank_one_amp.squared_length import SquaredLength, sphere_table
from mcs_sweep.solvers.run import Run
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.trials.trial import run_trial
from tests.trials.shorthand import trials, values

pytestmark = pytest.mark.slow  # whichever test comes first compiles the solver

SYMMETRIC = {"symmetric": True}


def runs(count, point, **settings):
    return trials(count, {"method": "rank-one-amp"} | settings, ensemble="rank-one", **point)


def brute_force_scores(y, delta, means, variances, z_of):
    """The scores of two projections, by a sum over a fine square grid."""
    offsets = np.array(np.meshgrid(*2 * [np.linspace(-8, 8, 601)])).reshape(2, -1)
    spreads = np.sqrt(variances)[:, None]
    scores = []
    for value, mean in zip(y, means.T, strict=True):
        z = z_of(mean[:, None] + spreads * offsets)
        weights = np.exp(-0.5 * (np.sum(offsets**2, axis=0) + (value - z) ** 2 / delta))
        scores.append((offsets / spreads) @ weights / weights.sum())
    return np.array(scores).T


@pytest.mark.parametrize("is_symmetric", [False, True])
@pytest.mark.parametrize(("variance", "delta"), [(0.9, 0.05), (0.2, 0.01), (0.01, 0.5)])
def test_the_scores_are_those_of_a_brute_force_integral(is_symmetric, variance, delta):
    def z_of(projections):
        return np.sum(projections**2, axis=0) if is_symmetric else np.prod(projections, axis=0)

    rng = np.random.default_rng(0)
    variances = np.array([variance, variance if is_symmetric else variance / 3])
    means = np.sqrt(1 - variances)[:, None] * rng.standard_normal((2, 8))
    y = z_of(means + np.sqrt(variances)[:, None] * rng.standard_normal((2, 8))) + rng.normal(0, delta**0.5, 8)
    likelihood = SquaredLength(y, delta, sphere_table(2)) if is_symmetric else Product(y, delta)
    expected = brute_force_scores(y, delta, means, variances, z_of)
    np.testing.assert_allclose(scores_at(likelihood, means, variances), expected, atol=0.005 / variance**0.5)


def test_without_noise_the_score_of_phase_retrieval_is_a_tanh():
    y = np.array([0.01, 0.5, 2.0, 9.0])
    means = np.array([[0.3, -1.0, 0.02, 2.5]])
    expected = (np.sqrt(y) * np.tanh(np.sqrt(y) * means / 0.4) - means) / 0.4
    found = scores_at(SquaredLength(y, 1e-30, sphere_table(1)), means, np.array([0.4]))
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize("variance", [1.0, 1e-24])
def test_a_y_that_the_model_cannot_explain_has_a_finite_score(variance):
    y = np.array([-1e6, -1.0, 0.0, 1e-300, 1e6])
    for likelihood in Product(y, 1e-30), SquaredLength(y, 1e-30, sphere_table(2)):
        for mean in 0.0, 1.0:
            assert np.isfinite(scores_at(likelihood, np.full((2, 5), mean), np.full(2, variance))).all()


@pytest.mark.parametrize(
    ("point", "block_bytes"),
    [
        ({"rho": 0.5, "alpha": 0.9, "delta": 0.0}, 10**6),
        ({"rho": 0.5, "alpha": 1.2, "delta": 0.01, "aspect": 1.5}, 1),
        (SYMMETRIC | {"rho": 1.0, "alpha": 1.3, "delta": 0.0}, 1),
        (SYMMETRIC | {"rho": 0.5, "alpha": 1.5, "delta": 0.02, "rank": 3}, 10**6),
    ],
    ids=str,
)
def test_it_iterates_as_its_twin_in_plain_numpy_does(point, block_bytes, monkeypatch):
    monkeypatch.setattr(engine, "_BLOCK_BYTES", block_bytes)
    instance = mcs_sweep.instance(ensemble="rank-one", size=99, **point)
    observation = instance.observation
    of_free_factors = observation.structure.of_free_factors
    rho = point["rho"]
    rng = np.random.default_rng(0)
    truths = of_free_factors(instance.u.T, instance.v.T)
    start = [0.5 * truth / rho**0.5 + 0.5 * rng.standard_normal(truth.shape) for truth in truths]

    given = Start(rho**0.5 * start[0], rho**0.5 * start[-1], rho / 2, rho / 2)
    run = Run(observation, AmpSettings(init="informed", max_iterations=6), given_start=lambda number: given)
    estimate = RankOneAmp().run_all_starts(run)
    assert observation.tally.products == 12

    vectors = [each / np.sqrt(each.shape[1]) for each in of_free_factors(*observation.vectors)]
    unit = observation.scale * rho * np.sqrt(np.prod(observation.shape))
    steps = rank_one_numpy.iterate(vectors, observation.y / unit, point["delta"] / unit**2, rho, start, 0.5)
    *_, expected = islice(steps, 6)
    np.testing.assert_allclose(estimate.u, rho**0.5 * expected[0], atol=2e-3)
    np.testing.assert_allclose(estimate.v, rho**0.5 * expected[-1], atol=2e-3)


@pytest.mark.parametrize(
    ("point", "theory"),
    [
        ({"delta": 0.1, "alpha": 1.033}, 1 / 3),
        (SYMMETRIC | {"delta": 0.25, "alpha": 1.775161}, 0.3),
        (SYMMETRIC | {"delta": 0.25, "alpha": 1.544935, "rank": 2}, 0.3),
    ],
    ids=str,
)
def test_its_error_is_that_of_the_theory(point, theory):
    results = runs(8, point | {"size": 500}, threshold=0.1, max_iterations=150)
    assert np.median(values(results, "nmse")) == pytest.approx(theory, abs=0.04)


@pytest.mark.parametrize(
    "point",
    [
        {"size": 200, "rho": 0.6, "alpha": 0.9},
        {"size": 200, "rho": 0.1, "alpha": 0.45},
        {"size": 60, "aspect": 0.25, "alpha": 1.3, "delta": 0.0},
        {"size": 100, "prior": "rademacher", "alpha": 0.9},
        {"size": 60, "alpha": 2, "prior_variance": 1e20},
        SYMMETRIC | {"size": 200, "alpha": 1.4},
        SYMMETRIC | {"size": 100, "alpha": 1.3, "rank": 3},
        # With many measurements the variances could collapse, and the scale could oscillate.
        SYMMETRIC | {"size": 30, "alpha": 8},
        SYMMETRIC | {"size": 30, "alpha": 10, "rank": 3},
        SYMMETRIC | {"size": 30, "alpha": 4, "rank": 2, "rho": 0.3},
    ],
    ids=str,
)
def test_it_recovers_and_says_that_it_has_converged(point):
    results = runs(5, point)
    recovered = [each for each in results if each.nmse_x < 1e-9]
    assert len(recovered) >= 4
    assert {each.status for each in recovered} == {Status.CONVERGED}


def test_an_informed_start_recovers_in_the_hard_phase():
    point = {"size": 300, "rho": 0.6, "alpha": 0.7}
    assert values(runs(4, point, max_iterations=200), "nmse").min() > 0.1
    assert values(runs(4, point, init="informed", informed_nmse=1e-3), "success").sum() >= 3


@pytest.mark.parametrize("point", [{"alpha": 1.2, "aspect": 2}, SYMMETRIC | {"alpha": 2.5, "rank": 2}], ids=str)
def test_the_spectral_start_overlaps_with_the_truth_and_its_products_count(point):
    spectral = runs(3, point | {"size": 200}, init="spectral", max_iterations=1)
    random = runs(3, point | {"size": 200}, max_iterations=1)
    assert values(spectral, "nmse").max() < 0.6 < 0.8 < values(random, "nmse").min()
    assert set(values(spectral, "products")) == {62}


def test_lanczos_finds_the_top_eigenvectors():
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.standard_normal((200, 200))).Q
    matrix = axes * np.r_[2.0, 1.5, np.linspace(-5, 1, 198)] @ axes.T
    found = top_eigenvectors(lambda rows: rows @ matrix, rng.standard_normal((2, 200)), steps=30)
    np.testing.assert_allclose(abs(found @ axes[:, :2]), [[0, 1], [1, 0]], atol=1e-6)


def test_starts_go_on_only_until_one_fits():
    assert set(values(runs(3, {"size": 40, "alpha": 2}, starts=4), "starts")) == {1}
    assert set(values(runs(3, {"size": 40, "alpha": 0.5}, starts=4, max_iterations=30), "starts")) == {4}


def test_it_can_be_cancelled():
    problem = build_problem({"ensemble": "rank-one", "size": 20, "alpha": 0.5})
    answers = iter([False, False, True])
    settings = AmpSettings(method="rank-one-amp", tolerance=0, max_iterations=10**6)
    with pytest.raises(Cancelled):
        run_trial(problem, settings, cancelled=lambda: next(answers))


@dataclass(frozen=True)
class OwnPrior(mcs_sweep.Prior):
    power = 1.0

    def sample(self, rng, shape):
        return rng.standard_normal(shape)

    def denoise(self, observed, noise):
        total = 1 + noise
        return -0.5 * (observed**2 / total + np.log(2 * np.pi * total)), observed / total, noise / total


@pytest.mark.parametrize(
    ("point", "need"),
    [
        ({"ensemble": "fast"}, 'ensemble = "rank-one"'),
        ({"known": "u"}, "both factors"),
        ({"rank": 2}, "a rank of 1"),
        ({"assumed_rank": 2}, "a rank of 1"),
        ({"channel": "sign"}, "Gaussian channel"),
        ({"prior": f"{__name__}:OwnPrior"}, "built-in priors"),
    ],
    ids=str,
)
def test_what_it_cannot_take_is_refused_and_goes_to_another_solver(point, need):
    model = {"ensemble": "rank-one", "size": 50, "alpha": 1} | point
    with pytest.raises(InputError, match=need):
        mcs_sweep.run({"model": model, "amp": {"method": "rank-one-amp"}})
    assert choose_solver(model | {"solver": "auto"}) != "rank-one-amp"


@pytest.mark.parametrize("model", [{"rho": 0.3, "aspect": 2}, SYMMETRIC | {"rank": 2, "delta": 0.01}], ids=str)
def test_it_is_the_default_solver(model):
    found = mcs_sweep.run({"model": {"ensemble": "rank-one", "size": 40, "alpha": 2} | model, "amp": {}})
    assert found.amp_solver.flag_meanings.split()[int(found.amp_solver)] == "rank-one-amp"
