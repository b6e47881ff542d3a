import tracemalloc

import numpy as np
import pytest
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator

from benchmarks.recovery import FAMILIES
from mcs_sweep import recover
from tests.recovery.cases import case, error


def assert_exact(operator, x, rank=1, **options):
    flat = operator.reshape(-1, x.size) if isinstance(operator, np.ndarray) else operator
    result = recover(flat, flat @ x.ravel(options.get("order", "C")), x.shape, rank, **options)
    assert result.status == "recovered"
    assert error(result.x, x) < 1e-20
    return result


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", ["masks of zeros and ones", "correlated entries", "ill-conditioned rows", "rank-one"]
)
@pytest.mark.parametrize(("rho", "alpha"), [(1, 1.8), (0.15, 0.95)])
def test_operators_that_are_not_gaussian(family, rho, alpha):
    x = case(shape=(30, 30), rho=rho)[1]
    result = assert_exact(FAMILIES[family](np.random.default_rng(1), round(60 * alpha), 30, 30), x)
    assert "whitened rows" in result.method or family in ("correlated entries", "rank-one")


def test_sampled_entries_at_two_for_each_unknown():
    x = case(shape=(30, 30), rank=3, rho=1)[1]
    assert_exact(np.eye(900)[np.random.default_rng(1).permutation(900)[:360]], x, 3)


def product(rng, length, rho):
    u, v = (rng.standard_normal((length, 2)) * (rng.random((length, 2)) < rho) for _ in range(2))
    return u @ v.T


def test_sampled_entries_of_sparse_factors():
    rng = np.random.default_rng([9, 1])
    x = product(rng, 20, 0.3)
    assert_exact(np.eye(400)[rng.permutation(400)[:240]], x, 2)


def test_rows_of_condition_100():
    rng = np.random.default_rng([5, 1, 30])
    x = product(rng, 32, 1)
    left, _, right = np.linalg.svd(rng.standard_normal((384, 1024)), full_matrices=False)
    assert_exact(left * np.geomspace(1, 0.01, 384) @ right, x, 2)


@pytest.mark.parametrize("strengths", [(100, 10, 1), (1, 1e-3, 1e-6)])
def test_weak_components(strengths):
    rng = np.random.default_rng(0)
    u, v = (np.linalg.qr(rng.standard_normal((50, 3))).Q for _ in range(2))
    assert_exact(rng.standard_normal((390, 2500)), u * strengths @ v.T, 3)


def peak_bytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def sampling(rng, count, size):
    return sparse.csr_array((np.ones(count), (range(count), rng.permutation(size)[:count])), shape=(count, size))


def test_a_large_sparse_operator_stays_sparse():
    rng = np.random.default_rng(0)
    x, operator = rng.standard_normal((400, 2)) @ rng.standard_normal((2, 300)), sampling(rng, 9000, 120_000)
    assert peak_bytes(lambda: assert_exact(operator, x, 2, order="F")) < 0.02 * 8 * 9000 * x.size


@pytest.mark.slow
def test_a_large_noisy_table_claims_its_error():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((1500, 2)) @ rng.standard_normal((2, 1450))
    table = np.where(rng.random(x.shape) < 0.025, x + 0.03 * rng.standard_normal(x.shape), np.nan)
    result = recover(table, rank=2, delta=0.03**2)
    assert (result.status, result.starts) == ("recovered", 1)
    assert result.error == pytest.approx(error(result.x, x), rel=0.15)


def test_an_unseen_row_of_a_large_matrix_is_noticed():
    rng = np.random.default_rng(0)
    x, operator = rng.standard_normal((700, 1)) @ rng.standard_normal((1, 600)), sampling(rng, 14000, 420_000)
    operator = operator[operator.indices >= 600]
    assert "hardly sees 1 of" in recover(operator, operator @ x.ravel(), x.shape, starts=1).message


@pytest.mark.parametrize(("count", "rho", "mean"), [(3000, 1, 0.01), (250, 0.15, 0)])
@pytest.mark.slow
def test_a_large_linear_operator_is_not_written_out(count, rho, mean):
    rng, x = np.random.default_rng(0), case(shape=(160, 160), rho=rho, alpha=0)[1]
    rows, signs = sampling(rng, count, x.size), rng.choice([-1.0, 1.0], x.size)
    operator = LinearOperator(
        rows.shape,
        lambda w: rows @ fft.dct(signs * w.ravel(), norm="ortho") + mean * w.sum(),
        lambda g: signs * fft.idct(g.ravel() @ rows, norm="ortho") + mean * g.sum(),
    )
    assert peak_bytes(lambda: assert_exact(operator, x)) < 0.5 * 8 * count * x.size
