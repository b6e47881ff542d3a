"""A worker's disk, memory or installation never decides a point."""

import errno
import time

import numba
import pytest

import mcs_sweep
from mcs_sweep.sweep import progress
from tests.cluster.sandbox import wait_until
from tests.sweep.toy import assert_in_place, spec

FAULTS = [MemoryError(), OSError(errno.EDQUOT, "Disk quota exceeded"), ImportError("libopenblas.so is missing")]


@pytest.mark.parametrize("fault", FAULTS)
def test_a_passing_fault_costs_no_point(toy, fault):
    toy.fail_where(lambda problem: len(toy.calls) in (1, 5, 6), fault)
    assert assert_in_place(mcs_sweep.run(spec(), workers=1)) == 12


def test_a_point_that_always_meets_one_stays_pending_and_holds_no_other_up(toy, store):
    toy.fail_where(lambda problem: problem.seed == 1, MemoryError("Unable to allocate 3 TiB"))
    with pytest.raises(mcs_sweep.SweepStopped, match="MemoryError: Unable to allocate 3 TiB"):
        mcs_sweep.run(spec(), store)
    stored = mcs_sweep.load(store)
    assert assert_in_place(stored) == 8
    assert (stored.amp_status.sel(seed=1) == -1).all()
    toy.before = lambda problem: None
    assert toy.count(spec(), store) == 4


def test_a_broken_machine_stops_a_large_sweep_early(toy, store):
    toy.fail_where(lambda problem: True, FAULTS[1])
    with pytest.raises(mcs_sweep.SweepStopped, match="Disk quota exceeded"):
        mcs_sweep.run(spec(seed={"count": 1000}), store, workers=1)
    assert len(toy.calls) < 400
    assert (mcs_sweep.load(store).amp_status == -1).all()


def test_a_run_without_progress_says_what_it_waits_for(toy, monkeypatch):
    said = []
    monkeypatch.setattr(progress, "STALL_SECONDS", 0)
    monkeypatch.setattr(progress, "_SHORTEST_PAUSE_SECONDS", 0)
    monkeypatch.setattr(progress, "say", said.append)
    toy.before = lambda problem: wait_until(lambda: said, "a line")
    mcs_sweep.run(spec(), workers=1)
    assert "waiting for points that are being computed here" in said[0]


def test_a_run_that_compiles_says_so_instead(toy, monkeypatch):
    said = []
    monkeypatch.setattr(progress, "STALL_SECONDS", 0)
    monkeypatch.setattr(progress, "_SHORTEST_PAUSE_SECONDS", 0)
    monkeypatch.setattr(progress, "say", said.append)

    @numba.extending.overload(time.process_time)
    def slow_to_compile():
        wait_until(lambda: any("compiling" in line for line in said), "a line")
        return lambda: 0.0

    kernel = numba.njit(lambda: time.process_time())
    toy.before = lambda problem: kernel()
    assert assert_in_place(mcs_sweep.run(spec(), workers=1)) == 12
