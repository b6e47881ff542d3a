"""Kills, damage, full disks and rival writers."""

import errno
import os
import threading
import time

import pytest
import xarray as xr
from zarr.core.buffer import cpu
from zarr.storage import MemoryStore

import mcs_sweep
from mcs_sweep import InputError, SweepStopped
from mcs_sweep.spec.reading import read_spec
from mcs_sweep.store import lease
from mcs_sweep.store.folder import MemoryFolder, open_folder
from mcs_sweep.store.forgetting import forget_results
from mcs_sweep.store.reader import Store
from mcs_sweep.store.writer import inspect
from mcs_sweep.sweep import recorder
from mcs_sweep.sweep.driver import run_sweep
from mcs_sweep.sweep.executors.backend import Backend
from mcs_sweep.sweep.status import read_report
from tests.cluster.sandbox import wait_until
from tests.sweep.toy import assert_in_place, assert_same, files_of, spec


class Filmed(MemoryFolder):
    """Keeps what a kill after each change would leave, less the dead writer's lease."""

    def __init__(self):
        super().__init__()
        self.frames = []

    def write(self, key, content):
        super().write(key, content)
        self._shoot(key)

    def delete(self, key):
        super().delete(key)
        self._shoot(key)

    def _shoot(self, changed):
        if not changed.startswith(lease.LEASES):
            self.frames.append({key: data for key, data in self._files.copy().items() if lease.LEASES not in key})


@pytest.mark.slow
def test_a_kill_after_any_write_of_a_widening_run_leaves_a_store_that_opens_and_resumes(toy, small_chunks):
    filmed, wider = Filmed(), read_spec(spec(rho=[0.6], alpha=[0.5, 0.7, 0.9]))
    run_sweep(read_spec(spec({"rho": 0.6}, rho=None)), filmed, Backend(workers=1))
    filmed.frames.clear()
    run_sweep(wider, filmed, Backend(workers=1))
    assert len(filmed.frames) > 40
    for frame in filmed.frames:
        buffers = {key: cpu.Buffer.from_bytes(content) for key, content in frame.items()}
        plain = xr.open_zarr(MemoryStore(buffers), chunks=None)[["amp_status", "amp_nmse", "amp_iterations"]].load()
        survivor = MemoryFolder()
        survivor.write_in_order(frame)
        whole = Store.open(survivor).load()
        xr.testing.assert_equal(plain.where(plain.amp_status == 0), whole[list(plain)].where(whole.amp_status == 0))
        done = assert_in_place(whole, rho=0.6)
        assert done >= 6
        toy.calls.clear()
        run_sweep(wider, survivor, Backend(workers=1))
        assert len(toy.calls) == 9 - done
        assert {key: survivor.read(key) for key in survivor.files()} == filmed.frames[-1]


@pytest.mark.slow
@pytest.mark.parametrize("drop", [False, True])
def test_a_kill_after_any_write_of_forgetting_leaves_all_or_none_forgotten(toy, small_chunks, drop):
    filmed, counts = Filmed(), []
    run_sweep(read_spec(spec(alpha=[0.5, 0.7, 0.9])), filmed, Backend(workers=1))
    whole = assert_in_place(Store.open(filmed).load())
    filmed.frames.clear()
    forget_results(filmed, {"alpha": [0.7]}, drop, False, lambda lost: None)
    for frame in filmed.frames:
        survivor = MemoryFolder()
        survivor.write_in_order(frame)
        counts.append(assert_in_place(Store.open(survivor).load()))
        if counts[-1] == whole:
            forget_results(survivor, {"alpha": [0.7]}, drop, False, lambda lost: None)
            assert {key: survivor.read(key) for key in survivor.files()} == filmed.frames[-1]
    assert counts == sorted(counts, reverse=True)
    assert set(counts) == {whole, whole * 2 // 3}


@pytest.mark.slow
def test_a_reader_sees_only_whole_results_while_a_store_fills_and_grows(toy, small_chunks, store, monkeypatch):
    monkeypatch.setattr(recorder, "SAVE_SECONDS", 0)
    mcs_sweep.run(spec(), store)
    counts = []

    def wait_for_a_reading(problem):
        seen = len(counts)
        # The next reading may have begun before this run did.
        wait_until(lambda: problem.alpha < 0.9 or len(counts) > seen + 1, "the reader")

    toy.before = wait_for_a_reading
    writer = threading.Thread(target=lambda: [mcs_sweep.run(spec(seed={"count": n}), store) for n in (4, 5, 6, 7)])
    writer.start()
    while writer.is_alive():
        counts.append(assert_in_place(mcs_sweep.load(store)))
    assert counts == sorted(counts)
    assert len(set(counts)) >= 4


def truncate(path):
    path.write_bytes(path.read_bytes()[:-5])


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "harm", "recomputed"),
    [
        ("amp_nmse/c/1/0/0", truncate, 6),
        ("amp_iterations/c/0/0/0", flip_a_bit, 6),
        ("amp_success/c/0/0/0", os.remove, 6),
        ("amp_status/c/0/0/0", truncate, 6),
        ("alpha_easy/c/0", flip_a_bit, 0),
        ("alpha/c/0", truncate, 0),
    ],
)
def test_a_damaged_chunk_is_named_and_recomputed(toy, small_chunks, store, capsys, key, harm, recomputed):
    good = mcs_sweep.run(spec(se=True), store)
    harm(store / key)
    assert read_report(open_folder(store)).damaged == [key]
    if key != "alpha/c/0":  # the spec in the metadata has the coordinates too
        with pytest.raises(InputError, match="Run the sweep again"):
            mcs_sweep.load(store)
    assert toy.count(spec(se=True), store) == recomputed
    assert f"{key} is damaged" in capsys.readouterr().err
    assert_same(xr.open_zarr(store), good)


