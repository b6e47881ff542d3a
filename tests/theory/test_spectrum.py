import numpy as np
import pytest

from mcs_sweep.theory.matrix_denoising import mmse, shrink


@pytest.mark.parametrize(
    ("t", "r", "c"), [(0.01, 0.2, 1.0), (1.0, 0.2, 1.0), (0.1, 0.01, 0.99), (3.0, 0.5, 0.25), (0.1, 1.0, 1.0)]
)
def test_shrinking_a_noisy_matrix_gives_the_least_error(t, r, c):
    rng, rows = np.random.default_rng(0), 300
    columns, rank = round(rows / c), round(r * rows)
    x = rng.standard_normal((rows, rank)) @ rng.standard_normal((rank, columns))
    x /= np.sqrt(np.mean(x * x) * columns)
    left, values, right = np.linalg.svd(x + np.sqrt(t / columns) * rng.standard_normal(x.shape), full_matrices=False)

    def error(shrunk):
        return np.sum(((left * shrunk) @ right - x) ** 2) / rows

    found, oracle = error(shrink(values, t, r, c)), error(np.diag(left.T @ x @ right.T))
    assert found == pytest.approx(oracle, rel=0.02)
    assert found == pytest.approx(mmse(t, r, c), rel=0.06)


@pytest.mark.parametrize("r", [1e-3, 0.3, 1.0])
@pytest.mark.parametrize("c", [1e-6, 0.5, 1 - 1e-9, 1.0])
def test_the_error_rises_from_the_degrees_of_freedom_to_that_of_a_linear_estimate(r, c):
    noises = np.geomspace(1e-12, 1e9, 85) / r
    errors = np.array([mmse(t, r, c) for t in noises])
    assert errors[0] / noises[0] == pytest.approx(r * (1 + c - r * c), rel=1e-6)
    assert (np.diff(errors / noises) < 0).all()
    assert (errors <= noises / (1 + noises) + 1e-7).all()
    drowning = 100 / (r * c**0.5)
    assert (1 - mmse(drowning, r, c)) * (1 + drowning) == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize("t", [0.0, 1e-20, 1e-8])
def test_without_noise_the_signal_is_kept_and_the_rest_removed(t):
    assert shrink(np.array([3.0, 0.9, 1e-7, 0.0]), t, 0.2, 1.0) == pytest.approx([3.0, 0.9, 0, 0], rel=1e-7, abs=1e-12)
