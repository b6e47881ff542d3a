"""`compare`: its counts, its exact test, its interval, and what it pools."""

import io
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mcs_sweep
from benchmarks.comparison import exact_rates, grouped_rates
from mcs_sweep.analysis.exports.tables import as_text
from mcs_sweep.errors import InputError
from mcs_sweep.fitting.paired import difference_of_rates, median_difference
from tests.analysis.sweeps import simulated, without_runs
from tests.release.surface import command

PAIR = {"solver": "memory", "solver_other": "paper"}


def rivals(**grid):
    grid = {"solver": ["memory", "paper"], "alpha": [0.8, 0.9], "size": [50, 60], "seed": {"count": 20}} | grid
    return simulated({"rho": 0.5}, with_theory=False, **grid)


def test_it_is_mcnemars_test_on_the_instances_that_both_ran():
    dataset = rivals()
    dataset = without_runs(dataset, (dataset.solver == "paper") & (dataset.seed < 3), status=3)
    first, second = (dataset.amp_success.sel(solver=name, seed=slice(3, None)) for name in PAIR.values())
    wins, losses = int((first > second).sum()), int((first < second).sum())
    found = dataset.mcs.compare("solver")
    one = found.sel(PAIR)
    assert found.wins.sel(solver=["memory", "paper"], solver_other=["memory", "paper"]).values.tolist() == [
        [0, wins],
        [losses, 0],
    ]
    assert (one.pairs, one.instances, one.paired) == (68, 68, True)
    assert (
        one.difference_low < one.difference == pytest.approx((wins - losses) / 68)
        and one.difference < one.difference_high
    )
    assert one.p_value.item() == pytest.approx(stats.binomtest(wins, wins + losses).pvalue)
    np.testing.assert_allclose(found.difference_low.values, -found.difference_high.values.T)
    assert "raised an error are left out (12)" in as_text(found)


@pytest.mark.parametrize("axis", [{"delta": [0.0, 1e-9, 1e-6]}, {"step": [0.2, 0.5, 1.0]}])
def test_copies_of_a_run_are_no_further_evidence(axis):
    dataset = rivals(solver=["gauss-newton", "nuclear", "paper"], **axis)
    lone = dataset.isel(dict.fromkeys(axis, 0))
    copied, alone = (each.mcs.compare() for each in (lone.drop_vars(axis).expand_dims(axis), lone))
    # Only "paper" takes a step. The other two hold one run at all of its values.
    for other, pairs in (("nuclear", 80 if "step" in axis else 240), ("paper", 240)):
        pair = {"solver": "gauss-newton", "solver_other": other}
        assert (copied.sel(pair).instances, copied.sel(pair).pairs) == (80, pairs)
        for name in ("difference", "difference_low", "difference_high", "p_value"):
            assert copied[name].sel(pair).item() == pytest.approx(alone[name].sel(pair).item())


def test_it_says_where_the_instances_are_not_the_same():
    dataset = rivals(delta=[0.0, 1e-3], assumed_rho=[0.4, 0.6])
    for axis, paired, reason in (("size", False, "not paired"), ("delta", True, "changes the measurements")):
        found = dataset.mcs.compare(axis)
        assert found.paired == paired and reason in found.reason[0, 1].item()
    assert dataset.mcs.compare("assumed_rho").reason[0, 1] == ""
    lazy = dataset.assign(amp_operator=dataset.amp_status + (dataset.solver == "memory"))
    assert "only X is shared" in lazy.mcs.compare().sel(PAIR).reason.item()


def test_groups_are_tested_by_every_flip_of_their_signs():
    totals = np.array([3.0, 2, 2, -1, 1, 4, 0, -2])
    sums = np.array(list(product([1, -1], repeat=len(totals)))) @ totals
    assert difference_of_rates(totals, np.full(8, 4))[3] == pytest.approx(np.mean(abs(sums) >= totals.sum()))


def test_the_interval_covers_and_the_test_holds_its_size():
    coverage, size = exact_rates(12)
    assert coverage.min() > 0.93 and size.max() <= 0.05
    held, rejected = grouped_rates(20, 0, 300, np.random.default_rng(0))
    assert held > 0.93 and rejected < 0.06


def test_a_number_is_compared_by_its_median():
    values = np.random.default_rng(0).normal(0.5, size=25)
    reference = stats.quantile_test(values)
    assert median_difference(values) == pytest.approx(
        (np.median(values), *reference.confidence_interval(), reference.pvalue)
    )
    assert median_difference(values[:5])[1:3] == (-np.inf, np.inf)


def test_bad_requests_are_refused():
    for call, message in (
        (lambda: rivals().mcs.compare("seed"), "several values: alpha, solver, size"),
        (lambda: rivals().mean("seed").mcs.compare(), "averaged"),
        (lambda: rivals().mcs.compare(variable="loss"), "needs amp_loss.*They have amp_success"),
    ):
        with pytest.raises(InputError, match=message):
            call()


def test_the_commands_on_a_real_sweep(tmp_path):
    grid = {"solver": ["gauss-newton", "scaled-gradient"], "max_iterations": [2, 200], "seed": {"count": 6}}
    runs = mcs_sweep.run({"model": {"size": 8, "alpha": 3.0}, "grid": grid, "amp": {}}, tmp_path / "a.zarr", workers=1)
    table = pd.read_csv(io.StringIO(command("compare", tmp_path / "a.zarr", "--axis", "max_iterations", "--on", "x")))
    assert table.wins.tolist() == [0, 0, runs.amp_success.sum(), 0] and table.instances.tolist() == [6] * 4
    assert table.p_value[2] == pytest.approx(2 / 2**6)
    steps = runs.amp_iterations.sel(max_iterations=200)
    found = runs.sel(max_iterations=200).mcs.compare(variable="iterations")
    assert found.difference[1, 0] == (steps[1] - steps[0]).median()
    table = pd.read_csv(io.StringIO(command("boundaries", tmp_path / "a.zarr", "--along", "max_iterations")))
    assert table.max_iterations_amp.tolist() == pytest.approx([20, 20])
