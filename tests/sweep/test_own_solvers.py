import json
import subprocess
import sys
import warnings

import pytest

import mcs_sweep
from tests.sweep import own_solvers

OWN = "tests.sweep.own_solvers:"
SMALL = {"size": 12, "aspect": 0.75, "delta": 0}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Alternating", "Descent"])
def test_a_solver_recovers_with_enough_measurements_and_is_stopped_when_it_rests(name):
    grid = {"alpha": [0.6, 4], "rank": [1, 2], "seed": [0, 1]}
    ds = mcs_sweep.run({"model": SMALL, "grid": grid, "amp": {"method": OWN + name, "max_iterations": 3000}})
    assert not ds.amp_success.sel(alpha=0.6).any()
    ample = ds.sel(alpha=4)
    assert (ample.amp_nmse_x < 1e-20).all()
    assert (ample.amp_status == 0).all()


def test_the_sweep_counts_limits_and_restarts():
    grid = {"alpha": 1.6, "max_iterations": [3, 200], "starts": [1, 8], "seed": {"count": 8}}
    ds = mcs_sweep.run({"model": SMALL, "grid": grid, "amp": {"method": own_solvers.Alternating}})
    cut = ds.sel(max_iterations=3)
    assert (cut.amp_iterations == 3 * cut.starts).all()
    assert (cut.amp_status == 1).all()
    one, eight = ds.amp_success.sel(max_iterations=200).transpose("starts", ...)
    assert (eight >= one).all()
    assert eight.sum() > one.sum()


def test_a_field_is_an_axis_for_the_solver_that_has_it():
    grid = {"alpha": 4, "solver": ["nuclear", OWN + "Alternating"], "solver_ridge": [0, 1]}
    errors = mcs_sweep.run({"model": SMALL, "grid": grid, "amp": {}}).amp_nmse_x.squeeze()
    assert errors[0, 0] == errors[0, 1]
    assert errors[1, 0] < 1e-20 < 1e-6 < errors[1, 1]
    with pytest.raises(mcs_sweep.InputError, match="solver_ridge"):
        mcs_sweep.run({"grid": grid | {"solver": ["nuclear"]}, "amp": {}})


def test_a_faulty_solver_costs_only_its_point_and_is_named():
    causes = {
        "raise": "iteration 2, raised RuntimeError: out of ideas",
        "shape": "yielded (1, 12) and (16, 1), not the pair u, v of (12, K) and (16, K)",
        "nan": "NaN",
        "single": "the pair u, v",
        "nothing": "no estimate",
        "forward": "u and v must be (12, R)",
    }
    grid = {"alpha": 4, "solver": [OWN + "Faulty", OWN + "Alternating"], "solver_fault": [*causes, "huge"]}
    with pytest.warns(RuntimeWarning, match="6 of the points failed"):
        ds = mcs_sweep.run({"model": SMALL, "grid": grid, "amp": {}}).squeeze()
    assert ds.amp_success[1].all()
    assert ds.amp_status[0].values.tolist() == [3] * 6 + [2]
    for failure, wanted in zip(json.loads(ds.failures), causes.values(), strict=True):
        assert OWN + "Faulty" in failure["cause"]
        assert wanted in failure["cause"]


NOTEBOOK = """
from dataclasses import dataclass
import mcs_sweep
from tests.sweep.own_solvers import Alternating

def helper(solver, observation, rng):
    return Alternating.iterate(solver, observation, rng)

@dataclass(frozen=True)
class Mine(Alternating):
    def iterate(self, observation, rng):
        yield from helper(self, observation, rng)

spec = {"model": {"size": 12}, "grid": {"alpha": [0.6, 4], "solver": [Mine, Alternating]}, "amp": {}}
ds = mcs_sweep.run(spec, workers=1, processes=True)
assert ds.amp_success.sel(solver="__main__:Mine").values.tolist() == [0, 1]
assert (ds.amp_nmse[:, 0] == ds.amp_nmse[:, 1]).all()
"""


@pytest.mark.slow
def test_a_solver_from_a_notebook_and_one_from_a_package_run_in_worker_processes():
    subprocess.run([sys.executable, "-c", NOTEBOOK], check=True, timeout=200)


def test_results_of_an_edited_solver_are_not_taken_for_the_new_ones_in_silence(store, monkeypatch):
    spec = {"model": SMALL | {"alpha": 4}, "amp": {"method": OWN + "Alternating"}}
    mcs_sweep.run(spec, store)
    with warnings.catch_warnings(action="error"):
        mcs_sweep.run(spec, store)
    monkeypatch.setattr(own_solvers.Alternating, "iterate", own_solvers.Descent.iterate)
    with pytest.raises(mcs_sweep.InputError, match="has been edited"):
        mcs_sweep.run(spec, store)
