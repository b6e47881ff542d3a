"""Gauss-Newton on the operators that it never writes out."""

import tracemalloc
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

import mcs_sweep
from mcs_sweep.errors import InputError
from mcs_sweep.model.factors import balance
from mcs_sweep.solvers.baselines.gauss_newton import GaussNewton
from mcs_sweep.solvers.interface import GivenStart

STRUCTURES = [{}, {"known": "u"}, {"symmetric": True}]


def runs(model, **amp):
    spec = {"model": {"prior": "gaussian"} | model, "grid": {"seed": [0, 1]}, "amp": {"method": "gauss-newton"} | amp}
    return mcs_sweep.run(spec, workers=1, progress=False)


@pytest.mark.parametrize("ensemble", ["entries", "rank-one"])
@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("accuracy", [0, 1e-10])
def test_a_step_near_the_solution_squares_the_error(ensemble, structure, accuracy):
    drawn = mcs_sweep.instance(size=16, rank=2, alpha=4.0, prior="gaussian", delta=0, ensemble=ensemble, **structure)
    rng = np.random.default_rng(0)
    u = drawn.u if "known" in structure else drawn.u + rng.normal(0, 1e-4, drawn.u.shape)
    v = u if "symmetric" in structure else drawn.v + rng.normal(0, 1e-4, drawn.v.shape)
    if not structure:
        u, v = balance(u, v)  # or the step would go far, towards the factors of least norm
    steps = GaussNewton(step_accuracy=accuracy).steps(replace(drawn.observation, given_start=GivenStart(u, v)), rng)
    before, after = (np.abs(u @ v.T - drawn.u @ drawn.v.T).max() for u, v, _ in islice(steps, 2))
    assert before > 1e-4 and after < 1e-6


@pytest.mark.parametrize("ensemble", ["entries", "rank-one"])
@pytest.mark.parametrize("structure", STRUCTURES)
def test_it_recovers_without_the_tensor(ensemble, structure):
    alpha = 6.0 if "known" in structure else 4.0
    found = runs({"size": 24, "rank": 2, "alpha": alpha, "ensemble": ensemble} | structure, starts=3)
    assert (found.amp_nmse_x < 1e-9).all() and (found.amp_products > 0).all()


def test_its_count_is_what_the_operator_was_asked(monkeypatch):
    observation = mcs_sweep.instance(size=12, rank=2, alpha=2.0, ensemble="rank-one").observation
    calls = []
    for name in ("forward", "backward"):
        product = getattr(observation.operator, name)
        monkeypatch.setattr(observation.operator, name, lambda *args, f=product: calls.append(f) or f(*args))
    list(GaussNewton().iterate(observation, np.random.default_rng(0)))
    assert observation.tally.products == len(calls) > 100


def test_it_holds_no_matrix_of_the_size_of_x():
    runs({"size": 10, "alpha": 3.0, "ensemble": "entries"})  # compiles
    tracemalloc.start()
    found = runs({"size": 3000, "alpha": 3.0, "ensemble": "entries"}, max_iterations=2)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (found.amp_iterations == 2).all() and peak < 8 * 3000**2 / 5


@pytest.mark.slow
def test_it_is_the_second_solver_where_the_tensor_would_not_fit():
    model = {"size": 200, "rank": 2, "alpha": 6.0, "ensemble": "entries"}
    found = runs(model, method="memory+least-squares", max_iterations=25, memory_gb=0.01)
    assert (found.amp_solver == 5).all() and found.amp_success.all()


def test_an_accuracy_out_of_range_is_refused():
    with pytest.raises(InputError, match="solver_step_accuracy must be at least 0"):
        runs({"alpha": 2.0, "ensemble": "entries", "solver_step_accuracy": 1})
