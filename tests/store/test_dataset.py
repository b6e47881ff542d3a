"""The store as a reader with plain xarray sees it."""

import json
import shutil
import socket
import warnings

import numpy as np
import pytest
import xarray as xr
import zarr

import mcs_sweep
from mcs_sweep.spec.reading import read_spec
from mcs_sweep.sweep.plan import make_plan
from tests.sweep.toy import assert_in_place, assert_same, files_of, spec


def open_quietly(store):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return xr.open_zarr(store).load()


def test_a_finished_store_opens_without_warning_and_equals_the_returned_dataset(toy, store):
    wanted = spec(se=True, alpha=np.linspace(0.4, 1.0, 13), size=[20, 50])
    returned, ds = mcs_sweep.run(wanted, store), open_quietly(store)
    xr.testing.assert_identical(ds, returned)
    assert assert_in_place(ds) == ds.amp_nmse.size == 2 * 13 * 2 * 3
    assert ds.sel(alpha=[0.5, 0.55, 0.7, 0.85]).alpha.size == 4
    assert (ds.se_nmse.dims, ds.alpha_easy.dims) == (("rho", "alpha"), ("rho",))
    assert ds.alpha_easy.sel(rho=0.6) == pytest.approx(0.7979, abs=1e-4)
    assert all(variable.attrs["long_name"] for variable in ds.variables.values())
    assert ds.phase.attrs["flag_meanings"] == "impossible hard easy"
    assert json.loads(ds.attrs["versions"])["mcs-sweep"] == [mcs_sweep.__version__]
    assert read_spec(json.loads(ds.attrs["spec"])) == read_spec(wanted)
    assert len(files_of(store)) <= make_plan(read_spec(wanted), 1).files


def test_what_is_not_computed_is_never_zero_and_real_zeros_and_integers_survive(toy, small_chunks, store):
    mcs_sweep.run(spec(se=True, rho=[0.2]), store)
    mcs_sweep.run(spec(rho=[0.6], alpha=[0.7]), store)
    ds = open_quietly(store)
    for variable in ds.sel(rho=0.6, alpha=0.5).data_vars.values():
        assert (variable == -1).all() if variable.dtype.kind == "i" else variable.isnull().all()
    assert {ds[name].dtype.kind for name in ("phase", "amp_status", "amp_operator", "seed")} == {"i"}
    assert {ds[name].dtype.kind for name in ("amp_starts", "amp_iterations")} == {"f"}
    done = ds.sel(rho=0.2, alpha=0.5, seed=0)
    assert done.amp_nmse_paper == done.amp_iterations == done.amp_status == done.amp_success == 0


def test_a_spec_without_axes_is_one_point(toy, store):
    mcs_sweep.run({"model": {"alpha": 0.9, "rho": 0.5}, "se": {}, "amp": {}}, store)
    assert assert_in_place(open_quietly(store), rho=0.5, alpha=0.9, seed=0) == 1
    assert toy.count(spec(se=True, rho=[0.5]), store) == 5
    assert assert_in_place(open_quietly(store)) == 6


def test_a_finished_store_holds_no_trace_of_its_machine_and_a_rerun_changes_no_byte(toy, store):
    mcs_sweep.run(spec(se=True), store)
    files = files_of(store)
    assert not list(store.rglob(".*"))
    assert not any(trace.encode() in b"".join(files.values()) for trace in (f'"{socket.gethostname()}"', str(store)))
    assert toy.count(spec(se=True), store) == 0
    assert files_of(store) == files


def test_a_million_cells_take_few_files():
    axis = {"start": 0.001, "stop": 1, "count": 1000}
    assert make_plan(read_spec({"grid": {"rho": axis, "alpha": axis}, "se": {}}), 1).files < 500


def test_a_stale_handle_cannot_erase_growth(toy, store):
    mcs_sweep.run(spec(), store)
    stale = zarr.open_group(store, mode="r+")
    wider = spec(alpha=[0.5, 0.7, 0.9])
    mcs_sweep.run(wider, store)
    with warnings.catch_warnings(action="ignore"):
        stale.attrs["note"] = "from an old notebook"
    assert assert_in_place(mcs_sweep.load(store)) == 18
    assert toy.count(wider, store) == 0
    assert assert_in_place(open_quietly(store)) == 18


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_users_own_attribute_survives_growth(toy, store):
    mcs_sweep.run(spec(), store)
    zarr.open_group(store, mode="r+").attrs["note"] = "mine"
    assert mcs_sweep.run(spec(seed={"count": 4}), store).attrs["note"] == "mine"


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("selection", [{"rho": [0.6]}, {"alpha": [0.9, 0.5]}])
def test_a_copy_that_xarray_saved_is_read_but_never_written(toy, store, tmp_path, selection):
    mcs_sweep.run(spec(), store)
    copy = tmp_path / "copy.zarr"
    open_quietly(store).sel(selection).to_zarr(copy)
    before = files_of(copy)
    assert_same(mcs_sweep.load(copy), open_quietly(store).sel(selection))
    with pytest.raises(mcs_sweep.InputError, match="Another program has rewritten"):
        mcs_sweep.run(spec(), copy)
    assert files_of(copy) == before


def test_a_store_from_a_later_release_asks_for_an_upgrade(toy, store):
    mcs_sweep.run(spec(), store)
    root = store / "zarr.json"
    root.write_text(root.read_text().replace('"format_version": 4', '"format_version": 5'))
    with pytest.raises(mcs_sweep.InputError, match="Upgrade"):
        mcs_sweep.run(spec(), store)


def test_fixed_parameters_are_attributes_until_they_become_axes(toy, store):
    first = mcs_sweep.run(spec({"delta": 1e-3}), store)
    assert (first.delta, first.prior, first.size, first.solver) == (1e-3, "bernoulli-gauss", 50, "memory")
    assert "rho" not in first.attrs
    other = mcs_sweep.run(spec({"delta": 1e-2}))
    assert set(xr.Dataset({"a": first.amp_nmse, "b": other.amp_nmse})) == {"a", "b"}
    assert "delta" not in mcs_sweep.run(spec(delta=[1e-2]), store).attrs


ADDITIONS = {
    "xarray": lambda ds, store: ds.assign(gap=ds.amp_nmse.mean("seed"))[["gap"]].to_zarr(store, mode="a"),
    "no attributes": lambda ds, store: ds.amp_nmse.mean("seed").to_dataset(name="gap").to_zarr(store, mode="a"),
    "not consolidated": lambda ds, store: (
        ds.amp_nmse.mean("seed").to_dataset(name="gap").to_zarr(store, mode="a", consolidated=False)
    ),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("add", ADDITIONS.values(), ids=ADDITIONS)
def test_a_variable_that_a_user_adds_stays_and_growth_names_it(toy, store, add):
    ds = mcs_sweep.run(spec(), store)
    add(ds, store)
    assert toy.count(spec(), store) == 0
    assert toy.count(spec(seed={"count": 4}), store) == 4
    xr.testing.assert_equal(open_quietly(store).gap, ds.amp_nmse.mean("seed"))
    with pytest.raises(mcs_sweep.InputError, match=r"'gap'.*axis alpha"):
        mcs_sweep.run(spec(alpha=[0.7]), store)
    shutil.rmtree(store / "gap")
    assert assert_in_place(mcs_sweep.run(spec(alpha=[0.7]), store)) == 22
