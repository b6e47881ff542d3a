"""Every ensemble's operator against its own tensor, and its distribution against what the solver assumes."""

from dataclasses import dataclass

import numpy as np
import pytest

from mcs_sweep.compilation.kernels import kernel
from mcs_sweep.errors import InputError
from mcs_sweep.model.parameters import build_problem
from mcs_sweep.model.priors import BernoulliGauss, Gaussian, Mixture, Rademacher
from mcs_sweep.operators.ensembles import Ensemble
from mcs_sweep.operators.interface import OperatorKind, OutOfMemoryBudget
from mcs_sweep.solvers.pbigamp.denoising import denoise_column
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.trials.choices import ensemble_of
from mcs_sweep.trials.cost import choose_storage, estimate_cost
from mcs_sweep.trials.instance import draw_instance
from mcs_sweep.trials.trial import solve_instance
from tests.trials.shorthand import recovered, trials, values


@dataclass(frozen=True)
class Signs(Ensemble):
    gain: float = 1.0

    def sample(self, rng, shape):
        return self.gain * rng.choice([-1, 1], shape)


@dataclass(frozen=True)
class Flat(Ensemble):
    def sample(self, rng, shape):
        return rng.standard_normal((shape[0], shape[1] * shape[2]))


compiled_denoiser = kernel(denoise_column)
OWN = f"{__name__}:Signs"


def drawn(settings=None, **parameters):
    problem = build_problem(parameters)
    return draw_instance(problem, choose_storage(problem, AmpSettings(**settings or {})))


@pytest.mark.parametrize("ensemble", ["gaussian", "fast", "rank-one", "entries", OWN])
@pytest.mark.parametrize(
    "point",
    [
        {"size": 1, "alpha": 0.5},
        {"size": 37, "aspect": 0.7, "rank": 3, "alpha": 0.8},
        {"size": 3, "aspect": 0.003, "alpha": 0.05},
        {"size": 130, "aspect": 65, "alpha": 0.3},
        {"size": 90, "rho": 0.04, "alpha": 0.2},
        {"size": 333, "rank": 2, "rho": 1.0, "alpha": 0.01},
        {"size": 17, "aspect": 17 / 19, "rank": 6, "alpha": 1.1},
    ],
)
def test_the_products_are_those_of_the_tensor(ensemble, point):
    instance = drawn({"precision": "double"}, **{"rho": 0.6, **point}, ensemble=ensemble, delta=0)
    observation, rng = instance.observation, np.random.default_rng(0)
    tensor = observation.tensor()
    np.testing.assert_allclose(observation.y, np.tensordot(tensor, instance.u.T @ instance.v), atol=1e-12)
    single = drawn({"precision": "single"}, **{"rho": 0.6, **point}, ensemble=ensemble, delta=0).observation
    np.testing.assert_allclose(single.y, observation.y, atol=1e-13)
    for rank in (1, 5, 41):
        (u, v), g = (rng.standard_normal((n, rank)) for n in observation.shape), rng.standard_normal(len(tensor))
        w = np.tensordot(g, tensor, 1)
        for each, error in ((observation, 1e-11), (single, 3e-5 * max(rank / 5, 1))):
            np.testing.assert_allclose(each.apply(u @ v.T), np.tensordot(tensor, u @ v.T), atol=error)
            np.testing.assert_allclose(each.adjoint(g), w, atol=error)
            np.testing.assert_allclose(each.forward(u, v), np.tensordot(tensor, u @ v.T), atol=error)
            for found, wanted in zip(each.backward(g, u, v), (w @ v, w.T @ u), strict=True):
                np.testing.assert_allclose(found, wanted, atol=error)


@pytest.mark.parametrize("ensemble", ["fast", "rank-one", "entries", OWN])
def test_entries_have_the_variance_of_the_gaussian_ensemble(ensemble):
    tensor = drawn(size=40, aspect=0.5, rank=2, alpha=1.0, ensemble=ensemble).observation.tensor()
    assert 2 * 40 * 80 * np.mean(tensor**2) == pytest.approx(1, rel=0.06)


def test_for_a_handful_of_non_zeros_no_two_entries_look_alike_and_entries_are_gaussian():
    matrix = drawn(size=40, rho=0.05, alpha=0.5, ensemble="fast").observation.tensor().reshape(40, -1)
    unit = matrix / np.linalg.norm(matrix, axis=0)
    assert np.abs(unit.T @ unit - np.eye(1600)).max() < 0.8
    assert np.mean(matrix**4) / np.mean(matrix**2) ** 2 == pytest.approx(3, abs=0.1)


