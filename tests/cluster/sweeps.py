"""Small sweeps, and the comparison of a store with an undisturbed run on local threads."""

import json
import tomllib
import warnings

import xarray as xr

import mcs_sweep
from mcs_sweep.store.folder import open_folder
from mcs_sweep.sweep.status import read_report
from tests.cluster.sandbox import CLUSTER_FILES


def as_toml(table):
    """Keys whose value is `...` are left out."""
    return "".join(f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in table.items() if value != ...)


def describe(sandbox, kind, changes):
    shipped = tomllib.loads((CLUSTER_FILES / f"{kind}.toml").read_text())
    return sandbox.write("cluster.toml", as_toml(shipped | changes))


def small_spec(seeds=40, **grid):
    return {
        "model": {"prior": "tests.cluster.laws:Steered", "size": 20},
        "grid": {"rho": [0.3, 0.6], "alpha": [0.7, 1.1], "seed": list(range(seeds)), **grid},
        "se": {},
        "amp": {"max_iterations": 60},
    }


def without_theory(spec):
    return {table: keys for table, keys in spec.items() if table != "se"}


def write_spec(sandbox, spec, name="spec.toml"):
    return sandbox.write(name, "".join(f"[{table}]\n{as_toml(keys)}" for table, keys in spec.items()))


def report(store):
    return read_report(open_folder(store))


def solved(store):
    """How many solver runs a local store holds."""
    return report(store).parts["amp"]["done"] if (store / "zarr.json").exists() else 0


def wait_for_more(run, store):
    before = solved(store)
    run.wait_for(lambda: solved(store) > before, "more results")


def read_plainly(store, **options):
    with warnings.catch_warnings(action="error"):
        return xr.open_zarr(store, chunks=None, **options).load()


def assert_undisturbed(dataset, spec):
    """Bit for bit, timings aside."""
    expected = mcs_sweep.run(spec, workers=1, progress=False)
    assert expected.amp_nmse.notnull().all()
    xr.testing.assert_equal(
        dataset.drop_vars(["amp_seconds", "amp_cpu_seconds"]), expected.drop_vars(["amp_seconds", "amp_cpu_seconds"])
    )
