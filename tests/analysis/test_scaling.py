import numpy as np
import pytest

from mcs_sweep import InputError
from mcs_sweep.fitting.extrapolation import Extrapolation
from mcs_sweep.solvers.interface import Status
from tests.analysis.sweeps import ALPHAS, experiment, simulated, true_crossing, without_runs

SIZES = np.array([50, 100, 200, 500, 1000, 2000, 5000, 20000])
FINE_ALPHAS = {"start": 0.7, "stop": 1.2, "step": 0.005}


def test_a_campaign_that_narrows_with_size_gives_its_limit_and_exponents():
    dataset = simulated({"rho": 0.6}, with_theory=False, alpha=FINE_ALPHAS, size=SIZES.tolist(), seed={"count": 40})
    far = abs(dataset.alpha - true_crossing(0.6, dataset["size"])) > 2 / np.sqrt(dataset["size"])
    found = without_runs(dataset, far | ((dataset["size"] > 1000) & (dataset.seed >= 15))).mcs.scaling()
    assert found.alpha_amp_limit_low < 0.8 < found.alpha_amp_limit_high < found.alpha_amp_limit_low + 0.025
    assert found.shift_exponent_low < 0.5 < found.shift_exponent_high
    assert found.width_exponent == pytest.approx(0.5, abs=0.08)
    assert found.alpha_easy == pytest.approx(0.79791647)
    assert found.alpha_amp.dims == ("size",)
    assert found.alpha_amp_limit_reason == ""


@pytest.mark.parametrize(
    "law",
    [
        lambda x: 0.12 * x**-0.25,
        lambda x: 0.12 / x,
        lambda x: 0 * x,
        lambda x: 0.12 / x - 0.05 * x**-0.5,
        lambda x: 0.1 / x + 0.03 * x ** (-1 / 3),
    ],
    ids=["slow", "fast", "flat", "overshoot", "two powers"],
)
def test_the_limit_is_covered_whatever_the_law(law):
    rng, errors = np.random.default_rng(0), 0.004 * (SIZES / 50) ** -0.25
    fits = [Extrapolation.fit(SIZES, rng.normal(0.8 + law(SIZES / 50), errors), errors) for _ in range(40)]
    _, low, high = np.transpose([fit.at(np.inf) for fit in fits])
    assert np.mean((low < 0.8) & (high > 0.8)) >= 0.85
    assert np.median(high - low) < 0.03


def test_scatter_beyond_the_errors_widens_the_interval():
    fit = Extrapolation.fit(SIZES, 0.8 + 0.01 * (-1.0) ** np.arange(8), np.full(8, 1e-3))
    _, low, high = fit.at(np.inf)
    assert fit.scattered
    assert low < 0.79 and high > 0.805


def test_sizes_in_one_bracket_of_the_grid_do_not_sharpen_it():
    sizes = [10**k for k in range(4, 10)]
    dataset = experiment().sel(rho=0.6, size=50, drop=True)[["amp_success"]]
    steps = dataset.assign(amp_success=0 * dataset.amp_success + (dataset.alpha > 0.81)).expand_dims(size=sizes)
    found = steps.mcs.scaling()
    assert found.alpha_amp_limit_low <= 0.8 and found.alpha_amp_limit_high >= 0.85


@pytest.mark.parametrize("sizes", [50, [50, 200]])
def test_too_few_sizes_give_no_limit(sizes):
    found = experiment().sel(size=sizes).mcs.scaling()
    assert found.alpha_amp.notnull().all()
    assert found.alpha_amp_limit.isnull().all()
    assert found.alpha_amp_limit_reason.str.startswith("needs 3 sizes").all()


def test_runs_that_ran_out_of_memory_are_flagged_on_the_limit():
    dataset = simulated({"rho": 0.6}, with_theory=False, alpha=ALPHAS, size=[20, 50, 500], seed={"count": 40})
    dataset.amp_status.loc[{"size": 500, "alpha": 0.8}] = Status.MEMORY_LIMIT
    assert "memory budget" in dataset.mcs.scaling().alpha_amp_limit_reason.item()


def test_scaling_needs_runs_and_sizes():
    with pytest.raises(InputError, match=r"Add \[amp\]"):
        experiment()[["phase"]].mcs.scaling()
    with pytest.raises(InputError, match="size as an axis"):
        experiment().sel(size=50, drop=True).mcs.scaling()
