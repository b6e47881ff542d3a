import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from mcs_sweep import InputError, recover
from mcs_sweep.model.channels import QuantizedChannel
from tests.model.own_laws import SpikeAndSlab
from tests.recovery.cases import case, error

A, X = case()
Y, FLAT = np.tensordot(A, X), A.reshape(len(A), -1)
BUFFER = np.empty(X.size)


@pytest.mark.parametrize(
    ("operator", "options"),
    [
        ([sparse.csr_array(each) for each in A], {"order": "F"}),
        ([sparse.csr_matrix(row) for row in FLAT], {}),
        (pd.DataFrame(FLAT, dtype="Float64"), {}),
        (
            LinearOperator(FLAT.shape, lambda x: np.dot(FLAT, x, BUFFER[: len(A)]), lambda g: np.dot(g, FLAT, BUFFER)),
            {},
        ),
        (A, {}),
        (A.tolist(), {}),
        (A.astype(np.float32), {}),
        (np.asfortranarray(A), {}),
        (FLAT, {}),
        (A.mT.reshape(len(A), -1), {"order": "F"}),
        (sparse.csr_array(FLAT), {}),
        (aslinearoperator(FLAT), {}),
        (aslinearoperator(A.mT.reshape(len(A), -1)), {"order": "F"}),
        (A, {"rho": 0.3, "delta": 0}),
    ],
)
def test_every_form_of_the_operator(operator, options):
    result = recover(operator, Y[:, None], shape=X.shape, **options)
    assert result.success
    assert error(result.x, X) < 1e-10
    np.testing.assert_allclose(result.u @ result.v.T, result.x, atol=1e-12)
    assert (result.rho, result.rho_v) == pytest.approx((0.3, 0.3), abs=0.04)


@pytest.mark.parametrize(("of_a", "of_x"), [(1e-90, 1e60), (1e120, 1e-30), (1e-8, 1e-8)])
@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
def test_any_scale(of_a, of_x, form):
    result = recover(form(of_a * FLAT), of_a * of_x * Y, X.shape)
    assert result.success
    assert error(result.x, of_x * X) < 1e-10


@pytest.mark.parametrize("options", [{"rank": 2}, {"rho": 1.0, "alpha": 1.6}, {"rho": 0.08, "alpha": 0.55}])
def test_other_signals(options):
    operator, x = case(shape=(50, 50), **options)
    result = recover(operator, np.tensordot(operator, x), rank=options.get("rank", 1))
    assert result.success
    assert error(result.x, x) < 1e-9


@pytest.mark.slow
def test_the_noise_is_learned_and_the_variances_are_calibrated():
    noises, claims = [], []
    for seed in range(8):
        operator, x = case(seed, (50, 50), alpha=2.0)
        delta = 0.01 * np.sum(x**2)
        y = np.tensordot(operator, x) + np.sqrt(delta) * np.random.default_rng(99 + seed).standard_normal(len(operator))
        result = recover(operator, y, starts=1)
        assert result.status == "approximate"
        noises.append(result.delta / delta)
        assert result.error > 0.007  # the noise could be a part of X
        result = recover(operator, y, starts=1, delta=delta)
        claims.append([result.x_variance.sum() / np.sum(x**2), result.error, error(result.x, x)])
    assert np.mean(noises) == pytest.approx(1, abs=0.15)
    assert np.mean(claims, axis=0)[:2] == pytest.approx(np.mean(claims, axis=0)[2], rel=0.35)


@pytest.mark.parametrize(("rank", "rho", "alpha", "noise"), [(1, 0.3, 1.2, 0), (3, 1, 2.5, 0), (2, 1, 3, 0.01)])
def test_the_rank_is_found(rank, rho, alpha, noise):
    operator, x = case(shape=(16, 14), rank=rank, rho=rho, alpha=alpha)
    y = np.tensordot(operator, x)
    result = recover(operator, y + noise * y.std() * np.random.default_rng(1).standard_normal(len(y)), rank="auto")
    assert (result.status, result.rank, result.u.shape) == ("recovered", rank, (16, rank))
    assert error(result.x, x) < 2 * noise**2 + 1e-20


