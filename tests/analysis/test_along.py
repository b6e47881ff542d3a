"""Boundaries along any axis of numbers, and axes that are booleans or only partly run."""

import numpy as np
import pytest
import xarray as xr
from scipy.special import expit

from mcs_sweep.analysis.exports.tables import as_text
from mcs_sweep.analysis.figures.drawing import draw
from mcs_sweep.errors import InputError
from tests.analysis.sweeps import ALPHAS, experiment, simulated, theory, true_crossing, without_runs


def curve(axis, values, chances, seeds=200):
    success = np.random.default_rng(1).random((len(values), seeds)) < np.reshape(chances, (-1, 1))
    return xr.Dataset({"amp_success": ((axis, "seed"), success.astype(float))}, {axis: values})


@pytest.mark.slow
def test_the_line_along_rho_is_the_line_along_alpha():
    dataset = simulated(rho=np.linspace(0.1, 0.9, 17).tolist(), alpha=[0.3, 0.8, 0.9], seed={"count": 80})
    found = dataset.mcs.boundaries(along="rho")
    truth = (found.alpha - true_crossing(0, 50)) / 0.6
    assert found.rho_amp[1:].values == pytest.approx(truth[1:].values, abs=0.03)
    assert ((found.rho_amp_low < found.rho_amp) & (found.rho_amp < found.rho_amp_high))[1:].all()
    assert found.rho_amp_width[1:].values == pytest.approx(0.8 / np.sqrt(50) / 0.6, rel=0.2)
    assert found.rho_amp_reason[0] == "outside the grid: success stays under 50%" and "rho_amp_width" in as_text(found)
    assert dataset.sel(alpha=0.8).mcs.boundaries(along="rho").rho_amp.values.tolist() == found.rho_amp[1]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("first", [[], [0.0]])
def test_a_geometric_axis_is_fitted_in_its_logarithm(sign, first):
    deltas = np.array([*first, *np.geomspace(1e-8, 1e-1, 8)])
    found = curve("delta", deltas, expit(sign * np.log((deltas + 1e-30) / 3e-5))).mcs.boundaries(along="delta")
    assert 1.5e-5 < found.delta_amp_low < 3e-5 < found.delta_amp_high < 6e-5
    assert found.delta_amp_width_low < 9 < found.delta_amp_width_high and "factor" in found.delta_amp_reason.item()


def test_a_step_along_whole_numbers_lies_between_them():
    found = curve("rank", [4, 1, 2, 3], [0, 1, 1, 0]).mcs.boundaries(along="rank")
    assert [found[f"rank_amp{end}"].item() for end in ("_low", "", "_high")] == [2, 2.5, 3]
    assert curve("size", [25, 50, 100, 200], [0, 0, 1, 1]).mcs.boundaries(along="size").size_amp == pytest.approx(
        5000**0.5
    )


def test_a_peak_has_no_single_boundary():
    found = curve("assumed_rank", [1, 2, 3, 4, 5], [0, 1, 1, 1, 0], seeds=6).mcs.boundaries(along="assumed_rank")
    assert np.isnan(found.assumed_rank_amp) and "more than once" in found.assumed_rank_amp_reason.item()


@pytest.mark.parametrize("axis", ["seed", "delta", "rh"])
def test_an_axis_without_a_boundary_is_refused(axis):
    with pytest.raises(InputError, match="several numbers: rho, alpha, size"):
        experiment().mcs.boundaries(along=axis)


@pytest.mark.parametrize("flags", [[False, True], [True, False]])
def test_phases_along_an_axis_of_booleans_are_the_stored_ones(flags):
    dataset = theory(rho=[0.2, 0.7], alpha=[0.3, 0.6, 0.9]).rename(rho="channel_flag").drop_attrs(deep=False)
    dataset = dataset.assign_coords(channel_flag=flags)
    for each in (dataset, dataset.isel(channel_flag=[0]), dataset.isel(channel_flag=[1, 0, 1])):
        np.testing.assert_array_equal(each.mcs.phase(), each.phase)


def test_an_arrowhead_stands_at_the_solvers_own_last_alpha():
    dataset = simulated(rho=[0.5, 0.6], alpha=ALPHAS, solver=["memory", "paper"], seed={"count": 8})
    dataset = without_runs(dataset, (dataset.solver == "paper") & (dataset.alpha > dataset.rho + 0.01))
    heads = [
        line.get_xydata() for line in draw(dataset, "phase").axes[0].lines if line.get_markerfacecolor() == "white"
    ]
    np.testing.assert_allclose(heads, [[[0.5, 0.5], [0.6, 0.6]]])
