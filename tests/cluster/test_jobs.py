"""Whole sweeps on the clusters that the files in cluster/ describe."""

import math
import os
import re
import signal
import time
from multiprocessing import resource_tracker
from pathlib import Path

import pytest

from mcs_sweep.cluster import autoscaling, clients, eligibility, roster
from mcs_sweep.cluster.connection import Connection
from mcs_sweep.cluster.descriptions import read_description
from mcs_sweep.errors import InputError
from tests.cluster.sandbox import PACKAGE, PATIENCE, wait_until
from tests.cluster.services import imitate_pbs, make_tls, start_sshd
from tests.cluster.sweeps import (
    assert_undisturbed,
    describe,
    read_plainly,
    report,
    small_spec,
    solved,
    without_theory,
    write_spec,
)

pytestmark = pytest.mark.slow


@pytest.fixture
def store(sandbox):
    return sandbox.folder / "store.zarr"


@pytest.fixture
def launch(sandbox, store):
    def start(kind, spec, *options, **changes):
        description = describe(sandbox, kind, changes)
        return sandbox.cli("run", write_spec(sandbox, spec), store, "--cluster", description, *options)

    return start


def test_local_workers_stay_on_loopback_and_end_with_a_killed_run(sandbox, gate, store, launch):
    run = launch("local", without_theory(small_spec()), workers=1)
    run.wait_for(lambda: solved(store), "results")
    assert sandbox.listening_hosts() == {"127.0.0.1"}
    assert sandbox.workers()[0].environ()["MALLOC_MMAP_THRESHOLD_"] == str(32 * 2**20)
    run.kill()
    wait_until(lambda: not sandbox.living(), "the workers to end")


def test_cancel_takes_a_detached_sweeps_jobs_out_of_the_queue(sandbox, slurm, store, launch):
    launch("slurm", small_spec(seeds=5000), "--detach", queue="held", max_jobs=4).finish()
    wait_until(lambda: len(slurm.jobs("PENDING")) == 4, "every job to be asked for")
    wait_until(lambda: "Waiting for workers" in (sandbox.folder / "store.zarr.log").read_text(), "the message")
    assert report(store).state == "running"
    sandbox.cli("cancel", store).finish()
    wait_until(lambda: not sandbox.living(), "the sweep to end")
    assert not slurm.jobs()


def test_ctrl_c_takes_the_jobs_out_of_the_queue_and_is_no_success(slurm, launch):
    run = launch("slurm", small_spec(), queue="held")
    run.wait_for(slurm.jobs, "a job")
    os.killpg(run.pid, signal.SIGINT)
    assert "Interrupted" in run.finish(130)
    assert not slurm.jobs()


@pytest.fixture
def on_slurm(sandbox, slurm, monkeypatch):
    """A SLURM cluster in this process, for tasks that need no time to load the package."""
    monkeypatch.setenv("SLURM_CONF", slurm.conf)
    resource_tracker.ensure_running()  # or it would start in the sandbox, and be ended with it
    monkeypatch.chdir(sandbox.folder)
    return lambda **changes: clients.launch(read_description(describe(sandbox, "slurm", changes)), 0)


def first_refusal(client):
    endless = client.submit(time.sleep, 2 * PATIENCE)
    with pytest.raises(InputError) as refusal:
        wait_until(lambda: client.cluster.autoscaler.troubles() and endless.done(), "the refusal")
    return str(refusal.value)


def test_a_job_that_slurm_refuses_is_reported_in_slurms_words(on_slurm, monkeypatch):
    monkeypatch.setenv("MCS_SWEEP_PATIENCE", "0")
    with on_slurm(queue="misspelt") as client:
        assert "invalid partition" in first_refusal(client).lower()


def test_workers_retire_and_are_replaced_unless_no_task_fits_in_their_time(sandbox, slurm, on_slurm, monkeypatch):
    times = {"walltime": "00:10:00", "retire_before": "00:09:57"}
    monkeypatch.setattr(autoscaling, "MOST_WASTED_JOBS", math.inf)  # on a slow machine, some get to no task
    with on_slurm(tls=str(make_tls(sandbox, "keys")), logs="job logs", max_jobs=1, **times) as client:

        def job_of_a_task():
            return client.submit(os.getenv, "SLURM_JOB_ID", pure=False).result(PATIENCE)

        first = job_of_a_task()
        assert sandbox.listening_hosts() | slurm.daemons.listening_hosts() == {"127.0.0.1"}
        wait_until(lambda: job_of_a_task() != first, "a second job")
        wait_until(lambda: first not in slurm.jobs(), "the first job to end")
        assert "Registered to: tls://127.0.0.1" in " ".join(
            (sandbox.folder / f"job logs/mcs-sweep-{first}.log").read_text().split()
        )
        monkeypatch.setattr(autoscaling, "MOST_WASTED_JOBS", 1)
        assert "Raise walltime" in first_refusal(client)
    assert not slurm.jobs()


