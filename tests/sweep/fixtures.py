"""Fixtures that the tests of sweeps and of commands share."""

import os

import pytest

from mcs_sweep.parts import solver as solver_part
from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.store import layout, writer
from tests.cluster.sandbox import Sandbox
from tests.sweep.toy import Toy


@pytest.fixture
def quick_stores(monkeypatch):
    monkeypatch.setattr(writer, "GRACE_SECONDS", 0)
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)  # most of the time of these tests otherwise


@pytest.fixture
def toy(monkeypatch, quick_stores):
    monkeypatch.setattr(solver_part, "run_prepared", toy := Toy())
    return toy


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
