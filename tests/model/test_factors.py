import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import subspace_angles

from mcs_sweep.model.factors import matrix_error, subspace_errors


@given(rank=st.integers(1, 4), seed=st.integers(0, 1000))
def test_errors_equal_their_definitions(rank, seed):
    true_u, u, true_v, v = np.random.default_rng(seed).standard_normal((4, rank, 9))
    cosines = np.cos(subspace_angles(true_u.T, u.T))
    assert subspace_errors(true_u, u) == pytest.approx((1 - np.mean(cosines**2), 1 - np.mean(cosines)))
    x, estimate = true_u.T @ true_v, u.T @ v
    assert matrix_error(true_u, true_v, u, v) == pytest.approx(np.sum((x - estimate) ** 2) / np.sum(x**2))


def test_tiny_errors_keep_their_digits_at_any_scale():
    assert subspace_errors(np.array([[1.0, 0]]), np.array([[-1e-200, 1e-211]])) == pytest.approx(
        (1e-22, 5e-23), rel=1e-9, abs=0
    )


def test_a_lost_direction_counts_in_full():
    truth = np.eye(2, 5)
    assert subspace_errors(truth, truth[[0, 0]])[0] == pytest.approx(0.5)
    assert subspace_errors(truth, 0 * truth) == subspace_errors(truth, np.nan * truth) == (1, 1)


def test_the_sign_is_forgiven_only_on_request():
    u = np.ones((1, 3))
    assert matrix_error(u, u, -u, u) == pytest.approx(4)
    assert matrix_error(u, u, -u, u, either_sign=True) == pytest.approx(0)
