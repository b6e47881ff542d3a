"""A user's metrics: in a sweep, a graph, a replay, a merge and an export, and when they are at fault."""

import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import mcs_sweep
from mcs_sweep.errors import InputError
from tests.release.surface import command

MODEL = {"size": 6, "aspect": 1.5, "alpha": 2.0}


def x_error(instance, u, v):
    x = instance.u @ instance.v.T
    return np.sum((x - u @ v.T) ** 2) / np.sum(x**2)


def a_vandal(instance, u, v):
    first = instance.observation.y[0]
    for array in (instance.u, instance.observation.y, u):
        array[:] = 0
    return first


def raises(instance, u, v):
    sys.exit(f"no luck at {u[0, 0]}")


def no_number(instance, u, v):
    return u


def nmse(instance, u, v): ...
def loss(instance, u, v): ...
def Loss(instance, u, v): ...
def two(u, v): ...


@dataclass(frozen=True)
class Reporting(mcs_sweep.Solver):
    reports = ("loss",)

    def iterate(self, observation, rng):
        yield np.ones(observation.shape), {"loss": 1.0}


def spec(*metrics, seeds=(0, 1), method="gauss-newton"):
    amp = {"method": method, "max_iterations": 3, "metrics": list(metrics)}
    return {"model": MODEL, "grid": {"seed": list(seeds)}, "amp": amp}


def test_a_metric_sees_the_truth_and_the_estimate_and_can_spoil_neither():
    runs = mcs_sweep.run(spec(f"{__name__}:x_error", a_vandal), workers=1)
    np.testing.assert_allclose(runs.amp_x_error, runs.amp_nmse_x)
    assert runs.amp_a_vandal[1] == mcs_sweep.instance(**MODEL, seed=1, method="gauss-newton").observation.y[0]
    np.testing.assert_array_equal(mcs_sweep.graph(spec(x_error)).amp_x_error, runs.amp_x_error)
    path = runs.sel(seed=1).mcs.replay()
    assert path.x_error[-1] == runs.amp_x_error[1] and len(np.unique(path.x_error)) == 3


@pytest.mark.parametrize(
    ("metric", "cause"), [(raises, "no luck.*test_own_metrics.py, line"), (no_number, "one real number")]
)
def test_a_faulty_metric_is_told_once_and_costs_only_its_own_value(metric, cause):
    with pytest.warns(RuntimeWarning, match=cause) as told:
        runs = mcs_sweep.run(spec(metric, x_error), workers=1)
    assert len(told) == 1 and runs[f"amp_{metric.__name__}"].isnull().all()
    assert runs.amp_x_error.notnull().all() and runs.amp_success.notnull().all()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (spec(nmse), "name of a variable"),
        (spec(loss, Loss), "cannot hold both"),
        (spec(loss, method=Reporting), "both a report"),
        (spec(lambda instance, u, v: 0), "top level"),
        (spec(two), "three arguments"),
        (spec("x_error"), "package.module:function"),
        (spec(3), "package.module:function"),
        (spec(f"{__name__}:MODEL"), "must be a function"),
        (spec(f"{__name__}:absent"), "has no absent"),
        ({"model": MODEL, "grid": {"metrics": ["a:b"]}, "amp": {}}, r"under \[amp\]"),
    ],
)
def test_a_bad_metric_is_refused_before_anything_is_written(given, message, tmp_path):
    with pytest.raises(InputError, match=message):
        mcs_sweep.run(given, tmp_path / "a.zarr")
    assert not (tmp_path / "a.zarr").exists()


@pytest.mark.slow
def test_a_store_gains_a_metric_keeps_it_and_merges_it(tmp_path, capsys):
    first, second = tmp_path / "a.zarr", tmp_path / "b.zarr"
    mcs_sweep.run(spec(), first, workers=1)
    grown = mcs_sweep.run(spec(x_error, seeds=[1, 2]), first, workers=1)
    assert "NaN for the 2 solver runs" in capsys.readouterr().err
    assert grown.amp_x_error.notnull().values.tolist() == [False, False, True]
    assert mcs_sweep.run(spec(seeds=[3]), first, workers=1).amp_x_error[2] == grown.amp_x_error[2]
    mcs_sweep.run(spec(a_vandal, seeds=[4]), second, workers=1)
    both = mcs_sweep.merge([first, second], tmp_path / "c.zarr")
    command("export", tmp_path / "c.zarr", "-o", tmp_path / "c.csv")
    table = pd.read_csv(tmp_path / "c.csv")
    assert table.amp_x_error[2] == pytest.approx(grown.amp_x_error[2].item())
    assert table.amp_a_vandal[4] == pytest.approx(both.amp_a_vandal[4].item())


@pytest.mark.slow
def test_an_edited_metric_is_noticed_and_forgetting_fills_it_anew(tmp_path, monkeypatch):
    store = tmp_path / "a.zarr"
    before = mcs_sweep.run(spec(x_error), store, workers=1)
    monkeypatch.setattr(x_error, "__code__", a_vandal.__code__)
    with pytest.raises(InputError, match=r"x_error has been edited.*--edited recompute"):
        mcs_sweep.run(spec(x_error, seeds=[2]), store, workers=1)
    command("forget", store, "--select", "alpha=0:", "--yes")
    assert (mcs_sweep.run(spec(x_error), store, workers=1).amp_x_error[:2] != before.amp_x_error).all()


def test_a_store_keeps_a_report_apart_from_a_later_metric_of_its_name(tmp_path):
    mcs_sweep.run(spec() | {"grid": {"solver": [Reporting]}, "amp": {}}, tmp_path / "a.zarr", workers=1)
    with pytest.raises(InputError, match="amp_loss cannot hold both"):
        mcs_sweep.run(spec() | {"grid": {"solver": ["paper"]}, "amp": {"metrics": loss}}, tmp_path / "a.zarr")


@pytest.mark.slow
def test_a_scripts_metric_reaches_worker_processes_and_the_store_opens_without_it(tmp_path):
    (tmp_path / "script.py").write_text(
        "import mcs_sweep\n"
        "def rows(instance, u, v): return len(instance.u) + len(v)\n"
        "if __name__ == '__main__':\n"
        f"    spec = {spec()!r}\n"
        "    spec['amp']['metrics'] = [rows]\n"
        "    mcs_sweep.run(spec, 'a.zarr', processes=True, workers=1)\n"
    )
    subprocess.run([sys.executable, "script.py"], cwd=tmp_path, check=True, timeout=300)
    runs = mcs_sweep.load(tmp_path / "a.zarr")
    assert runs.amp_rows.values.tolist() == [10, 10]
    with pytest.warns(RuntimeWarning, match="leaves a metric out"):
        assert runs.sel(seed=0).mcs.replay().nmse[-1] == runs.amp_nmse[0]
