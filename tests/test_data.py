"""The stored diagrams are whole, small, and what today's code computes from their specs."""

import json
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import mcs_sweep
from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.spec.reading import read_spec

DATA = Path(__file__).parents[1] / "data"
SPECS = sorted(str(path.relative_to(DATA)) for path in DATA.rglob("*.toml"))
THEORY_ONLY = [name for name in SPECS if "[amp]" not in (DATA / name).read_text("utf-8")]


def stored(name):
    """The spec, and the part of its store that it names."""
    spec = tomllib.loads((DATA / name).read_text("utf-8"))
    with warnings.catch_warnings(action="error"):
        ds = xr.open_zarr(DATA / f"{Path(name).parts[0].removesuffix('.toml')}.zarr").load()
    return spec, ds.sel({axis: list(values) for axis, values in read_spec(spec).grid.axes.items()})


def test_they_take_under_20_megabytes():
    assert 1e5 < sum(path.stat().st_size for path in DATA.rglob("*")) < 20e6


@pytest.mark.parametrize("store", sorted(DATA.glob("*.zarr")), ids=lambda store: store.name)
def test_a_store_lists_exactly_its_own_specs(store):
    own = [read_spec(DATA / name) for name in SPECS if Path(name).parts[0].removesuffix(".toml") == store.stem]
    listed = json.loads((store / "zarr.json").read_text("utf-8"))["attributes"]["specs"]
    assert [read_spec(spec) for spec in json.loads(listed)] == own


@pytest.mark.slow
@pytest.mark.parametrize("name", SPECS)
def test_every_point_is_there_and_a_sample_of_the_theory_recomputes(name):
    spec, ds = stored(name)
    assert all(version == PARTS[part].numerics for part, version in json.loads(ds.numerics).items())
    if "refine" in spec:
        assert ds.amp_success.notnull().any("seed").all()
    elif "amp" in spec:
        assert ds.amp_success.notnull().all()
    if name.startswith("completion"):  # no theory describes it
        return
    has_theory = ds.se_status == 0
    assert (has_theory | (ds.se_status == 4)).all()
    assert has_theory.all() or name.startswith(("conditioning", "universality"))
    rng = np.random.default_rng(0)
    axes = ds.se_nmse.dims
    sample = {axis: sorted(set(rng.choice(ds[axis].values, 5).tolist())) for axis in axes}
    solver = {"amp": {"method": "memory", "max_iterations": 1}} if "assumed_rank" in axes else {}
    asked = {"model": spec.get("model", {}), "grid": sample, "se": spec["se"]} | solver
    again = mcs_sweep.run(asked, progress=False)
    for variable in ("se_nmse", "se_nmse_x", "se_nmse_informed", "se_nmse_optimal", "phase", "alpha_easy", "alpha_it"):
        expected = ds.sel(sample)[variable]
        np.testing.assert_allclose(again[variable].broadcast_like(expected), expected, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in SPECS if name not in (*THEORY_ONLY, "middle-branch.toml")])
def test_a_sample_of_the_solvers_runs_recomputes(name):
    """The quickest recovery by each solver on each ensemble: a long run can end differently on another processor."""
    spec, ds = stored(name)
    runs = ds[["amp_success", "amp_iterations", "amp_nmse"]].to_dataframe().query("amp_success == 1").reset_index()
    methods = [axis for axis in ("solver", "ensemble") if axis in ds.dims]
    for run in runs.sort_values("amp_iterations").drop_duplicates(methods or "amp_success").to_dict("records"):
        point = {axis: [run[axis]] for axis in ds.amp_nmse.dims}
        if run.get("init") == "random":
            point.pop("informed_nmse", None)  # only theory would use it
        again = mcs_sweep.run({"model": spec["model"], "grid": point, "amp": spec["amp"]}, progress=False).squeeze()
        assert again.amp_success == 1
        assert again.amp_iterations == pytest.approx(run["amp_iterations"], rel=0.1, abs=3)
        assert again.amp_nmse == pytest.approx(run["amp_nmse"], rel=0.5, abs=1e-13)  # without noise, it is rounding
