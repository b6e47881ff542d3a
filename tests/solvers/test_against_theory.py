import numpy as np
import pytest

from benchmarks.accuracy import MODELS, theory_nmse
from tests.trials.shorthand import trials, values

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", MODELS)
def test_the_mean_error_is_that_of_state_evolution(name):
    errors = values(trials(8, {"max_iterations": 200}, size=2000, **MODELS[name]), "nmse")
    wanted = theory_nmse(MODELS[name])
    assert 0.005 < wanted < 0.8
    assert errors.mean() == pytest.approx(wanted, abs=3.5 * errors.std(ddof=1) / np.sqrt(len(errors)))
    assert errors.mean() == pytest.approx(wanted, rel=0.15)


def test_a_recovered_instance_ends_at_the_noise_floor_of_state_evolution():
    point = {"rho": 0.1, "alpha": 0.7}
    assert values(trials(4, size=3000, **point), "nmse").mean() == pytest.approx(theory_nmse(point), rel=0.15)


def test_algorithm_1_follows_the_theory_where_it_is_gamp():
    point = {"rho": 0.3, "alpha": 1.5, "delta": 0.05, "known": "u", "prior": "rademacher", "prior_v": "gaussian"}
    errors = values(trials(15, {"method": "paper"}, size=80, **point), "nmse")
    assert errors.mean() == pytest.approx(theory_nmse(point), rel=0.2)
