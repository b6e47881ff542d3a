import numpy as np
import pytest
from scipy import fft

from benchmarks.recovery import FAMILIES, try_case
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
    if result.status in ("recovered", "approximate"):
        assert error(result.x, x) < (1e-6 if result.success else 3 * result.error)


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
    operator = fft.dct(np.eye(256), axis=0)[:128]
    result = recover(operator, operator @ x.ravel(), x.shape, starts=2)
    assert np.isnan(result.error) or error(result.x, x) < 10 * result.error + 1e-20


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
