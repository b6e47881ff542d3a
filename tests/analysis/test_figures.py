import os
import pkgutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.figure import Figure

from mcs_sweep import InputError
from mcs_sweep.analysis.figures import KINDS, kinds, style
from mcs_sweep.analysis.figures.drawing import draw
from mcs_sweep.analysis.figures.file_figure import render
from mcs_sweep.analysis.figures.kinds import kind_named
from tests.analysis.sweeps import ALPHAS, curves, experiment, legend, simulated, theory, with_own_names, without_runs

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]


def test_the_phase_diagram_has_exact_lines_between_grid_values_and_the_runs_over_them():
    dataset = experiment().sel(size=200)
    ax = draw(dataset, "phase").axes[0]
    expected = {"easy": 0.62920818, "informed}": 0.62920818, "possible above": 0.45381596, "without noise": 0.4}
    for label, value in expected.items():
        assert np.interp(0.4, *curves(ax, label)[0].T) == pytest.approx(value, abs=1e-4)
    assert np.interp(0.1, *curves(ax, "informed}")[0].T) == pytest.approx(0.37298, abs=1e-3)
    dots = next(collection for collection in ax.collections if collection.get_array() is not None)
    rates = dataset.amp_success.mean("seed")
    assert dots.get_array().tolist() == [rates.sel(rho=x, alpha=y).item() for x, y in dots.get_offsets().tolist()]
    np.testing.assert_array_equal(ax.containers[0].lines[0].get_ydata(), dataset.mcs.boundaries().alpha_amp)


def test_a_grid_whose_cells_reach_rho_zero_gets_no_spike_there():
    ax = draw(theory(rho=[0.1, 0.3, 0.5], alpha=ALPHAS), "phase").axes[0]
    assert curves(ax, "easy")[0][:, 1].max() < 0.8


def test_three_stable_branches_show_near_rho_three_tenths():
    ax = draw(theory({"rho": 0.3}, alpha=[0.5, 0.53]), "fixed-points").axes[0]
    crossing = [line for line in ax.lines if min(line.get_xdata()) < 0.517 < max(line.get_xdata())]
    assert sorted(line.get_linestyle() for line in crossing) == ["-"] * 3 + ["--"] * 3


def test_the_landscapes_crosses_are_its_local_maxima():
    ax = draw(theory({"rho": 0.5, "delta": 1e-5}, alpha=[0.68]), "landscape").axes[0]
    (nmse, entropy), crosses = ax.lines[0].get_xydata().T, ax.lines[1].get_xydata()
    peaks = 1 + np.flatnonzero((entropy[1:-1] > entropy[:-2]) & (entropy[1:-1] > entropy[2:]))
    assert peaks.size == 2
    np.testing.assert_allclose(crosses[::-1], np.transpose([nmse[peaks], entropy[peaks]]), rtol=0.05)


def test_runs_and_success_show_the_finished_runs_alone():
    dataset = experiment().sel(rho=0.6)
    dataset = without_runs(dataset, (dataset.seed >= 30) | (dataset.alpha < 0.5))
    dots = draw(dataset, "runs").axes[1].collections[0].get_offsets()
    errors = dataset.amp_nmse.sel(size=200).values
    np.testing.assert_array_equal(dots[:, 1], errors[np.isfinite(errors)])
    (rates,) = curves(draw(dataset, "success").axes[0], "M = 200")
    np.testing.assert_allclose(rates[:, 1], dataset.amp_success.sel(size=200).mean("seed").dropna("alpha"))


def test_the_scaling_figure_shows_the_limit_beside_alpha_easy():
    dataset = simulated({"rho": 0.6}, alpha=ALPHAS, size=[20, 50, 200, 500], seed={"count": 50})
    shift, width = draw(dataset, "scaling").axes
    found = dataset.mcs.scaling()
    assert curves(shift, "limit")[0][0, 1] == found.alpha_amp_limit
    assert curves(shift, "easy")[0][0, 1] == found.alpha_easy
    np.testing.assert_array_equal(width.containers[0].lines[0].get_ydata(), found.alpha_amp_width)


def narrow():
    return experiment().sel(rho=[0.6], size=[200])


