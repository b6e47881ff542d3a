"""Mistakes and oddities in a user's solver cost one point at most."""

import subprocess
import sys
import tracemalloc
from dataclasses import dataclass, field

import numpy as np
import pytest

import mcs_sweep
from tests.sweep.wayward import DeedClock, wayward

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
        DeedClock.start()
        if self.waits:
            PROGRAMS[-1].wait()
        while True:
            yield rng.normal(size=observation.shape)


@dataclass(frozen=True)
class Hoarder(mcs_sweep.Solver):
    """Keeps the measurements of each start that it makes."""

    kept: list = field(default_factory=list, init=False)
    reports = ("kept",)

    def iterate(self, observation, rng):
        self.kept.append(observation.y)
        yield np.ones(observation.shape), {"kept": len(self.kept)}


def run_constant(**fields):
    model = {"size": 6, "alpha": 2} | {f"solver_{name}": value for name, value in fields.items()}
    return mcs_sweep.run({"model": model, "amp": {"method": f"{__name__}:Constant"}}, workers=1)


@pytest.mark.parametrize(
    ("deed", "error"),
    [
        ("mistype", "FileNotFoundError"),
        ("load", "FileNotFoundError"),
        ("import a module", "ModuleNotFoundError"),
        ("import a submodule", "ModuleNotFoundError"),
        ("import a name", "ImportError"),
    ],
)
def test_a_mistyped_file_or_import_fails_its_point_and_names_the_line(deed, error):
    with pytest.warns(RuntimeWarning, match=rf"1 of the points failed.*{error}.*wayward.py, line \d+"):
        ds = mcs_sweep.run(wayward([deed]), workers=1)
    assert ds.amp_status.values.ravel().tolist() == [0, 3, 0]


def test_a_package_that_only_the_worker_lacks_fails_no_point(store):
    with pytest.raises(mcs_sweep.SweepStopped, match=r"fault of the machine.*No module named 'scipy'"):
        mcs_sweep.run(wayward(["import from a bad installation"]), store, workers=1)
    assert mcs_sweep.load(store).amp_status.values.ravel().tolist() == [0, -1, 0]


def test_what_a_solver_keeps_does_not_reach_the_next_seed():
    spec = {"model": {"size": 6, "alpha": 2}, "grid": {"seed": {"count": 20}}, "amp": {"method": Hoarder}}
    assert (mcs_sweep.run(spec, workers=1).amp_kept == 1).all()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists the children of a thread")
@pytest.mark.parametrize("waits", [True, False])
def test_the_program_of_a_point_that_hits_the_time_limit_is_ended_and_no_other(deed_clock, waits):
    amp = {"method": f"{__name__}:Launcher", "timeout": 0.1, "tolerance": 0, "max_iterations": 1_000_000}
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
