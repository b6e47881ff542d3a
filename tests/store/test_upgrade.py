"""A store of each format. Never remake the fixtures: they stand for the stores that users have."""

import json
import shutil
from pathlib import Path

import pytest
import xarray as xr

import mcs_sweep
from mcs_sweep.store.folder import LocalFolder
from mcs_sweep.store.lease import LEASES
from tests.release.surface import command
from tests.store.test_dataset import open_quietly
from tests.sweep.toy import assert_same, with_missing_counts

# It has grown twice, and lacks four runs.
FORMAT_1 = Path(__file__).with_name("format-1.zarr")
# It holds wrong numbers: mismatched theory with an error of 1, and runs that gave up on very sparse factors.
FORMAT_1_WRONG = Path(__file__).with_name("format-1-wrong.zarr")
# It has grown axes of names, of booleans and of names beside numbers, and lacks 15 runs.
FORMAT_2 = Path(__file__).with_name("format-2.zarr")


def as_typed(fixture):
    """The spec that made the store, without the threshold that was filled in."""
    spec = json.loads(open_quietly(fixture).attrs["spec"])
    del spec["se"]["threshold"]
    return spec


def test_format_1_opens_whole():
    old, new = open_quietly(FORMAT_1), mcs_sweep.load(FORMAT_1)
    for name in ("amp_operator", "amp_status", "se_status"):  # codes have been added since
        assert new[name].flag_meanings.startswith(old[name].flag_meanings)
        old[name].attrs = new[name].attrs
    xr.testing.assert_identical(new[list(old)], with_missing_counts(old))
    assert new.nmse_border.isnull().all()
    assert old.alpha_easy.sel(rho=0.6) == pytest.approx(0.7979, abs=1e-4)
    assert int((old.amp_status == -1).sum()) == 4


@pytest.mark.slow
def test_format_1_resumes_and_grows_and_keeps_its_runs(store, capsys):
    old, spec = open_quietly(shutil.copytree(FORMAT_1, store)), as_typed(FORMAT_1)
    new = mcs_sweep.run(spec, store)
    assert "keeps 8 solver runs" in capsys.readouterr().err
    assert new.format_version == 4
    assert (new.amp_status >= 0).all()
    assert new.nmse_border.notnull().all()
    assert json.loads(new.spec)["se"]["threshold"] is None
    xr.testing.assert_equal(new.amp_seconds.where(old.amp_status >= 0), old.amp_seconds)
    theory = ["se_nmse", "phase", "alpha_easy"]
    xr.testing.assert_allclose(new[theory].where(old.se_status >= 0), old[theory].where(old.se_status >= 0))
    xr.testing.assert_identical(open_quietly(store), new)

    spec["grid"] |= {"alpha": [1.25], "solver": ["memory", "nuclear"]}
    del spec["amp"]["method"]
    grown = mcs_sweep.run(spec, store)
    assert (grown.amp_status.sel(alpha=1.25) >= 0).all()
    xr.testing.assert_equal(grown.amp_seconds.sel(solver="memory", alpha=new.alpha, drop=True), new.amp_seconds)


def test_a_threshold_that_the_spec_sets_stays(store):
    spec = json.loads(open_quietly(shutil.copytree(FORMAT_1, store)).attrs["spec"])
    assert json.loads(mcs_sweep.run(spec, store).spec)["se"]["threshold"] == 1e-3


@pytest.mark.slow
def test_wrong_results_are_computed_again_also_outside_the_spec(store, capsys):
    old, spec = open_quietly(shutil.copytree(FORMAT_1_WRONG, store)), as_typed(FORMAT_1_WRONG)
    assert (old.se_nmse == 1).any()
    upgraded = mcs_sweep.run(spec | {"grid": {"rho": [0.1], "alpha": [0.8], "seed": [0]}}, store)
    assert "computes 4 again, because they lack" in capsys.readouterr().err
    fresh = mcs_sweep.run(spec)
    xr.testing.assert_allclose(upgraded.se_nmse, fresh.se_nmse, atol=0)
    xr.testing.assert_equal(upgraded.amp_success, fresh.amp_success)


