"""The fast ensemble with many measurements, against what is known of a Gaussian matrix."""

import numpy as np
import pytest

from mcs_sweep.operators.bidiagonal import BidiagonalOperator
from mcs_sweep.operators.folded import FoldedOperator
from mcs_sweep.store.migrations.corrections import _folded_too_densely
from tests.operators.test_ensembles import drawn
from tests.trials.shorthand import trials, values


def observed(density, rows, columns, **more):
    alpha = density * rows * columns / (rows + columns)
    return drawn(size=rows, aspect=rows / columns, alpha=alpha, ensemble="fast", **more).observation


def matrix_of(observation):
    """Scaled to entries of variance 1."""
    return observation.tensor().reshape(len(observation.y), -1) * np.sqrt(np.prod(observation.shape))


@pytest.mark.parametrize("density", [0.16, 0.5, 1, 1.3, 4])
@pytest.mark.parametrize("shape", [(16, 32), (19, 27), (1, 509)])
def test_the_spectrum_has_the_edges_of_marchenko_and_pastur(density, shape):
    matrix = matrix_of(observed(density, *shape))
    values = np.linalg.svd(matrix, compute_uv=False) / np.sqrt(matrix.shape[1])
    # The edges of a Gaussian matrix of this size stray by about 0.012.
    assert values[[-1, 0]] == pytest.approx([abs(1 - density**0.5), 1 + density**0.5], abs=0.05)


@pytest.mark.parametrize("density", [0.16, 0.9, 2.5])
@pytest.mark.parametrize("shape", [(15, 17), (16, 16), (1, 257), (31, 33)])
def test_each_single_entry_of_x_is_measured_as_by_a_gaussian_operator(density, shape):
    matrix = matrix_of(observed(density, *shape))
    assert np.mean(matrix**4) / np.mean(matrix**2) ** 2 == pytest.approx(3, abs=0.15)
    for lines in (matrix, matrix.T):
        products = lines @ lines.T / lines.shape[1] - np.eye(len(lines))
        assert np.std(np.diag(products)) == pytest.approx(np.sqrt(2 / lines.shape[1]), rel=0.3)
        assert np.abs(products).max() < 7 * np.sqrt(2 / lines.shape[1])


@pytest.mark.parametrize(
    ("point", "is_corrected"),
    [
        ({"size": 40, "alpha": 3.0}, False),
        ({"size": 40, "alpha": 3.01}, True),
        ({"size": 40, "alpha": 3.01, "known": "u"}, False),
        ({"size": 40, "alpha": 2.01, "aspect": 2}, True),
        ({"alpha": 1.0, "rank": 4, "ensemble_buckets": 64}, True),
    ],
)
def test_the_upgrade_computes_again_exactly_where_the_operator_is_another(point, is_corrected):
    parameters, stored = {"ensemble": "fast", **point}, {"amp_status": np.zeros(2)}
    assert type(drawn(**parameters).observation.operator) is (BidiagonalOperator if is_corrected else FoldedOperator)
    assert _folded_too_densely(parameters, stored) == is_corrected
    assert not _folded_too_densely(point, stored)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "rho", "alpha", "count"),
    [
        ("memory", 1, 1.02, 120),
        ("memory", 0.3, 0.66, 120),
        ("gauss-newton", 1, 1.05, 40),
        ("sparse-power", 0.3, 1.15, 40),
    ],
)
def test_solvers_recover_as_often_as_on_the_gaussian_ensemble(method, rho, alpha, count):
    """Near the 50% line, where a difference shows most. Both ensembles get the same factors."""
    settings = {"method": method, "max_iterations": 150 if method == "memory" else 30, "threshold": 1e-3}
    settings["success_on"] = "factors"
    gaussian, fast = (
        values(trials(count, settings, size=17, rank=3, rho=rho, alpha=alpha, ensemble=name), "success")
        for name in ("gaussian", "fast")
    )
    assert 0.15 < gaussian.mean() < 0.85
    assert abs(np.mean(fast - gaussian)) < 3 * np.std(fast - gaussian) / np.sqrt(count)
