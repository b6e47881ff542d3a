import numpy as np
import pytest
from scipy import fft

from benchmarks.completion import TAILS, falling
from benchmarks.recovery import FAMILIES, draw, try_case
from mcs_sweep import recover
from tests.recovery.cases import case, error

A, X = case()
FLAT = A.reshape(len(A), -1)


def hard_operators(rng):
    count, size = len(A), X.size
    blind = A.copy()
    blind[:, np.flatnonzero(X.any(axis=1))[0]] = 0
    left, _, right = np.linalg.svd(FLAT, full_matrices=False)
    return {
        "zeros and ones": (A > 0) * 1.0,
        "repeated rows": np.tile(A[:13], (5, 1, 1)),
        "blind to a row": blind,
        "blind to means": A - A.mean(axis=1, keepdims=True),
        "ill-conditioned": (left * np.logspace(0, -12, count)) @ right,
        "single entries": np.eye(size)[rng.choice(size, 400, replace=False)],
        "low frequencies": fft.dct(np.eye(size), axis=0)[:count],
        "symmetric in two rows": A[:, [0, 0, *range(2, 30)]] * 1.0,
        "one-sided": np.einsum("lm,p->lmp", A[:, :, 0], np.ones(24)),
    }


@pytest.mark.parametrize("name", hard_operators(np.random.default_rng(0)))
@pytest.mark.parametrize("rho", [0.3, 1.0])
def test_an_unsuitable_operator_is_no_false_success(name, rho):
    operator = hard_operators(np.random.default_rng(0))[name].reshape(-1, X.size)
    x = X if rho < 1 else case(rho=1.0)[1]
    result = recover(operator, operator @ x.ravel(), x.shape, starts=3, max_iterations=300)
    # Zeros in the factors settle what these last two leave open.
    suits = ["zeros and ones", "single entries", *(["blind to means", "symmetric in two rows"] if rho < 1 else [])]
    if name in suits:
        assert result.success
        assert error(result.x, x) < 1e-20
    else:
        assert result.status in ("unsuitable operator", "not recovered")


def convolution(operator):
    rows, columns = np.indices(operator.shape[1:])
    return 1.0 * (rows + columns == np.arange((rows + columns).max() + 1)[:, None, None])


@pytest.mark.parametrize(
    "spoil", [lambda operator: operator + operator.mT, lambda operator: operator - operator.mT, convolution]
)
def test_a_perfect_fit_is_no_success_if_other_matrices_fit_too(spoil):
    messages = []
    for seed in range(3):
        operator, x = case(seed, (20, 20), rho=0.15, alpha=2.0)
        flat = spoil(operator).mT.reshape(-1, x.size)
        result = recover(flat, flat @ x.ravel("F"), x.shape, order="F", starts=3, max_iterations=300)
        assert result.status not in ("recovered", "approximate")
        messages.append(result.message)
    assert any("fixed sums" in message for message in messages)


@pytest.mark.parametrize("shape", [(6, 6), (4, 90), (90, 4), (30, 24)])
def test_the_checks_pass_operators_that_suit(shape):
    for seed in range(3):
        operator, x = case(seed, shape, rho=0.5, alpha=2.5)
        for suited in (operator, np.sign(operator), operator * (np.abs(operator) > 1)):
            assert recover(suited, np.tensordot(suited, x)).success


@pytest.mark.parametrize(("name", "words"), [("blind to a row", "hardly sees 1 of"), ("blind to means", "combination")])
def test_the_cause_is_named(name, words):
    operator, x = case(rho=1, alpha=3)
    operator[:, 0] *= name != "blind to a row"
    operator -= (name == "blind to means") * operator.mean(axis=1, keepdims=True)
    result = recover(operator, np.tensordot(operator, x))
    assert result.status == "unsuitable operator"
    assert words in result.message


def test_a_second_solution_that_is_no_rearrangement_is_found():
    for seed in range(5):
        operator, x = case(seed, (20, 20), rho=1, alpha=2.5)
        turned = (operator + operator.mT) @ np.linalg.qr(np.random.default_rng(seed).standard_normal((20, 20))).Q
        assert recover(turned, np.tensordot(turned, x)).status == "unsuitable operator"


@pytest.mark.parametrize(("family", "seed"), [("symmetric", 17), ("blind to column means", 33), ("repeated rows", 1)])
def test_sparse_factors_do_not_hide_what_the_operator_leaves_open(family, seed):
    assert try_case(family, seed, starts=2, max_iterations=100).status in ("unsuitable operator", "not recovered")


