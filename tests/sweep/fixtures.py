"""Fixtures that the tests of sweeps and of commands share."""

import os
from types import SimpleNamespace

import pytest

from mcs_sweep.parts import solver as solver_part
from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.solvers import time_limit
from mcs_sweep.store import layout, writer
from mcs_sweep.sweep import tasks
from tests.cluster.sandbox import Sandbox
from tests.sweep.toy import Toy
from tests.sweep.wayward import DeedClock


@pytest.fixture
def quick_stores(monkeypatch):
    monkeypatch.setattr(writer, "GRACE_SECONDS", 0)
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)  # most of the time of these tests otherwise


@pytest.fixture
def toy(monkeypatch, quick_stores):
    monkeypatch.setattr(solver_part, "run_prepared", toy := Toy())
    return toy


@pytest.fixture
def deed_clock(monkeypatch):
    monkeypatch.setattr(time_limit, "wall_clock", DeedClock)
    monkeypatch.setattr(time_limit, "_GRACE_SECONDS", 0.2)


@pytest.fixture
def toy_clock(toy, monkeypatch):
    """Batches see no real time. Each of the toy's points takes `toy.seconds`."""
    monkeypatch.setattr(tasks, "time", SimpleNamespace(perf_counter=lambda: toy.seconds * len(toy.calls)))


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(PARTS["se"], "fewest_cells", 4)
    monkeypatch.setattr(PARTS["amp"], "fewest_cells", 7)
    monkeypatch.setattr(layout, "_WANTED_CHUNKS", 3)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "results.zarr"


@pytest.fixture
def sandbox(tmp_path):
    with Sandbox(tmp_path) as sandbox:
        yield sandbox


@pytest.fixture
def gate(sandbox):
    """While this file exists, each process computes only 100 points, of two draws each.

    A `small_spec` has 160, and a first task at most a quarter. So its sweep gets results, and cannot end by itself.
    """
    return sandbox.write("gate", "200")
