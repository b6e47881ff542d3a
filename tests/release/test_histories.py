"""Released stores whose meaning was ambiguous, or which several specs made. `make_stores.py` says what they hold."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import mcs_sweep
from mcs_sweep.store.migrations.corrections import CORRECTIONS
from tests.release.make_stores import HISTORIES, OWN_SOLVER, SPECS
from tests.release.surface import command
from tests.sweep.toy import assert_same, files_of, with_missing_counts

STORES = Path(__file__).parent / "stores"
pytestmark = [pytest.mark.filterwarnings("ignore:1 of the points failed"), pytest.mark.usefixtures("quick_stores")]


@pytest.fixture
def unpack(tmp_path):
    def unpack(name):
        shutil.unpack_archive(STORES / f"{name}.zip", store := tmp_path / Path(name).name)
        return store, with_missing_counts(xr.open_zarr(store).load())

    return unpack


def run(spec, store=None, **options):
    return mcs_sweep.run(spec, store, progress=False, **options)


@pytest.mark.parametrize("name", [name for name in HISTORIES if name != "assumed-rank"])
def test_it_opens_whole_and_its_specs_resume_it_with_nothing_computed(unpack, name):
    store, released = unpack(f"93d0679/{name}")
    xr.testing.assert_identical(mcs_sweep.load(store)[list(released)], released)
    for spec in HISTORIES[name]:
        resumed = run(spec, store)
    assert resumed.format_version == 4
    assert len(json.loads(resumed.specs)) == len(HISTORIES[name])
    was_done = released.amp_status >= 0
    xr.testing.assert_equal(resumed[list(released)].where(was_done), released.where(was_done))
    assert ((resumed.amp_threshold == 1e-6) & (resumed.amp_solver >= 0) | ~was_done).all()
    assert set(resumed.amp_seconds.to_series().dropna()) == set(released.amp_seconds.to_series().dropna())


def test_runs_at_the_first_value_of_an_ignored_axis_survive_its_removal(unpack):
    store, released = unpack("93d0679/ignored-axis")
    assert released.amp_seconds.sel(solver="memory", solver_ridge=0.5).isnull().all()
    left = mcs_sweep.forget(store, solver_ridge=0.1, drop=True)
    memory = {"solver": "memory", "drop": True}
    xr.testing.assert_equal(
        left[list(released)].sel(solver_ridge=0.5, **memory), released.sel(solver_ridge=0.1, **memory)
    )


def test_runs_that_were_judged_on_x_at_a_high_rank_stand(unpack):
    store, released = unpack("93d0679/assumed-rank")
    (spec,) = HISTORIES["assumed-rank"]
    resumed = run(spec, store)
    assert [int(each.amp_success.sel(assumed_rank=2).sum()) for each in (released, resumed)] == [7, 7]
    xr.testing.assert_equal(resumed.amp_seconds, released.amp_seconds)


@pytest.mark.parametrize(
    ("keys", "verdicts", "changed"),
    [
        ({"size": 40, "assumed_rank": 2}, [0, 1], [True, False]),  # X was judged, and the factors are
        ({"size": 10}, [1, 1], [True, False]),  # the factors were judged, and X is
        ({"size": 40}, [1, 1], [False, False]),
    ],
)
def test_a_run_is_corrected_where_another_error_is_judged_and_its_success_changes(keys, verdicts, changed):
    point = {"rank": 2, "success_on": "auto", "select": "residual", "threshold": 0.01} | keys
    errors = {"amp_nmse": np.array([0.008, 0.001]), "amp_nmse_x": np.array([0.016, 0.002])}
    outdated = np.zeros(2, bool)
    for correction in CORRECTIONS["amp"][3]:
        outdated |= correction.rule(point, errors | {"amp_success": np.array(verdicts)})
    assert outdated.tolist() == changed


def test_a_spec_that_names_no_solver_goes_on_with_the_stores(unpack, capsys):
    store, _ = unpack("93d0679/rank-ratio")
    (spec,) = HISTORIES["rank-ratio"]
    wider = spec | {"grid": spec["grid"] | {"seed": [0, 1]}, "amp": {}}
    for _ in range(2):
        grown = run(wider, store)
        said = capsys.readouterr().err
        assert "amp.method, so it goes on with that of" in said
        assert "amp.max_iterations" in said
    fresh = run(wider | {"amp": {"method": "memory", "max_iterations": 150}})
    assert_same(grown.amp_nmse_x.sel(seed=[1]).to_dataset(), fresh.amp_nmse_x.sel(seed=[1]).to_dataset())


def test_the_default_of_a_users_field_is_learned_from_the_unedited_class(unpack):
    store, released = unpack("93d0679/own-defaults")
    (spec,) = HISTORIES["own-defaults"]
    grown = run(spec | {"grid": spec["grid"] | {"solver_ridge": [0.5]}}, store)
    assert grown.solver_ridge.values.tolist() == [1e-9, 0.5]
    xr.testing.assert_equal(grown.amp_seconds.sel(solver_ridge=1e-9, drop=True), released.amp_seconds)
    assert "versions" not in "".join(grown.mcs.boundaries().alpha_amp_reason.values.ravel())


@pytest.mark.slow
def test_a_class_that_an_older_store_knows_too_little_of_must_be_imported(unpack, tmp_path):
    store, released = unpack("93d0679/own-defaults")
    (spec,) = HISTORIES["own-defaults"]
    other = spec | {"grid": spec["grid"] | {"solver": ["gauss-newton"], "solver_ridge": [0.5]}, "amp": {}}
    (tmp_path / "spec.json").write_text(json.dumps(other))
    words = [sys.executable, "-m", "mcs_sweep", "run", tmp_path / "spec.json", store]
    refused = subprocess.run(words, capture_output=True, text=True)
    assert (refused.returncode, "--import tests.release.own_solver" in refused.stderr) == (2, True)
    subprocess.run([*words, "--import", "tests.release.own_solver"], check=True, cwd=STORES.parents[2])
    own = mcs_sweep.load(store).amp_seconds.sel(solver=OWN_SOLVER)
    xr.testing.assert_equal(own.sel(solver_ridge=1e-9, drop=True), released.amp_seconds.sel(solver=OWN_SOLVER))
    assert own.sel(solver_ridge=0.5).isnull().all()


@pytest.mark.parametrize("release", ["444fe63", "93d0679"])
def test_an_edit_since_the_release_is_refused(unpack, release):
    store, _ = unpack(f"{release}/own-solver")
    (digest,) = json.loads(xr.open_zarr(store).versions)[OWN_SOLVER]
    for path in (store / "zarr.json", store / "amp_status/root.json"):
        path.write_text(path.read_text().replace(digest[:10], "0" * 10))
    before = files_of(store)
    with pytest.raises(mcs_sweep.InputError, match="has been edited"):
        run(SPECS["own-solver"], store)
    assert files_of(store) == before
    run(SPECS["own-solver"], store, edited="keep")
    assert run(SPECS["own-solver"], store).format_version == 4


def test_forgetting_in_format_2_says_all_that_goes(unpack, capsys):
    store, _ = unpack("444fe63/mismatched")
    left = mcs_sweep.forget(store, alpha=0.2, seed=0)
    assert "Forgot 1 solver run and 5 theory points that the next run corrects" in capsys.readouterr().err
    assert (left.se_status == -2).all()
    assert (run(SPECS["mismatched"], store).se_status >= 0).all()


@pytest.mark.parametrize("typed", [True, False])
def test_the_spec_of_format_2_still_runs_after_forgetting(unpack, typed):
    store, released = unpack("444fe63/own-solver")
    left = mcs_sweep.forget(store, alpha=3.0)
    again = run(SPECS["own-solver"] if typed else json.loads(left.specs)[0], store)
    xr.testing.assert_allclose(again.amp_nmse, released.amp_nmse)
    assert json.loads(command("status", store, "--json"))["state"] == "finished"


def test_gauss_newton_goes_on_with_the_exact_steps_of_an_older_store(unpack, capsys):
    store, released = unpack("93d0679/solvers")
    grid = {"ensemble": ["entries"], "alpha": [3.0], "seed": [0, 1, 2]}
    spec = {
        "model": SPECS["solvers"]["model"],
        "grid": grid,
        "amp": SPECS["solvers"]["amp"] | {"method": "gauss-newton"},
    }
    point = {"solver": "gauss-newton", "ensemble": "entries", "alpha": 3.0}
    grown = run(spec, store).sel(point)
    assert "does not give solver_step_accuracy" in capsys.readouterr().err
    assert grown.amp_seconds.values[:2].tolist() == released.amp_seconds.sel(point).values.tolist()
    # Only rough steps count their products.
    assert grown.amp_iterations.notnull().all() and grown.amp_products.isnull().all()
    both = run(spec | {"grid": grid | {"solver_step_accuracy": [0.0, 0.003]}}, store).sel(point)
    assert both.amp_products.notnull().sum("seed").values.tolist() == [0, 3]
