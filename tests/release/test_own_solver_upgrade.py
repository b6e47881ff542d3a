"""Release 444fe63 gave no baseline its start, and its default tolerance ended a user's solver at any pause."""

import json
import shutil
from pathlib import Path

import pytest
import xarray as xr

import mcs_sweep
from tests.release.stalling_solver import SPEC

pytestmark = pytest.mark.filterwarnings("ignore:.*ignores the start")
OWN = SPEC["grid"]["solver"][-1]


def released(folder):
    shutil.unpack_archive(Path(__file__).with_name("stalling.zip"), folder)
    return folder


def run(store=None, **amp):
    return mcs_sweep.run(SPEC | {"amp": SPEC["amp"] | amp}, store, workers=1, progress=False)


@pytest.mark.slow
@pytest.mark.parametrize("amp", [{}, {"tolerance": 1e-6}])
def test_the_store_goes_on_with_its_tolerance_and_computes_again_only_what_was_wrong(tmp_path, capsys, amp):
    old = xr.open_zarr(store := released(tmp_path / "old.zarr")).load()
    new, fresh = run(store, **amp), run(tolerance=1e-6)
    assert ("does not give amp.tolerance" in capsys.readouterr().err) == (not amp)
    again = (new.solver == "gauss-newton") & (new.init == "informed")
    assert ((new.amp_seconds != old.amp_seconds.values) == again).all()
    assert (new.amp_success.sel(solver=OWN, solver_pause=20) == 0).all()
    xr.testing.assert_allclose(new[["amp_iterations", "amp_nmse_x"]], fresh[["amp_iterations", "amp_nmse_x"]])
    xr.testing.assert_equal(run(store, **amp), new)
    with pytest.raises(mcs_sweep.InputError, match=r"amp\.tolerance is"):
        run(store, tolerance="auto")


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, -1])
def test_it_merges_only_with_a_store_of_its_tolerance(tmp_path, order):
    old, new = released(tmp_path / "old.zarr"), run(tmp_path / "new.zarr", tolerance=1e-6)
    both = mcs_sweep.merge([old, tmp_path / "new.zarr"][::order], tmp_path / "both.zarr")
    xr.testing.assert_equal(both.amp_success, new.amp_success)
    assert json.loads(both.spec)["amp"]["tolerance"] == 1e-6
    run(tmp_path / "auto.zarr")
    with pytest.raises(mcs_sweep.InputError, match=r"amp\.tolerance is"):
        mcs_sweep.merge([old, tmp_path / "auto.zarr"][::order], tmp_path / "refused.zarr")


def test_for_built_in_solvers_the_automatic_tolerance_is_its_number(tmp_path):
    spec = {"model": SPEC["model"], "amp": {"method": "gauss-newton"}}
    first = mcs_sweep.run(spec | {"amp": spec["amp"] | {"tolerance": 1e-6}}, tmp_path / "a.zarr")
    assert mcs_sweep.run(spec, tmp_path / "a.zarr").amp_seconds == first.amp_seconds


def test_the_upgrade_names_only_the_corrections_that_touch_it(tmp_path, capsys):
    run(released(tmp_path / "old.zarr"))
    said = capsys.readouterr().err
    assert "a baseline ignored the start" in said
    assert "nuclear" not in said
