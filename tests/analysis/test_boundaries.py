from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mcs_sweep import InputError
from mcs_sweep.analysis.reading.selection import LINES
from mcs_sweep.solvers.interface import Status
from tests.analysis.sweeps import experiment, theory, true_crossing, without_runs

REFERENCE = pd.read_csv(Path(__file__).parents[1] / "data" / "lines.csv").query("delta == 1e-12").set_index("rho")


def test_all_three_kinds_agree_with_what_is_known():
    found = experiment().mcs.boundaries()
    for name in LINES:
        np.testing.assert_allclose(found[name], REFERENCE.loc[[0.1, 0.3, 0.6], name], atol=1e-6)
    assert found.alpha_easy_grid_low.values.tolist() == [0.5, 0.5, 0.75]
    assert found.alpha_easy_grid_high.values.tolist() == [0.55, 0.55, 0.8]
    np.testing.assert_array_equal(found.alpha_it_grid, [np.nan, 0.375, 0.675])
    assert found.alpha_it_grid_reason.values.tolist() == ["below the grid", "", ""]
    assert (abs(found.alpha_amp - true_crossing(found.rho, found["size"])) < 0.03).all()
    assert (found.amp_runs == 19 * 40).all()
    assert all(variable.attrs["long_name"] for variable in found.data_vars.values())


@pytest.mark.parametrize(
    "rearrange",
    [
        lambda ds: ds.sel(rho=0.6, size=200),
        lambda ds: ds.sel(rho=[0.6], size=[200]).squeeze(drop=True),
        lambda ds: ds.transpose("seed", "size", "alpha", "rho"),
        lambda ds: ds.isel(alpha=np.random.default_rng(0).permutation(19)),
        lambda ds: ds.isel(alpha=[*range(19), 11, 11], seed=[*range(40), 0]),
        lambda ds: ds.where(ds["size"] > 100),
        lambda ds: ds.where(ds.amp_status >= 0),
        lambda ds: ds.chunk(alpha=5),
        lambda ds: ds.drop_attrs().drop_vars("seed"),
        lambda ds: xr.concat([ds.sel(size=[50]), ds.sel(size=[200])], "size", data_vars="all"),
    ],
)
def test_the_arrangement_of_a_selection_does_not_change_its_boundaries(rearrange):
    def one(found):
        point = {name: value for name, value in {"rho": 0.6, "size": 200}.items() if name in found.dims}
        return found.sel(point).reset_coords(drop=True)

    xr.testing.assert_equal(one(rearrange(experiment()).mcs.boundaries()), one(experiment().mcs.boundaries()))


def test_each_kind_needs_only_its_own_variable():
    dataset = experiment()
    whole = dataset.mcs.boundaries()
    for variable, line in {"phase": "alpha_it_grid", "amp_success": "alpha_amp", "alpha_easy": "alpha_easy"}.items():
        xr.testing.assert_equal(dataset[[variable]].mcs.boundaries()[line], whole[line])
    xr.testing.assert_identical(dataset, experiment())


@pytest.mark.parametrize(("drop", "reason"), [(False, "above the grid"), (True, "dropped alpha")])
def test_one_alpha_gives_the_exact_lines_and_no_others(drop, reason):
    found = experiment().sel(rho=0.6, size=50, alpha=0.5, drop=drop).mcs.boundaries()
    assert found.alpha_easy == pytest.approx(0.79791647)
    for line in ("alpha_amp", "alpha_easy_grid"):
        assert found[line].isnull()
        assert reason in found[f"{line}_reason"].item()


def test_pending_and_failed_runs_are_not_counted_as_failures():
    dataset = experiment()
    partial = without_runs(without_runs(dataset, dataset.seed >= 25), dataset.seed == 24, Status.ERROR)
    found, expected = partial.mcs.boundaries(), dataset.isel(seed=slice(24)).mcs.boundaries()
    xr.testing.assert_equal(found.drop_vars("alpha_amp_reason"), expected.drop_vars("alpha_amp_reason"))
    assert found.alpha_amp_reason.str.contains(r"error are left out \(19\)").all()
    assert (without_runs(dataset, dataset.seed >= 0).mcs.boundaries().alpha_amp_reason == "no finished runs").all()


@pytest.mark.parametrize("status", [Status.PENDING, Status.ERROR])
def test_runs_without_a_result_stay_out_under_a_threshold_of_the_users(status):
    whole = experiment().sel(rho=0.6, size=200)
    half = without_runs(whole, whole.seed >= 20, status)
    found = half.assign(amp_success=half.amp_nmse < 1e-3).mcs.boundaries()
    expected = whole.sel(seed=slice(19)).mcs.boundaries()
    assert (found.alpha_amp, found.amp_runs) == (expected.alpha_amp, expected.amp_runs)


def test_a_stacked_selection_reads_like_the_plain_one():
    xr.testing.assert_equal(experiment().stack(point=["rho", "size"]).mcs.boundaries(), experiment().mcs.boundaries())


def test_averaged_success_gives_a_crossing_but_no_interval():
    dataset = experiment().sel(rho=0.6, size=200)
    found = dataset.mean("seed").mcs.boundaries()
    assert found.alpha_amp == pytest.approx(true_crossing(0.6, 200), abs=0.02)
    assert found.alpha_amp_low.isnull() and found.amp_runs.isnull()
    assert "averaged" in found.alpha_amp_reason.item()
    with pytest.raises(InputError, match="outside 0 to 1"):
        dataset.sum("seed").mcs.boundaries()


@pytest.mark.parametrize(
    ("phases", "bracket", "reason"),
    [
        ([0, 1, -1, -1, 2], (2, 5), ""),
        ([0, 2, 1, 2, 2], (3, 4), "more than once"),
        ([0, 1, 1, -1, -1], (np.nan, np.nan), "above the grid"),
        ([-1, 2, 2, 2, 2], (np.nan, np.nan), "below the grid"),
        ([-1] * 5, (np.nan, np.nan), "no cell"),
    ],
)
def test_a_grid_line_is_bracketed_by_cells_that_have_a_phase(phases, bracket, reason):
    found = xr.Dataset({"phase": ("alpha", phases)}, {"alpha": [1.0, 2, 3, 4, 5]}).mcs.boundaries()
    np.testing.assert_array_equal((found.alpha_easy_grid_low, found.alpha_easy_grid_high), bracket)
    assert reason in found.alpha_easy_grid_reason.item()


@pytest.mark.slow
def test_a_mismatched_model_has_grid_lines_alone():
    # A Gaussian belief ignores sparsity, so it needs one measurement for each unknown.
    found = theory({"rho": 0.3, "assumed_prior": "gaussian"}, alpha=[0.7, 0.9, 1.1]).mcs.boundaries()
    assert found.alpha_easy.isnull()
    assert (found.alpha_easy_grid_low, found.alpha_easy_grid_high) == (0.9, 1.1)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda ds: ds.sel(alpha=slice(3, 4)), "no value of alpha"),
        (lambda ds: ds.stack(point=["rho", "alpha"]), "dimension of its own"),
        (lambda ds: xr.Dataset({"temperature": 1}), "no results"),
        (lambda ds: ds[["se_nmse"]], "Boundaries need"),
    ],
)
def test_a_selection_without_boundaries_says_why(spoil, message):
    with pytest.raises(InputError, match=message):
        spoil(experiment()).mcs.boundaries()
