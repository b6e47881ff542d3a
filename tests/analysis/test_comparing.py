"""Several solvers, models or sweeps in one panel."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

from mcs_sweep import InputError
from mcs_sweep.analysis.figures import KINDS
from mcs_sweep.analysis.figures.drawing import draw
from mcs_sweep.analysis.figures.file_figure import render
from tests.analysis.sweeps import ALPHAS, curves, legend, simulated, theory, with_costs, with_own_names

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]
NAMES = {"paper": "P-BiG-AMP (Algorithm 1)", "memory": "P-BiG-AMP", "nuclear": "nuclear norm"}
SOLVERS = list(NAMES)


@cache
def rivals():
    return simulated({"size": 50}, rho=[0.1, 0.3, 0.6], alpha=ALPHAS, solver=SOLVERS, seed={"count": 20})


def colour(ax, label):
    (found,) = (line.get_color() for line in ax.lines if line.get_label() == label)
    return found


def line_of(ax, solver):
    (found,) = (line.get_xydata() for line in ax.lines if line.get_label() == NAMES[solver])
    return found


def test_every_solver_has_its_line_on_one_phase_diagram():
    figure, found = draw(rivals(), "phase"), rivals().mcs.boundaries()
    (ax,) = figure.axes
    for solver in SOLVERS:
        np.testing.assert_array_equal(line_of(ax, solver).T, [found.rho, found.alpha_amp.sel(solver=solver)])
    assert len({colour(ax, name) for name in NAMES.values()}) == 3
    assert len(curves(ax, "easy")) == 1
    assert "hard" in legend(figure) and " ".join(NAMES.values()) in legend(figure)


def test_a_solver_that_never_reaches_half_is_marked_at_the_top():
    figure = draw(rivals().sel(alpha=slice(0.3, 0.95)), "phase")
    heads = [line.get_xydata().tolist() for line in figure.axes[0].lines if line.get_markerfacecolor() == "white"]
    assert heads == [[[0.6, 0.95]]] * 2
    assert "above the grid" in legend(figure)


def test_success_and_time_have_a_curve_for_each_solver():
    dataset = rivals().sel(rho=0.3)
    (success,), (time,) = (draw(dataset, kind).axes for kind in ("success", "time"))
    for solver in SOLVERS:
        one = dataset.sel(solver=solver)
        wins = one.amp_success.sum("seed")
        np.testing.assert_allclose(line_of(success, solver)[:, 1], wins / 20)
        np.testing.assert_allclose(line_of(time, solver)[:, 1], one.amp_seconds.sum("seed") / wins.where(wins > 0))


def test_each_prior_has_its_own_lines_and_none_is_shaded():
    dataset = theory({"rho": 0.5}, prior=["bernoulli-gauss", "rademacher"], delta=[1e-9, 1e-8], alpha=[0.5, 1])
    figure = draw(dataset, "phase")
    (ax,) = figure.axes
    easy = {line.get_color(): line.get_ydata()[50] for line in ax.lines if "easy" in line.get_label()}
    for prior in dataset.prior.values:
        assert easy[colour(ax, f"prior = {prior}")] == pytest.approx(
            dataset.alpha_easy.sel(prior=prior).values[0], rel=1e-4
        )
    assert not ax.collections and "hard" not in legend(figure)


@pytest.mark.parametrize(
    "axes",
    [
        {"solver": ["memory", "paper"], "step": ["auto", 0.5], "size": [20, 50]},
        {"restless": [True, False], "threshold": ["theory", 1e-6]},
        {"informed_nmse": [0.01, 0.9], "starts": [1, 5]},
        {"known": ["none", "u"], "solver": ["memory"]},
    ],
    ids=lambda axes: " ".join(axes),
)
def test_every_kind_works_along_names_and_settings(axes):
    dataset = simulated(
        {"rho": 0.3} | ({} if "size" in axes else {"size": 50}), alpha=[0.4, 0.7, 1.0], seed={"count": 4}, **axes
    )
    assert set(dataset.mcs.boundaries().alpha_amp.dims) == set(axes)
    assert set(dataset.mcs.scaling().alpha_amp_limit.dims) == set(axes) - {"size"}
    for kind in set(KINDS) - ({"sampling"} if "known" in axes else set()):
        assert all(ax.has_data() or ax.texts for ax in draw(with_costs(dataset), kind).axes if ax.get_title())


def test_the_informed_line_follows_informed_nmse():
    dataset = theory({"rho": 0.3}, informed_nmse=[0.001, 0.01, 0.9], alpha=[0.4, 0.6])
    (line,) = curves(draw(dataset, "phase").axes[0], "informed}")
    np.testing.assert_array_equal(line[:, 1], dataset.alpha_informed)
    assert line[0, 1] < line[2, 1] - 0.1


def test_a_users_name_stays_plain_text():
    names = [r"a$\b$:<i>", "_private:Solver", "__main__:Mine"]
    dataset = with_own_names(rivals().sel(rho=[0.3]).assign_coords(solver=names), "grid", "solver", names)
    assert r"a\$\b\$:<i>  _private:Solver Mine" in legend(draw(dataset, "success"))
    for figure in (draw(dataset, "phase"), draw(dataset, "scaling"), draw(dataset.isel(solver=0), "time")):
        assert render(figure, "png", dpi=20)


@pytest.mark.parametrize("kind", ["success", "runs", "time"])
def test_a_second_call_adds_a_curve_and_hides_nothing(kind):
    ax, dataset = Figure().subplots(), rivals().sel(rho=0.3)
    draw(dataset.sel(solver="paper"), kind, ax=ax, label="theirs")
    limits = ax.get_xlim(), ax.get_ylim()
    draw(dataset.sel(solver="memory", alpha=slice(0.9, 1.1)), kind, ax=ax, label="mine")
    assert colour(ax, "theirs") != colour(ax, "mine")
    assert "theirs mine" in legend(ax.figure) and "hard" in legend(ax.figure)
    assert ax.get_xlim() == limits[0] and ax.get_ylim()[0] <= limits[1][0] and ax.get_ylim()[1] >= limits[1][1]
    assert ax.get_title() == "ρ = 0.3, Δ = 10⁻¹², M = 50"


def test_calls_without_labels_are_named_by_what_differs():
    ax = Figure().subplots()
    draw(rivals().sel(rho=0.1, solver="memory"), "success", ax=ax)
    draw(rivals().sel(rho=0.6, solver="memory"), "success", ax=ax, threshold=0.5)
    assert "ρ = 0.1, threshold = 10⁻⁶ ρ = 0.6, threshold = 0.5" in legend(ax.figure)
    assert "hard" not in legend(ax.figure) and "ρ" not in ax.get_title() and "nMSE" not in ax.get_ylabel()


def test_a_phase_diagram_gives_up_its_dots_to_a_second_solver():
    ax = Figure(layout="constrained").subplots()
    for solver in SOLVERS[:2]:
        draw(rivals().sel(solver=solver), "phase", ax=ax)
    assert ax.figure.axes == [ax] and "(Algorithm 1) P-BiG-AMP" in legend(ax.figure)
    assert render(ax.figure, "png", dpi=20)


def joinable(model, **grid):
    return simulated({"rho": 0.3} | model, alpha=ALPHAS, seed={"count": 4}, **grid)


@pytest.mark.parametrize("dim", ["sweep", "size", pd.Index(["a", "b"], name="solver"), pd.Index([1, 2], name="rank")])
def test_joined_sweeps_without_theory_get_none_and_no_title_from_the_first(dim):
    sizes = ([50], [100]) if isinstance(dim, str) and dim == "size" else ([50], [50])
    models = {"delta": 1e-9}, {"prior": "rademacher", "delta": 1e-3}
    joined = xr.concat([joinable(m, with_theory=False, size=s) for m, s in zip(models, sizes, strict=True)], dim)
    for kind in ("phase", "success", "runs"):
        figure = draw(joined, kind)
        assert "easy" not in legend(figure) and "fixed point" not in legend(figure)
        assert "Δ" not in figure.get_suptitle() + "".join(ax.get_title() for ax in figure.axes)
    assert joined.mcs.scaling().alpha_easy.isnull().all()


def test_joined_sweeps_with_theory_keep_each_their_own():
    parts = [joinable({"rho": 0.3}, size=[50]), joinable({"rho": 0.6}, size=[100])]
    joined = xr.concat(parts, "size", data_vars="all")
    np.testing.assert_allclose(joined.mcs.boundaries().alpha_easy, [0.526263, 0.797916], rtol=1e-5)
    for kind in set(KINDS) - {"landscape", "sampling", "convergence"}:
        draw(joined, kind)
    # Nothing but its lines tells that this is not the first sweep.
    second = xr.concat([joinable({"rho": 0.3}), joinable({"rho": 0.6})], "sweep", data_vars="all").isel(sweep=1)
    ax = draw(second, "success").axes[0]
    assert ax.get_title() == "" and curves(ax, "easy")[0][0, 0] == pytest.approx(0.797916)


def test_sweeps_joined_on_the_same_points_are_refused():
    with pytest.raises(InputError, match="occurs twice"):
        xr.concat([joinable({"rho": rho}, with_theory=False) for rho in (0.1, 0.6)], "seed").mcs.boundaries()
