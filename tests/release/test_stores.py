"""The stores that a release has written open whole, resume, grow and merge. `make_stores.py` says what they hold."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import mcs_sweep
from tests.release.make_stores import SPECS
from tests.release.surface import command
from tests.sweep.toy import with_missing_counts

STORES = Path(__file__).parent / "stores"
ARCHIVES = sorted(path for path in STORES.glob("*/*.zip") if path.stem in SPECS)
TIMES = ["amp_seconds", "amp_cpu_seconds"]
pytestmark = [pytest.mark.filterwarnings("ignore:1 of the points failed"), pytest.mark.usefixtures("quick_stores")]


@pytest.fixture(params=ARCHIVES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def store(request, tmp_path):
    shutil.unpack_archive(request.param, tmp_path / "released.zarr")
    return tmp_path / "released.zarr"


@pytest.fixture
def released(store):
    return with_missing_counts(xr.open_zarr(store).load())


def corrected(released):
    """The solver runs that an upgrade makes again: those on the fast ensemble with L/(MP) above 0.15, and those of the
    nuclear norm that met the step limit on a compact operator.
    """
    if "ensemble" not in released.dims or released.format_version > 2:
        return xr.DataArray(False)
    values = released.attrs | dict(released.coords)
    is_dense = (released.ensemble == "fast") & (2 * released.alpha * values["rank"] / values["size"] > 0.15)
    was_cut = (released.amp_status == 1) & (released.ensemble != "gaussian") & (values.get("solver") == "nuclear")
    return is_dense | was_cut


def has_wrong_theory(released):
    return "assumed_rho" in released.attrs and released.format_version == 2


def of_another_problem(released):
    """The points that had the paper's theory, though their ensemble or their rank is not the paper's."""
    if "ensemble" not in released.dims:
        return xr.DataArray(False)
    values = released.attrs | dict(released.coords)
    is_high = (values["rank"] > 1) & (10 * values["rank"] > values["size"])
    return ~released.ensemble.isin(["gaussian", "fast"]) | is_high


def makers(dataset):
    """For each run, the versions of the packages that made it. A user's class gets its digest anew."""
    entries = [re.sub(r"(:\w+) \S+", r"\1", entry) for entry in json.loads(dataset.versions)["entries"]]
    return np.array([*entries, "none"])[dataset.amp_version.values]


def assert_holds(new, released, upgraded=True):
    """Bit for bit. `amp_seconds` shows a run that was made again, even if it ended alike."""
    kept = new[list(released.data_vars)].sel({name: released[name].values.tolist() for name in released.dims})
    if upgraded and (again := corrected(released)).any():
        assert ((kept.amp_seconds != released.amp_seconds) == again).all() and kept.amp_seconds.notnull().all()
        kept = kept.assign({name: kept[name].where(~again, released[name]) for name in kept if name.startswith("amp")})
    if upgraded and has_wrong_theory(released):  # at ρ = 0.3, the true prior recovers X from α = 0.34 on
        released = released.assign(phase=released.phase.where(released.alpha < 0.34, released.phase.clip(1)))
    if upgraded and (other := of_another_problem(released)).any():
        assert not (other & (kept.se_nmse == released.se_nmse)).any()
        theory = [name for name in released if not name.startswith("amp")]
        for name in theory:
            xr.testing.assert_equal(*xr.broadcast(kept[name].where(~other), released[name].where(~other)))
        kept = kept.assign(released[theory])
    # Each store numbers the versions in its own order.
    if "amp_version" in released:
        assert (makers(kept) == makers(released)).all()
        kept = kept.assign(amp_version=released.amp_version)
    xr.testing.assert_equal(kept, released)
    causes = [[failure["cause"] for failure in json.loads(each.attrs["failures"])] for each in (new, released)]
    assert causes[0] == causes[1]


def at_new_alpha(released):
    spec = json.loads(released.attrs["spec"])
    spec.pop("refine", None)
    spec["grid"] |= {"alpha": [1.25], "seed": [0]}
    if "gauss-newton" in spec["grid"].get("solver", []):  # the changelog's step for its runs on entries
        spec["model"]["solver_step_accuracy"] = 0
    return spec


def test_it_opens_whole_and_is_finished(store, released):
    assert_holds(mcs_sweep.load(store), released, upgraded=False)
    status = json.loads(command("status", store, "--json"))
    assert (status["state"], status["failed"]) == ("finished", int((released.amp_status == 3).sum()))


@pytest.mark.slow
def test_resuming_computes_only_what_was_corrected(store, released, capsys):
    assert_holds(mcs_sweep.run(released.attrs["spec"], store), released)
    said = capsys.readouterr().err
    assert not re.search("changed|edited", said)
    is_corrected = corrected(released).any() or has_wrong_theory(released) or of_another_problem(released).any()
    assert bool(re.search("computes [1-9]", said)) == bool(is_corrected)
    assert_holds(resumed := xr.open_zarr(store).load(), released)
    assert len(json.loads(resumed.specs)) == 1


@pytest.mark.slow
def test_it_grows(store, released):
    grown = mcs_sweep.run(at_new_alpha(released), store, progress=False)
    assert_holds(grown, released)
    fresh = mcs_sweep.run(at_new_alpha(released), progress=False).drop_vars([*TIMES, "amp_version"])
    xr.testing.assert_allclose(grown[list(fresh.data_vars)].sel(alpha=[1.25], seed=[0]), fresh)


@pytest.mark.slow
@pytest.mark.parametrize("store", [path for path in ARCHIVES if path.stem in ("own-solver", "refined")], indirect=True)
def test_the_specs_that_it_keeps_can_be_run_again(store, released):
    (given := at_new_alpha(released))["amp"].pop("tolerance", None)
    for spec in json.loads(mcs_sweep.run(given, store, progress=False).specs):
        mcs_sweep.run(spec, store, progress=False)
    assert json.loads(command("status", store, "--json"))["state"] == "finished"


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, -1])
def test_it_merges_with_a_new_store(store, released, tmp_path, order):
    new = mcs_sweep.run(at_new_alpha(released), tmp_path / "new.zarr", progress=False)
    both = mcs_sweep.merge([store, tmp_path / "new.zarr"][::order], tmp_path / "both.zarr")
    assert_holds(both, released)
    xr.testing.assert_allclose(both.sel(alpha=[1.25], seed=[0]).drop_vars("amp_version"), new.drop_vars("amp_version"))
