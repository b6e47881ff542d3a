"""A figure must not suggest what the results do not say."""

import numpy as np
import pytest
from scipy.stats import binomtest

import mcs_sweep
from mcs_sweep.analysis.figures.drawing import draw
from mcs_sweep.analysis.figures.file_figure import render
from mcs_sweep.analysis.reading.provenance import MIXED_VERSIONS
from mcs_sweep.solvers.interface import Status
from tests.analysis.sweeps import ALPHAS, curves, legend, simulated, theory, without_runs

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]


def words(figure):
    return " ".join([legend(figure) if figure.legends else "", *(t.get_text() for ax in figure.axes for t in ax.texts)])


@pytest.fixture(scope="module")
def ensembles():
    return simulated({"rho": 0.6}, ensemble=["gaussian", "entries"], alpha=ALPHAS, seed={"count": 4})


@pytest.mark.parametrize("kind", ["phase", "error", "success", "runs", "fixed-points"])
@pytest.mark.parametrize("chosen", [["gaussian", "entries"], ["entries"]])
def test_a_point_without_theory_is_shown_as_that(ensembles, kind, chosen):
    said = words(draw(ensembles.sel(ensemble=chosen), kind))
    assert "no theory" in said
    assert not [claim for claim in ("White", "no results", "add [se]") if claim in said]
    if chosen == ["entries"]:
        assert "impossible" not in said
    elif kind in ("success", "runs"):  # it stands before the other's phases
        assert "entries (no theory)" in said


@pytest.mark.parametrize("kind", ["phase", "error"])
def test_only_the_cells_without_theory_are_hatched(ensembles, kind):
    ax = draw(ensembles, kind).axes[0]
    (hatching,) = (each for each in ax.collections if each.get_hatch())
    assert len(hatching.get_paths()) == ensembles.alpha.size
    assert all(path.vertices[:, 0].min() == 0.5 for path in hatching.get_paths())


def test_each_noise_level_has_a_scale_that_fits_it_in_print_too():
    dataset = theory(delta=[1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-3], rho=[0.3, 0.6], alpha=[0.5, 1.0, 1.5])
    figure = draw(dataset, "error", width=7)
    lower_ends = [ax.collections[0].norm.vmin for ax in figure.axes[:6]]
    assert lower_ends == pytest.approx(dataset.se_nmse.min(["rho", "alpha"]).values, rel=1e-9, abs=0)
    assert b"<svg" in render(figure, "svg")


def test_an_error_far_above_1_has_its_own_colour_and_is_not_hidden():
    dataset = simulated(with_theory=False, rho=[0.3, 0.6], alpha=ALPHAS)
    dataset["amp_nmse"][0, 0] = 1e8
    norm = draw(dataset, "error").axes[0].collections[0].norm
    assert norm(1e8) == pytest.approx(1) and norm(1) < 0.7
    assert "outside the view" in legend(draw(dataset, "runs"))


@pytest.mark.parametrize("kind", ["success", "runs", "time"])
def test_a_curve_breaks_where_every_run_failed_and_passes_over_what_was_not_run(kind):
    dataset = simulated({"rho": 0.1}, with_theory=False, alpha=[1.0, 1.1, 1.2, 1.3, 1.4], seed={"count": 6})
    dataset = without_runs(without_runs(dataset, dataset.alpha == 1.1, Status.ERROR), dataset.alpha == 1.3)
    alphas, values = curves(draw(dataset, kind).axes[0], "P-BiG-AMP")[0].T
    assert alphas.tolist() == [1.0, 1.1, 1.2, 1.4]
    assert np.isnan(values).tolist() == [False, True, False, False]


@pytest.mark.parametrize("deltas", [[1e-12, 1e-8, 1e-4], [0.0, 1e-6, 1e-2], [0.001, 0.01]])
def test_each_run_stands_at_its_own_noise(deltas):
    dataset = simulated({"rho": 0.3, "alpha": 1.2}, with_theory=False, delta=deltas, seed={"count": 20})
    (dots,) = draw(dataset, "runs", x="delta").axes[0].collections
    for delta, xs in zip(deltas, dots.get_offsets()[:, 0].reshape(len(deltas), 20), strict=True):
        assert np.abs(xs - delta).max() <= 0.1 * (delta or deltas[1])
        assert np.ptp(xs) > 0


def test_the_intervals_of_shares_are_wilsons():
    dataset = simulated({"rho": 0.6}, with_theory=False, alpha=ALPHAS, seed={"count": 12})
    (bars,) = draw(dataset, "success").axes[0].collections
    expected = [binomtest(int(k), 12).proportion_ci(method="wilson") for k in dataset.amp_success.sum("seed").values]
    np.testing.assert_allclose(np.array(bars.get_segments())[:, :, 1], expected, atol=1e-6)


def test_ticks_on_a_log_axis_stay_true_when_the_user_sets_others(ensembles):
    ax = draw(ensembles, "runs", log=True).axes[0]
    ax.set_yticks([1e-6, 3e-4, 0.5])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["10⁻⁶", "3×10⁻⁴", "0.5"]


class BackProjection(mcs_sweep.Solver):
    def iterate(self, observation, rng):
        yield observation.adjoint(observation.y)


def test_a_users_solver_beside_a_built_in_one_mixes_no_versions():
    grid = {"solver": [f"{__name__}:BackProjection", "scaled-gradient"], "alpha": [1.0, 3.0]}
    dataset = mcs_sweep.run({"model": {"size": 6}, "grid": grid, "amp": {"max_iterations": 5}}, progress=False)
    assert np.unique(dataset.amp_version).size == 2
    assert MIXED_VERSIONS not in legend(draw(dataset, "success", x="solver"))
