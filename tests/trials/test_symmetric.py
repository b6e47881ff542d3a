"""A symmetric X = UUᵀ: its spec, its instances, and its way through a sweep."""

from dataclasses import dataclass

import numpy as np
import pytest

import mcs_sweep
from mcs_sweep.errors import InputError
from mcs_sweep.model.structure import SYMMETRIC
from mcs_sweep.spec.reading import read_spec


@dataclass(frozen=True)
class Signs(mcs_sweep.Ensemble):
    def sample(self, rng, shape):
        return rng.choice([-1, 1], shape)


@dataclass(frozen=True)
class OnlyU(mcs_sweep.Signal):
    def sample(self, rng, u, v):
        return 2 * u, v


@dataclass(frozen=True)
class Descent(mcs_sweep.Solver):
    as_matrix: bool = False

    def iterate(self, observation, rng):
        assert observation.symmetric
        u, _ = observation.start
        step = 0.2 * len(u) / len(observation.y)
        while True:
            u = u + step * sum(observation.backward(observation.y - observation.forward(u, u), u, u))
            yield u @ u.T if self.as_matrix else (u, u)


OPERATORS = {
    "dense": {},
    "lazy": {"operator": "lazy"},
    "folded": {"ensemble": "fast", "alpha": 0.5},
    "bidiagonal": {"ensemble": "fast"},
    "rank-one": {"ensemble": "rank-one"},
    "entries": {"ensemble": "entries"},
    "own": {"ensemble": Signs},
}


def drawn(**keys):
    return mcs_sweep.instance(**{"symmetric": True, "size": 20, "rank": 2, "alpha": 2, "delta": 0} | keys)


@pytest.mark.parametrize("keys", OPERATORS.values(), ids=OPERATORS)
def test_every_product_is_that_of_one_symmetric_tensor(keys):
    instance = drawn(**keys)
    observation = instance.observation
    rng = np.random.default_rng(0)
    u, v = rng.standard_normal((2, 20, 3))
    g = rng.standard_normal(len(observation.y))
    # These come before the tensor, after which a lazy operator is a stored one.
    products = [observation.forward(u, v), observation.forward(u, u), observation.apply(u @ v.T)]
    products += [*observation.backward(g, u, v), *observation.backward(g, u, u), observation.adjoint(g)]

    tensor = observation.tensor()
    w = np.tensordot(g, tensor, 1)
    z = np.tensordot(tensor, u @ v.T)
    expected = [z, np.tensordot(tensor, u @ u.T), z, w @ v, w @ u, w @ u, w @ u, w]
    for product, wanted in zip(products, expected, strict=True):
        np.testing.assert_allclose(product, wanted, atol=1e-4)
    np.testing.assert_allclose(tensor, tensor.mT, atol=1e-15)
    np.testing.assert_array_equal(instance.u, instance.v)
    np.testing.assert_allclose(observation.y, np.tensordot(tensor, instance.u @ instance.u.T), atol=1e-4)


@pytest.mark.parametrize("ensemble", ["gaussian", "fast", "rank-one"])
def test_the_measurements_have_the_same_variance_on_every_ensemble(ensemble):
    instance = drawn(ensemble=ensemble, size=16, rank=4, alpha=200)
    x = instance.u @ instance.u.T
    y = instance.observation.y
    mean = np.trace(x) / (16 * np.sqrt(8)) if ensemble == "rank-one" else 0
    assert len(y) == 200 * 4 * 16
    assert y.mean() == pytest.approx(mean, abs=0.04)
    assert y.var() == pytest.approx(np.sum(x**2) / (4 * 16**2), rel=0.08)


def test_entries_are_those_of_the_upper_triangle():
    np.testing.assert_array_equal(drawn(ensemble="entries", alpha=210 / 40).observation.indices, np.triu_indices(20))
    with pytest.raises(InputError, match="210"):
        drawn(ensemble="entries", alpha=211 / 40)


