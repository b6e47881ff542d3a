"""Within the stated limits a sweep works, and past them it is refused before any work."""

import dataclasses
import itertools
import sys

import numpy as np
import psutil
import pytest
import xarray as xr

import mcs_sweep
from mcs_sweep.analysis.exports import tables
from mcs_sweep.analysis.exports.formats import exporter
from mcs_sweep.files.output import write_file
from mcs_sweep.spec import axes


@dataclasses.dataclass(frozen=True)
class Idle(mcs_sweep.Solver):
    def iterate(self, observation, rng):
        yield np.ones(observation.shape)


Many = dataclasses.make_dataclass("Many", [(f"k{n}", int, 0) for n in range(70)], bases=(Idle,), frozen=True)
Many.__module__ = __name__


def with_axes(count):
    grid = {"alpha": [1, 2]} | {f"solver_k{n}": [1] for n in range(count - 1)}
    return {"model": {"size": 4}, "grid": grid, "amp": {"method": f"{__name__}:Many"}}


@pytest.mark.parametrize("other", ["max_iterations", "solver_k0", "rank"])
def test_a_huge_grid_is_refused_before_its_values_are_written_out(monkeypatch, other):
    monkeypatch.setattr(axes, "_distinct", lambda *_: pytest.fail("an axis was written out"))
    million = {"start": 1, "stop": 1_000_000, "step": 1}
    with pytest.raises(mcs_sweep.InputError, match="1,000,000,000,000 points"):
        mcs_sweep.run(with_axes(1) | {"grid": {"alpha": million, other: million}})


@pytest.mark.slow
def test_the_limits_on_axes(tmp_path):
    ds = mcs_sweep.run(with_axes(60), tmp_path / "store.zarr", workers=1)
    assert ds.amp_status.ndim == 60 and (ds.amp_status.values == 0).all()
    write_file(tmp_path / "all.csv", exporter(tmp_path / "all.csv")(ds))
    assert len((tmp_path / "all.csv").read_text().splitlines()) == 3
    with pytest.raises(mcs_sweep.InputError, match="at most 32 axes"):
        exporter(tmp_path / "all.nc")(ds)
    with pytest.raises(mcs_sweep.InputError, match="61 axes, and the limit for one store is 60"):
        mcs_sweep.run(with_axes(61))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
@pytest.mark.parametrize("processes", [False, True])
def test_an_instance_above_the_limit_on_address_space_is_refused(processes):
    spec = {"model": {"size": 400, "alpha": 2}, "amp": {"operator": "dense", "precision": "double", "memory_gb": 4}}
    process = psutil.Process()
    soft, hard = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 2**30, hard))  # the tensor takes 2 GB
    try:
        with pytest.raises(mcs_sweep.InputError, match="ulimit -v"):
            mcs_sweep.run(spec, workers=1, processes=processes)
    finally:
        process.rlimit(psutil.RLIMIT_AS, (soft, hard))


@pytest.mark.parametrize("block_rows", [1, 3, 9, 45])
def test_csv_in_blocks_has_each_row_once_and_in_order(monkeypatch, block_rows):
    monkeypatch.setattr(tables, "_BLOCK_ROWS", block_rows)
    coords = {"a": [0, 1, 2], "b": list("vwxyz"), "c": [0, 1, 2, 3]}
    ds = xr.Dataset({"run": (("a", "b", "c"), np.arange(60).reshape(3, 5, 4)), "theory": ("a", [0, 10, 20])}, coords)
    blocks = list(tables.csv_blocks(ds))
    rows = [f"{a},{b},{c},{run},{10 * a}" for run, (a, b, c) in enumerate(itertools.product(*coords.values()))]
    assert "".join(blocks).splitlines() == ["a,b,c,run,theory", *rows]
    assert max(block.count("\n") for block in blocks[1:]) <= block_rows
