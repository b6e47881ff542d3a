import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import stats

from mcs_sweep.model.parameters import build_problem
from mcs_sweep.operators.dense import DenseOperator
from mcs_sweep.operators.ensembles import GaussianEnsemble
from mcs_sweep.operators.normals import standard_normals

sides = st.integers(1, 70)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 3e-6), (np.float64, 1e-13)])
@given(shape=st.tuples(sides, sides, sides), rank=st.integers(1, 3), starts=st.integers(1, 9))
# Long lines at rank one have a pass of their own.
@example(shape=(5, 1, 80), rank=1, starts=1)
@example(shape=(9, 6, 81), rank=1, starts=2)
@example(shape=(3, 133, 95), rank=1, starts=1)
def test_every_product_equals_einsum(dtype, tolerance, shape, rank, starts):
    rng = np.random.default_rng(0)
    tensor = rng.standard_normal(shape).astype(dtype)
    operator, exact = DenseOperator(tensor, 0.3), 0.3 * tensor.astype(float)
    u, v = (rng.standard_normal((starts, rank, length)) for length in shape[1:])
    target = rng.standard_normal((starts, shape[0]))
    z = np.einsum("lmp,smp->sl", exact, u.mT @ v)
    w = np.einsum("sl,lmp->smp", target - z, exact)
    expected = z, v @ w.mT, u @ w
    separately = operator.forward(u, v), *operator.backward(target - z, u, v)
    # Two passes, because they run through the rows in opposite directions.
    for found in (operator.residual_pass(target, u, v), operator.residual_pass(target, u, v), separately):
        for part, wanted in zip(found, expected, strict=True):
            np.testing.assert_allclose(part, wanted, rtol=0, atol=tolerance * (10 + np.abs(wanted).max()))
    np.testing.assert_allclose(operator.measure(u[0], v[0]), z[0], rtol=0, atol=1e-11)


def test_both_precisions_draw_one_operator_with_the_papers_variance():
    problem = build_problem({"alpha": 0.16, "size": 50, "aspect": 50 / 47, "rank": 2})
    single, double = (GaussianEnsemble().draw(problem, np.random.default_rng(1), t) for t in (np.float32, np.float64))
    np.testing.assert_array_equal(single.matrix, double.matrix)
    assert np.var(double.scale * double.matrix) == pytest.approx(1 / (2 * 50 * 47), rel=0.02)


def test_bulk_normals_are_independent_and_gaussian_into_the_tails():
    x = standard_normals(np.random.Generator(np.random.SFC64(0)), (2**21 + 1,), np.float64)
    assert stats.kstest(x, "norm").pvalue > 0.01
    assert stats.binomtest(int((np.abs(x) > 4).sum()), len(x), 2 * stats.norm.sf(4)).pvalue > 0.01
    # The two numbers of a Box-Muller pair lie half a block apart.
    for lag in (1, 2**15, 2**16):
        for power in (1, 2):
            assert abs(np.corrcoef(x[:-lag] ** power, x[lag:] ** power)[0, 1]) < 4 / len(x) ** 0.5