def test_too_high_a_rank_does_no_harm():
    operator, x = case(shape=(16, 14), rho=1, alpha=5)
    result = recover(operator, np.tensordot(operator, x), rank=3)
    assert result.success
    assert error(result.x, x) < 1e-20


def test_sparse_factors_come_back_sparse_at_a_higher_rank():
    operator, x = case(rank=3, alpha=2)
    result = recover(operator, np.tensordot(operator, x), rank=3)
    assert result.method == "Gauss-Newton, then polished"
    assert (np.count_nonzero(result.u), np.count_nonzero(result.v)) == (27, 22)


def test_phase_retrieval_from_squares_and_from_magnitudes():
    rng = np.random.default_rng(0)
    vectors, u = rng.standard_normal((100, 20)), rng.standard_normal(20)
    squares = recover(vectors[:, :, None] * vectors[:, None], (vectors @ u) ** 2, symmetric=True)
    magnitudes = recover(vectors, np.abs(vectors @ u), (20, 1), channel="abs")
    assert squares.success
    assert magnitudes.success
    np.testing.assert_array_equal(squares.u, squares.v)
    for found in (squares.u, magnitudes.x):
        np.testing.assert_allclose(np.sign(found[0, 0] * u[0]) * found[:, 0], u, rtol=1e-9)


def test_a_symmetric_matrix_needs_half_the_measurements():
    rng = np.random.default_rng(0)
    operator, u = rng.standard_normal((70, 20, 20)), rng.standard_normal((20, 2))
    result = recover(operator + operator.mT, 2 * np.tensordot(operator, u @ u.T), rank=2, symmetric=True)
    assert result.success
    assert error(result.x, u @ u.T) < 1e-20


@pytest.mark.parametrize("channel", ["sign", QuantizedChannel(0, 8, 4.0)], ids=["sign", "quantized"])
def test_coarse_channels_claim_their_error(channel):
    operator, x = case(alpha=8)
    z = np.tensordot(operator, x)
    result = recover(operator, np.sign(z) if channel == "sign" else channel.transform(z), channel=channel)
    found = result.x * (np.linalg.norm(x) / np.linalg.norm(result.x) if channel == "sign" else 1)
    assert error(found, x) < 0.01
    assert result.error / 4 < error(found, x) < 4 * result.error


def test_a_discrete_prior_needs_fewer_measurements_than_unknowns():
    rng = np.random.default_rng(1)
    operator, x = rng.standard_normal((70, 40, 40)), np.outer(*rng.choice([-1.0, 1.0], (2, 40)))
    result = recover(operator, np.tensordot(operator, x), prior="rademacher")
    assert result.success
    np.testing.assert_allclose(result.x, x, rtol=1e-9)


def test_a_start_recovers_what_the_search_alone_does_not():
    operator, x = case(alpha=0.5)
    y, guess = np.tensordot(operator, x), x + 0.1 * x.std() * np.random.default_rng(1).standard_normal(x.shape)
    assert not recover(operator, y, starts=1, max_iterations=100).success
    result = recover(operator, y, start=guess, starts=1, max_iterations=100)
    assert error(result.x, x) < 1e-20
    for start in (result, (result.u[:, 0], result.v[:, 0])):
        assert recover(operator, y, start=start, starts=1, max_iterations=100).success


def test_the_tolerance_divides_recovered_from_approximate():
    operator, x = case(rho=1, alpha=3)
    y = np.tensordot(operator, x)
    y += 0.01 * y.std() * np.random.default_rng(1).standard_normal(len(y))
    assert [recover(operator, y, tolerance=each).status for each in (1e-3, 1e-6)] == ["recovered", "approximate"]


def test_the_progress_bar_is_shown_on_request_and_not_in_a_log(capsys):
    recover(A, Y)
    assert capsys.readouterr() == ("", "")
    recover(A, Y, progress=True)
    assert "start 1 of at most 12" in capsys.readouterr().err


def test_equal_magnitudes_give_no_spectral_start_and_no_crash():
    assert not recover(np.ones((20, 3, 5)), np.ones(20), channel="abs", starts=1).success