def test_a_sweep_stops_when_an_upgrade_makes_every_new_job_unfit(sandbox, slurm, on_slurm, monkeypatch):
    monkeypatch.setattr(roster, "UNFIT_JOB_SECONDS", 0)
    with on_slurm(min_jobs=1, setup=[f"export PYTHONPATH={sandbox.folder}:{PACKAGE.parent}"]) as client:
        connection, heard = Connection(client), []
        client.submit(abs, 0, resources=eligibility.task_resources(0)).result(PATIENCE)
        workers = roster.Roster(connection, 0, heard.append)
        workers.update()
        assert heard == []
        sandbox.write("mcs_sweep.py", "raise ImportError('half installed')")
        slurm.cancel_all()
        with pytest.raises(InputError, match="half installed"):
            wait_until(workers.update, "the refusal")


def test_jobs_follow_the_number_and_the_memory_of_the_tasks(slurm, on_slurm, monkeypatch):
    monkeypatch.setattr(autoscaling, "IDLE_SECONDS", 1)
    with on_slurm(queue="held", cores=4, memory="4GB") as client:
        tasks = []
        for count, memory_bytes, jobs in ((8, 0, 2), (3, 3 * 10**9, 5)):
            tasks += client.map(abs, range(count), pure=False, resources=eligibility.task_resources(memory_bytes))
            wait_until(lambda jobs=jobs: len(slurm.jobs()) == jobs, f"{jobs} jobs")
        monkeypatch.setattr(autoscaling, "HINT_SECONDS", 0)
        assert "set listen or interface" in " ".join(client.cluster.autoscaler.troubles())
        client.cancel(tasks)
        wait_until(lambda: not slurm.jobs(), "the jobs to be released")


def assert_strangers_are_turned_away(sandbox, address):
    """Neither a client without a certificate gets in, nor one with another."""
    assert address.startswith("tls://")
    for where, keys in ((address.replace("tls:", "tcp:"), None), (address, make_tls(sandbox, "stranger"))):
        with pytest.raises(InputError, match="No scheduler answers"), clients.connect(where, keys):
            pass


def test_local_processes_admit_only_the_run(sandbox, monkeypatch):
    monkeypatch.setattr(clients, "CONNECT_SECONDS", 0.5)
    with clients.local_processes(1, 0) as client:
        assert_strangers_are_turned_away(sandbox, client.scheduler.address)
        assert [address[:6] for address in client.nthreads()] == ["tls://"]


def test_jobs_get_a_private_certificate_that_is_made_for_the_run(sandbox, on_slurm, monkeypatch, caplog):
    monkeypatch.setattr(clients, "CONNECT_SECONDS", 0.5)
    caplog.set_level("INFO", "mcs_sweep")
    with on_slurm(logs="logs", max_jobs=1) as client:
        job = client.submit(os.getenv, "SLURM_JOB_ID").result(PATIENCE)
        assert_strangers_are_turned_away(sandbox, client.scheduler.address)
        (certificate,) = sandbox.folder.glob(".*.pem")
        assert certificate.stat().st_mode & 0o777 == 0o600
        line_of_key = certificate.read_text().splitlines()[-3]
        script = client.cluster.autoscaler.source.script(client.scheduler.address, "x")
    assert not certificate.exists()
    assert line_of_key not in script + caplog.text + (sandbox.folder / f"logs/mcs-sweep-{job}.log").read_text()
    assert re.search(rf"(?s)Submitted job \S+, with the id {job}\n.*Cancelling jobs: scancel \S+ {job}\n", caplog.text)


@pytest.mark.parametrize("has_own_certificate", [True, False])
def test_ssh_with_tls_and_a_worker_that_is_started_again(sandbox, gate, store, launch, has_own_certificate):
    tls = str(make_tls(sandbox, "Ann's keys")) if has_own_certificate else ...
    run = launch("ssh", small_spec(), hosts=["127.0.0.1"], ssh_options=start_sshd(sandbox), tls=tls)
    (worker,) = run.wait_for(sandbox.workers, "a worker")
    assert sandbox.listening_hosts() == {"127.0.0.1"}
    options = worker.parent().cmdline()
    key = Path(options[options.index("--tls-key") + 1])
    assert key.stat().st_mode & 0o777 == 0o600
    worker.parent().send_signal(signal.SIGKILL)
    gate.unlink()
    run.finish()
    assert_undisturbed(read_plainly(store), small_spec())
    wait_until(lambda: not sandbox.workers(), "the worker to leave")
    assert key.exists() == has_own_certificate


def test_pbs_job_scripts_run_a_sweep_under_an_imitation_of_its_commands(sandbox, store, launch):
    imitate_pbs(sandbox)
    launch("pbs", small_spec(seeds=2), max_jobs=1).finish()
    assert_undisturbed(read_plainly(store), small_spec(seeds=2))
    wait_until(lambda: not sandbox.living(), "the job to end")