def with_success(value):
    dataset = narrow()
    return dataset.assign(amp_success=0 * dataset.amp_success + value(dataset))


# Each selection, and the kinds that it cannot give.
SOLVER_KINDS = [name for name in KINDS if "amp_success" in kind_named(name).needs or kind_named(name).y]
SELECTIONS = {
    "one point": (lambda: experiment().sel(rho=0.6, alpha=0.7, size=50, seed=3), ()),
    "dropped coordinates": (
        lambda: narrow().sel(alpha=0.7).squeeze().reset_coords(drop=True),
        ("sampling", "error", "landscape", "scaling"),
    ),
    "no attributes": (lambda: narrow().drop_attrs(), ("sampling", "landscape")),
    "solver only": (lambda: narrow()[["amp_success", "amp_nmse"]], ("time",)),
    "lines only": (
        lambda: experiment()[["alpha_easy", "alpha_it"]].sel(rho=[0.6]),
        ("sampling", "error", "landscape", *SOLVER_KINDS),
    ),
    "averaged": (lambda: narrow().mean("seed"), ()),
    "nothing finished": (lambda: narrow().where(False), ()),
    "all succeed": (lambda: with_success(lambda ds: 1), ()),
    "separated": (lambda: with_success(lambda ds: ds.alpha > 0.82), ()),
    "along the noise": (lambda: simulated({"rho": 0.5, "alpha": 0.8, "size": 50}, delta=[0, 1e-6, 0.01]), ()),
    "along the rank": (lambda: simulated({"prior": "gaussian", "size": 50}, rank=[1, 2], alpha=[0.8, 1.2]), ()),
    "infinite line": (lambda: theory({"channel": "abs", "rho": 0.3}, alpha=[0.5, 1.5]), SOLVER_KINDS),
    "mismatched": (lambda: theory({"rho": 0.3, "assumed_rho": 1}, alpha=[0.7, 1.3]), SOLVER_KINDS),
}


@pytest.mark.parametrize("name", SELECTIONS)
def test_every_kind_draws_any_selection_or_says_what_it_lacks(name):
    select, refused = SELECTIONS[name]
    dataset = select()
    for kind in KINDS:
        if kind in (*refused, "convergence"):  # none of them has targets
            with pytest.raises(InputError):
                draw(dataset, kind)
        else:
            figure = draw(dataset, kind)
            figure.set_layout_engine(None)  # half of the time of drawing
            figure.draw_without_rendering()
            assert all(ax.has_data() or ax.texts for ax in figure.axes if ax.get_title())


def test_each_file_of_a_kind_has_its_entry_and_a_caption():
    assert sorted(file.name.replace("_", "-") for file in pkgutil.iter_modules(kinds.__path__)) == sorted(KINDS)
    assert all(kind_named(name).caption.endswith(".") for name in KINDS)


