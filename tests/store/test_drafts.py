"""The hidden folder in which a new store is made."""

import os
import subprocess
import sys
import time

import pytest

import mcs_sweep
from mcs_sweep.store.drafts import ABANDONED_AFTER_SECONDS
from tests.sweep.toy import spec

# A run that halts just before it gives its new store the final name.
HALTING_RUN = """
import pathlib, sys, mcs_sweep

def halt(draft, target):
    print("halted", flush=True)
    sys.stdin.read()

pathlib.Path.rename = halt
mcs_sweep.run({"model": {"alpha": 1.0}, "se": {}}, sys.argv[1])
"""


@pytest.mark.slow
def test_a_draft_stays_while_its_writer_lives_and_goes_after_a_kill(toy, store):
    command = [sys.executable, "-c", HALTING_RUN, store]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as writer:
        assert writer.stdout.readline() == "halted\n"
        (draft,) = store.parent.glob(".*.partial")
        mcs_sweep.run(spec(), store)
        assert (draft / "zarr.json").exists()
        writer.kill()
    mcs_sweep.run(spec(), store)
    assert not draft.exists()


def test_a_draft_from_another_machine_goes_once_it_is_old(toy, store):
    old = store.with_name(f".{'a' * 32}.partial")
    recent = store.with_name(f".{'b' * 32}.partial")
    users_own = store.with_name(".notes.partial")
    long_ago = time.time() - 2 * ABANDONED_AFTER_SECONDS
    for folder in (old, recent, users_own):
        folder.mkdir()
    for folder in (old, users_own):
        os.utime(folder, (long_ago, long_ago))
    mcs_sweep.run(spec(), store)
    assert set(store.parent.glob(".*.partial")) == {recent, users_own}
