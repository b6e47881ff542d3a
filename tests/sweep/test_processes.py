"""The real solver on real worker processes."""

import json
import sys

import pytest
import xarray as xr
from distributed import Client, LocalCluster

import mcs_sweep
from mcs_sweep.store.reader import list_failures
from mcs_sweep.sweep.dispatch import KILLED_CAUSE
from tests.sweep.toy import assert_same, spec
from tests.sweep.unruly import unruly

REAL = spec(se=True, size=[20, 50], seed={"count": 2}) | {"amp": {"starts": 3, "max_iterations": 100}}

UNGUARDED_SCRIPT = """
import json, sys, mcs_sweep
print("the script runs")
for name, spec in json.loads(sys.argv[1]).items():
    mcs_sweep.run(spec, name, workers=1 + (name == "real.zarr"), processes=True)
"""


@pytest.fixture(scope="module")
def on_threads():
    return mcs_sweep.run(REAL, workers=2)


@pytest.mark.slow
def test_processes_match_threads_need_no_main_guard_and_ignore_inherited_blas_threads(sandbox, on_threads):
    specs = {"real.zarr": REAL, "blas.zarr": {"model": unruly("report threads"), "grid": {"alpha": [1]}, "amp": {}}}
    script = sandbox.write("script.py", UNGUARDED_SCRIPT)
    output = sandbox.start(sys.executable, script, json.dumps(specs), OPENBLAS_NUM_THREADS="2").finish()
    assert output.count("the script runs") == 1
    assert_same(xr.open_zarr(sandbox.folder / "real.zarr"), on_threads)
    assert "BLAS threads: 1" in output


def test_a_smaller_grid_and_a_users_client_give_the_same_bits(on_threads):
    assert set(on_threads.amp_success.values.ravel()) == {0, 1}
    smaller = REAL | {"model": {"size": 50}, "grid": {"rho": [0.6], "alpha": [0.9], "seed": [1]}}
    part = on_threads.sel(rho=[0.6], alpha=[0.9], seed=[1], size=50, drop=True)
    assert_same(mcs_sweep.run(smaller, workers=1), part)
    loopback = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, processes=False, **loopback) as cluster, Client(cluster) as client:
        assert_same(mcs_sweep.run(REAL, client=client), on_threads)
        assert client.submit(abs, -1).result() == 1


@pytest.mark.slow
def test_a_point_that_kills_its_worker_fails_and_all_others_finish(store):
    deadly = {"model": unruly("die", 20) | {"size": 10}, "grid": {"alpha": [0.8, 0.9, 1.0, 1.1, 1.2]}, "amp": {}}
    with pytest.warns(RuntimeWarning, match="1 of the points failed"):
        ds = mcs_sweep.run(deadly, store, workers=2, processes=True)
    assert list_failures(ds) == [{"part": "amp", "point": {"alpha": 1.0}, "cause": KILLED_CAUSE}]
    assert ds.amp_nmse.notnull().values.tolist() == [True, True, False, True, True]
