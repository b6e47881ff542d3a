"""Figures for a journal, and the sampling figure."""

import io
import re
from itertools import combinations

import matplotlib
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imread
from matplotlib.text import Text

import mcs_sweep
from mcs_sweep import InputError
from mcs_sweep.analysis.figures import KINDS
from mcs_sweep.analysis.figures.drawing import draw
from mcs_sweep.analysis.figures.file_figure import render
from mcs_sweep.analysis.figures.replay import draw_replay
from mcs_sweep.analysis.reading.wording import value_name
from mcs_sweep.solvers.catalog import SOLVERS
from tests.analysis.sweeps import ALPHAS, curves, experiment, legend, simulated, theory, with_costs, without_runs

# A missing glyph is a warning, and so is a layout that has no room.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]


def assert_fit_to_print(figure, width, monkeypatch):
    """Judges each text that Matplotlib puts on the page, and returns them all."""
    drawn, draw_text = {}, Text.draw

    def watched(text, renderer):
        if text.get_visible() and text.get_text():
            drawn[text] = text.get_window_extent(renderer)
        draw_text(text, renderer)

    monkeypatch.setattr(Text, "draw", watched)
    FigureCanvasAgg(figure).draw()
    monkeypatch.undo()
    assert figure.get_figwidth() == width
    assert min(text.get_size() for text in drawn) >= 7
    page = figure.bbox.padded(0.5)
    assert not [text for text, box in drawn.items() if not (page.contains(*box.p0) and page.contains(*box.p1))]
    assert not [(a, b) for a, b in combinations(drawn, 2) if drawn[a].padded(-0.5).overlaps(drawn[b].padded(-0.5))]
    return " ".join(text.get_text() for text in drawn).replace("\n", " ")


@pytest.mark.parametrize(("width", "bare"), [(3.4, True), (7, False)])
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_is_fit_to_print(kind, width, bare, monkeypatch):
    dataset = simulated({"rho": 0.6, "rank": 8}, alpha=ALPHAS, size=[50, 100], seed={"count": 20})
    dataset = with_costs(dataset)
    with matplotlib.rc_context({"font.family": "DejaVu Serif", "font.size": 6}):  # it has no ≪
        words = assert_fit_to_print(draw(dataset, kind, width=width, bare=bare), width, monkeypatch)
    has_runs = kind not in ("fixed-points", "landscape")
    assert ("Δ = " in words, "≪" in words) == (not bare, kind not in ("landscape", "convergence") and not bare)
    is_in_legend = kind not in ("success", "time", "convergence")  # those name the sizes
    assert ("P-BiG-AMP" in words) == (has_runs and (is_in_legend or not bare))
    assert "memory" not in words


def test_many_panels_and_long_or_foreign_names_fit_a_column(monkeypatch):
    solvers = ["memory", "scaled-gradient", "gauss-newton"]
    dataset = simulated(rho=[0.2, 0.6], alpha=ALPHAS, size=[50, 100], solver=solvers)
    dataset = dataset.assign_coords(solver=["memory", "低秩:Solver", "package.module:" + "Long" * 20]).drop_attrs()
    words = assert_fit_to_print(draw(dataset, "success", width=3.4), 3.4, monkeypatch)
    assert r"\u4f4e\u79e9:Solver" in words and "(d)" in words
    names = simulated({"rho": 0.6}, alpha=ALPHAS, solver=[name for name in SOLVERS if "+" not in name])
    assert "ScaledGD" in assert_fit_to_print(draw(names, "phase", width=3.4), 3.4, monkeypatch)


def test_a_long_label_stays_within_a_figure_for_the_screen(monkeypatch):
    figure = draw(theory({"delta": 0}, rho=[0.4, 1], rank_ratio=[0.2, 0.5], alpha=[0.3, 1, 2]), "sampling")
    assert "degrees of freedom per measurement" in assert_fit_to_print(figure, 8, monkeypatch)


def test_a_figure_is_not_drawn_before_it_is_saved_and_leaves_the_users_settings_alone():
    draws = []

    def watched_figure(**options):
        figure = Figure(**options)
        figure.canvas.mpl_connect("draw_event", draws.append)
        return figure

    with matplotlib.rc_context({"font.size": 13, "font.family": "serif"}):
        figure = draw(experiment().sel(rho=0.6), "runs", width=7, new_figure=watched_figure)
        assert (matplotlib.rcParams["font.size"], matplotlib.rcParams["font.family"]) == (13, ["serif"])
    assert not draws
    render(figure, "svg")
    assert draws


def test_a_replay_is_fit_to_print(monkeypatch):
    spec = {"model": {"size": 8}, "grid": {"alpha": [2.0]}, "amp": {"method": "scaled-gradient", "max_iterations": 20}}
    run = mcs_sweep.run(spec, progress=False)
    words = assert_fit_to_print(draw_replay(run.mcs.replay(), run, 3.4, True), 3.4, monkeypatch)
    assert "ScaledGD" in words and "M = 8" not in words


