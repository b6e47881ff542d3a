"""A cell means one thing, whichever specs were run, and in whichever order."""

import json
from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr

import mcs_sweep
from mcs_sweep import InputError
from tests.release.surface import command
from tests.store.test_dataset import open_quietly
from tests.sweep.toy import assert_same, files_of, spec

pytestmark = pytest.mark.usefixtures("quick_stores")

NOISY = {"size": 10, "rank": 2, "delta": 0.01, "alpha": 2}
PLAIN = {"model": NOISY, "grid": {"seed": {"count": 12}}, "amp": {"threshold": 0.012}}


def run(given, store=None, **options):
    return mcs_sweep.run(given, store, progress=False, **options)


def status(store):
    return json.loads(command("status", store, "--json"))


@pytest.mark.parametrize("order", [1, -1])
def test_the_true_rank_is_judged_alike_whether_it_is_assumed_or_not(store, order):
    told = PLAIN | {"grid": {"assumed_rank": [2, 3], "seed": [12]}}
    for each in [PLAIN, told][::order]:
        found = run(each, store)
    runs = found.sel(assumed_rank=2, seed=slice(0, 11))
    assert runs.amp_success.sum() == (runs.amp_nmse_x < 0.012).sum() == 7  # the rank is high for this size
    assert (runs.amp_nmse < 0.012).sum() == 10


def test_an_assumed_rank_that_comes_and_goes_changes_nothing(store):
    before = run(PLAIN, store)
    run(PLAIN | {"grid": PLAIN["grid"] | {"assumed_rank": [3]}}, store)
    left = mcs_sweep.forget(store, assumed_rank=3, drop=True)
    xr.testing.assert_equal(left.squeeze("assumed_rank", drop=True), before)
    (recorded,) = json.loads(left.specs)
    assert_same(run(recorded), before)


def test_a_run_holds_at_every_value_of_an_axis_that_it_ignores(store):
    grid = {"alpha": [3.0], "seed": [0, 1]}
    first = run({"model": {"size": 8}, "grid": grid | {"solver": ["memory"]}, "amp": {}}, store)
    ridges = {"solver": ["gauss-newton"], "solver_ridge": [0.1, 0.5]}
    both = run({"model": {"size": 8}, "grid": grid | ridges, "amp": {}}, store)
    assert both.sel(solver_ridge=0.5).mcs.compare("solver").pairs.min() == 2

    left = mcs_sweep.forget(store, solver_ridge=0.1, drop=True)
    xr.testing.assert_equal(left.sel(solver=["memory"]).squeeze("solver_ridge", drop=True), first)
    assert [each["grid"]["solver"] for each in json.loads(left.specs)] == [["memory"], ["gauss-newton"]]
    assert status(store)["state"] == "finished"


def test_a_field_does_not_select_the_runs_of_a_solver_that_ignores_it(toy, store):
    grid = {"alpha": [3.0], "solver": ["memory", "gauss-newton"]}
    run({"model": {"solver_ridge": 0.1}, "grid": grid, "amp": {}}, store)
    assert mcs_sweep.forget(store, solver_ridge=0.1).amp_status.values.tolist() == [[0, -1]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("axes", "computations"),
    [
        ({"solver": ["memory", "paper", "nuclear", "gamp-rie", "gauss-newton"], "solver_ridge": [1, 2, 3]}, 7),
        ({"solver": ["nuclear", "paper"], "starts": [1, 2], "step": [0.3, 0.6]}, 5),
        ({"init": ["random", "informed"], "informed_nmse": [0.1, 0.5]}, 3),
        ({"channel": ["gaussian", "sign"], "give_up": [False, True]}, 3),
        ({"prior": ["gaussian", "rademacher"], "rho": [0.2, 0.6]}, 3),
        ({"ensemble": ["gaussian", "fast"], "operator": ["dense", "lazy"]}, 3),
        ({"solver": ["memory", "nuclear"], "threshold": [1e-6, 1e-3]}, 3),
        ({"select": ["residual", "truth"], "success_on": ["x", "factors"]}, 3),
        ({"threshold": [1e-12, 1e-6, 1e-3]}, 2),
    ],
)
def test_a_result_is_computed_once_however_many_cells_share_it(toy, small_chunks, store, axes, computations):
    given = {"model": {"alpha": 1}, "grid": axes | {"seed": [0, 1]}, "amp": {}}
    assert toy.count(given, store) == 2 * computations
    assert (open_quietly(store).amp_status == 0).all()