def test_heavy_noise_still_gives_an_approximation():
    operator, x = case(shape=(50, 50), rho=0.2, alpha=1.2)
    y = np.tensordot(operator, x)
    result = recover(operator, y + 0.3 * y.std() * np.random.default_rng(1).standard_normal(len(y)))
    assert result.status == "approximate"
    assert result.error / 3 < error(result.x, x) < 3 * result.error


def test_a_prior_and_a_channel_of_ones_own():
    operator, x = case(alpha=8)
    z = np.tensordot(operator, x)
    by_prior = recover(operator, z, prior=SpikeAndSlab(0.3))
    by_channel = recover(operator, np.maximum(z, 0), channel="tests.model.own_laws:Rectified", delta=1e-6)
    assert (by_prior.status, by_channel.status) == ("recovered", "recovered")
    assert max(error(by_prior.x, x), error(by_channel.x, x)) < 1e-6


def test_too_few_iterations_are_named():
    assert recover(A, Y, starts=1, max_iterations=1).status == "step limit"


@pytest.mark.parametrize("y", [Y[:12], np.random.default_rng(1).standard_normal(len(Y))])
def test_too_few_measurements_and_pure_noise_are_not_recovered(y):
    result = recover(A[: len(y)], y, starts=3, max_iterations=300)
    assert result.status in ("not recovered", "step limit")
    assert np.isnan(result.error)


def test_too_low_a_rank_is_no_success():
    operator, x = case(rank=2, alpha=2.0)
    assert not recover(operator, np.tensordot(operator, x), rank=1, starts=2).success


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"A": A[:-1]}, "first axis"),
        ({"A": FLAT, "shape": None}, "give the shape"),
        ({"shape": (24, 30)}, "must be"),
        ({"shape": (2.5, 3)}, "whole numbers"),
        ({"A": A[..., None]}, r"\(L, M, P\)"),
        ({"A": A + 0j}, "complex"),
        ({"A": aslinearoperator(FLAT + 1j)}, "complex"),
        ({"A": A * np.nan}, "NaN"),
        ({"A": aslinearoperator(FLAT * np.nan)}, "NaN"),
        ({"A": 0 * A}, "all zeros"),
        ({"A": sparse.csr_array(FLAT.shape)}, "all zeros"),
        ({"A": "A.npy"}, "real numbers"),
        ({"A": LinearOperator(FLAT.shape, FLAT.__matmul__)}, "needs rmatvec"),
        ({"A": LinearOperator(FLAT.shape, FLAT.__matmul__, lambda g: 2 * g @ FLAT)}, "not the transpose"),
        ({"y": Y + 0j}, "complex"),
        ({"y": np.where(Y > 0, Y, np.inf)}, "infinite"),
        ({"y": np.ma.masked_less(Y, 0)}, "masked"),
        ({"y": pd.array([None, *Y[1:]], dtype="Float64")}, "masked"),
        ({"y": np.c_[Y, Y]}, "vector"),
        ({"y": 0 * Y}, "all zeros"),
        ({"A": 1e-200 * A, "y": 1e200 * Y}, "rescale"),
        ({"A": 1e200 * A, "y": 1e-200 * Y}, "rescale"),
        ({"shape": (np.inf, 3)}, "whole numbers"),
        ({"rank": 25}, "lower it"),
        ({"rank": 0}, "whole number"),
        ({"rho": 2}, "at most 1"),
        ({"delta": 1e9}, "leave it out"),
        ({"order": "K"}, "MATLAB"),
        ({"rank": "many"}, "auto"),
        ({"symmetric": True}, "cannot be symmetric"),
        ({"tolerance": 0}, "above 0"),
        ({"start": X.T}, "guess of X"),
        ({"start": (X[:, :2], X[:1].T)}, "tuple of factors"),
        ({"start": 0 * X}, "not all zeros"),
        ({"prior": "laplace"}, "Unknown prior"),
        ({"channel": "sign"}, "y holds others"),
        ({"channel": "abs"}, "no magnitude"),
        ({"sweeps": 5}, "Unknown key 'sweeps'"),
        ({"A": sparse.eye_array(len(Y), 10**12), "shape": (10**6, 10**6)}, "GB of memory"),
    ],
)
def test_bad_input_is_named(arguments, words):
    with pytest.raises(InputError, match=words):
        recover(**{"A": A, "y": Y, "shape": X.shape, **arguments})