@pytest.mark.parametrize("harm", [truncate, os.remove])
def test_damaged_metadata_costs_no_result(toy, store, harm):
    mcs_sweep.run(spec(), store)
    before = files_of(store)
    harm(store / "zarr.json")
    harm(store / "amp_nmse/zarr.json")
    assert toy.count(spec(), store) == 0
    assert files_of(store) == before


@pytest.mark.slow
@pytest.mark.parametrize("writes_left", [0, 5, 30, 52])
def test_a_full_disk_stops_the_run_and_harms_nothing(toy, small_chunks, store, monkeypatch, writes_left):
    mcs_sweep.run(spec(), store)
    wider, room = spec(alpha=[0.5, 0.7, 0.9]), iter(range(writes_left))

    def fsync(descriptor):
        if not os.path.isdir(descriptor) and next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as full, pytest.raises(SweepStopped, match=r"No space.*free some space"):
        full.setattr(os, "fsync", fsync)
        mcs_sweep.run(wider, store)
    assert assert_in_place(xr.open_zarr(store, chunks=None).load()) >= 12
    assert assert_in_place(mcs_sweep.run(wider, store)) == 18


def test_of_writers_that_start_together_one_writes_and_the_others_are_refused(toy, store):
    refusals = []
    toy.before = lambda problem: wait_until(lambda: len(refusals) == 3, "three refusals")

    def write():
        try:
            mcs_sweep.run(spec(), store)
        except InputError as error:
            refusals.append(str(error))

    writers = [threading.Thread(target=write) for _ in range(4)]
    for step in (threading.Thread.start, threading.Thread.join):
        for writer in writers:
            step(writer)
    assert [refusal for refusal in refusals if "Another sweep is writing" not in refusal] == []
    assert assert_in_place(mcs_sweep.load(store)) == len(toy.calls) == 12


def test_a_store_that_appears_while_its_place_is_inspected_is_not_taken_for_a_strangers_folder(toy, store):
    folder = open_folder(store)
    list_files = folder.files

    def files_after_a_rival(under=""):
        mcs_sweep.run(spec(), store)
        return list_files(under)

    folder.files = files_after_a_rival
    assert inspect(folder) is not None


def test_a_writer_on_another_machine_blocks_while_it_renews_and_no_longer(toy, store, monkeypatch):
    monkeypatch.setattr(lease, "RENEW_SECONDS", 0.05)
    mcs_sweep.run(spec(), store)
    folder = open_folder(store)
    with lease.Lease(folder, print) as far:
        far.beat.machine, far.beat.host = "another", "node7"
        wait_until(lambda: lease.live_writer(folder).host == "node7", "the next renewal")
        with pytest.raises(InputError, match="on node7"):
            mcs_sweep.run(spec(), store)
    far.beat.renewed = time.time() - lease.SILENCE_SECONDS
    folder.write(far.beat.key, far.beat.model_dump_json().encode())
    assert toy.count(spec(seed={"count": 4}), store) == 4
    assert not (store / lease.LEASES).exists()


def test_a_writer_that_was_taken_for_dead_writes_no_more(toy, store):
    folder = open_folder(store)
    toy.before = lambda problem: [folder.delete(beat.key) for beat in lease.read_heartbeats(folder)]
    with pytest.raises(SweepStopped, match="no longer holds"):
        mcs_sweep.run(spec(), store)
    assert assert_in_place(mcs_sweep.load(store)) == 0


def test_a_store_at_a_url_grows_and_opens(toy, tmp_path):
    url = f"memory://{tmp_path.name}/results.zarr"
    assert toy.count(spec(), url) == 12
    assert toy.count(spec(alpha=[0.7]), url) == 6
    assert assert_in_place(xr.open_zarr(url).load()) == 18
