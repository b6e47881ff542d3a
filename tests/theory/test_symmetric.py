"""A symmetric X under the Gaussian operator. Its reference values are among those of test_rank_one.py."""

import numpy as np
import pytest
import xarray as xr

import mcs_sweep
from mcs_sweep.theory.interface import Estimated
from tests.theory.test_rank_one import row

SYMMETRIC = {"symmetric": True}


@pytest.mark.parametrize("model", [{"rho": 0.3}, {"channel": "sign"}, {"rho": 0.4, "assumed_rho": 0.7, "delta": 0.01}])
def test_a_low_rank_has_the_theory_of_two_equal_factors(model):
    ours = row(SYMMETRIC | model | {"rank": 3}, [0.7, 1.5])
    for name, values in row(model, [0.7, 1.5]).items():
        np.testing.assert_array_equal(ours[name], values, name)
    xr.testing.assert_equal(*(mcs_sweep.fixed_points(alpha=0.7, **keys) for keys in (SYMMETRIC | model, model)))


@pytest.mark.parametrize("r", [1e-7, 0.01, 0.4, 0.99, 1.0])
def test_the_error_falls_from_that_of_the_mean_to_zero_at_the_count_of_degrees_of_freedom(r):
    found = row(SYMMETRIC | {"rank_ratio": r, "delta": 0}, [1e-9, *np.linspace(0.05, 0.999, 30) * (1 - r / 2)])
    assert found["se_nmse_x"][0] == pytest.approx(1 / (1 + r), abs=1e-8)
    assert (np.diff(found["se_nmse_x"]) < 0).all()
    assert found["se_nmse_x"][-1] < 0.01
    assert found["alpha_easy"] == found["alpha_it"] == pytest.approx(1 - r / 2, abs=1e-10)


def test_a_high_rank_has_one_theory_for_all_three_operators():
    grid = {"ensemble": ["gaussian", "fast", "rank-one"], "rho": [0.3, 1.0], "alpha": [0.5]}
    model = SYMMETRIC | {"size": 40, "rank": 10, "delta": 0}
    ds = mcs_sweep.run({"model": model, "grid": grid, "se": {}}, workers=1, progress=False)
    assert ds.phase.dims == ("rho", "alpha")
    assert ds.se_estimated.values.tolist() == [Estimated.HARD_PHASE, Estimated.NOTHING]
    assert ds.alpha_it.values == pytest.approx([0.3, 0.875])


@pytest.mark.parametrize("channel", ["gaussian", "sign"])
def test_the_theory_functions_start_from_the_mean(channel):
    model = SYMMETRIC | {"rank_ratio": 0.5, "delta": 0.1, "channel": channel}
    path = mcs_sweep.trajectory(alpha=0.6, **model).nmse.values
    point = mcs_sweep.fixed_points(alpha=0.6, **model).squeeze()
    assert path[[0, -1]] == pytest.approx([1 / 1.5, float(point.nmse)])

    landscape = mcs_sweep.landscape(alpha=0.6, **model)
    assert float(landscape.idxmax()) == pytest.approx(float(point.nmse), abs=0.005)
    assert float(landscape.max()) == pytest.approx(float(point.free_entropy), abs=1e-4)
    assert float(landscape.nmse.max()) == pytest.approx(1 / 1.5)
    # With next to no measurements, the fixed point is the trivial one.
    assert mcs_sweep.branches(**model).nmse[0] == pytest.approx(1 / 1.5)
    assert mcs_sweep.fixed_points(alpha=1e-3, **model).free_entropy.item() == pytest.approx(0, abs=1e-6)
