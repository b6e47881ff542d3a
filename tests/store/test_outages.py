"""Storage that is away for a while, or that holds a file as Windows does."""

import errno
import logging
import os
import pathlib
import shutil

import pytest

import mcs_sweep
from mcs_sweep.store.lease import LEASES
from tests.sweep.toy import assert_in_place, files_of, spec


def refuse_results(monkeypatch, error, times, meanwhile=lambda: None):
    replace, refusals = pathlib.Path.replace, iter(range(times))

    def refusing(draft, target):
        if "amp_nmse" in target.parts and target.name != "zarr.json" and next(refusals, None) is not None:
            meanwhile()
            raise error
        return replace(draft, target)

    monkeypatch.setattr(pathlib.Path, "replace", refusing)


STALE = OSError(errno.ESTALE, "Stale file handle")


def test_a_file_server_that_is_away_is_waited_for(toy, store, monkeypatch, capsys, caplog):
    caplog.set_level(logging.INFO, "mcs_sweep.store.outages")
    refuse_results(monkeypatch, STALE, 2)
    assert assert_in_place(mcs_sweep.run(spec(), store)) == len(toy.calls) == 12
    said = capsys.readouterr().err
    assert "Stale file handle" in said and "answers again" in said
    assert sum("again in" in message and "Stale file handle" in message for message in caplog.messages) == 2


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
    monkeypatch.setattr("mcs_sweep.files.atomic.BUSY_FILE_SECONDS", 60)
    refuse_results(monkeypatch, PermissionError(errno.EACCES, "Access is denied"), 3)
    assert assert_in_place(mcs_sweep.run(spec(), store)) == 12


@pytest.mark.parametrize("linked", ["amp_nmse/c/0/0/0", "amp_status/c/0/0/0", "amp_nmse"])
def test_results_behind_a_link_to_a_disk_that_is_away_are_not_taken_for_missing(toy, store, tmp_path, linked):
    mcs_sweep.run(spec(), store)
    before = files_of(store)
    (store / linked).rename(tmp_path / "away")
    (store / linked).symlink_to(tmp_path / "mounted")
    with pytest.raises(mcs_sweep.InputError, match="leads nowhere"):
        mcs_sweep.run(spec(), store)
    (store / linked).unlink()
    (tmp_path / "away").rename(store / linked)
    assert files_of(store) == before


@pytest.mark.filterwarnings("ignore::UserWarning")  # Zarr's, about what xarray writes
def test_a_listing_that_fails_once_costs_no_variable_of_a_user(toy, store, monkeypatch):
    original = mcs_sweep.run(spec(), store)
    original[["amp_nmse"]].rename(amp_nmse="amp_mine").to_zarr(store, mode="a")
    scandir = os.scandir
    listings = []

    def fail_at_first_listing(path):
        if pathlib.Path(path).name == "amp_mine":
            listings.append(path)
            if len(listings) == 1:
                raise STALE
        return scandir(path)

    monkeypatch.setattr(os, "scandir", fail_at_first_listing)
    mcs_sweep.run(spec(), store)
    assert mcs_sweep.load(store).amp_mine.equals(original.amp_nmse)