def test_rounding_stays_below_what_the_solver_is_told():
    instance = drawn(size=3000, rho=0.6, alpha=0.3, delta=0, ensemble="fast")
    y, operator = instance.observation.y, instance.observation.operator
    error = np.mean((operator.forward(instance.u[None], instance.v[None]) - y) ** 2) / np.mean(y**2)
    assert 0 < error < operator.rounding / 4


@pytest.mark.parametrize(
    "prior", [BernoulliGauss(0.01, 4.0), Gaussian(), Rademacher(0.5), Mixture((0.8, 0.2), (-0.5, 2), (0.1, 0), 0.7)]
)
@pytest.mark.parametrize("noise", [1e-30, 1e-8, 0.3, 1e9])
def test_the_vectorised_denoiser_is_the_priors_own(prior, noise):
    rng = np.random.default_rng(1)
    field = (prior.sample(rng, (501,)) + np.sqrt(noise) * rng.standard_normal(501)) / noise
    mean, scratch = np.empty(501), np.full((8, 501), np.nan)
    variance, _ = compiled_denoiser(prior.components, field, 1 / noise, mean, scratch)
    _, wanted_mean, wanted_variance = prior.denoise(field * noise, np.array(noise))
    np.testing.assert_allclose(mean, wanted_mean, rtol=1e-9, atol=1e-14 * min(noise, 1))
    np.testing.assert_allclose(variance, wanted_variance.mean(), rtol=1e-9, atol=1e-28)


@pytest.mark.parametrize(
    ("point", "settings"),
    [
        ({"size": 200}, {}),
        ({"size": 80, "rank": 3, "aspect": 2}, {"starts": 3}),
        ({"known": "u"}, {}),
        ({"size": 60, "prior": "rademacher"}, {"init": "spectral", "starts": 3}),
        ({"size": 30, "alpha": 1.5}, {"method": "paper", "max_iterations": 300}),
        ({"size": 20, "alpha": 3.5, "rho": 1.0}, {"method": "nuclear"}),
    ],
)
def test_the_fast_ensemble_is_solved(point, settings):
    results = trials(5, settings, **{"rho": 0.3, "alpha": 1.0, **point}, ensemble="fast")
    assert values(results, "success").mean() >= 0.8
    assert {result.operator for result in results} == {OperatorKind.FOLDED}


@pytest.mark.parametrize("ensemble", ["gaussian", "fast", "rank-one", "entries"])
def test_watching_a_run_does_not_change_it(ensemble):
    problem = build_problem({"rho": 0.6, "alpha": 0.7, "size": 30, "ensemble": ensemble})
    settings, seen = AmpSettings(starts=6, max_iterations=40), []
    (plain, _, _), (watched, _, iterations) = (
        solve_instance(
            draw_instance(problem, choose_storage(problem, settings)), problem, settings, lambda: False, watch
        )
        for watch in (None, lambda *step: seen.append(step))
    )
    np.testing.assert_array_equal(plain.u, watched.u)
    assert len(seen) == iterations


def test_a_users_own_ensemble_is_solved():
    assert recovered(5, rho=0.3, alpha=1.0, ensemble=OWN) == 1


def test_the_fast_operator_is_priced_far_below_the_gaussian_one():
    fast, gaussian = (
        estimate_cost(build_problem({"rho": 0.6, "alpha": 0.9, "size": 200, "ensemble": name}), AmpSettings())
        for name in ("fast", "gaussian")
    )
    assert fast.seconds < gaussian.seconds / 30
    assert fast.memory_bytes < gaussian.memory_bytes / 30


def test_sparser_factors_get_more_buckets():
    problems = [build_problem({"rho": rho, "alpha": 0.3, "size": 500, "ensemble": "fast"}) for rho in (1, 0.05, 0.01)]
    dense, sparse, handful = (ensemble_of(problem).bucket_count(problem) for problem in problems)
    assert dense < sparse < 500 * 500 <= handful


@pytest.mark.parametrize(
    ("parameters", "settings", "hint"),
    [
        ({"ensemble": "fast", "ensemble_buckets": 1000}, {}, "power of two"),
        ({"ensemble": "fast", "ensemble_buckets": 128}, {}, "from 512"),
        ({"ensemble": "fast", "size": 2000}, {"method": "paper"}, "use another method"),
        ({"ensemble": "rank-one", "size": 20_000}, {}, "Raise amp.memory_gb"),
        ({"ensemble": "entries", "alpha": 30}, {}, "lower alpha"),
        ({"ensemble": OWN, "size": 2000}, {}, "Raise amp.memory_gb"),
        ({"ensemble": OWN, "ensemble_gain": 0.02}, {}, "rescale"),
        ({"ensemble": OWN, "ensemble_gain": float("nan")}, {}, "not NaN"),
        ({"ensemble": f"{__name__}:Flat"}, {}, r"of shape \(100, 50, 50\)"),
    ],
)
def test_what_cannot_be_drawn_is_refused(parameters, settings, hint):
    with pytest.raises(InputError, match=hint):
        trials(1, settings, **{"rho": 0.3, "alpha": 1.0, **parameters})


