"""`amp.targets`: what a run had spent when it first fell below each error."""

import math
import time
from dataclasses import dataclass

import numpy as np
import pytest

import mcs_sweep
from mcs_sweep.errors import InputError
from mcs_sweep.solvers.catalog import SOLVERS
from mcs_sweep.trials import spending
from mcs_sweep.trials.spending import CostToTarget
from tests.trials.shorthand import ensemble_for, trials

TARGETS = [0.5, 1e-2, 1e-5]
EASY = {"size": 10, "alpha": 3.0, "prior": "gaussian"}
COMPLETE = {"size": 4, "alpha": 2.0, "ensemble": "entries", "prior": "gaussian", "delta": 0}


@dataclass(frozen=True)
class Halving(mcs_sweep.Solver):
    """It reads X from complete measurements, and yields (1 − 2⁻ᵗ)X after t iterations of three products each.

    So the error of X is 4⁻ᵗ. The first `idle_starts` starts yield zero for five iterations.
    """

    idle_starts: int = 0
    hangs_at: int = 0

    def iterate(self, observation, rng):
        is_idle = observation.start_number < self.idle_starts
        for t in range(1, 6 if is_idle else 7):
            x = observation.adjoint(observation.y)
            observation.adjoint(observation.apply(x))
            while t == self.hangs_at:
                time.sleep(0.01)
            yield 0 * x if is_idle else (1 - 2.0**-t) * x


def halving(amp, store=None, seeds=(0,), **model):
    spec = {
        "model": COMPLETE | model,
        "grid": {"seed": list(seeds)},
        "amp": {"method": Halving, "success_on": "x"} | amp,
    }
    return mcs_sweep.run(spec, store, workers=1, progress=False)


def test_the_costs_are_those_of_the_first_iteration_below_each_target():
    cost = halving({"targets": TARGETS}).mcs.cost()
    assert cost.target.values.tolist() == TARGETS
    assert cost.reached.values.tolist() == [1, 1, 0]
    assert cost.iterations.values.tolist() == [1, 4, math.inf]
    assert cost.products.values.tolist() == [3, 12, math.inf]
    assert 0 < cost.cpu_seconds[0] < cost.cpu_seconds[1] < cost.cpu_seconds[2] == math.inf


def test_earlier_starts_are_charged_in_a_sweep_and_in_a_replay():
    run = halving({"targets": TARGETS, "starts": 3}, solver_idle_starts=2)
    assert run.mcs.cost().iterations.values.tolist() == [11, 14, math.inf]
    history = run.mcs.replay()
    assert history.products.values.tolist() == list(range(33, 49, 3))
    assert (history.cpu_seconds.diff("iteration") > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", SOLVERS)
def test_targets_change_no_result_and_agree_with_the_runs_own_counts(method):
    point = EASY | {"ensemble": ensemble_for(method)}
    settings = {"method": method, "starts": 1 if SOLVERS[method].is_convex else 3}
    # Too few measurements for a recovery, so that every start is made; and then enough.
    for changes, limit in (({"alpha": 0.6}, {"max_iterations": 25}), ({}, {})):
        (plain,) = trials(1, settings | limit, **point | changes)
        (watched,) = trials(1, settings | limit | {"targets": TARGETS}, **point | changes)
        for name in vars(plain).keys() - {"seconds", "cpu_seconds", "reports"}:
            np.testing.assert_equal(getattr(watched, name), getattr(plain, name), name)

    iterations, products = (
        [watched.reports[CostToTarget(c, "nmse", t).name] for t in TARGETS] for c in spending.Spent._fields[:2]
    )
    assert 0 < iterations[0] <= iterations[1] <= iterations[2] <= plain.iterations and iterations[0] < iterations[2]
    assert 0 < products[0] < products[2] <= plain.products or np.isnan([plain.products, *products]).all()


@pytest.mark.slow
def test_the_second_solver_in_turn_is_charged_the_firsts_costs():
    point = {"size": 12, "rank": 2, "alpha": 2.5, "ensemble": "rank-one", "prior": "gaussian"}
    settings = {"max_iterations": 15, "targets": [1e-8]}
    first, second, both = (
        trials(1, settings | {"method": method}, **point)[0]
        for method in ("memory", "gauss-newton", "memory+least-squares")
    )
    assert first.reports["iterations_to_nmse_1em8"] == math.inf
    for cost in ("iterations", "products"):
        name = f"{cost}_to_nmse_1em8"
        assert both.reports[name] == getattr(first, cost) + second.reports[name] < math.inf


def test_measuring_is_charged_to_no_clock_and_no_time_limit(monkeypatch):
    def slow_error(*arguments):
        began = time.thread_time()
        while time.thread_time() - began < 0.1:
            pass
        return 1.0

    halving({})  # so that nothing has to be loaded
    monkeypatch.setattr(spending, "matrix_error_of", slow_error)
    run = halving({"targets": [0.5], "timeout": 0.4})
    assert (run.amp_status == 0) and run.amp_iterations == 6
    assert run.amp_cpu_seconds < 0.1 and run.amp_seconds < 0.4


def test_quick_iterations_are_timed_without_the_watcher(monkeypatch):
    """On this clock the first iteration takes 1 ms and each other 10 µs, or 50 µs after a measurement of the error."""
    clock = {"now": 0.0, "is_cold": False}
    measure = spending.matrix_error_of
    iterate = Halving.iterate

    def cooling(*arguments):
        clock["is_cold"] = True
        return measure(*arguments)

    def ticking(self, observation, rng):
        for t, x in enumerate(iterate(self, observation, rng)):
            clock["now"] += 1e-3 if t == 0 else 5e-5 if clock["is_cold"] else 1e-5
            clock["is_cold"] = False
            yield x

    monkeypatch.setattr(spending, "processor_clock", lambda: clock["now"])
    monkeypatch.setattr(spending, "matrix_error_of", cooling)
    monkeypatch.setattr(Halving, "iterate", ticking)
    (run,) = trials(1, {"method": f"{__name__}:Halving", "targets": TARGETS}, **COMPLETE)
    assert run.cpu_seconds == pytest.approx(1.05e-3)
    assert run.reports["cpu_seconds_to_nmse_x_5em1"] == pytest.approx(1e-3)
    assert run.reports["cpu_seconds_to_nmse_x_1em2"] == pytest.approx(1.03e-3)


@pytest.mark.slow
def test_a_run_that_hangs_keeps_the_targets_that_it_reached(monkeypatch):
    monkeypatch.setattr("mcs_sweep.solvers.time_limit._GRACE_SECONDS", 0.1)
    with pytest.warns(RuntimeWarning, match="time"):
        cost = halving({"targets": TARGETS, "timeout": 0.3}, solver_hangs_at=3).mcs.cost()
    assert cost.iterations.values.tolist() == [1, math.inf, math.inf]
    assert ["time limit" in reason for reason in cost.reason.values] == [False, True, True]


def test_targets_that_differ_only_by_rounding_are_one_and_others_keep_every_digit():
    targets = [*np.logspace(-5, -4, 3), 1e-5, 1.0000001e-5]
    assert halving({"targets": targets}).mcs.cost().target.values.tolist() == [
        1e-4,
        3.16227766017e-5,
        1.0000001e-5,
        1e-5,
    ]


@pytest.mark.parametrize("targets", [[0], [2.0], ["low"], [math.nan], {"a": 1}, np.logspace(-9, -1, 41)])
def test_bad_targets_are_refused(targets):
    with pytest.raises(InputError, match="targets"):
        halving({"targets": targets})