def test_the_help_names_each_kind_without_loading_matplotlib():
    command = [sys.executable, "-X", "importtime", "-m", "mcs_sweep", "plot", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert ",".join(KINDS) in "".join(done.stdout.split())
    assert "typer" in done.stderr and "matplotlib" not in done.stderr


def test_many_slices_are_thinned_and_the_figure_says_so():
    figure = draw(theory(rho={"start": 0.05, "stop": 1, "step": 0.05}, alpha=[0.5, 1]), "fixed-points")
    assert [figure.axes[k].get_title() for k in (0, -1)] == ["ρ = 0.05", "ρ = 1"]
    assert "12 of 20 slices" in legend(figure)


def test_joined_sweeps_are_never_drawn_with_the_first_ones_theory():
    parts = [theory({"rho": rho}, alpha=ALPHAS) for rho in (0.2, 0.6)]
    figure = draw(xr.concat(parts, pd.Index(["a", r"$\broken{$"], name="case")), "fixed-points")
    assert curves(figure.axes[0], "unstable")
    assert not curves(figure.axes[1], "unstable")
    np.testing.assert_array_equal(curves(figure.axes[1], "uninformed")[0][:, 1], parts[1].se_nmse)
    assert render(figure, "png", dpi=30)


def test_code_that_a_store_names_is_not_imported(tmp_path, monkeypatch):
    (tmp_path / "named_by_a_store.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    dataset = with_own_names(narrow(), "model", "prior", "named_by_a_store:Prior")
    assert curves(draw(dataset, "phase").axes[0], "easy")[0][0, 1] == dataset.alpha_easy
    assert curves(draw(dataset, "runs").axes[0], "uninformed")
    with pytest.raises(InputError, match="import that module yourself"):
        draw(dataset, "landscape")
    assert "named_by_a_store" not in sys.modules


def test_the_accessor_draws_with_pyplot_or_on_given_axes():
    figure = narrow().mcs.plot("runs", log=True)
    assert pyplot.gcf() is figure
    assert figure.axes[0].get_yscale() == "log"
    pyplot.close(figure)
    ax = Figure().subplots()
    assert narrow().mcs.plot("success", ax=ax) is ax.figure
    assert ax.lines


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "pie"}, "Choose among phase"),
        ({"x": "rh"}, "x can be rho or size"),
        ({"log": True}, "Leave log out"),
        ({"kind": "landscape", "x": "rho"}, "Leave x out"),
        ({"ax": Figure().subplots()}, "2 panels"),
    ],
)
def test_a_wrong_option_is_explained(options, message):
    with pytest.raises(InputError, match=message):
        experiment().mcs.plot(**options)


def test_curves_differ_in_more_than_colour():
    assert len({look["ls"] for look in style.LINE_STYLES.values()}) == len(style.LINE_STYLES)
    assert len({look["marker"] for look in style.series(12)}) == 12


def test_each_sizes_interval_has_a_row_of_its_own():
    dataset = simulated({"rho": 0.6}, alpha=ALPHAS, size=[20, 30, 50, 100, 200, 500], seed={"count": 20})
    figure, found = draw(dataset, "success"), dataset.mcs.boundaries()
    bars = [
        line.get_xydata() for line in figure.axes[0].lines if len(line.get_xdata()) == 2 and line.get_ydata()[0] < 0
    ]
    np.testing.assert_array_equal(
        [bar[:, 0] for bar in bars], np.transpose([found.alpha_amp_low, found.alpha_amp_high])
    )
    assert len({bar[0, 1] for bar in bars}) == 6
    assert "95% interval" in legend(figure)


def test_runs_have_a_median_and_a_dot_each_and_their_panels_one_range():
    dataset = experiment().sel(rho=0.6)
    dataset["amp_nmse"] = dataset.amp_nmse.where(dataset["size"] == 50, dataset.amp_nmse.clip(min=1e-14) ** 1.3)
    first, second = draw(dataset, "runs", log=True).axes
    np.testing.assert_array_equal(curves(first, "median")[0][:, 1], dataset.amp_nmse.sel(size=50).median("seed"))
    assert len(np.unique(first.collections[0].get_offsets(), axis=0)) == 19 * 40
    assert first.get_ylim() == second.get_ylim()


def test_panels_have_letters_and_their_titles_one_notation():
    figure = draw(theory({"rho": 0.5}, delta=[1e-5, 1e-4, 0.025], alpha=[0.5, 1]), "fixed-points")
    assert [ax.get_title() for ax in figure.axes] == ["Δ = 10⁻⁵", "Δ = 10⁻⁴", "Δ = 2.5×10⁻²"]
    assert [ax.get_title("left") for ax in figure.axes] == ["(a)", "(b)", "(c)"]


def test_a_notebook_shows_each_figure_once():
    import nbformat
    from nbclient import NotebookClient

    cells = [
        "import mcs_sweep; ds = mcs_sweep.example('landscapes'); ds.mcs.plot('landscape')",
        "figure = ds.mcs.plot('landscape')",
        "from matplotlib import pyplot; ds.mcs.plot('landscape', ax=pyplot.subplots()[1])",
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    NotebookClient(notebook).execute(env={name: value for name, value in os.environ.items() if name != "MPLBACKEND"})
    assert [sum("image/png" in output.get("data", ()) for output in cell.outputs) for cell in notebook.cells] == [1] * 3