@pytest.mark.parametrize(
    ("ensemble", "point"), [("rank-one", {"rho": 0.3, "alpha": 1.6}), ("entries", {"rho": 1, "alpha": 2, "rank": 4})]
)
def test_the_solver_is_stable_where_measurements_differ_in_variance(ensemble, point):
    assert recovered(8, {"max_iterations": 600}, ensemble=ensemble, **point) >= 0.7
    too_few = trials(3, {"max_iterations": 150}, ensemble=ensemble, **{**point, "alpha": 0.25})
    assert values(too_few, "nmse").min() > 0.3
    assert values(too_few, "nmse_x").max() < 5


@pytest.mark.parametrize("point", [{}, {"rank": 2, "aspect": 0.6}, {"known": "u"}])
def test_a_lazy_operator_is_written_out_in_agreement_with_its_answers(point):
    instance = drawn({"operator": "lazy", "precision": "double"}, size=25, alpha=1.0, delta=0, **point)
    observation, rng = instance.observation, np.random.default_rng(0)
    asked = [[rng.standard_normal(shape) for shape in (len(observation.y), *((n, 2) for n in observation.shape))]]
    asked += [[part[::-1] for part in asked[0]]]
    answers = [(observation.forward(u, v), observation.backward(g, u, v)[1]) for g, u, v in asked]
    tensor = observation.tensor()
    np.testing.assert_allclose(np.tensordot(tensor, instance.u.T @ instance.v), observation.y, atol=1e-12)
    for (g, u, v), (z, back_v) in zip(asked, answers, strict=True):
        np.testing.assert_allclose(np.tensordot(tensor, u @ v.T), z, atol=1e-12)
        np.testing.assert_allclose(np.tensordot(g, tensor, 1).T @ u, back_v, atol=1e-12)
    np.testing.assert_allclose(observation.forward(u**2, v), np.tensordot(tensor, u**2 @ v.T), atol=1e-12)
    assert observation.rank * np.sum(tensor**2) / len(tensor) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("point", [{}, {"rank": 2, "aspect": 0.6}, {"known": "u"}])
def test_a_lazy_operator_takes_whole_matrices_and_wide_factors(point):
    observation = drawn({"operator": "lazy", "precision": "double"}, size=12, alpha=1.0, **point).observation
    rng = np.random.default_rng(0)
    asked = [[rng.standard_normal((n, width)) for n in observation.shape] for width in (2, 30, 1)]
    weights = rng.standard_normal((3, len(observation.y)))
    answers = [
        (
            observation.backward(g, u, v)[1],
            observation.adjoint(g),
            observation.apply(u @ v.T),
            observation.forward(u, v),
        )
        for g, (u, v) in zip(weights, asked, strict=True)
    ]
    tensor = observation.tensor()
    for g, (u, v), found in zip(weights, asked, answers, strict=True):
        w, z = np.tensordot(g, tensor, 1), np.tensordot(tensor, u @ v.T)
        for each, wanted in zip(found, (w.T @ u, w, z, z), strict=True):
            np.testing.assert_allclose(each, wanted, atol=1e-11)


def test_a_lazy_operator_that_is_full_names_the_hint():
    observation = drawn({"operator": "lazy", "memory_gb": 0.003}, size=80, alpha=1.0).observation
    with pytest.raises(OutOfMemoryBudget, match="memory_gb: raise it"):
        for g in np.eye(160):
            observation.adjoint(g)


@pytest.mark.parametrize("point", [{"rank": 3}, {"rank": 3, "rho": 0.05}, {"rank": 2, "size": 70, "aspect": 2}])
def test_the_fast_operator_has_the_singular_values_of_a_gaussian_one(point):
    tensor = drawn(**{"size": 50, "rho": 0.6, "alpha": 0.7, **point}, ensemble="fast").observation.tensor()
    matrix = tensor.reshape(len(tensor), -1)
    values = np.linalg.eigvalsh(matrix @ matrix.T)
    assert np.var(values / values.mean()) == pytest.approx(len(matrix) / matrix.shape[1], rel=0.25)
