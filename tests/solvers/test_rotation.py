import pytest

from mcs_sweep.errors import InputError
from tests.trials.shorthand import recovered, trials, values

pytestmark = pytest.mark.slow

ROTATE = {"rotate": True}


def test_rotating_finds_the_basis_that_the_plain_solver_misses():
    point = {"rho": 0.6, "alpha": 0.9, "size": 200, "rank": 20, "ensemble": "fast"}
    assert recovered(2, **point) == 0
    assert recovered(2, ROTATE, **point) == 1


@pytest.mark.parametrize(
    "point",
    [
        {"rho": 0.1, "alpha": 0.6, "rank": 4},
        {"rho": 1.0, "alpha": 0.8, "rank": 4, "prior": "rademacher"},
        {"rho": 0.3, "rho_v": 1.0, "alpha": 1.0, "rank": 3, "aspect": 2},
        {"rho": 1.0, "alpha": 1.3, "rank": 3},
    ],
)
def test_rotating_keeps_what_was_recovered(point):
    assert recovered(2, ROTATE, size=200, ensemble="fast", **point) == 1


def test_a_noisy_run_ends_under_the_true_prior():
    point = {"rho": 0.3, "alpha": 1.0, "delta": 0.01, "size": 200, "rank": 2, "ensemble": "fast"}
    plain, rotated = (values(trials(2, {"rotate": flag, "max_iterations": 400}, **point), "nmse") for flag in (0, 1))
    assert rotated == pytest.approx(plain, rel=0.02)


def test_it_changes_nothing_at_rank_one():
    plain, rotated = (trials(1, {"rotate": flag, "starts": 6}, rho=0.6, alpha=0.7, size=20)[0] for flag in (0, 1))
    assert (plain.nmse, plain.iterations) == (rotated.nmse, rotated.iterations)


def test_a_known_factor_cannot_be_rotated():
    with pytest.raises(InputError, match="remove it"):
        trials(1, ROTATE, alpha=1.0, known="u", rank=2)
