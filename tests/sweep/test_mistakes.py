"""Mistakes and oddities in a user's solver cost one point at most."""

import subprocess
import sys
import tracemalloc
from dataclasses import dataclass

import numpy as np
import pytest

import mcs_sweep
from mcs_sweep.solvers import time_limit
from tests.sweep.wayward import wayward

PROGRAMS = []


class Parameter:
    """Like a tensor of PyTorch that needs a gradient, it gives its numbers only once it is detached."""

    def __init__(self, values, requires_grad=True):
        self.values = np.asarray(values)
        self.requires_grad = requires_grad

    def detach(self):
        return Parameter(self.values, requires_grad=False)

    def __array__(self, dtype=None, copy=None):
        if self.requires_grad:
            raise RuntimeError("Can't call numpy() on Tensor that requires grad.")
        return self.values


@dataclass(frozen=True)
class Constant(mcs_sweep.Solver):
    """Yields the matrix of ones, as factors of any width."""

    width: int = 1
    needs_gradient: bool = False
    reports = ("loss",)

    def iterate(self, observation, rng):
        wrap = Parameter if self.needs_gradient else np.asarray
        factor = np.full((6, self.width), self.width**-0.5)
        for _ in range(3):
            yield wrap(factor), wrap(factor), {"loss": wrap(0.25)}


@dataclass(frozen=True)
class Launcher(mcs_sweep.Solver):
    """Starts a program, and either waits for it or iterates beside it."""

    waits: bool = True

    def iterate(self, observation, rng):
        PROGRAMS.append(subprocess.Popen(["sleep", "60"]))
        if self.waits:
            PROGRAMS[-1].wait()
        while True:
            yield rng.normal(size=observation.shape)


def run_constant(**fields):
    model = {"size": 6, "alpha": 2} | {f"solver_{name}": value for name, value in fields.items()}
    return mcs_sweep.run({"model": model, "amp": {"method": f"{__name__}:Constant"}}, workers=1)


@pytest.mark.parametrize("deed", ["mistype", "load"])
def test_a_missing_file_fails_its_point_and_names_the_line(deed):
    with pytest.warns(RuntimeWarning, match=r"1 of the points failed.*FileNotFoundError.*wayward.py, line \d+"):
        ds = mcs_sweep.run(wayward([deed]), workers=1)
    assert ds.amp_status.values.ravel().tolist() == [0, 3, 0]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists the children of a thread")
@pytest.mark.parametrize("waits", [True, False])
def test_the_program_of_a_point_that_hits_the_time_limit_is_ended_and_no_other(monkeypatch, waits):
    monkeypatch.setattr(time_limit, "_GRACE_SECONDS", 0.2)
    amp = {"method": f"{__name__}:Launcher", "timeout": 0.5, "tolerance": 0, "max_iterations": 1_000_000}
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as bystander:
        with pytest.warns(RuntimeWarning, match="time limit"):
            mcs_sweep.run({"model": {"size": 6, "alpha": 2, "solver_waits": waits}, "amp": amp}, workers=1)
        PROGRAMS.pop().wait(20)
        assert bystander.poll() is None


def test_factors_and_reports_that_need_a_gradient_are_read():
    ds = run_constant(needs_gradient=True)
    assert ds.amp_nmse_x.item() == run_constant().amp_nmse_x.item()
    assert ds.amp_loss.item() == 0.25


@pytest.mark.slow
def test_very_wide_factors_take_memory_like_their_own():
    narrow = run_constant()
    width = 200_000
    tracemalloc.start()
    try:
        wide = run_constant(width=width)
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert wide.amp_nmse_x.item() == pytest.approx(narrow.amp_nmse_x.item())
    assert peak_bytes < 20 * (2 * 6 * width * 8)
