"""Whole sweeps on clusters that outlive them."""

import re
import signal
import socket
import time
from pathlib import Path

import pytest

import mcs_sweep
from mcs_sweep.cluster import clients
from mcs_sweep.errors import InputError
from tests.cluster.sandbox import CLUSTER_FILES, PATIENCE, wait_until
from tests.cluster.services import make_tls, start_scheduler, start_standing, start_worker
from tests.cluster.sweeps import (
    assert_undisturbed,
    read_plainly,
    report,
    small_spec,
    solved,
    without_theory,
    write_spec,
)

pytestmark = pytest.mark.slow


def test_two_sweeps_share_a_tls_cluster_and_one_is_cancelled(sandbox, monkeypatch):
    # Points are slow, so that the sweeps take turns. However long the test takes, neither can end before the gate goes.
    brake, gate = sandbox.write("brake", "0.5"), sandbox.write("gate", "300")
    tls, strangers_tls = make_tls(sandbox, "our keys"), make_tls(sandbox, "other")
    cluster, address = start_standing(sandbox, "--workers", 1, "--memory", "2GB", "--tls", tls)
    assert address.startswith("tls://127.0.0.1:")
    spec = small_spec()
    mcs_sweep.run(small_spec(seeds=1), progress=False)  # so that no wait below depends on the speed of the compiler
    write_spec(sandbox, spec)
    kept, cancelled = sandbox.folder / "kept.zarr", sandbox.folder / "cancelled.zarr"
    run = sandbox.cli("run", "spec.toml", kept, "--scheduler", address, "--tls", tls)
    sandbox.cli("run", "spec.toml", cancelled, "--scheduler", address, "--tls", tls, "--detach").finish()

    with monkeypatch.context() as patch:
        patch.setattr(clients, "CONNECT_SECONDS", 0.5)
        for where, keys in ((address, strangers_tls), (address.replace("tls:", "tcp:"), None)):
            with pytest.raises(InputError, match="No scheduler answers"), clients.connect(where, keys):
                pass

    run.wait_for(lambda: solved(kept) and solved(cancelled), "both sweeps to advance")
    assert sandbox.listening_hosts() == {"127.0.0.1"}
    sandbox.cli("cancel", cancelled).finish()
    brake.unlink()
    gate.unlink()
    run.finish()
    assert_undisturbed(read_plainly(kept), spec)
    assert (report(cancelled).state, report(cancelled).failed) == ("stopped", 0)
    with clients.connect(address, tls) as client:
        wait_until(lambda: not any(client.processing().values()), "the cancelled tasks to leave the cluster")

    cluster.send_signal(signal.SIGTERM)
    assert cluster.wait(PATIENCE) == 130
    wait_until(lambda: not sandbox.living(), "the cluster to end")


def test_by_default_only_the_holder_of_a_certificate_made_for_the_cluster_gets_in(sandbox, monkeypatch):
    cluster, address = start_standing(sandbox, "--workers", 0)
    tls = Path(re.search(r"--tls (.+)", cluster.output)[1])
    assert tls.stat().st_mode & 0o077 == 0
    with clients.connect(address, tls) as client:
        assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.worker_ttl) > 30 * 86400

    monkeypatch.setattr(clients, "CONNECT_SECONDS", 0.5)
    with pytest.raises(InputError, match="No scheduler answers"), clients.connect(address.replace("tls:", "tcp:")):
        pass
    cluster.send_signal(signal.SIGTERM)
    cluster.wait(PATIENCE)
    assert not tls.exists()


def test_a_sweep_outlasts_having_no_workers_and_keeps_its_results_when_the_scheduler_dies(sandbox, gate):
    scheduler, address = start_scheduler(sandbox)
    store, blas = sandbox.folder / "store.zarr", sandbox.write("blas", "")
    spec_file = write_spec(sandbox, without_theory(small_spec()))
    run = sandbox.cli("run", "spec.toml", "store.zarr", "--scheduler", address)
    run.expect("Waiting for workers")

    # The worker could find neither the spec nor the store.
    spec_file.unlink()
    elsewhere = sandbox.folder / "node"
    elsewhere.mkdir()
    start_worker(sandbox, address, cwd=elsewhere, OPENBLAS_NUM_THREADS="8")
    run.wait_for(lambda: solved(store), "results")
    assert set(blas.read_text().split()) == {"1"}
    assert not list(elsewhere.iterdir())

    before = solved(store)
    scheduler.kill()
    assert "scheduler is gone" in run.finish(1)
    assert (report(store).state, report(store).failed) == ("stopped", 0)
    assert solved(store) >= before


def test_a_point_that_kills_every_worker_is_the_only_one_to_fail_on_a_shared_cluster(sandbox):
    _, address = start_standing(sandbox, "--workers", 0, "--no-tls")
    sandbox.write("fatal-0.5", "")
    runs = []
    for name, rhos in (("guilty", [0.5, 0.6]), ("innocent", [0.3])):
        spec = without_theory(small_spec(seeds=1, rho=rhos, alpha=[1.1]))
        runs.append(sandbox.cli("run", write_spec(sandbox, spec, f"{name}.toml"), name, "--scheduler", address))
        runs[-1].expect("Waiting for workers")
    guilty, innocent = runs
    # The innocent task is made to wait behind the guilty one both times, so Dask counts every death against it too.
    innocent.send_signal(signal.SIGSTOP)
    start_standing(sandbox, "--join", address, "--no-tls", "--workers", 1, "--memory", "2GB")
    guilty.expect("Workers died")
    time.sleep(0.5)  # of tasks that arrive within 100 ms, Dask runs the last one first
    innocent.send_signal(signal.SIGCONT)
    assert "worker died" in guilty.finish(1)
    innocent.finish()
    assert_undisturbed(read_plainly(sandbox.folder / "innocent"), spec)
    outcome = report(sandbox.folder / "guilty")
    assert (outcome.done, outcome.failed, outcome.pending) == (1, 1, 0)
    assert outcome.failures[0]["point"]["rho"] == 0.5


def test_a_users_client_stays_open_and_a_prior_that_its_workers_lack_blames_no_point(sandbox, monkeypatch):
    _, address = start_scheduler(sandbox)
    start_worker(sandbox, address)
    (sandbox.folder / "notebook").mkdir()
    sandbox.write("notebook/only_here.py", "from tests.cluster.laws import Steered")
    monkeypatch.syspath_prepend(sandbox.folder / "notebook")
    spec, store = small_spec(seeds=2), sandbox.folder / "store.zarr"
    with clients.connect(address) as client:
        with pytest.raises(InputError, match=r"only_here.*on workers"):
            mcs_sweep.run(spec | {"model": {"prior": "only_here:Steered"}}, store, client, progress=False)
        assert report(store).failed == 0
        assert_undisturbed(mcs_sweep.run(spec, client=client, progress=False), spec)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--join", "tcp://127.0.0.1:8786"], "could run code as you"),
        (["--join", f"tcp://{socket.gethostname()}:8786"], "could run code as you"),
        (["--join", "tls://127.0.0.1:8786"], "needs a certificate"),
        (["--listen", "0.0.0.0", "--no-tls"], "the one address"),
        (["--workers", "two"], "whole numbers"),
        (["--workers"], "needs a value"),
        ([], "cannot import mcs-sweep"),
    ],
)
def test_the_script_names_what_it_refuses(sandbox, options, message):
    # With `false` for Python, nothing starts even if a refusal is missing.
    assert message in sandbox.start(CLUSTER_FILES / "standing.sh", "--python", "false", *options).finish(2)
