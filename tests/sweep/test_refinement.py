import numpy as np
import pytest

import mcs_sweep
from benchmarks.curves import success_chances
from benchmarks.refinement import compare, refine
from mcs_sweep.fitting.crossing import fit_outcomes
from mcs_sweep.spec.spec import RefineSettings
from mcs_sweep.sweep.refinement import wanted_cells

ALPHAS = np.linspace(0.4, 1.0, 31)


def outcomes(crossing=0.7, width=0.08):
    chances = success_chances("skewed", ALPHAS, crossing, width)
    return 1.0 * (np.random.default_rng(3).random((ALPHAS.size, 300)) < chances[:, None])


@pytest.mark.slow
def test_a_third_of_the_runs_gives_an_honest_interval_and_unbiased_means():
    found = compare(width=0.04, interval=0.02, curves=10, alphas=np.linspace(0.4, 1.0, 41))
    assert found.refined_runs < found.uniform_runs / 3
    assert found.coverage >= 0.88
    assert abs(found.bias) < 3 * found.bias_error


def test_it_stops_at_the_interval_or_at_the_budget():
    found = fit_outcomes(ALPHAS, refine(ALPHAS, outcomes(), RefineSettings(interval=0.03)))
    assert 0.015 < found.high - found.low <= 0.03
    for budget in (7, 150):
        assert np.isfinite(refine(ALPHAS, outcomes(), RefineSettings(interval=1e-4, budget=budget))).sum() == budget


def test_neither_the_order_of_results_nor_other_cells_change_the_choice():
    truth, settings, rng = outcomes(), RefineSettings(interval=0.04), np.random.default_rng(0)
    finished = rng.random(truth.shape) < 0.2
    while not finished[wanted := wanted_cells(ALPHAS, np.where(finished, truth, np.nan), finished, settings)].all():
        finished |= wanted & (rng.random(truth.shape) < 0.5)
    np.testing.assert_array_equal(wanted, np.isfinite(refine(ALPHAS, truth, settings)))


@pytest.mark.parametrize("crossing", [0.1, 0.71, 1.5])
def test_a_step_that_the_grid_cannot_resolve_or_does_not_hold_costs_few_runs(crossing):
    assert np.isfinite(refine(ALPHAS, outcomes(crossing, 1e-5), RefineSettings(interval=1e-3))).sum() < 400


def test_runs_that_all_raise_end_the_search():
    finished = np.ones((ALPHAS.size, 300), dtype=bool)
    wanted = wanted_cells(ALPHAS, np.full(finished.shape, np.nan), finished, RefineSettings(interval=0.01))
    assert ALPHAS.size <= wanted.sum() < 100


@pytest.mark.slow
def test_a_real_sweep_reaches_the_interval_that_boundaries_reports():
    grid = {"alpha": {"start": 0.4, "stop": 1.6, "step": 0.05}, "seed": {"count": 100}}
    spec = {"model": {"rho": 0.5, "size": 20}, "grid": grid, "amp": {"starts": 1}, "refine": {"interval": 0.1}}
    dataset = mcs_sweep.run(spec, progress=False)
    found = dataset.mcs.boundaries()
    assert found.alpha_amp_high - found.alpha_amp_low <= 0.1
    assert found.amp_runs < dataset.amp_success.size / 3
    assert "[refine]" not in found.alpha_amp_reason.item()
    assert "[refine] asks for" in dataset.isel(seed=[0]).mcs.boundaries().alpha_amp_reason.item()
