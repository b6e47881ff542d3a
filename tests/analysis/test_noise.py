"""Thresholds, phases and figures where noise keeps the error above zero, and where theory stops."""

import json
from functools import cache

import numpy as np
import pytest
import xarray as xr

import mcs_sweep
from mcs_sweep import InputError
from mcs_sweep.analysis.figures.drawing import draw
from mcs_sweep.spec.reading import read_spec
from mcs_sweep.sweep.spec_warnings import spec_warnings
from tests.analysis.sweeps import curves, experiment, legend, theory, without_runs

pytestmark = pytest.mark.filterwarnings("error")


@cache
def noisy():
    grid = {"alpha": [0.3, 0.5, 0.8, 1.2], "seed": {"count": 6}}
    spec = {"model": {"rho": 0.3, "delta": 1e-4}, "grid": grid, "se": {}, "amp": {"threshold": 1e-6}}
    return mcs_sweep.run(spec, progress=False)


def as_format_1(dataset):
    """As the first release stored it: no border, and phases by an error of 1e-3 where there are no lines."""
    old = xr.where(dataset.se_nmse < 1e-3, 2, dataset.se_nmse_optimal < 1e-3).astype("int8")
    dataset = dataset.assign(phase=dataset.phase.where(dataset.alpha_it.notnull(), old))
    dataset = dataset.drop_vars(["nmse_border", "alpha_crossover", "se_nmse_x"])
    spec = json.loads(dataset.spec)
    spec["se"]["threshold"] = 1e-3
    kept = {name: dataset.attrs[name] for name in ("numerics", "versions", "failures")}
    return dataset.drop_attrs(deep=False).assign_attrs(kept, format_version=1, spec=json.dumps(spec))


FORMS = {
    "format 2": lambda ds: ds,
    "format 1": as_format_1,
    "solver only": lambda ds: ds[[name for name in ds.data_vars if name.startswith("amp_")]],
}


@pytest.mark.parametrize("form", FORMS)
def test_a_threshold_below_the_noise_floor_is_the_reason_and_theorys_is_the_cure(form):
    dataset = FORMS[form](noisy())
    reason = dataset.mcs.boundaries().alpha_amp_reason.item()
    assert "below the noise floor" in reason and f"{noisy().se_nmse[-1]:.2g}" in reason and "above" not in reason
    assert "noise floor" in legend(draw(dataset, "success"))
    by_hand = dataset.assign(amp_success=dataset.amp_nmse < noisy().nmse_border).mcs.boundaries()
    assert dataset.mcs.boundaries(threshold="theory").alpha_amp == by_hand.alpha_amp
    assert 0.3 < by_hand.alpha_amp < 0.8


def test_a_grid_that_ends_too_soon_is_not_blamed_on_the_threshold():
    assert (
        "above the grid"
        in experiment().sel(rho=0.6, size=200, alpha=[0.3, 0.4]).mcs.boundaries().alpha_amp_reason.item()
    )


def test_points_without_a_result_stay_out_under_another_threshold():
    dataset = experiment().sel(rho=0.6, size=50)
    found = without_runs(dataset, dataset.seed >= 20, status=-2).fillna(0).mcs.boundaries(threshold=1e-3)
    assert found.amp_runs == 19 * 20


def test_runs_that_stop_below_cut_short_are_named_everywhere():
    dataset = mcs_sweep.example("iteration-limit")
    stopped = int(((dataset.amp_nmse < 1e-3) & (dataset.amp_nmse >= 1e-6)).sum())
    reason = dataset.mcs.boundaries(threshold=1e-6).alpha_amp_reason.item()
    assert "stop_below = 0.0001" in reason and f"({stopped})" in reason
    assert "stop_below" in dataset.mcs.scaling(threshold=1e-6).alpha_amp_limit_reason.item()
    assert "stop_below" in legend(draw(dataset, "success", threshold=1e-6))
    assert "stop_below" not in dataset.mcs.boundaries(threshold=1e-2).alpha_amp_reason.item()


