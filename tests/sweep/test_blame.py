"""Who is blamed when workers die, on a simulated cluster where a death takes every task in flight."""

from concurrent.futures import Future

import pytest

import mcs_sweep
from mcs_sweep.sweep import dispatch, tasks
from mcs_sweep.sweep.executors import threads
from mcs_sweep.sweep.executors.interface import WorkerDied
from tests.sweep.toy import assert_in_place, spec

pytestmark = pytest.mark.filterwarnings("ignore:.*points failed")


def simulate(monkeypatch, is_deadly):
    waiting = []

    def submit(self, batch, alone):
        waiting.append((batch, Future()))
        return waiting[-1][1]

    def news(self):
        dies = any(is_deadly(batch) for batch, _ in waiting)
        while waiting:
            batch, future = waiting.pop()
            if dies:
                future.set_exception(WorkerDied())
            else:
                future.set_result(tasks.run_batch(batch, lambda: False))
        return []

    monkeypatch.setattr(threads.Threads, "submit", submit)
    monkeypatch.setattr(threads.Threads, "news", news)
    monkeypatch.setattr(dispatch, "_TICK_SECONDS", 0.001)


@pytest.mark.slow
@pytest.mark.parametrize("serial_seconds", [0, 1000])
def test_only_the_guilty_points_fail(toy, monkeypatch, serial_seconds):
    guilty = {0, 700, 701, 1999}
    monkeypatch.setattr(dispatch, "_SERIAL_SECONDS", serial_seconds)
    simulate(monkeypatch, lambda batch: not guilty.isdisjoint(batch.cells.tolist()))
    ds = mcs_sweep.run(spec({"size": 5}, seed={"count": 500}), workers=2)
    assert set((ds.amp_status.values.ravel() == 3).nonzero()[0]) == guilty
    assert assert_in_place(ds, size=5) == 1996


def test_deaths_that_no_point_causes_fail_none(toy, monkeypatch):
    deaths = iter([True] * 3)
    simulate(monkeypatch, lambda batch: next(deaths, False))
    assert assert_in_place(mcs_sweep.run(spec(seed={"count": 50}), workers=2)) == 200
