"""Accidents on a real Dask cluster inside this process. They fail if an inner part of Dask that we use changes."""

import errno
import threading

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_worker

import mcs_sweep
from mcs_sweep.cluster import reachability
from mcs_sweep.parts import solver as solver_part
from mcs_sweep.spec.reading import read_spec
from mcs_sweep.sweep.batches import Backlog
from mcs_sweep.sweep.checks import checked_work
from mcs_sweep.sweep.executors import distributed
from tests.cluster.sandbox import PATIENCE, wait_until
from tests.sweep.fixtures import quick_stores, toy  # noqa: F401
from tests.sweep.toy import assert_in_place, spec
from tests.sweep.wayward import throw

pytestmark = pytest.mark.slow
SPEC = spec(seed={"count": 10})


@pytest.fixture
def client(toy, monkeypatch):  # noqa: F811
    """Two workers, whose solver is the toy."""
    monkeypatch.setattr(distributed, "POLL_SECONDS", 0.1)
    options = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "2s"}),
        LocalCluster(n_workers=2, processes=False, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        client.toy = toy
        yield client


def on_first_worker(accident):
    """What the toy does before a point. The other worker waits for the accident, or it might compute all points."""
    has_happened = threading.Event()

    def before(problem):
        if get_worker().name != 0:
            assert has_happened.wait(PATIENCE)
            return
        try:
            accident()
        finally:
            has_happened.set()

    return before


def test_points_move_away_from_a_worker_whose_disk_is_full(client, capsys):
    client.toy.before = on_first_worker(lambda: throw(OSError(errno.ENOSPC, "No space left on device")))
    assert assert_in_place(mcs_sweep.run(SPEC, client=client)) == 40
    said = capsys.readouterr().err
    assert "No space left on device" in said and f"on the worker at {client.cluster.workers[0].address}" in said


def test_a_worker_that_the_scheduler_cannot_call_is_named_and_the_other_takes_over(client, monkeypatch, capsys):
    monkeypatch.setattr(reachability, "ROUND_SECONDS", 1.5)
    monkeypatch.setattr(distributed, "FETCH_SECONDS", 0)
    deaf = client.cluster.workers[0]

    async def never_answer(*_, **__):
        await deaf.finished()

    def stop_answering():
        deaf.handlers |= dict.fromkeys(("identity", "get_data"), never_answer)

    client.toy.before = on_first_worker(stop_answering)
    assert assert_in_place(mcs_sweep.run(SPEC, client=client)) == 40
    assert f"cannot connect to the worker at {deaf.address}" in capsys.readouterr().err


def test_tasks_are_sent_again_when_a_users_client_loses_its_connection(client, capsys):
    connection = client.scheduler_comm.comm

    def cut(problem):
        if problem.seed == 4:
            client.loop.add_callback(connection.abort)
            wait_until(connection.closed, "the cut")

    client.toy.before = cut
    assert assert_in_place(mcs_sweep.run(SPEC, client=client)) == 40
    assert "is lost. Trying again" in capsys.readouterr().err
    assert len(client.nthreads()) == 2  # it is left open


def test_a_running_point_hears_that_its_sweep_has_stopped(client, monkeypatch):
    began, heard = threading.Event(), threading.Event()

    def endless(problem, prepared, cancelled):
        assert not cancelled()
        began.set()
        wait_until(cancelled, "the cancellation")
        heard.set()

    monkeypatch.setattr(solver_part, "run_prepared", endless)
    executor = distributed.Cluster(client, 0)
    executor.submit(Backlog([(checked_work(read_spec(SPEC))["amp"], np.arange(1))]).take(1), alone=False)
    assert began.wait(PATIENCE)
    assert executor.waiting_for().startswith("1 task, running or queued on 2 workers")
    executor.close()
    assert heard.wait(PATIENCE)