def test_the_degrees_of_freedom_are_the_rank_of_the_jacobian_of_x():
    u = np.random.default_rng(0).standard_normal((7, 3))
    by_left = np.einsum("ik,jr->ijkr", np.eye(7), u)
    jacobian = (by_left + by_left.swapaxes(0, 1)).reshape(49, -1)
    assert np.linalg.matrix_rank(jacobian) == SYMMETRIC.degrees_of_freedom(7, 7, 3)


def test_the_error_ignores_a_rotation_but_not_a_wrong_side():
    rng = np.random.default_rng(0)
    u, other = rng.standard_normal((2, 3, 200))
    rotated = np.linalg.qr(rng.standard_normal((3, 3))).Q @ u
    assert SYMMETRIC.factor_errors(u, u, rotated, rotated, 3)[0] < 1e-20
    assert SYMMETRIC.factor_errors(u, u, u, other, 3)[0] > 0.45


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"model": {"aspect": 1}}, "aspect cannot stand"),
        ({"model": {"known": "u"}}, "known cannot stand"),
        ({"model": {"prior_v_variance": 2}}, "prior_v_variance cannot stand"),
        ({"grid": {"assumed_rho_v": [0.2, 0.4]}}, "assumed_rho_v cannot stand"),
        ({"model": {"symmetric": None}, "grid": {"symmetric": [True]}}, r"Move it under \[model\]\.$"),
        ({"amp": {"method": "paper"}}, "two independent factors"),
        ({"model": {"signal": OnlyU}}, "the same u and v"),
    ],
)
def test_what_cannot_run_is_refused_before_a_store_is_made(tables, message, tmp_path):
    model = {"symmetric": True, "alpha": 2} | tables.get("model", {})
    with pytest.raises(InputError, match=message):
        mcs_sweep.run({"amp": {}} | tables | {"model": model}, store=tmp_path / "s.zarr")
    assert not (tmp_path / "s.zarr").exists()


@pytest.mark.parametrize("part", ["se", "amp"])
def test_only_a_symmetric_point_has_the_key(part):
    def configuration(**keys):
        return read_spec({"model": {"alpha": 1} | keys, part: {}}).configuration(part, {})

    assert configuration(symmetric=False) == configuration()
    assert "symmetric" not in configuration()
    assert configuration(symmetric=True)["symmetric"] is True


def test_a_users_solver_may_yield_equal_factors_or_a_matrix():
    model = {"symmetric": True, "size": 16, "alpha": 5}
    amp = {"method": Descent, "init": "informed", "informed_nmse": 0.05}
    ds = mcs_sweep.run({"model": model, "grid": {"solver_as_matrix": [False, True]}, "amp": amp}, progress=False)
    assert (ds.amp_nmse_x < 1e-8).all()
    assert (ds.amp_success == 1).all()


@pytest.mark.slow
def test_a_store_is_analysed_and_replayed_and_takes_no_other_structure(tmp_path):
    grid = {"alpha": [0.2, 0.4, 1.0, 1.2], "seed": {"count": 4}}
    spec = {"model": {"symmetric": True, "rho": 0.3, "size": 60}, "grid": grid, "se": {}, "amp": {}}
    ds = mcs_sweep.run(spec, store=tmp_path / "s.zarr", progress=False)
    np.testing.assert_array_equal(ds.amp_success.mean("seed"), [0, 0, 1, 1])
    assert 0.4 < ds.mcs.boundaries().alpha_amp.item() < 1.0

    replay = ds.sel(alpha=1.0, seed=0).mcs.replay()
    np.testing.assert_allclose(np.abs(replay.u.values), np.abs(replay.u_true.values), atol=1e-4)
    with pytest.raises(InputError, match="one alone sets symmetric"):
        mcs_sweep.run(spec | {"model": {"rho": 0.3, "size": 60}}, store=tmp_path / "s.zarr")
