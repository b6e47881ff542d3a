"""What a sweep leaves alone: a user's cluster and its data, a long call, and the caller's environment."""

import os
from datetime import UTC, datetime, timedelta
from multiprocessing.process import BaseProcess

import dask
import psutil
import pytest
from cryptography import x509
from distributed import Client

import mcs_sweep
from mcs_sweep.cluster import clients
from mcs_sweep.cluster.tls import load_security, temporary_security
from mcs_sweep.sweep.executors import worker
from tests.cluster.services import make_tls
from tests.sweep.wayward import time_only_deeds, wayward


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*time limit")
def test_the_active_client_is_used_and_keeps_its_data_and_settings_when_points_get_stuck():
    with Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        (process,) = client.run(os.getpid).values()
        client.run(time_only_deeds)
        client.run(lambda: setattr(worker, "_FETCH_SECONDS", 0))
        scattered = client.scatter("mine")
        patience = dask.config.get("distributed.deploy.lost-worker-timeout")

        stuck = mcs_sweep.run(wayward(["sleep"], timeout=0.2)).squeeze()
        assert stuck.amp_status.values.tolist() == [0, 5, 0]
        assert (mcs_sweep.run(wayward(["nothing"])).amp_process == process).all()
        frozen = mcs_sweep.run(wayward(["hold the lock briefly"], timeout=0.2)).squeeze()
        assert frozen.amp_status.values.tolist() == [0, 5, 0]
        assert scattered.result() == "mine"
        assert dask.config.get("distributed.deploy.lost-worker-timeout") == patience

        for here in ({"workers": 1}, {"processes": False}):
            assert (mcs_sweep.run(wayward(["nothing"]), **here).amp_process == os.getpid()).all()


@pytest.mark.slow
def test_processes_outlast_dasks_limit_on_silence_and_leave_no_variable_set(monkeypatch):
    for name in ("OMP_NUM_THREADS", "MALLOC_TRIM_THRESHOLD_", "PYTHONHASHSEED"):
        monkeypatch.delenv(name, raising=False)
    before = dict(os.environ)
    with dask.config.set({"distributed.scheduler.worker-ttl": "1s"}):  # Dask makes that 5 s
        ds = mcs_sweep.run(wayward(["hold the lock briefly"]), workers=1, processes=True)
    assert (ds.amp_status == 0).all()
    assert dict(os.environ) == before


@pytest.mark.slow
def test_a_worker_that_is_slow_to_die_is_no_error(monkeypatch):
    monkeypatch.setattr(BaseProcess, "kill", lambda _: None)  # as for a process that waits on a disk
    process = None
    try:
        with clients.local_processes(1, 0) as client:
            (pid,) = client.run(os.getpid).values()
            process = psutil.Process(pid)
            process.suspend()
        assert process.is_running()
    finally:
        if process:
            process.kill()


def test_a_temporary_directory_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "file").touch()
    with (
        dask.config.set({"temporary-directory": str(tmp_path / "file" / "dask")}),
        pytest.raises(mcs_sweep.InputError, match=r"temporary-directory.*Not a directory"),
    ):
        mcs_sweep.run(wayward(["nothing"]), workers=1, processes=True)


def test_the_certificates_of_a_run_and_of_the_script_hold_on_a_node_whose_clock_lags(sandbox):
    folder = make_tls(sandbox, "keys")
    load_security(folder)
    assert sorted(os.listdir(folder)) == ["cert.pem", "key.pem"]
    for text in (temporary_security().tls_worker_cert, (folder / "cert.pem").read_text()):
        certificate = x509.load_pem_x509_certificate(text.encode())
        assert certificate.not_valid_before_utc < datetime.now(UTC) - timedelta(days=1)
        assert certificate.not_valid_after_utc > datetime.now(UTC) + timedelta(days=3000)