def test_nearly_symmetric_measurements_are_not_settled_by_the_first_good_fit():
    for seed in range(6):
        operator, x = case(seed, (12, 12), rho=1, alpha=2.5)
        operator = operator + 0.997 * operator.mT
        result = recover(operator, np.tensordot(operator, x))
        assert result.success
        assert error(result.x, x) < 1e-20


@pytest.mark.parametrize("seed", range(3))
def test_an_operator_that_fades_out_claims_no_more_than_it_sees(seed):
    x = case(seed, (16, 16), rho=1)[1]
    half, whole = fft.dct(np.eye(256), axis=0)[:128], fft.dct(np.eye(256), axis=0)
    assert recover(half, half @ x.ravel(), x.shape, starts=2).status == "unsuitable operator"
    result = recover(whole, whole @ x.ravel(), x.shape, starts=2)
    assert result.success
    assert max(result.error, error(result.x, x)) < 1e-20


@pytest.mark.slow
@pytest.mark.parametrize("tail", TAILS)
@pytest.mark.parametrize("is_table", [True, False])
def test_the_claim_is_that_of_the_whole_x(tail, is_table):
    found = falling(tail, 50, is_table, "given")
    assert found.claimed / 1.5 < found.error < 1.5 * found.claimed
    assert found.status == ("recovered" if found.error < 1e-3 else "approximate")


@pytest.mark.slow
def test_a_rank_that_was_sought_claims_the_part_beyond_it():
    rng = np.random.default_rng(0)
    u, v = (np.linalg.qr(rng.standard_normal((length, 31))).Q for length in (38, 31))
    x = u * np.r_[1, 0.08, 0.05 / np.arange(1, 30)] @ v.T
    result = recover(np.where(rng.random(x.shape) < 0.5, x, np.nan), rank="auto")
    assert result.status == "approximate"
    assert result.error / 1.5 < error(result.x, x) < 1.5 * result.error
    assert result.x_variance.sum() / np.sum(x**2) == pytest.approx(result.error, rel=0.01)


def test_heavy_tailed_factors_of_a_rough_table_are_no_fault_of_the_operator():
    rng = np.random.default_rng(1)
    x = rng.standard_normal((50, 1)) ** 3 @ rng.standard_normal((1, 40)) ** 3
    x += 0.1 * x.std() * rng.standard_normal(x.shape)
    result = recover(np.where(rng.random(x.shape) < 0.8, x, np.nan), rank="auto", starts=1)
    assert max(result.rho, result.rho_v) < 0.8
    assert result.status == "approximate"
    assert result.error / 2 < error(result.x, x) < 2 * result.error


def test_given_noise_is_told_from_the_part_beyond_the_rank():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((80, 2)) @ rng.standard_normal((2, 70))
    delta, holes = 4e-3 * np.mean(x**2), np.where(rng.random(x.shape) < 0.8, 0, np.nan)
    table = x + holes + np.sqrt(delta) * rng.standard_normal(x.shape)
    told, untold = recover(table, rank=2, delta=delta), recover(table, rank=2)
    assert told.success
    assert told.error == pytest.approx(error(told.x, x), rel=0.3)
    assert untold.error == pytest.approx(4e-3 + told.error, rel=0.1)
    assert "If it is all noise" in untold.message


@pytest.mark.slow
@pytest.mark.parametrize("rounding", range(4))
def test_a_direction_that_only_the_prior_holds_is_not_recovered(rounding):
    # These measurements miss an antisymmetric part of X, and rounding decides where along it the fit ends.
    operator, y, x, rank, _ = draw("symmetric", 17)
    result = recover(operator * (1 + rounding * 1e-15), y, rank=rank, starts=2, max_iterations=100)
    assert result.status == "unsuitable operator" or error(result.x, x) < 1e-3


def test_repeated_measurements_confirm_nothing():
    operator, x = case(shape=(8, 8), rho=1, alpha=15 / 16)
    operator = np.tile(operator, (3, 1, 1))
    assert recover(operator, np.tensordot(operator, x), rho=1, starts=3, max_iterations=100).status == "not recovered"


def test_the_benchmark_in_brief():
    outcomes = [try_case(family, 9, starts=2, max_iterations=100) for family in FAMILIES]
    recovered = [each for each in outcomes if each.status == "recovered"]
    assert len(recovered) >= 5
    assert all(each.error < 10 * each.claimed + 1e-20 for each in recovered)
    assert all(each.claimed >= 0 for each in outcomes if each.error < 1e-3)