def test_the_colour_bar_gives_the_threshold_only_while_it_holds():
    def label(dataset, **options):
        return draw(dataset, "phase", **options).axes[1].get_ylabel()

    dataset = experiment().sel(rho=[0.6], size=50)
    assert label(dataset) == "share recovered (nMSE < 10⁻⁶)"
    assert label(dataset, threshold=0.5) == "share recovered (nMSE < 0.5)"
    assert label(dataset.assign(amp_success=dataset.amp_nmse < 0.5)) == "share recovered"


@pytest.mark.parametrize("threshold", [0, 1, -1e-3, float("nan"), "auto", True, [1e-3]])
def test_a_bad_threshold_is_explained(threshold):
    with pytest.raises(InputError, match="above 0 and below 1"):
        noisy().mcs.boundaries(threshold=threshold)


def test_averaged_errors_cannot_be_judged_again():
    with pytest.raises(InputError, match="seed"):
        experiment().mean("seed").mcs.boundaries(threshold=1e-3)


@cache
def across_the_critical_end():
    return theory({"delta": 1e-3}, rho=[0.1, 0.54, 0.56, 0.9], alpha={"start": 0.3, "stop": 1.4, "step": 0.05})


def test_the_phases_for_a_target_follow_the_two_errors():
    dataset = across_the_critical_end()
    phase = dataset.mcs.phase(target=0.1)
    assert ((phase == 2) == (dataset.se_nmse < 0.1)).all() and ((phase > 0) == (dataset.se_nmse_optimal < 0.1)).all()
    assert set(np.unique(phase)) == {0, 1, 2} and (phase != dataset.phase).any()
    assert dataset.where(dataset.rho > 0.2).mcs.phase(target=0.1).sel(rho=0.1).values.tolist() == [-1] * 23
    figure = draw(dataset.assign(phase=phase), "phase")
    np.testing.assert_array_equal(figure.axes[0].collections[0].get_array(), phase.T)
    assert "nMSE < 0.1" in legend(figure)


@pytest.mark.parametrize(
    "select",
    [
        lambda ds: ds,
        lambda ds: ds.sel(rho=0.56, alpha=1.4),
        lambda ds: ds.isel(rho=[2, 0, 2]).transpose().chunk(),
        lambda ds: ds.stack(point=["rho"]),
    ],
)
def test_an_old_store_gets_todays_phases(select):
    new, old = select(across_the_critical_end()), select(as_format_1(across_the_critical_end()))
    assert (old.phase != new.phase).any()
    xr.testing.assert_equal(old.mcs.phase(), new.phase)
    lines = old.assign(phase=old.mcs.phase().variable).mcs.boundaries()
    xr.testing.assert_equal(lines, new.mcs.boundaries().drop_vars(["nmse_border", "alpha_crossover"]))


def test_a_figure_names_the_threshold_of_the_phases_that_it_shows():
    old = as_format_1(across_the_critical_end())
    figure = draw(old, "phase")
    np.testing.assert_array_equal(figure.axes[0].collections[0].get_array(), old.phase.T)
    assert "no transition, the phases are those for nMSE < 0.001" in legend(figure)

    mismatched = as_format_1(theory({"assumed_delta": 1e-2, "delta": 1e-3}, rho=[0.3, 0.6], alpha=[0.4, 1.2]))
    assert "nMSE < 0.001" in legend(draw(mismatched, "phase"))
    assert "nMSE <" not in legend(draw(mismatched.assign(phase=mismatched.mcs.phase()), "phase"))


@pytest.mark.parametrize("form", ["format 1", "format 2"])
def test_the_crossover_continues_the_lines_and_the_shading_has_no_wall(form):
    dataset = FORMS[form](across_the_critical_end())
    ax = draw(dataset.assign(phase=dataset.mcs.phase()), "phase").axes[0]
    (easy,), (crossover,) = (curves(ax, label) for label in ("easy", "crossover"))
    assert np.isnan(easy[easy[:, 0] > 0.56, 1]).all() and np.isnan(crossover[crossover[:, 0] < 0.53, 1]).all()
    assert np.abs(np.diff(np.fmax(easy[:, 1], crossover[:, 1])[easy[:, 0] > 0.1])).max() < 0.02
    is_easy = ax.collections[2].get_paths()[0].contains_points([(0.5, 0.8), (0.6, 0.85), (0.9, 1.05), (0.6, 0.75)])
    assert is_easy.tolist() == [True, True, True, False]


