"""`amp.timeout`: between iterations, inside one, and in stores."""

import os
import threading

import dask
import numpy as np
import pytest
from matplotlib.text import Text
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

import mcs_sweep
from mcs_sweep.cli.status_text import describe
from mcs_sweep.cluster import clients
from mcs_sweep.solvers import clocks, time_limit
from mcs_sweep.solvers.catalog import SOLVERS
from mcs_sweep.store.folder import open_folder
from mcs_sweep.sweep.status import read_report
from tests.cluster.sandbox import wait_until
from tests.sweep import wayward as own
from tests.sweep.toy import assert_same
from tests.sweep.wayward import wayward
from tests.trials.shorthand import ensemble_for

pytestmark = pytest.mark.filterwarnings("ignore:.*time limit")
ENDLESS = {"tolerance": 0, "max_iterations": 1_000_000}


@pytest.fixture
def release():
    """Ends the solver's waits."""
    own.RELEASE.clear()
    yield own.RELEASE
    own.RELEASE.set()


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_every_method_stops_with_an_estimate_and_a_generous_limit_changes_nothing(solver):
    def run(**amp):
        starts = {} if SOLVERS[solver].is_convex else {"starts": 3}
        grid = {"alpha": [0.6], "seed": [0, 1]}
        settings = {"method": solver} | starts | amp
        model = {"size": 60, "ensemble": ensemble_for(solver)}
        return mcs_sweep.run({"model": model, "grid": grid, "amp": settings}, workers=1)

    assert_same(run(max_iterations=20, timeout=1000), run(max_iterations=20))
    cut = run(**ENDLESS, timeout=1e-6)
    assert (cut.amp_status == 5).all() and (cut.amp_starts == 1).all() and (cut.amp_iterations >= 1).all()
    assert np.isfinite(cut.amp_nmse_x).all()


def test_compiling_does_not_count(monkeypatch):
    now = [0.0]
    clock = clocks._WorkClock(lambda: now[0])
    monkeypatch.setattr(time_limit, "wall_clock", clock)

    def compile_and_solve():
        with global_compiler_lock:
            now[0] += 100
            real_reading = clocks.wall_clock.of_this_thread()
            assert real_reading() == real_reading()  # the real clock stands still too
        after_compiling = time_limit.is_out_of_time()
        now[0] += 1
        return {"is_late": (after_compiling, time_limit.is_out_of_time())}

    with event.install_listener("numba:compiler_lock", clock):
        assert time_limit.within(0.5, compile_and_solve) == {"is_late": (False, True)}


@pytest.mark.slow
@pytest.mark.parametrize("yields", [0, 2])
def test_on_threads_a_stuck_point_is_left_behind_with_its_last_estimate(deed_clock, capsys, release, yields):
    healthy, before = mcs_sweep.run(wayward(["nothing"])).squeeze(), set(threading.enumerate())
    ds = mcs_sweep.run(wayward(["sleep", "spin"], yields, timeout=0.1), workers=1)
    assert ds.amp_status.values.tolist() == [[0, 0], [5, 5], [0, 0]]
    np.testing.assert_array_equal(ds.amp_nmse[1], [healthy.amp_nmse[1] if yields else np.nan] * 2)
    assert (ds.amp_success == 0).all()
    np.testing.assert_array_equal(ds.amp_iterations[1], [yields or np.nan] * 2)
    said = capsys.readouterr().err
    assert said.count("thread cannot be killed") == said.count("holds Python's interpreter lock") == 1
    wait_until(lambda: len(set(threading.enumerate()) - before) == 1, "the end of all threads but the sleeping one")


@pytest.mark.slow
@pytest.mark.parametrize(("deed", "keeps_estimate"), [("sleep", True), ("hold the lock", False)])
def test_processes_that_are_stuck_are_replaced_and_only_their_points_are_lost(deed, keeps_estimate):
    """The second run begins after the first has ended, so its points cannot have come before the stuck one."""
    # Between the runs too, Dask must wait for a worker that is being restarted.
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "1 day"}), clients.local_processes(1, 0) as client:
        client.register_worker_callbacks(own.time_only_deeds)
        (first_process,) = client.run(os.getpid).values()
        ds = mcs_sweep.run(wayward([deed], yields=1, timeout=0.1), client=client).squeeze()
        later = mcs_sweep.run(wayward(["nothing"]), client=client)
    assert ds.amp_status.values.tolist() == [0, 5, 0]
    assert ds.amp_nmse.notnull().values.tolist() == [True, keeps_estimate, True]
    assert (later.amp_status == 0).all() and first_process not in later.amp_process


@pytest.mark.slow
def test_a_store_takes_another_limit_and_prefers_finished_results(tmp_path, deed_clock, release):
    cut, whole = tmp_path / "cut.zarr", tmp_path / "whole.zarr"
    with pytest.warns(RuntimeWarning, match="1 solver run hit the time limit"):
        first = mcs_sweep.run(wayward(["dawdle"], **ENDLESS, timeout=0.1), cut)
    assert first.amp_status.values.ravel().tolist() == [0, 5, 0]
    assert "1 solver run hit the time limit" in describe(read_report(open_folder(cut)))
    assert "hit the time limit count as they stood (1)" in first.mcs.boundaries().alpha_amp_reason.item()
    assert any("time limit" in text.get_text() for text in first.mcs.plot(kind="success").findobj(Text))
    with pytest.raises(mcs_sweep.InputError, match="time limit"):
        first.sel(alpha=1.0).mcs.replay()

    release.set()
    finished = mcs_sweep.run(wayward(["dawdle"], **ENDLESS), whole)
    for number, stores in enumerate([(cut, whole), (whole, cut)]):
        assert_same(mcs_sweep.merge(stores, tmp_path / f"{number}.zarr"), finished)
    longer = wayward(["dawdle"], **ENDLESS, timeout=60)
    assert mcs_sweep.run(longer, cut).equals(first)
    again = mcs_sweep.run(longer, cut, retry_failed=True)
    assert_same(again, finished)
    assert again.amp_seconds[0] == first.amp_seconds[0]


@pytest.mark.parametrize(("table", "value"), [("amp", 0), ("amp", -1), ("amp", "soon"), ("grid", [1, 2])])
def test_a_limit_that_is_no_positive_number_is_refused(table, value):
    spec = wayward(["nothing"])
    with pytest.raises(mcs_sweep.InputError, match="timeout"):
        mcs_sweep.run(spec | {table: spec[table] | {"timeout": value}})
