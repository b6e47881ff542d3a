"""`cost` and the figure of error against cost."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mcs_sweep
from mcs_sweep.analysis.exports.tables import as_text
from mcs_sweep.analysis.figures.drawing import draw
from mcs_sweep.errors import InputError
from tests.analysis.sweeps import curves, legend
from tests.release.surface import command

TARGETS = [1e-1, 1e-3, 1e-6, 1e-20]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("cost") / "store.zarr"
    grid = {"solver": ["scaled-gradient", "gauss-newton"], "alpha": [1.2, 3.0], "seed": {"count": 6}}
    amp = {"targets": TARGETS, "max_iterations": 200}
    mcs_sweep.run({"model": {"size": 8}, "grid": grid, "amp": amp}, path, workers=1, progress=False)
    return path


@pytest.fixture
def runs(store):
    return mcs_sweep.load(store)


def test_the_costs_are_those_that_replays_show(runs):
    one = runs.sel(solver="scaled-gradient", alpha=3.0)
    histories = [one.sel(seed=seed).mcs.replay() for seed in range(6)]
    products = [history.products[history.nmse < 1e-3][0] for history in histories]
    cost = one.mcs.cost().sel(target=1e-3)
    found = [cost.products_low.item(), cost.products.item(), cost.products_high.item()]
    assert found == np.quantile(products, [0.25, 0.5, 0.75]).tolist()
    assert histories[0].products[-1] == one.amp_products[0]


@pytest.mark.parametrize(
    ("spent", "expected"),
    [
        ([1, 2, 3, 4, 5, np.inf], [5 / 6, 2.25, 3.5, 4.75]),
        ([1, 2, 3, np.inf, np.inf, np.inf], [0.5, 2.25, np.inf, np.inf]),
        ([np.inf, np.nan, 3, 1, np.inf, 2], [0.6, 2, 3, np.inf]),
        ([np.inf] * 6, [0, np.inf, np.inf, np.inf]),
        ([np.nan] * 6, [np.nan] * 4),
    ],
)
def test_a_run_that_never_got_there_is_infinite_and_one_without_a_record_is_left_out(runs, spent, expected):
    one = runs.isel(solver=0, alpha=0).assign(amp_iterations_to_nmse_1em3=("seed", np.array(spent, float)))
    cost = one.mcs.cost().sel(target=1e-3)
    np.testing.assert_equal(
        [cost[name].item() for name in ("reached", "iterations_low", "iterations", "iterations_high")], expected
    )


def test_products_that_were_not_counted_are_nan_with_a_reason(runs):
    cost = runs.mcs.cost().sel(solver="gauss-newton", alpha=3.0, target=1e-3)
    assert cost.products.isnull() and np.isfinite(cost.iterations) and "not counted" in cost.reason.item()


def test_the_figure_shows_the_medians_that_are_finite(runs):
    easy = runs.sel(alpha=3.0)
    (ax,) = draw(easy, "convergence", x="iterations").axes
    cost = easy.mcs.cost().sel(solver="scaled-gradient", target=TARGETS[:3])
    np.testing.assert_allclose(curves(ax, "ScaledGD")[0], np.column_stack([cost.iterations, TARGETS[:3]]))
    band = ax.collections[0].get_paths()[0].vertices[:, 0]
    assert (band.min(), band.max()) == (cost.iterations_low.min(), cost.iterations_high.max())
    assert "not counted" in legend(draw(easy, "convergence", x="products"))
    assert draw(easy, "convergence").axes[0].get_xlabel() == "processor seconds"


def test_the_command_prints_the_table_and_an_export_keeps_it(store, runs, tmp_path):
    table = pd.read_csv(io.StringIO(command("cost", store)))
    np.testing.assert_array_equal(table.iterations, runs.mcs.cost().iterations.values.ravel())
    assert "Cost to reach each target" in as_text(runs.mcs.cost())
    command("export", store, "-o", tmp_path / "copy.nc")
    xr.testing.assert_equal(mcs_sweep.load(tmp_path / "copy.nc").mcs.cost(), runs.mcs.cost())


@pytest.mark.slow
def test_the_report_has_the_figure_and_the_table(runs, tmp_path, monkeypatch):
    monkeypatch.setattr("mcs_sweep.analysis.report.page.KINDS", ("convergence",))  # the others take seconds
    runs.sel(alpha=3.0).mcs.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert 'id="figure-convergence"' in page and "Cost to reach each target" in page


def test_what_has_no_costs_is_refused(runs):
    with pytest.raises(InputError, match="Run a spec with targets"):
        runs[["amp_success", "amp_nmse"]].mcs.cost()
    with pytest.raises(InputError, match="x can be iterations or products"):
        draw(runs, "convergence", x="alpha")
    with pytest.raises(InputError, match="averaged"):
        runs.mean("seed", keep_attrs=True).mcs.cost()
