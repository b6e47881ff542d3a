"""What a solver declares is what it does."""

from dataclasses import dataclass

import numpy as np
import pytest

import mcs_sweep
from mcs_sweep.model.parameters import build_problem
from mcs_sweep.solvers.catalog import SOLVERS
from mcs_sweep.solvers.run import Run
from mcs_sweep.solvers.settings import DEFAULTS, AmpSettings
from tests.solvers.own_methods import Projection
from tests.trials.shorthand import ensemble_for

ALL_SOLVERS = SOLVERS | {"own": Projection}


def solve(solver, settings, **point):
    observation = mcs_sweep.instance(**{"size": 8, "alpha": 3, "prior": "gaussian"} | point).observation
    run = Run(observation, settings)
    return solver.run_all_starts(run), run


@pytest.mark.slow
@pytest.mark.parametrize("name", ALL_SOLVERS)
def test_a_solver_reads_only_the_settings_that_it_declares(name):
    read = set()

    class Recording(AmpSettings):
        def __getattribute__(self, key):
            read.add(key)
            return super().__getattribute__(key)

    solver = ALL_SOLVERS[name]()
    settings = Recording(starts=2, max_iterations=30)
    solve(solver, settings, ensemble=ensemble_for(name))
    assert "max_iterations" in read
    assert {key for key in read & DEFAULTS.keys() if not solver.uses_setting(key)} == set()
    assert ("threshold" in read) == solver.reads_threshold


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_the_automatic_tolerance_of_a_built_in_solver_is_a_number(name):
    solver = SOLVERS[name]()
    point = {"ensemble": ensemble_for(name), "delta": 0.01, "assumed_delta": 1e-4}
    automatic, automatic_run = solve(solver, AmpSettings(), **point)
    numeric, numeric_run = solve(solver, AmpSettings(tolerance=1e-6), **point)
    assert not solver.auto_tolerance_needs_fit
    assert automatic_run.iterations == numeric_run.iterations
    np.testing.assert_array_equal(automatic.v, numeric.v)


@dataclass(frozen=True)
class Lacking(mcs_sweep.Solver):
    def solve(self, observation, rng):
        yield observation.adjoint(observation.y)


def test_a_solver_without_iterate_is_refused():
    with pytest.raises(mcs_sweep.InputError, match="must define iterate"):
        mcs_sweep.run({"model": {"alpha": 1}, "amp": {"method": Lacking}})


class OnMatrices(Projection):
    largest_array = "matrix"


class OnFactors(Projection):
    largest_array = "factors"


def reserved_bytes(solver, size):
    problem = build_problem({"ensemble": "fast", "size": size, "alpha": 1})
    return solver.estimate_compact_demands(problem, AmpSettings(memory_gb=2)).memory_bytes


def test_memory_is_reserved_for_the_largest_array_that_a_solver_declares():
    tensor_bytes = 8 * 600 * 300**2
    matrix_bytes = 8 * 300**2
    assert reserved_bytes(Projection(), 300) > tensor_bytes > reserved_bytes(OnMatrices(), 300)
    assert reserved_bytes(OnMatrices(), 300) > matrix_bytes > reserved_bytes(OnFactors(), 300)


def test_no_memory_is_reserved_beyond_the_budget_or_for_a_tensor_that_would_be_refused():
    assert reserved_bytes(Projection(), 1000) == reserved_bytes(OnMatrices(), 1000) < 2e9
    assert reserved_bytes(Projection(), 20_000) == 2e9