@pytest.mark.parametrize("kind", ["phase", "error"])
@pytest.mark.parametrize("forget", [lambda ds: ds, lambda ds: ds.drop_attrs()], ids=["model known", "stored alone"])
def test_no_line_joins_two_transitions(kind, forget):
    dataset = theory({"rho": 0.1, "aspect": 100}, delta=[1e-6, 1e-5, 1e-4, 1e-3], alpha=[0.05, 0.15, 0.25])
    figure = draw(forget(dataset), kind)
    heights = curves(figure.axes[0], "easy")[0][:, 1]
    assert np.nanmax(heights) > 0.2 and np.nanmin(heights) < 0.101
    assert np.nanmax(np.abs(np.diff(heights))) < 0.02
    assert "another transition" in legend(figure)


def test_the_error_map_holds_theorys_error_or_else_the_solvers():
    dataset = experiment().sel(size=50)
    for shown, expected in ((dataset, dataset.se_nmse), (dataset[["amp_nmse"]], dataset.amp_nmse.median("seed"))):
        np.testing.assert_array_equal(draw(shown, "error").axes[0].collections[0].get_array(), expected.T)


@pytest.mark.parametrize(
    ("model", "grid", "amp", "expected"),
    [
        ({"rho": 0.3, "delta": 1e-4}, {}, {"threshold": 1e-6}, "noise floor: theory allows no nMSE under 0.0002"),
        ({"rho": 0.3}, {"delta": [0, 1e-12, 1e-4]}, {"threshold": 1e-6}, "noise floor for delta = 0.0001"),
        ({"rho": 0.3, "delta": 1e-4}, {"threshold": ["theory", 1e-5]}, {}, "1e-05 is below"),
        ({"rho": 0.3, "delta": 1e-4}, {"alpha": [0.1]}, {"threshold": 1e-6}, "noise floor"),
        ({"rho": 0.3, "delta": 1e-4}, {}, {}, None),
        ({"rho": 0.3, "delta": 1e-4}, {}, {"threshold": "theory"}, None),
        ({"rho": 0.3, "delta": 1e-4}, {}, {"threshold": 1e-3}, None),
        ({}, {"rho": [0.1, 0.9, 1.0], "alpha": [0.5, 1.0]}, {}, None),
        ({"prior": "gaussian", "rank": 25}, {}, {}, None),
        ({}, {"ensemble": ["gaussian", "entries"]}, {"threshold": "theory"}, None),
        ({"ensemble": "entries"}, {}, {}, None),
        ({"ensemble": "fast"}, {}, {"threshold": "theory"}, None),
        ({"rank": 4, "size": 1000}, {}, {}, None),
        ({"rho": 0.3, "channel": "sign", "delta": 0}, {}, {"threshold": "theory"}, "by chance"),
        ({"rho": 0.3, "channel": "sign", "delta": 0, "size": 500}, {}, {"threshold": "theory"}, None),
    ],
)
def test_a_spec_is_warned_of_what_theory_rules_out(model, grid, amp, expected):
    found = spec_warnings(read_spec({"model": model, "grid": {"alpha": [1.2]} | grid, "amp": amp}))
    assert [expected in warning for warning in found] == ([] if expected is None else [True])


def test_a_full_rank_is_no_success_though_it_spans_the_whole_space():
    spec = {"model": {"size": 6, "rank": 6, "alpha": 0.1}, "amp": {"max_iterations": 20}}
    found = mcs_sweep.run(spec)
    assert found.amp_nmse_x > 0.3 and found.amp_success == 0
