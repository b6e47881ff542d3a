"""Analysis takes the model, the solver and the rule of success from each cell's configuration."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mcs_sweep
from mcs_sweep import InputError
from mcs_sweep.analysis.figures.drawing import draw
from mcs_sweep.analysis.reading.thresholds import prepared
from mcs_sweep.analysis.reading.tidy import shares_theory
from tests.analysis.sweeps import simulated


def runs(model, amp=None, **grid):
    grid = {"alpha": [0.2, 3.0], "seed": {"count": 3}} | grid
    amp = {"method": "gauss-newton"} | (amp or {})
    return mcs_sweep.run({"model": {"size": 6} | model, "grid": grid, "amp": amp}, progress=False, workers=1)


@pytest.mark.slow
def test_a_title_names_the_solver_that_the_selected_cells_got():
    dataset = simulated({"rho": 1, "rank_ratio": 0.4}, with_theory=False, known=["u", "none"], alpha=[0.5, 1.0])
    assert json.loads(dataset.spec)["amp"]["method"] == "auto"

    def title(selection):
        return draw(selection, "success", bare=True).get_label().partition(". ")[0]

    assert "solver = GAMP-RIE" in title(dataset.sel(known="none"))
    assert "solver" not in title(dataset.sel(known="u"))
    assert "solver" not in title(dataset)


def test_a_dropped_axis_is_refused_only_where_it_decides_the_answer():
    dataset = runs({}, rank=[1, 6], max_iterations=[20, 30])
    kept = prepared(dataset.sel(max_iterations=20, drop=True), 1e-3)
    assert kept.amp_on_x.values.tolist() == [False, True]
    with pytest.raises(InputError, match="which rank"):
        dataset.sel(rank=6, drop=True).mcs.boundaries(threshold=1e-3)


def test_each_cell_has_its_own_threshold():
    dataset = runs({"delta": 1e-2}, threshold=["theory", 0.25])
    border = mcs_sweep.run({"model": {"delta": 1e-2, "alpha": 1.0}, "se": {}}).nmse_border.item()
    limits = prepared(dataset).amp_threshold
    assert [limits.sel(threshold=label).item() for label in ("theory", "0.25")] == pytest.approx([border, 0.25])


@pytest.mark.slow
def test_joined_sweeps_are_not_judged_by_a_rule_that_fits_only_the_first(tmp_path):
    labels = pd.Index(["a", "b"], name="sweep")
    unlike = xr.concat([runs({"rank": 1}), runs({"rank": 6})], labels)
    for dataset in (unlike, unlike.drop_attrs()):
        with pytest.raises(InputError, match='"x" or "factors" as on'):
            dataset.mcs.boundaries(threshold=1e-3)
        np.testing.assert_array_equal(prepared(dataset, 1e-3, "x").amp_success, unlike.amp_nmse_x < 1e-3)

    alike = xr.concat([runs({"delta": 1e-4}), runs({"delta": 1e-5})], labels)
    np.testing.assert_array_equal(prepared(alike, 1e-2).amp_success, alike.amp_nmse < 1e-2)
    alike.mcs.report(tmp_path / "report.html", threshold=1e-2)


def test_a_point_without_theory_does_not_borrow_its_neighbours():
    dataset = simulated({"rho": 0.5}, alpha=[0.5, 1.0], ensemble=["gaussian", "entries"])
    has_theory = dataset.ensemble == "gaussian"
    dataset = dataset.assign(
        se_nmse=dataset.se_nmse.where(has_theory), se_status=dataset.se_status.where(has_theory, 4)
    )
    for each in (dataset, dataset.drop_attrs()):
        assert not shares_theory(prepared(each), "ensemble")
        assert prepared(each).se_nmse.sel(ensemble="entries").isnull().all()