def test_the_files_have_the_width_and_a_bare_figure_keeps_its_caption():
    figure = draw(experiment().sel(rho=0.6, size=50), "time", width=3.4, bare=True)
    assert "ρ = 0.6" in figure.get_label() and "failures included" in figure.get_label()
    with matplotlib.rc_context({"savefig.bbox": "tight"}):
        assert float(re.search(rb"/MediaBox \[ 0 0 (\S+)", render(figure, "pdf"))[1]) == pytest.approx(3.4 * 72)
        assert b'width="244.8pt"' in render(figure, "svg")
        assert imread(io.BytesIO(render(figure, "png", 300))).shape[1] == 1020


@pytest.mark.parametrize(
    "options", [{"width": 0}, {"width": 86}, {"width": np.nan}, {"width": 3, "ax": Figure().gca()}]
)
def test_a_wrong_width_is_refused(options):
    with pytest.raises(InputError, match="width"):
        draw(experiment(), "phase", **options)


def test_each_built_in_solver_has_a_published_name():
    assert not {value_name("solver", name) for name in SOLVERS} & set(SOLVERS)


@pytest.mark.parametrize("axis", [{"rank": [1, 3, 10]}, {"size": [20, 40, 80]}, {}])
def test_sampling_puts_each_run_at_its_own_counts(axis):
    model = {
        name: value for name, value in {"rho": 0.6, "size": 40, "rank": 2, "aspect": 2}.items() if name not in axis
    }
    dataset = simulated(model, alpha=[0.5, 1.0, 1.5], seed={"count": 4}, **axis)
    ax = draw(dataset, "sampling").axes[0]
    points = [model | {name: value} for name, values in axis.items() for value in values] or [model]
    expected = []
    for alpha in (0.5, 1.0, 1.5):
        for rank, rows, columns in ((point["rank"], point["size"], point["size"] // 2) for point in points):
            count = alpha * rank * (rows + columns)
            expected.append((count / (rows * columns), rank * (rows + columns - rank) / count))
    (dots,) = (each for each in ax.collections if each.get_array() is not None)
    np.testing.assert_allclose(dots.get_offsets(), expected)
    np.testing.assert_allclose(
        dots.get_array(), dataset.amp_success.mean("seed").transpose("alpha", ...).values.ravel()
    )


def test_sampling_has_the_lines_that_the_literature_knows():
    ax = draw(theory({"rho": 0.4, "delta": 0}, rank_ratio=[0.2, 0.5], alpha=[0.3, 1, 2]), "sampling").axes[0]
    (easy,), (nuclear,) = curves(ax, "easy"), curves(ax, "nuclear")
    np.testing.assert_allclose(easy[:, 1], 1, rtol=1e-6)  # as many measurements as degrees of freedom
    # At r = 0.2 the nuclear norm needs α = 1.43, and at the full rank every entry.
    assert np.interp(1.43 * 0.4, *nuclear.T) == pytest.approx(0.9 / 1.43, abs=0.005)
    np.testing.assert_allclose(nuclear[-1], 1, atol=0.005)
    for shading, point in zip(ax.collections, [(0.3, 2.5), (0.3, 1.5), (0.3, 0.9)], strict=True):
        assert [each for each in ax.collections if each.get_paths()[0].contains_point(point)] == [shading]
    with pytest.raises(InputError, match="a value of size"):
        draw(experiment().sel(size=200, drop=True), "sampling")
    with pytest.raises(InputError, match="both factors"):
        draw(theory({"known": "u"}, alpha=[0.5, 1]), "sampling")


def test_a_single_miss_of_a_refined_sweep_has_an_interval_and_stays_off_the_line():
    dataset = experiment().sel(rho=0.1, size=200)
    dataset["amp_success"].loc[{"alpha": 1.0, "seed": 0}] = 0
    figure = draw(without_runs(dataset, (dataset.alpha > 0.8) & (dataset.seed > 0)), "success")
    ax = figure.axes[0]
    assert curves(ax, "P-BiG-AMP")[0][:, 0].max() == 0.8 and "1 to 4 runs" in legend(figure)
    (bar,) = (segment for segment in ax.collections[0].get_segments() if segment[0, 0] > 0.8)
    np.testing.assert_allclose(bar, [[1, 0], [1, 0.7935]], atol=1e-3)


def test_the_scaling_figure_has_the_sizes_as_ticks_and_no_empty_panel():
    dataset = simulated(rho=[0.3, 0.6], alpha=ALPHAS, size=[64, 128, 256], seed={"count": 20})
    dataset["amp_success"].loc[{"rho": 0.6}] = dataset.alpha > 0.82  # a step has no width
    figure = draw(dataset, "scaling")
    assert len(figure.axes) == 3 and "left out" in legend(figure)
    for ax in figure.axes:
        assert [label.get_text() for label in ax.get_xticklabels(which="both")] == ["64", "128", "256"]
        assert np.isfinite(ax.containers[0].lines[0].get_ydata().astype(float)).any()