def test_cells_that_share_a_run_share_its_failure_and_its_cure(toy, store):
    given = spec(solver=["nuclear", "paper"], step=[0.3, 0.6], rho=[0.2], alpha=[0.5], seed=[0])
    toy.fail_where(lambda problem: True, ValueError("no"))
    with pytest.warns(RuntimeWarning, match="4 of the points failed"):
        assert toy.count(given, store) == 3
    assert len(status(store)["failures"]) == 4
    toy.before = lambda problem: None
    assert toy.count(given, store, retry_failed=True) == 3
    assert (status(store)["done"], status(store)["failures"]) == (4, [])


def test_a_forgotten_cell_gets_its_run_back_from_a_cell_that_shares_it(toy, store):
    given = spec(prior=["gaussian", "bernoulli-gauss"], rho=[0.3, 0.6])
    whole = run(given, store)
    left = mcs_sweep.forget(store, rho=0.3)
    assert (left.amp_status.sel(rho=0.3) == -1).all()
    xr.testing.assert_equal(left.sel(rho=0.6), whole.sel(rho=0.6))
    assert toy.count(given, store) == 6  # those of the prior that has a ρ
    assert_same(open_quietly(store), whole)


def test_the_default_solver_is_chosen_for_each_point():
    base = {"model": {"size": 10, "rank_ratio": 0.4, "alpha": 1.2}, "amp": {"max_iterations": 20}}
    both = run(base | {"grid": {"known": ["u", "none"]}})
    assert both.attrs["solver"] == "auto"
    for known, solver in (("u", "memory"), ("none", "gamp-rie")):
        alone = run(base | {"grid": {"known": [known]}})
        assert alone.attrs["solver"] == solver
        assert_same(both.sel(known=[known]), alone)


def test_a_mean_over_seeds_skips_the_counts_that_are_not_computed(store, tmp_path):
    short = {"model": {"size": 8}, "amp": {"max_iterations": 40, "tolerance": 0, "method": "paper"}}
    run(short | {"grid": {"alpha": [1.5], "seed": {"count": 4}}}, store)
    run(short | {"grid": {"alpha": [2.0], "seed": {"count": 16}}}, store)
    command("export", store, "-o", tmp_path / "out.nc")
    command("export", store, "-o", tmp_path / "out.csv")
    table = np.genfromtxt(tmp_path / "out.csv", delimiter=",", names=True)
    assert np.nanmean(table["amp_iterations"][table["alpha"] == 1.5]) == 40
    for dataset in (open_quietly(store), xr.load_dataset(tmp_path / "out.nc")):
        assert dataset.amp_iterations.mean("seed").sel(alpha=1.5) == 40
        assert dataset.amp_starts.mean("seed").sel(alpha=1.5) == 1


@pytest.mark.slow
@pytest.mark.parametrize("generations", [0, 1, 2])
def test_theory_without_a_dimension_can_be_forgotten(toy, store, generations):
    for seeds in range(1, generations + 2):
        run({"model": {"alpha": 0.9}, "grid": {"seed": {"count": seeds}}, "se": {}, "amp": {}}, store)
    mcs_sweep.forget(store, theory=True, alpha=0.9)
    assert open_quietly(store).se_status == -1
    assert open_quietly(store).se_nmse.isnull()


def test_a_slice_selects_a_range_with_both_ends(toy, store):
    run(spec(alpha=[0.5, 1.0, 2.0, 3.0]), store)
    left = mcs_sweep.forget(store, alpha=slice(1, 2))
    assert (left.amp_status >= 0).all(["rho", "seed"]).values.tolist() == [True, False, False, True]


@pytest.mark.parametrize("selection", [{"seed": range(10**10)}, {"seed": True}, {"alpha": slice(5, 6)}, {"seed": []}])
def test_a_selection_that_makes_no_sense_is_refused(toy, store, selection):
    run(spec(), store)
    before = files_of(store)
    with pytest.raises(InputError):
        mcs_sweep.forget(store, **selection)
    assert files_of(store) == before


def test_a_store_that_gains_an_assumed_model_has_the_least_error_everywhere(store):
    plain = {"model": {"rho": 0.3}, "grid": {"alpha": [0.4, 0.9]}, "se": {}}
    wider = plain | {"grid": plain["grid"] | {"assumed_rho": [0.3, 1.0]}}
    run(plain, store)
    assert_same(run(wider, store), run(wider))


