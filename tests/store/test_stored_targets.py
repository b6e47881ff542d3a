"""The costs to `amp.targets` in a store that is judged again, grows, forgets and merges."""

import pytest
import xarray as xr

import mcs_sweep
from tests.trials.test_targets import TARGETS, halving

pytestmark = pytest.mark.usefixtures("quick_stores")


def test_another_judgement_of_the_store_gets_the_costs_of_its_own_error(tmp_path):
    on_x = halving({"targets": TARGETS}, tmp_path / "store")
    on_factors = halving({"targets": TARGETS, "success_on": "factors"}, tmp_path / "store")
    assert on_factors.amp_seconds == on_x.amp_seconds
    assert on_factors.mcs.cost().iterations.values.tolist() == [1, 1, 1]  # a multiple of X has its factors
    xr.testing.assert_equal(on_factors.mcs.cost(on="x"), on_x.mcs.cost())


def test_a_store_keeps_old_targets_and_never_counts_a_run_that_lacks_a_new_one(tmp_path, capsys):
    store = tmp_path / "store"
    first = halving({"targets": [0.5]}, store, seeds=[0, 1])
    grown = halving({"targets": [1e-2]}, store, seeds=[0, 1, 2])
    assert "the cost to 0.01 is NaN for the 2 solver runs" in capsys.readouterr().err
    xr.testing.assert_equal(grown[list(first)].sel(seed=[0, 1]), first)
    cost = grown.mcs.cost()
    assert (cost.runs.values.tolist(), cost.reached.values.tolist()) == ([2, 1], [1, 1])
    assert cost.iterations.values.tolist() == [1, 4] and cost.reason.str.contains("without this target").all()
    xr.testing.assert_equal(halving({}, store, seeds=[0]), grown)

    mcs_sweep.forget(store, seed=[0])
    assert halving({"targets": [0.5, 1e-2]}, store).mcs.cost().runs.values.tolist() == [2, 2]


def test_a_merge_joins_the_targets_of_one_run_and_their_times_may_differ(tmp_path):
    halving({"targets": [0.5, 0.1]}, tmp_path / "a")
    second = halving({"targets": [0.1, 1e-2]}, tmp_path / "b")
    cost = mcs_sweep.merge([tmp_path / "a", tmp_path / "b"], tmp_path / "both").mcs.cost()
    assert cost.iterations.values.tolist() == [1, 2, 4]
    assert cost.cpu_seconds.sel(target=1e-2) == second.mcs.cost().cpu_seconds.sel(target=1e-2)
