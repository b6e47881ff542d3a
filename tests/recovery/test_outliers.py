import numpy as np
import pytest

from mcs_sweep import recover


def recovered(count, share, variance, delta, scale=1.0, /, seed=0, **told):
    """The result for a 16 × 16 matrix of rank 1, and its true error."""
    rng = np.random.default_rng(seed)
    x = scale * np.outer(*rng.standard_normal((2, 16)))
    a = rng.standard_normal((count, 16, 16)) / 16
    noise = np.sqrt(delta + variance * (rng.random(count) < share)) * rng.standard_normal(count)
    laws = {"channel_share": share, "channel_variance": variance * scale**2, "delta": delta * scale**2} | told
    found = recover(a, np.tensordot(a, x) + scale * noise, channel="outliers", starts=2, progress=False, **laws)
    return found, np.sum((found.x - x) ** 2) / np.sum(x**2)


@pytest.mark.parametrize(
    "case",
    [
        (128, 0.1, 1, 0),
        (128, 0.1, 1e30, 1e-6),
        (128, 0.1, 1e-8, 0),
        (128, 0, 1, 1e-6),
        (400, 0.5, 10, 1e-6),
        (200, 1, 1e-4, 0),
        (128, 0.1, 10, 1e-6, 1e6),
        (128, 0.1, 10, 1e-6, 1e-6),
    ],
)
def test_x_is_recovered_through_outliers_of_any_size_with_about_the_stated_error(case):
    found, error = recovered(*case)
    assert found.success and error < 4 * found.error < 1e-3


@pytest.mark.parametrize(
    ("case", "told"),
    [
        ((128, 0.1, 10, 1e-3), {"delta": 0}),
        ((600, 0.9, 1e-2, 1e-6), {}),
        ((45, 0.3, 10, 1e-6), {}),
        ((128, 0.1, 100, 1e-6), {"channel_variance": 1}),
    ],
)
@pytest.mark.slow
def test_a_fit_through_a_few_measurements_claims_no_small_error(case, told):
    for seed in range(2):
        found, error = recovered(*case, seed=seed, **told)
        assert not error > 10 * found.error
