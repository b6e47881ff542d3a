import math

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from benchmarks.curves import SHAPES, success_chances
from mcs_sweep.fitting import crossing
from mcs_sweep.fitting.crossing import fit_crossing, fit_outcomes

ALPHAS = np.linspace(0.4, 1.0, 13)


@pytest.mark.parametrize(("seeds", "longest"), [(5, 0.15), (100, 0.035)])
def test_the_interval_covers_the_truth_and_is_not_lavish(seeds, longest):
    rng = np.random.default_rng(1)
    hits, lengths = [], []
    for shape in list(SHAPES) * 30:
        truth = rng.uniform(0.6, 0.8)
        found = fit_crossing(ALPHAS, rng.binomial(seeds, success_chances(shape, ALPHAS, truth, 0.1)), [seeds] * 13)
        hits.append(found.low <= truth <= found.high)
        lengths.append(found.high - found.low)
    assert np.mean(hits) >= 0.91
    assert np.median(lengths) < longest


def test_a_logistic_curve_gives_its_centre_and_its_width():
    found = fit_crossing(ALPHAS, np.round(5000 * expit((ALPHAS - 0.72) / 0.05)), [5000] * 13)
    assert found.alpha == pytest.approx(0.72, abs=1e-3)
    assert found.width == pytest.approx(0.05 * 2 * math.log(3), rel=0.03)
    assert found.width_low < found.width < found.width_high
    assert found.reason == ""


def test_seeds_that_fail_at_every_alpha_together_widen_the_interval():
    rng = np.random.default_rng(2)
    alphas = np.linspace(0.4, 1.0, 41)
    fits = [fit_outcomes(alphas, 1.0 * (alphas[:, None] > rng.logistic(0.7, 0.05, 30))) for _ in range(60)]
    assert np.mean([found.low <= 0.7 <= found.high for found in fits]) >= 0.88


@pytest.mark.parametrize("seeds", [20, 1000])
def test_separated_data_gives_the_bracket(seeds):
    found = fit_crossing(ALPHAS, seeds * (ALPHAS > 0.72), [seeds] * 13)
    assert (found.low, found.alpha, found.high) == pytest.approx((0.7, 0.725, 0.75))
    assert math.isnan(found.width)
    assert found.reason == crossing.UNRESOLVED


@pytest.mark.parametrize(
    ("wins", "runs", "reason"),
    [
        ([20] * 13, [20] * 13, crossing.BELOW_GRID),
        ([0] * 13, [20] * 13, crossing.ABOVE_GRID),
        ([0] * 10 + [2, 5, 8], [20] * 13, crossing.ABOVE_GRID),
        ([20] * 6 + [0] * 7, [20] * 13, crossing.NOT_RISING),
        ([0] * 13, [0] * 13, crossing.NO_RUNS),
    ],
)
def test_no_crossing_inside_the_grid_is_nan_with_a_reason(wins, runs, reason):
    found = fit_crossing(ALPHAS, wins, runs)
    assert np.isnan([found.alpha, found.low, found.high, found.width]).all()
    assert found.reason == reason


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(0, 30)), min_size=1, max_size=10), st.randoms())
def test_any_counts_give_an_ordered_interval_inside_the_grid_in_any_order(counts, random):
    rows = [(0.3 + 0.01 * k * k, wins, wins + losses) for k, (wins, losses) in enumerate(counts)]
    found = fit_crossing(*np.transpose(rows))
    if math.isnan(found.alpha):
        assert found.reason
    else:
        assert found.low <= found.alpha <= found.high
        assert rows[0][0] <= found.alpha <= rows[-1][0]
    random.shuffle(rows)
    assert fit_crossing(*np.transpose(rows)) == found


def test_one_stray_failure_on_the_plateau_does_not_widen_a_sharp_crossing():
    alphas = 0.74 + 0.02 * np.arange(25)
    runs = np.array([3, 4, 9, 30, 30, 8, 1, 8, *[1] * 17])
    wins = np.array([0, 0, 0, 7, 21, 8, 1, 8, *[1] * 17])
    clean = fit_crossing(alphas, wins, runs)
    wins[18] = 0
    strayed = fit_crossing(alphas, wins, runs)
    assert strayed.high - strayed.low < 1.5 * (clean.high - clean.low)


def test_a_curve_that_no_shape_fits_is_widened_and_says_so():
    found = fit_crossing(ALPHAS[:7], [0, 30, 5, 80, 40, 100, 100], [100] * 7)
    assert crossing.POOR_FIT in found.reason
    assert found.high - found.low > 0.05


@pytest.mark.parametrize("seeds", [1, 5, 20])
@pytest.mark.parametrize("curve", ["00011110000", "11100000111"])
@pytest.mark.parametrize("axis", ["alpha", "rho"])
def test_success_that_passes_half_twice_has_no_line(curve, seeds, axis):
    success = np.array(list(curve), float)[:, None].repeat(seeds, axis=1)
    ds = xr.Dataset({"amp_success": ((axis, "seed"), success)}, {axis: np.linspace(0.5, 1, len(curve))})
    assert np.isnan(ds.mcs.boundaries(along=axis)[f"{axis}_amp"])
    assert np.isnan((0.05 + 0.9 * ds).mcs.boundaries(along=axis)[f"{axis}_amp"])
