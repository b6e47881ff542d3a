"""The long batches of a large cluster, which hand back their results as they go."""

import threading
from concurrent.futures import Future

import numpy as np
import pytest
from distributed import Client, LocalCluster, get_worker

import mcs_sweep
from mcs_sweep.cluster import roster
from mcs_sweep.spec.reading import read_spec
from mcs_sweep.store.folder import open_folder
from mcs_sweep.store.reader import list_failures
from mcs_sweep.sweep import dispatch, recorder
from mcs_sweep.sweep.batches import Backlog, batch_seconds
from mcs_sweep.sweep.checks import checked_work
from mcs_sweep.sweep.executors import distributed, threads
from mcs_sweep.sweep.executors.interface import PointStuck
from mcs_sweep.sweep.progress import Progress
from mcs_sweep.sweep.status import read_report
from mcs_sweep.sweep.tasks import run_batch
from tests.cluster.sandbox import PATIENCE, wait_until
from tests.sweep.toy import assert_in_place, spec

pytestmark = pytest.mark.filterwarnings("ignore:.*points failed", "ignore:.*time limit")
# Four rows of ten points.
SPEC = spec(seed={"count": 10})


@pytest.fixture
def one_batch(toy, toy_clock, monkeypatch):
    """The whole sweep is one batch. A point takes 2 s, so results are handed back after every third."""
    toy.seconds = 2
    monkeypatch.setattr(dispatch, "batch_seconds", lambda *_: 100)
    monkeypatch.setattr(recorder, "SAVE_SECONDS", 0)


@pytest.fixture
def client():
    options = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, processes=False, **options) as cluster,
        Client(cluster, set_as_default=False) as ours,
    ):
        yield ours


def wait_for_saved(store, count):
    wait_until(lambda: read_report(open_folder(store)).done == count, f"{count} saved points")


@pytest.mark.parametrize("place", ["threads", "client"])
def test_results_are_saved_while_their_batch_runs_and_each_counts_once(
    toy, one_batch, store, monkeypatch, request, place
):
    counted = []
    monkeypatch.setattr(Progress, "advance", lambda self, work, points, seconds: counted.append(points))

    def before(problem):
        if len(toy.calls) == 14:
            wait_for_saved(store, 12)
        if len(toy.calls) in (17, 40):
            raise ValueError(f"call {len(toy.calls)}")

    toy.before = before
    options = {"workers": 1} if place == "threads" else {"client": request.getfixturevalue("client")}
    ds = mcs_sweep.run(SPEC, store, **options)
    assert assert_in_place(ds) == 38
    assert len(toy.calls) == sum(counted) == 40
    failures = [(*failure["point"].values(), failure["cause"][12:19]) for failure in list_failures(ds)]
    assert failures == [(0.2, 0.9, 6, "call 17"), (0.6, 0.9, 9, "call 40")]


@pytest.mark.slow
def test_the_loss_of_a_worker_costs_only_what_it_had_not_handed_back(toy, one_batch, store, client):
    first_worker, has_left = [], threading.Event()

    def before(problem):
        if len(toy.calls) == 32:
            wait_for_saved(store, 30)
            first_worker.append(get_worker())
            client.sync(client.cluster.scheduler.remove_worker, get_worker().address, close=False, stimulus_id="test")
            assert has_left.wait(PATIENCE)
        elif first_worker and len(toy.calls) > 35 and problem.model.true.prior_u.rho == 0.2:
            # Dask has begun the task anew, and this is past its first interim result.
            wait_until(lambda: any(task.state == "cancelled" for task in get_worker().state.executing), "its end")

    toy.before = before
    try:
        assert assert_in_place(mcs_sweep.run(SPEC, store, client=client)) == 40
        assert len(toy.calls) <= 32 + 4 + 10
    finally:
        has_left.set()


def test_a_stuck_point_is_found_in_a_batch_that_has_handed_back_others(toy, one_batch, monkeypatch):
    submit = threads.Threads.submit

    def stick_once(self, batch, alone):
        monkeypatch.setattr(threads.Threads, "submit", submit)
        future = Future()
        run_batch(batch, lambda: len(toy.calls) == 7, hand_back=lambda interim: self._take_interim(future, interim))
        future.set_exception(PointStuck(7))
        return future

    monkeypatch.setattr(threads.Threads, "submit", stick_once)
    ds = mcs_sweep.run(SPEC, workers=1)
    assert (ds.amp_status.values.ravel() == 5).nonzero()[0].tolist() == [7]
    assert assert_in_place(ds) == 39
    assert len(toy.calls) == 7 + 1 + 32  # only the point that had not been handed back is computed twice


def test_a_task_of_a_large_cluster_goes_to_a_sample_of_the_workers(toy, client, monkeypatch):
    monkeypatch.setattr(roster, "FEW_WORKERS", 1)
    permitted, sent = [], distributed._Sent
    monkeypatch.setattr(distributed, "_Sent", lambda task, workers: permitted.append(workers) or sent(task, workers))
    assert assert_in_place(mcs_sweep.run(SPEC, client=client)) == 40
    assert permitted and all(len(workers) == 1 for workers in permitted)


def test_no_further_task_is_sent_until_the_scheduler_has_caught_up(toy, client, monkeypatch):
    monkeypatch.setattr(distributed, "TASKS_AT_ONCE", 2)
    handlers = client.cluster.scheduler.handlers
    get_status, is_behind = handlers["get_task_status"], threading.Event()
    handlers["get_task_status"] = lambda keys: dict.fromkeys(keys) if is_behind.is_set() else get_status(keys)
    is_behind.set()
    release = threading.Event()
    toy.before = lambda problem: release.wait(PATIENCE)

    backlog = Backlog([(checked_work(read_spec(SPEC))["amp"], np.arange(4))])
    with distributed.open_cluster(client, 0) as executor:
        futures = [executor.submit(backlog.take(0), alone=False) for _ in range(4)]
        assert executor.waiting_for().startswith("2 tasks")
        is_behind.clear()
        wait_until(lambda: executor.news() or executor.waiting_for().startswith("4 tasks"), "the other tasks")
        release.set()
        assert [future.result(PATIENCE).count for future in futures] == [1] * 4


@pytest.mark.parametrize("core_seconds_left", [0, 1e3, 1e5, 1e9])
def test_a_large_cluster_makes_no_more_tasks_than_one_process_can_handle(core_seconds_left):
    assert 5000 / batch_seconds(5000, core_seconds_left) <= 80
    assert batch_seconds(2, core_seconds_left) <= 1
