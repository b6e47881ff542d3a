"""Failures, batches, interrupts and refinement, in this process."""

import signal
import threading
import time

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import mcs_sweep
from mcs_sweep.errors import Cancelled
from mcs_sweep.parts import solver as solver_part
from mcs_sweep.parts import theory as theory_part
from mcs_sweep.spec.reading import read_spec
from mcs_sweep.store.folder import open_folder
from mcs_sweep.store.reader import list_failures
from mcs_sweep.sweep.batches import Backlog
from mcs_sweep.sweep.checks import checked_work
from mcs_sweep.sweep.executors import backend, threads
from mcs_sweep.sweep.status import read_report
from tests.cluster.sandbox import wait_until
from tests.sweep.toy import assert_in_place, assert_same, spec


@pytest.mark.parametrize("error", [ValueError("no\ngood"), ZeroDivisionError(), SystemExit(3)])
def test_a_failed_point_is_recorded_the_rest_go_on_and_it_can_be_retried(toy, store, error):
    toy.fail_where(lambda problem: (problem.alpha, problem.seed) == (0.9, 1), error)
    with pytest.warns(RuntimeWarning, match=f"2 of the points failed.*{type(error).__name__}"):
        ds = mcs_sweep.run(spec(), store)
    assert assert_in_place(ds) == 10
    assert (ds.amp_status.sel(alpha=0.9, seed=1) == 3).all()
    assert ds.amp_success.sel(alpha=0.9, seed=1).isnull().all()
    toy.before = lambda problem: None
    wider = spec(rho=[0.1, 0.2, 0.6])
    with pytest.warns(RuntimeWarning):
        assert toy.count(wider, store) == 6
    points = [failure["point"] for failure in list_failures(mcs_sweep.load(store))]
    assert points == [{"rho": rho, "alpha": 0.9, "seed": 1} for rho in (0.2, 0.6)]
    assert toy.count(wider, store, retry_failed=True) == 2
    assert list_failures(mcs_sweep.load(store)) == []


@pytest.mark.filterwarnings("ignore:.*points failed")
def test_a_failure_of_mismatched_theory_spares_the_other_alphas(monkeypatch):
    def solve_row(model, alphas, settings, cancelled):
        if 0.7 in alphas:
            raise FloatingPointError("overflow")
        return {"se_nmse": alphas, "se_status": 0}

    monkeypatch.setattr(theory_part, "solve_row", solve_row)
    ds = mcs_sweep.run({"model": {"assumed_rho": 0.5}, "grid": {"alpha": [0.5, 0.7, 0.9]}, "se": {}})
    np.testing.assert_array_equal(ds.se_nmse, [0.5, np.nan, 0.9])
    cause = f"FloatingPointError: overflow ({__file__}, line {solve_row.__code__.co_firstlineno + 2})"
    assert list_failures(ds) == [{"part": "se", "point": {"alpha": 0.7}, "cause": cause}]


def test_batches_take_about_a_second_and_cover_each_cell_once():
    work = checked_work(read_spec(spec(size=[20, 150], seed={"count": 500})))["amp"]
    cells = np.flatnonzero(np.arange(work.count) % 7)
    backlog, batches = Backlog([(work, cells)]), []
    while backlog:
        batches.append(backlog.take(1.0))
    np.testing.assert_array_equal(np.concatenate([batch.cells for batch in batches]), cells)
    assert all(0.4 < batch.seconds <= 1 or len(batch.cells) == 1 for batch in batches[:-1])


def test_many_points_make_few_tasks_with_few_in_flight(toy, toy_clock, monkeypatch):
    futures, unfinished, submit = [], [], threads.Threads.submit

    def counting(self, batch, alone):
        futures.append(submit(self, batch, alone))
        unfinished.append(sum(not future.done() for future in futures))
        return futures[-1]

    monkeypatch.setattr(threads.Threads, "submit", counting)
    assert assert_in_place(mcs_sweep.run(spec(seed={"count": 5000}), workers=2)) == 20_000
    assert 4 < len(futures) < 200
    assert max(unfinished) <= 4


def test_a_batch_that_outlasts_its_estimate_hands_back_what_it_has(toy, store, monkeypatch):
    monkeypatch.setattr("mcs_sweep.sweep.batches.OVERRUN_SECONDS", -1)
    saved_first = lambda: read_report(open_folder(store)).done  # noqa: E731
    toy.before = lambda problem: len(toy.calls) < 12 or wait_until(saved_first, "results to arrive during the run")
    assert toy.count(spec({"size": 5}), store, workers=1) == 12
    assert assert_in_place(mcs_sweep.load(store), size=5) == 12


