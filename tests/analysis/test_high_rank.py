"""Sweeps with `rank_ratio`, and what "impossible" means where the beliefs are wrong."""

import numpy as np
import pytest
import xarray as xr

import mcs_sweep
from mcs_sweep.analysis.exports.tables import as_text
from mcs_sweep.analysis.figures.drawing import draw
from mcs_sweep.parts.theory import TheoryPart
from mcs_sweep.spec.reading import read_spec
from mcs_sweep.sweep.spec_warnings import spec_warnings

SOLVER = {"method": "scaled-gradient", "max_iterations": 5}
MISMATCHED = {"model": {"rho": 0.3}, "grid": {"assumed_rho": [0.3, 1], "alpha": [0.2, 0.4, 0.7, 1.2]}, "se": {}}


@pytest.fixture(scope="module")
def sweep():
    grid = {"rank_ratio": [0.25, 0.5, 1.0], "rho": [0.3, 1], "alpha": [0.2, 0.45, 0.7, 1.4], "seed": [0, 1]}
    return mcs_sweep.run({"model": {"size": 8}, "grid": grid, "se": {}, "amp": SOLVER}, progress=False)


def lines_of(figure):
    return {line.get_label(): line for ax in figure.axes for line in ax.lines}


def warnings_of(model, **tables):
    return " ".join(spec_warnings(read_spec({"model": {"alpha": 1, **model}, "se": {}, **tables})))


def test_the_phases_are_found_again_and_for_another_target(sweep):
    assert sweep.phase.sel(rank_ratio=0.25).values.tolist() == [[0, 1, 1, 2], [0, 0, 0, 2]]
    assert (sweep.mcs.phase() == sweep.phase).all()
    assert sweep.mcs.phase(0.5).sel(rank_ratio=0.25).values.tolist() == [[0, 1, 2, 2], [0, 0, 2, 2]]


@pytest.mark.slow
def test_estimates_are_marked_in_the_dataset_the_tables_and_the_figures(sweep, tmp_path):
    assert sweep.se_estimated.sel(rank_ratio=0.5).values.tolist() == [1, 0]
    rows = as_text(sweep.sel(rank_ratio=0.5).mcs.boundaries()).splitlines()
    assert "alpha_nuclear" in rows[1] and rows[2].endswith("[1]") and "[1]" not in rows[3]
    assert "[1] alpha_it and alpha_informed are estimates" in rows
    only_runs = sweep[["amp_success"]].assign_attrs(sweep.attrs)
    for dataset in (sweep, only_runs):
        sparse, dense = (lines_of(draw(dataset.sel(rho=rho), "phase")) for rho in (0.3, 1))
        assert sum("(estimate)" in label for label in sparse) == 2 and not any("estimate" in label for label in dense)
    sweep.sel(rho=0.3, rank_ratio=0.5).mcs.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "The hard phase is an estimate" in page and "theory's nMSE of X" in page


def test_the_figures_show_the_error_of_x(sweep):
    one = sweep.sel(rho=1)
    cells = draw(one, "error").axes[0].collections[0].get_array()
    assert np.array_equal(cells, one.se_nmse_x.T.clip(1e-16))
    figure = draw(one.sel(rank_ratio=0.25), "runs")
    assert figure.axes[0].get_ylabel() == "nMSE of X"
    assert np.array_equal(lines_of(figure)["ScaledGD, median"].get_ydata(), one.amp_nmse_x[0].median("seed"))
    stable = lines_of(figure)["stable fixed point"]
    assert np.interp(0.45, *stable.get_data()) == pytest.approx(0.65757, abs=1e-3)


def nuclear_of(figure):
    return next((line for label, line in lines_of(figure).items() if "nuclear norm" in label), None)


@pytest.mark.slow
def test_the_nuclear_line_is_drawn_at_the_figures_own_rank_and_only_where_it_helps(sweep):
    assert np.interp(0.25, *nuclear_of(draw(sweep.sel(rho=1), "phase")).get_data()) == pytest.approx(1.3105, abs=1e-3)
    grid = {"solver": ["scaled-gradient", "nuclear"], "rho": [0.5, 0.8], "alpha": [0.5, 1.5]}
    spec = {"model": {"size": 8, "rank": 2}, "grid": grid, "se": {}, "amp": {"max_iterations": 2}}
    plain = mcs_sweep.run(spec, progress=False)
    assert plain.alpha_nuclear.values == pytest.approx(1.3105, abs=1e-4)
    assert nuclear_of(draw(plain, "phase")).get_ydata() == pytest.approx(1.3105, abs=1e-4)
    assert nuclear_of(draw(plain.sel(rho=0.5), "success")).get_xdata() == pytest.approx([1.3105] * 2, abs=1e-4)
    for model, solver in [({"rank": 1}, "scaled-gradient"), ({"rank": 2, "ensemble": "entries"}, "nuclear")]:
        other = mcs_sweep.run(spec | {"model": {"size": 8} | model}, progress=False)
        assert nuclear_of(draw(other.sel(solver=solver), "phase")) is None


def test_what_is_said_before_the_run():
    assert warnings_of({"size": 40, "rank": 10}, amp=SOLVER) == ""
    assert warnings_of({"size": 40, "rank_ratio": 0.25}, amp=SOLVER) == ""
    assert "gives rank 1, which is a ratio of 0.025" in warnings_of({"size": 40, "rank_ratio": 0.01}, amp=SOLVER)
    assert "noise floor" in warnings_of({"rank_ratio": 0.2, "delta": 0.01}, amp=SOLVER | {"threshold": 1e-6})


def test_a_model_without_theory_still_runs_its_solver():
    model = {"size": 8, "rank_ratio": 0.25, "assumed_rho": 0.5}
    spec = {"model": model, "grid": {"alpha": [0.5, 1.5]}, "se": {}, "amp": SOLVER | {"threshold": "theory"}}
    found = mcs_sweep.run(spec, progress=False)
    assert found.amp_success.notnull().all() and found.se_nmse_x.isnull().all()
    assert (found.se_status == 4).all() and (found.phase == -1).all() and (found.mcs.phase() == -1).all()


def test_impossible_means_that_the_true_models_optimum_fails():
    found = mcs_sweep.run(MISMATCHED, progress=False)
    expected = [[0, 1, 2, 2], [0, 1, 1, 2]]
    for dataset in (found, found.drop_vars("se_nmse_least"), found.drop_attrs(deep=False)):
        assert dataset.mcs.phase().values.tolist() == dataset.mcs.phase(1e-3).values.tolist() == expected
    assert found.phase.values.tolist() == expected


def test_an_upgrade_corrects_only_wrong_beliefs_and_fills_in_the_nuclear_line(tmp_path, monkeypatch, capsys):
    with monkeypatch.context() as earlier:
        new = ("alpha_nuclear", "se_nmse_least")
        earlier.setattr(TheoryPart, "declared", [each for each in TheoryPart.declared if each.name not in new])
        earlier.setattr(TheoryPart, "numerics", 2)
        mcs_sweep.run(MISMATCHED, tmp_path / "old.zarr", progress=False)
    old = mcs_sweep.load(tmp_path / "old.zarr")
    assert old.alpha_nuclear.isnull().all()
    upgraded = mcs_sweep.run(MISMATCHED, tmp_path / "old.zarr")
    assert "keeps 4 theory points and computes 4 again" in capsys.readouterr().err
    assert (upgraded.alpha_nuclear == 3).all()
    xr.testing.assert_equal(upgraded.mcs.phase(1e-3), old.mcs.phase(1e-3))
