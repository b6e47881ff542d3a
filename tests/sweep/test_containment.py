"""Whatever a solver does costs only its own point."""

import json
import sys

import pytest

import mcs_sweep
from mcs_sweep.store.folder import open_folder
from mcs_sweep.store.reader import list_failures
from mcs_sweep.sweep.status import read_report
from tests.sweep.wayward import wayward

pytestmark = pytest.mark.filterwarnings("ignore:.*points failed")
CAUSES = {
    "own": "Own: mine",
    "interrupt": "KeyboardInterrupt",
    "generator exit": "GeneratorExit",
    "speechless": "Speechless: (its __str__ raises)",
    "unpicklable": "Unpicklable: <unlocked",
    "circular": "ValueError: first",
    "surrogate": r"ValueError: caf\udce9\x00\x1b[2J end",
}

SCRIPT = """
from __future__ import annotations
import dataclasses, enum, json, sys, threading
import mcs_sweep
from distributed import Client, LocalCluster

LOCK, Mode = threading.Lock(), enum.Enum("Mode", ["FAST", "SLOW"])

@dataclasses.dataclass(frozen=True)
class Nested:
    mode: Mode

@dataclasses.dataclass(frozen=True)
class Typed(mcs_sweep.Solver):
    nested: Nested

    def iterate(self, observation, rng):
        raise RuntimeError(self.nested.mode is Mode.SLOW)

@dataclasses.dataclass(frozen=True)
class Locking(mcs_sweep.Solver):
    def iterate(self, observation, rng):
        with LOCK:
            yield from ()

if __name__ == "__main__":
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        mcs_sweep.run(json.loads(sys.argv[1]), "odd.zarr", client)
        for solver, model in ((Typed, {"solver_nested": {"mode": 2}}), (Locking, {})):
            try:
                mcs_sweep.run({"model": model, "grid": {"alpha": [1]}, "amp": {"method": solver}}, client=client)
            except mcs_sweep.InputError as error:
                print(error)
"""


def assert_only_their_points_fail(store, causes):
    ds = mcs_sweep.load(store)
    assert ds.amp_status.values.tolist() == [[status] * len(causes) for status in (0, 3, 0)]
    for failure, words in zip(list_failures(ds), causes.values(), strict=True):
        assert words in failure["cause"] and "wayward.py, line " in failure["cause"]
    assert read_report(open_folder(store)).state == "finished"


@pytest.mark.parametrize("timeout", [None, 60])
def test_odd_exceptions_and_messages_on_threads(store, timeout):
    mcs_sweep.run(wayward(list(CAUSES), timeout=timeout), store)
    assert_only_their_points_fail(store, CAUSES)


@pytest.mark.slow
def test_odd_exceptions_and_a_scripts_classes_on_processes(sandbox):
    causes = CAUSES | {"pool": "use threads in your code, or run without --processes"}
    script = sandbox.write("script.py", SCRIPT)
    output = sandbox.start(sys.executable, script, json.dumps(wayward(list(causes)))).finish()
    assert_only_their_points_fail(sandbox.folder / "odd.zarr", causes)
    assert "raised RuntimeError: True" in output
    assert "__main__:Locking cannot be sent" in output and "_thread.lock" in output and "module of its own" in output
    assert "Traceback" not in output


@pytest.mark.slow
def test_workers_that_leak_are_restarted_before_they_pause_or_die(sandbox):
    spec = wayward(["leak"])
    spec["model"]["solver_measurements"] = 0
    sandbox.write("spec.json", json.dumps(spec))
    sandbox.write("cluster.toml", 'kind = "local"\nworkers = 1\nmemory = "1200MB"\n')
    command = "run", "spec.json", "leak.zarr", "--cluster", "cluster.toml"
    assert "died" not in sandbox.start(sys.executable, "-m", "mcs_sweep", *command).finish()
    ds = mcs_sweep.load(sandbox.folder / "leak.zarr")
    assert (ds.amp_status == 0).all() and len(set(ds.amp_process.values.ravel())) > 1


@pytest.mark.slow
def test_a_solver_that_ends_the_process_on_threads_leaves_a_dead_run(sandbox):
    sandbox.write("spec.json", json.dumps(wayward(["exit"])))
    sandbox.start(sys.executable, "-m", "mcs_sweep", "run", "spec.json", "exit.zarr").finish()
    assert read_report(open_folder(sandbox.folder / "exit.zarr")).state == "dead"
