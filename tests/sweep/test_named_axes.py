"""Names and settings as axes. The reference is always a sweep in which they are fixed."""

import json
from itertools import product

import numpy as np
import pytest
import xarray as xr

import mcs_sweep
from mcs_sweep.store.folder import open_folder
from mcs_sweep.sweep.status import read_report
from tests.store.test_dataset import open_quietly
from tests.sweep.toy import assert_same, spec

POINT = {"alpha": [1.5], "seed": [0, 1]}


@pytest.mark.slow
def test_each_cell_equals_a_sweep_of_its_own_and_a_setting_applies_where_it_is_used(store):
    axes = {"prior": ["gaussian", "bernoulli-gauss"], "solver": ["paper", "memory", "nuclear"], "step": [0.3, 0.6]}
    amp = {"max_iterations": 20}
    whole = {"model": {"size": 10, "rho": 0.5}, "grid": POINT | axes, "se": {}, "amp": amp | {"restless": False}}
    ds = mcs_sweep.run(whole, store)
    xr.testing.assert_identical(open_quietly(store), ds)
    assert ds.se_nmse.dims == ("prior", "alpha")
    assert ds.amp_nmse.dims == ("prior", "alpha", "solver", "step", "seed")
    assert ds.solver.values.tolist() == axes["solver"]
    for prior, solver, step in product(*axes.values()):
        model = {"size": 10, "prior": prior} | ({} if prior == "gaussian" else {"rho": 0.5})
        own = {"paper": {"step": step}, "memory": {"step": step, "restless": False}, "nuclear": {}}[solver]
        alone = mcs_sweep.run({"model": model, "grid": POINT, "se": {}, "amp": amp | own | {"method": solver}})
        assert_same(open_quietly(store).sel(prior=prior, solver=solver, step=step, drop=True), alone)
    assert read_report(open_folder(store)).done == 24
    again = mcs_sweep.run(json.loads(ds.spec), store)
    xr.testing.assert_equal(again, ds)
    assert again.specs == ds.specs


def test_informed_nmse_is_an_axis_of_theory_and_solver():
    base = {"model": {"size": 20, "rho": 0.3}, "grid": {"alpha": [0.5]}, "se": {}, "amp": {"init": "informed"}}
    ds = mcs_sweep.run(base | {"grid": {"alpha": [0.5], "informed_nmse": [0.01, 0.9]}})
    assert ds.alpha_informed[0] < 0.5 < ds.alpha_informed[1]
    for value in (0.01, 0.9):
        start = {"informed_nmse": value}
        assert_same(ds.sel(start, drop=True), mcs_sweep.run(base | {"se": start, "amp": base["amp"] | start}))


@pytest.mark.slow
def test_a_store_grows_an_axis_of_thresholds_as_a_merge_does(tmp_path):
    first, second, both = (tmp_path / f"{part}.zarr" for part in ("first", "second", "both"))
    plain = {"model": {"size": 10, "delta": 1e-4}, "grid": POINT | {"alpha": [2.5]}, "amp": {"threshold": 1e-6}}
    wider = plain | {"grid": plain["grid"] | {"threshold": [1e-2, "theory"]}, "amp": {}}
    before = mcs_sweep.run(plain, first)
    mcs_sweep.run(wider, second)
    merged = mcs_sweep.merge([first, second], both)
    grown = mcs_sweep.run(wider, first)
    assert grown.threshold.values.tolist() == ["theory", "1e-06", "0.01"]
    assert grown.amp_success.mean(["alpha", "seed"]).values.tolist() == [1, 0, 1]
    assert (grown.amp_seconds == before.amp_seconds).all()
    assert_same(merged, grown)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "values", "old", "coordinate"),
    [
        ("solver", ["nuclear", "memory"], "memory", ["memory", "nuclear"]),
        ("starts", [20, 1], 1, [1, 20]),
        ("step", [0.5], "auto", ["auto", "0.5"]),
        ("restless", [True, False], True, [False, True]),
        ("calibrate", [False, "auto"], "auto", ["auto", "false"]),
        ("learn", [["delta", "power"], []], "none", ["none", "delta+power"]),
        ("amp_tolerance", {"start": 0, "stop": 1e-6, "count": 2}, 1e-6, [0, 1e-6]),
        ("informed_nmse", [0.5], 0.9, [0.5, 0.9]),
        ("prior", ["Rademacher", "bernoulli-gauss"], "bernoulli-gauss", ["bernoulli-gauss", "rademacher"]),
        ("prior_v", ["rademacher"], "bernoulli-gauss", ["bernoulli-gauss", "rademacher"]),
        ("known", ["u"], "none", ["none", "u"]),
        ("ensemble", ["gaussian"], "gaussian", ["gaussian"]),
    ],
)
def test_a_store_grows_an_axis_and_so_does_a_merge(toy, tmp_path, name, values, old, coordinate):
    first, second, both = (tmp_path / f"{part}.zarr" for part in ("first", "second", "both"))
    before, wider = mcs_sweep.run(spec(se=True), first), spec(se=True, **{name: values})
    mcs_sweep.run(wider, second)
    merged = mcs_sweep.merge([first, second], both)
    new_values = 0 if name == "informed_nmse" else len(coordinate) - 1  # a random start ignores it
    assert toy.count(wider, first) == 12 * new_values
    grown = open_quietly(first)
    assert grown[name].values.tolist() == coordinate
    assert_same(grown.sel({name: old}, drop=True), before)
    assert_same(merged, grown)
    assert toy.count(spec(se=True), first) == toy.count(json.loads(grown.spec), first) == 0


def test_a_setting_that_the_old_solver_ignores_does_not_stop_growth(toy, store):
    mcs_sweep.run(spec() | {"amp": {"method": "nuclear"}}, store)
    wider = spec(solver=["nuclear", "memory"]) | {"amp": {"step": 0.5}}
    assert toy.count(wider, store) == 12
    with pytest.raises(mcs_sweep.InputError, match=r"amp\.step is 0\.5 in .* and 0\.6"):
        mcs_sweep.run(wider | {"amp": {"step": 0.6}}, store)
    assert toy.count(spec() | {"amp": {"method": "paper", "step": 0.5}}, store) == 12


def test_refinement_works_for_each_name(toy):
    wanted = spec(rho=[0.2], alpha=np.linspace(0.5, 0.9, 9), seed={"count": 100}) | {"refine": {"interval": 0.05}}
    alone = mcs_sweep.run(wanted)
    both = mcs_sweep.run(wanted | {"grid": wanted["grid"] | {"solver": ["memory", "paper"]}})
    assert (alone.amp_status == -1).any()
    assert_same(both.sel(solver="paper", drop=True), alone)


@pytest.mark.parametrize("order", [1, -1])
def test_a_range_and_linspace_give_the_same_points(toy, store, order):
    first, second = [{"start": 0.2, "stop": 1.0, "count": 7}, np.linspace(0.2, 1, 7)][::order]
    before = mcs_sweep.run(spec(alpha=first, rho=first), store)
    assert toy.count(spec(alpha=second, rho=second), store) == 0
    xr.testing.assert_identical(mcs_sweep.load(store), before)
