import pytest

from mcs_sweep.errors import InputError
from mcs_sweep.solvers.interface import Status
from tests.trials.shorthand import trials, values

pytestmark = pytest.mark.slow

PLAIN = {"starts": 20, "restless": False, "max_iterations": 400, "tolerance": 1e-5}


def both(count, settings, **point):
    return (trials(count, {**settings, "give_up": flag}, **point) for flag in (False, True))


@pytest.mark.parametrize(("ensemble", "learn"), [("fast", []), ("gaussian", []), ("fast", ["power"])])
def test_hopeless_runs_cost_less_than_half(ensemble, learn):
    whole, short = both(1 if learn else 4, {**PLAIN, "learn": learn}, rho=0.6, alpha=0.65, size=40, ensemble=ensemble)
    assert values(short, "iterations").sum() < 0.5 * values(whole, "iterations").sum()
    assert {result.status for result in short} <= {Status.STEP_LIMIT, Status.CONVERGED}


def test_nearly_every_success_stays():
    whole, short = both(100, PLAIN, rho=0.6, alpha=0.9, ensemble="fast")
    assert values(short, "success").sum() >= values(whole, "success").sum() - 3 > 80


@pytest.mark.parametrize("point", [{"rho": 0.6, "alpha": 0.82}, {"rho": 0.05, "alpha": 0.56}])
def test_a_slow_passage_is_not_taken_for_circling(point):
    whole, short = both(2, {}, **point, size=1500, ensemble="fast")
    assert values(whole, "success").any()
    assert values(short, "success").tolist() == values(whole, "success").tolist()


def test_it_needs_the_gaussian_channel():
    with pytest.raises(InputError, match="remove it"):
        trials(1, {"give_up": True}, alpha=1.0, channel="sign")
