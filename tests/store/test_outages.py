"""Storage that is away for a while, or that holds a file as Windows does."""

import errno
import pathlib
import shutil

import pytest

import mcs_sweep
from mcs_sweep.store.lease import LEASES
from tests.sweep.toy import assert_in_place, spec


def refuse_results(monkeypatch, error, times, meanwhile=lambda: None):
    replace, refusals = pathlib.Path.replace, iter(range(times))

    def refusing(draft, target):
        if "amp_nmse" in target.parts and target.name != "zarr.json" and next(refusals, None) is not None:
            meanwhile()
            raise error
        return replace(draft, target)

    monkeypatch.setattr(pathlib.Path, "replace", refusing)


STALE = OSError(errno.ESTALE, "Stale file handle")


def test_a_file_server_that_is_away_is_waited_for(toy, store, monkeypatch, capsys):
    refuse_results(monkeypatch, STALE, 2)
    assert assert_in_place(mcs_sweep.run(spec(), store)) == len(toy.calls) == 12
    said = capsys.readouterr().err
    assert "Stale file handle" in said and "answers again" in said


def test_patience_ends(toy, store, monkeypatch):
    monkeypatch.setenv("MCS_SWEEP_PATIENCE", "0.1")
    refuse_results(monkeypatch, STALE, 1000)
    with pytest.raises(mcs_sweep.SweepStopped, match="Stale file handle"):
        mcs_sweep.run(spec(), store)


def test_a_writer_that_was_replaced_during_the_outage_writes_nothing_more(toy, store, monkeypatch):
    refuse_results(monkeypatch, STALE, 1, meanwhile=lambda: shutil.rmtree(store / LEASES))
    with pytest.raises(mcs_sweep.SweepStopped, match="no longer holds"):
        mcs_sweep.run(spec(), store)
    assert assert_in_place(mcs_sweep.load(store)) == 0


def test_a_file_that_a_reader_holds_is_replaced_once_it_is_free(toy, store, monkeypatch):
    monkeypatch.setattr("mcs_sweep.atomic.BUSY_FILE_SECONDS", 60)
    refuse_results(monkeypatch, PermissionError(errno.EACCES, "Access is denied"), 3)
    assert assert_in_place(mcs_sweep.run(spec(), store)) == 12