@pytest.mark.slow
def test_merge_takes_old_and_new_stores_together(tmp_path):
    spec = as_typed(FORMAT_1)
    spec["grid"]["alpha"] = [1.5]
    new = mcs_sweep.run(spec, tmp_path / "new.zarr")
    old = open_quietly(FORMAT_1)
    for number, stores in enumerate([[FORMAT_1, tmp_path / "new.zarr"], [tmp_path / "new.zarr", FORMAT_1]]):
        both = mcs_sweep.merge(stores, tmp_path / f"{number}.zarr")
        assert_same(both.sel(alpha=[1.5]), new)
        xr.testing.assert_equal(both.amp_seconds.sel(alpha=old.alpha), old.amp_seconds)
        xr.testing.assert_equal(both.se_nmse_x.sel(alpha=old.alpha).notnull(), old.se_nmse.notnull())


@pytest.mark.slow
def test_an_upgrade_that_stops_at_any_write_is_finished_by_the_same_command(toy, tmp_path, monkeypatch):
    spec, write = as_typed(FORMAT_1), LocalFolder.write_in_order
    whole = mcs_sweep.run(spec, shutil.copytree(FORMAT_1, tmp_path / "whole"))

    class Stop(BaseException):
        pass

    for last in range(1, 200, 3):
        store, written = shutil.copytree(FORMAT_1, tmp_path / str(last)), []

        def stopping(folder, files, last=last, written=written):
            for key, content in files.items():
                written += [key] * (not key.startswith(LEASES))
                if len(written) >= last and not key.startswith(LEASES):
                    raise Stop
                write(folder, {key: content})

        with monkeypatch.context() as patch:
            patch.setattr(LocalFolder, "write_in_order", stopping)
            try:
                mcs_sweep.run(spec, store)
                break
            except Stop:
                pass
        assert int((open_quietly(store).amp_status >= 0).sum()) >= 8
        assert_same(mcs_sweep.run(spec, store), whole)
    assert 40 < last < 190


def test_format_2_opens_whole():
    plain = open_quietly(FORMAT_2)
    xr.testing.assert_equal(mcs_sweep.load(FORMAT_2)[list(plain.data_vars)], with_missing_counts(plain))
    assert plain.step.values.tolist() == ["auto", "0.4"]
    assert plain.alpha_easy.sel(prior="bernoulli-gauss") == pytest.approx(0.7979, abs=1e-4)
    assert (int((plain.amp_status == -1).sum()), int(plain.amp_success.sum())) == (15, 17)


@pytest.mark.slow
def test_format_2_resumes_and_grows_and_keeps_its_runs(store):
    old = open_quietly(shutil.copytree(FORMAT_2, store))
    spec = json.loads(old.spec)
    spec["grid"]["seed"] = [0, 1]
    new = mcs_sweep.run(spec, store)
    assert (new.amp_status >= 0).all()
    xr.testing.assert_equal(new.amp_seconds.sel(seed=[0]).where(old.amp_status >= 0), old.amp_seconds)


@pytest.mark.slow
@pytest.mark.parametrize("first", ["forget", "merge"])
def test_a_released_spec_that_nobody_finishes_does_not_keep_the_store_unfinished(store, first):
    spec = as_typed(FORMAT_1)
    if first == "merge":
        mcs_sweep.merge([FORMAT_1], store)
    else:
        mcs_sweep.forget(shutil.copytree(FORMAT_1, store), seed=0)
    assert json.loads(command("status", store, "--json"))["state"] == "stopped"
    mcs_sweep.run(spec | {"grid": spec["grid"] | {"seed": [0]}}, store)
    assert json.loads(command("status", store, "--json"))["state"] == "finished"
