"""Real runs that are interrupted, killed, detached and cancelled."""

import os
import signal

import psutil
import pytest
import xarray as xr

import mcs_sweep
from tests.cluster.sandbox import wait_until
from tests.cluster.sweeps import small_spec, without_theory
from tests.sweep.toy import assert_same

ENDLESS = {"model": {"size": 30, "rho": 0.3}, "grid": {"alpha": [0.8], "seed": {"count": 100_000}}, "amp": {}}


def done_in(store):
    return int((mcs_sweep.load(store).amp_status >= 0).sum()) if store.exists() else 0


@pytest.mark.slow
@pytest.mark.parametrize(("options", "number"), [((), signal.SIGTERM), (("--processes",), signal.SIGINT)])
def test_an_interrupt_does_not_wait_for_a_stuck_point_and_keeps_the_others(
    sandbox, gate, write_spec, store, report, options, number
):
    run = sandbox.cli("run", write_spec(without_theory(small_spec())), store, "--workers", 1, *options)
    run.wait_for((sandbox.folder / "at-the-gate").exists, "a stuck point")
    done = run.wait_for(lambda: done_in(store), "results")
    if not options:
        assert sandbox.listening_hosts() == set()
    os.killpg(run.pid, number)
    assert "Interrupted" in run.finish(130)
    wait_until(lambda: not sandbox.living(), "the workers to end")
    assert report(store)["state"] == "stopped"
    assert report(store)["done"] >= done


@pytest.mark.slow
def test_a_detached_sweep_is_watched_killed_resumed_and_cancelled(sandbox, write_spec, store, report, command):
    path = write_spec(ENDLESS)
    launcher = sandbox.cli("run", path, store, "--detach", "--workers", 1)
    assert "mcs-sweep status" in launcher.finish()
    pid = report(store)["pid"]
    assert os.getsid(pid) != launcher.pid
    wait_until(lambda: report(store)["rate"] and report(store)["done"], "a rate")
    assert "points/s" in (text := command("status", store).out) and " left" in text
    assert f"process {pid}" in command("run", path, store, status=2).err

    psutil.Process(pid).kill()
    wait_until(lambda: report(store)["state"] == "dead", "the death to show")
    assert command("status", store, "--watch", status=1).out.startswith("dead")
    kept = report(store)["done"]

    resumed = sandbox.cli("run", path, store, "--workers", 1)
    resumed.wait_for(lambda: report(store)["done"] > kept, "more results")
    command("cancel", store)
    assert report(store)["state"] == "stopped"
    assert "Cancelled" in resumed.finish(130)
    seeds = [0, kept - 1, kept]
    undisturbed = mcs_sweep.run(ENDLESS | {"grid": {"alpha": [0.8], "seed": seeds}})
    assert_same(xr.open_zarr(store).sel(seed=seeds), undisturbed)


@pytest.mark.slow
def test_a_detached_sweep_that_cannot_start_says_why(sandbox, write_spec, store):
    launcher = sandbox.cli("run", write_spec(ENDLESS), store, "--detach", "--cluster", "missing.toml")
    assert "missing.toml" in launcher.finish(2)
    assert not list(sandbox.folder.glob("results*"))