def test_threads_take_turns_when_their_instances_would_not_fit_together(toy, monkeypatch):
    large = spec({"size": 100})
    monkeypatch.setattr(backend, "spare_local_memory", lambda _: checked_work(read_spec(large))["amp"].memory_bytes())
    one_at_a_time = threading.Lock()

    def occupy(problem):
        assert one_at_a_time.acquire(blocking=False)
        time.sleep(0.01)
        one_at_a_time.release()

    toy.before = occupy
    assert assert_in_place(mcs_sweep.run(large, workers=4), size=100) == 12


def test_tasks_get_one_blas_thread_and_the_caller_keeps_its_own(toy):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    seen = set()
    toy.before = lambda problem: seen.update(threads())
    with threadpool_limits(2):
        mcs_sweep.run(spec(), workers=2)
        assert (seen, threads()) == ({1}, {2})


def test_ctrl_c_cancels_the_running_solve_and_keeps_the_finished_ones(toy, store, monkeypatch):
    monkeypatch.setattr("mcs_sweep.sweep.dispatch._LAST_RESULTS_SECONDS", 60)

    def trial(problem, prepared, cancelled):
        if len(toy.calls) == 5:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            wait_until(cancelled, "the cancellation")
            raise Cancelled
        return toy(problem, prepared, cancelled)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(solver_part, "run_prepared", trial)
        mcs_sweep.run(spec(), store, workers=1)
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert read_report(open_folder(store)).state == "stopped"
    assert toy.count(spec(), store) == 7


def test_a_signal_that_outlasts_the_wait_for_results_does_not_stall_the_run(toy, monkeypatch):
    ticks = []
    monkeypatch.setattr("mcs_sweep.sweep.progress.Progress.tick", lambda *_: ticks.append(None))

    def signal_and_wait(problem):
        wait_until(lambda: ticks, "the run to wait")
        signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)
        seen = len(ticks)
        wait_until(lambda: len(ticks) > seen + 1, "the run to look up again", seconds=30)

    toy.before = signal_and_wait
    before = signal.signal(signal.SIGUSR1, lambda *_: time.sleep(0.2))
    ds = mcs_sweep.run(spec(rho=[0.5], alpha=[1], seed=[0]))
    signal.signal(signal.SIGUSR1, before)
    assert assert_in_place(ds) == 1


def test_heavy_damping_is_not_taken_for_convergence():
    model = {"rho": 0.3, "assumed_rho": 0.4, "delta": 1e-4, "alpha": 1.0}
    slow = {"se": {"damping": 1e-9, "max_iterations": 200}, "amp": {"step": 0.05, "max_iterations": 30}}
    ds = mcs_sweep.run({"model": model, **slow})
    assert ds.amp_status == 1
    assert ds.se_nmse == pytest.approx(mcs_sweep.run({"model": model, "se": {}}).se_nmse.item(), rel=1e-5)
    cut_short = mcs_sweep.run({"model": model, "se": {"damping": 1e-9, "max_iterations": 3}})
    assert cut_short.se_status == 1
    assert cut_short.se_nmse.isnull()


REFINED = spec(alpha={"start": 0.4, "stop": 1.0, "step": 0.03}, seed={"count": 100}) | {"refine": {"interval": 0.03}}


def test_refinement_reaches_its_interval_with_few_runs_and_counts_as_finished(toy, store):
    ds = mcs_sweep.run(REFINED, store)
    runs = assert_in_place(ds)
    assert runs == len(toy.calls) < ds.amp_nmse.size / 5
    lines = ds.mcs.boundaries()
    assert (lines.alpha_amp_high - lines.alpha_amp_low <= 0.03).all()
    assert (abs(lines.alpha_amp - 0.7) < 0.03).all()
    report = read_report(open_folder(store))
    assert (report.state, report.total, report.done, report.skipped) == ("finished", runs, runs, 4200 - runs)
    assert toy.count(REFINED, store) == 0
    assert toy.count(REFINED | {"refine": None}, store) == 4200 - runs


def test_refinement_resumes_to_the_same_cells(toy, store):
    whole = mcs_sweep.run(REFINED, workers=1)
    toy.calls.clear()
    toy.fail_where(lambda problem: len(toy.calls) > 150, MemoryError())
    with pytest.raises(mcs_sweep.SweepStopped):
        mcs_sweep.run(REFINED, store)
    toy.before = lambda problem: None
    assert_same(mcs_sweep.run(REFINED, store), whole)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "at least 1"),
        ({"workers": 2, "client": "x:1"}, "one place"),
        ({"client": 4}, "distributed.Client"),
    ],
)
def test_a_bad_choice_of_workers_is_refused(store, options, message):
    with pytest.raises(mcs_sweep.InputError, match=message):
        mcs_sweep.run(spec(), store, **options)
    assert not store.exists()