def test_the_damping_of_theory_is_no_part_of_a_key(toy, store):
    first = run(spec(se=True), store)
    xr.testing.assert_equal(run(spec() | {"se": {"damping": 0.1}}, store), first)


class TestJudgingAgain:
    SPEC = PLAIN | {"amp": {"method": "gauss-newton", "threshold": 1e-6}, "se": {}}

    def with_settings(self, **amp):
        return self.SPEC | {"amp": self.SPEC["amp"] | amp}

    @pytest.mark.parametrize(
        "change", [{"threshold": 0.012}, {"threshold": "theory"}, {"threshold": 0.012, "success_on": "x"}]
    )
    def test_the_whole_store_gets_the_new_threshold_and_no_run_is_made_again(self, store, capsys, change):
        before = run(self.SPEC, store)
        after = run(self.with_settings(**change) | {"grid": {"seed": [0]}}, store)
        assert "is judged again" in capsys.readouterr().err
        xr.testing.assert_equal(after.amp_seconds, before.amp_seconds)
        assert_same(open_quietly(store), run(self.with_settings(**change)))
        assert before.amp_success.sum() == 0 < after.amp_success.sum()
        assert {each["amp"]["threshold"] for each in json.loads(after.specs)} == {change["threshold"]}
        xr.testing.assert_equal(run(self.SPEC, store), before)

    @pytest.mark.parametrize(
        ("amp", "threshold"),
        [({"method": "nuclear"}, 0.1), ({"select": "truth"}, 0.1), ({}, 1e-12)],
    )
    def test_it_is_refused_where_the_threshold_steered_the_runs(self, toy, store, amp, threshold):
        run(spec() | {"amp": amp}, store)
        before = files_of(store)
        with pytest.raises(InputError, match=r"amp\.threshold is 'auto' .* move threshold to \[grid\]"):
            run(spec() | {"amp": amp | {"threshold": threshold}}, store)
        assert files_of(store) == before
        assert toy.count(spec(threshold=[threshold]) | {"amp": amp}, store) == 12

    def test_theory_follows_its_own_threshold(self, store):
        given = {"model": {"rho": 0.6, "delta": 0.1}, "grid": {"alpha": [0.7, 2.0, 9.0]}, "se": {}}
        strict = given | {"se": {"threshold": 0.02}}
        before = run(given, store)
        after = run(strict, store)
        assert_same(after, run(strict))
        assert (after.phase != before.phase).any()


@dataclass(frozen=True)
class Scaled(mcs_sweep.Solver):
    factor: float = 2.0

    def iterate(self, observation, rng):
        yield np.full((observation.shape[0], 1), self.factor), np.ones((observation.shape[1], 1))


def test_plain_xarray_reads_the_configuration_of_each_cell(toy, store):
    solvers = ["paper", f"{__name__}:Scaled"]
    run(spec({"prior_v": "gaussian"}, se=True, solver=solvers, step=[0.3]), store)
    record = xr.open_zarr(store, group="configurations").assign_coords(open_quietly(store).coords)
    paper, own = (json.loads(text) for text in record.amp.sel(rho=0.6, step=0.3).values)
    assert (paper["solver"], paper["step"], paper["rho"], paper["prior_v_variance"]) == ("paper", 0.3, 0.6, 1)
    assert own["solver_factor"] == 2
    assert not {"step", "rho_v", "restless"} & own.keys()
    assert record.se.dims == ("rho",)


def test_a_damaged_record_is_written_again(toy, store):
    run(spec(), store)
    before = files_of(store)
    (store / "configurations/amp/c/0").write_bytes(b"x")
    assert toy.count(spec(), store) == 0
    assert files_of(store) == before


def test_theory_gains_the_axes_along_which_its_configuration_differs(toy, store):
    model = {"rho": 0.55, "size": 7}
    alike = run(spec(model, se=True, rho=None, ensemble=["gaussian", "fast"]), store)
    assert alike.se_nmse.dims == ("alpha",)
    grown = run(spec(model, se=True, rho=None, ensemble=["entries"]), store)
    assert (grown.se_nmse.dims, grown.alpha_easy.dims) == (("ensemble", "alpha"), ("ensemble",))
    assert grown.alpha_easy.values == pytest.approx([alike.alpha_easy.item()] * 2 + [np.nan], nan_ok=True)
    xr.testing.assert_identical(open_quietly(store), grown)
    assert (status(store)["state"], status(store)["done"]) == ("finished", 18)
    assert mcs_sweep.forget(store, ensemble="entries", drop=True).se_nmse.dims == ("alpha",)
