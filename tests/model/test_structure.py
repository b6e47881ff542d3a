"""The structure of X."""

import pickle

import numpy as np
import pytest

from mcs_sweep.model.parameters import build_model, build_problem

KNOWN = ["none", "u"]


def test_models_are_equal_only_with_the_same_structure():
    free, known = (build_model({"known": name}) for name in KNOWN)
    assert len({free, known, build_model({}), pickle.loads(pickle.dumps(known))}) == 2


@pytest.mark.parametrize(("known", "measurements", "shares"), [("none", 80, (0.75, 0.25)), ("u", 20, (0, 1))])
def test_alpha_counts_the_entries_of_the_free_factors(known, measurements, shares):
    problem = build_problem({"known": known, "alpha": 1, "size": 30, "aspect": 3, "rank": 2})
    assert problem.shape == (measurements, 30, 10)
    assert problem.model.structure.shares(3) == shares


@pytest.mark.parametrize("known", KNOWN)
def test_the_degrees_of_freedom_are_the_rank_of_the_jacobian_of_x(known):
    structure = build_model({"known": known}).structure
    rng = np.random.default_rng(0)
    u = rng.standard_normal((7, 3))
    v = rng.standard_normal((5, 3))
    by_u = np.einsum("ik,jr->ijkr", np.eye(7), v).reshape(35, -1)
    by_v = np.einsum("ir,jk->ijkr", u, np.eye(5)).reshape(35, -1)
    jacobian = np.hstack(structure.of_free_factors(by_u, by_v))
    assert jacobian.shape[1] == structure.unknowns(7, 5, 3)
    assert np.linalg.matrix_rank(jacobian) == structure.degrees_of_freedom(7, 5, 3)
