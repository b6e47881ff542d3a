"""Under `max_iterations = "auto"` a start goes on while it improves, and no longer."""

import numpy as np
import pytest

import mcs_sweep
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.solvers.step_limit import StepLimit
from tests.solvers.own_methods import SlowDescent
from tests.trials.shorthand import trials

MEMORY = {"method": "memory", "threshold": 1e-6}
CONDITIONED = {"size": 24, "rank": 2, "signal": "conditioned"}


def sweep(model, grid, **amp):
    return mcs_sweep.run({"model": model, "grid": grid, "amp": amp}, workers=1, progress=False)


def last_iteration(share_of_y, limit="auto"):
    """Where the rule ends a start whose misfit, as a share of y's power, is this function of the iteration."""
    observation = mcs_sweep.instance(size=5, alpha=2).observation
    settings = AmpSettings(max_iterations=limit)
    rule = StepLimit(observation, settings, settings.usual_iterations)
    y_power = np.mean(observation.y**2)
    iterations = 1
    while not rule.is_reached(iterations, lambda: y_power * share_of_y(iterations)):  # noqa: B023
        iterations += 1
    return iterations


def test_a_start_that_stands_cycles_or_wanders_gets_the_usual_iterations():
    rng = np.random.default_rng(0)
    assert last_iteration(lambda t: 0.5) == 1000
    assert last_iteration(lambda t: 0.0) == 1000
    assert last_iteration(lambda t: 0.5 + 0.3 * np.sin(t / 7)) == 1000
    assert {last_iteration(lambda t: rng.uniform(0.1, 1)) for _ in range(50)} == {1000}


def test_a_start_goes_on_while_it_improves_but_not_for_ever():
    assert 3000 < last_iteration(lambda t: max(1 - 1e-9 * t, 1 - 3e-6)) < 9000
    rng = np.random.default_rng(0)
    assert last_iteration(lambda t: rng.uniform(0.9, 1) * np.exp(-min(t, 3000) / 1000)) > 3000
    assert last_iteration(lambda t: 0.5 + 1 / t) == 20_000
    assert last_iteration(lambda t: np.exp(-t / 5000)) == 100_000
    assert last_iteration(lambda t: np.exp(-t / 5000), limit=1234) == 1234


@pytest.mark.slow
def test_a_users_slow_descent_succeeds_and_a_limit_that_stops_it_is_named():
    grid = {"alpha": [3.0, 4.0], "max_iterations": ["auto", 1300], "seed": [0, 1]}
    ds = sweep({"size": 8}, grid, method=SlowDescent)
    automatic, limited = ds.sel(max_iterations="auto"), ds.sel(max_iterations="1300")
    assert automatic.amp_success.all() and not limited.amp_success.all()
    assert (limited.amp_iterations == 1300).all()
    assert "max_iterations = 1300" in limited.mcs.boundaries().alpha_amp_reason.item()
    assert "max_iterations" not in automatic.mcs.boundaries().alpha_amp_reason.item()


@pytest.mark.slow
def test_completion_recovers_what_twenty_times_more_iterations_do():
    point = {"ensemble": "entries", "size": 60, "rank": 4, "rho": 1.0, "alpha": 1.5}
    usual, automatic, long = (
        [run.success for run in trials(6, MEMORY | {"max_iterations": limit}, **point)]
        for limit in (1000, "auto", 20_000)
    )
    assert automatic == long and sum(usual) < sum(long)


@pytest.mark.slow
def test_p_big_amp_ends_neither_in_a_slow_descent_nor_long_after_it():
    def both(**point):
        ds = sweep(CONDITIONED, {"max_iterations": ["auto", 3000]} | point, **MEMORY).squeeze()
        return ds.sel(max_iterations="auto"), ds.sel(max_iterations="3000")

    automatic, limited = both(alpha=[1.8], signal_condition=[100], seed=[8])
    assert limited.amp_status == 0 and not limited.amp_success and automatic.amp_success
    automatic, limited = both(alpha=[1.4], signal_condition=[10], seed=[3])
    assert limited.amp_iterations == 3000 and automatic.amp_iterations < 700
    assert automatic.amp_status == 0 and automatic.amp_nmse_x < 1e-9


@pytest.mark.slow
def test_a_fine_threshold_is_not_missed_for_ending_early():
    model = CONDITIONED | {"alpha": 1.6, "signal_condition": 100}
    ds = sweep(model, {"threshold": [1e-6, 1e-9]}, method="memory")
    assert ds.amp_success.all()
    assert ds.amp_iterations.sel(threshold=1e-6) < ds.amp_iterations.sel(threshold=1e-9)
