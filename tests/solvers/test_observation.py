"""What an observation shows of the operators that have more structure than a tensor."""

import numpy as np
import pytest

import mcs_sweep


def drawn(ensemble):
    return mcs_sweep.instance(size=9, aspect=0.6, rank=2, assumed_rank=3, alpha=1.1, delta=0, ensemble=ensemble)


def test_the_indices_give_the_measurements():
    instance = drawn("entries")
    seen = instance.observation
    i, j = seen.indices
    assert seen.scale == pytest.approx(2**-0.5) and seen.vectors is None
    np.testing.assert_allclose(seen.scale * (instance.u @ instance.v.T)[i, j], seen.y)


def test_the_vectors_give_the_measurements():
    instance = drawn("rank-one")
    seen = instance.observation
    a, b = seen.vectors
    assert seen.scale == pytest.approx((2 * np.prod(seen.shape)) ** -0.5) and seen.indices is None
    np.testing.assert_allclose(seen.scale * np.sum((a @ instance.u) * (b @ instance.v), axis=1), seen.y)


@pytest.mark.parametrize(("ensemble", "name"), [("entries", "indices"), ("rank-one", "vectors")])
def test_a_solver_gets_copies_and_its_products_are_then_unknown(ensemble, name):
    instance = drawn(ensemble)
    seen = instance.observation
    for array in getattr(seen, name):
        array[:] = 0
    np.testing.assert_allclose(seen.forward(instance.u, instance.v), seen.y)
    assert np.isnan(seen.tally.products)


def test_other_ensembles_have_neither_and_asking_keeps_the_count():
    seen = drawn("gaussian").observation
    assert (seen.indices, seen.vectors, seen.scale, seen.tally.products) == (None, None, None, 0)
