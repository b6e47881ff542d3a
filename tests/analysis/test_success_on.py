"""Success judged on X: in the sweep, afterwards, and in the stores of earlier releases."""

import numpy as np
import pytest
import xarray as xr

import mcs_sweep
from mcs_sweep.analysis.figures.drawing import draw
from mcs_sweep.analysis.reading.thresholds import prepared
from mcs_sweep.errors import InputError
from mcs_sweep.model.parameters import build_problem
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.spec.reading import read_spec
from mcs_sweep.store.migrations.corrections import _judged_by_a_whole_span
from mcs_sweep.sweep.spec_warnings import spec_warnings
from mcs_sweep.trials.success import threshold_at
from tests.analysis.sweeps import legend
from tests.trials.shorthand import stored_point


def sweep(model, grid, **amp):
    spec = {"model": model, "grid": {"seed": {"count": 3}} | grid, "amp": {"method": "gauss-newton"} | amp}
    return mcs_sweep.run(spec, progress=False, workers=1)


@pytest.fixture(scope="module")
def ranks():
    return sweep({"size": 6}, {"rank": [1, 6], "alpha": [0.1, 2.5], "success_on": ["auto", "factors", "x"]}, starts=6)


def test_at_full_rank_a_blind_guess_is_no_success(ranks):
    full = ranks.sel(rank=6)
    assert (full.amp_nmse_x.sel(alpha=0.1) > 0.3).all() and full.amp_success.sel(success_on="factors").all()
    assert full.amp_success.sel(success_on=["auto", "x"]).mean(["seed", "success_on"]).values.tolist() == [0, 1]


@pytest.mark.parametrize("on", ["x", "factors", "auto"])
def test_judging_afterwards_gives_what_the_sweep_would_have(ranks, on):
    for stored in ranks.success_on.values:
        again = prepared(ranks.sel(success_on=stored), on=on).amp_success
        np.testing.assert_array_equal(again, ranks.amp_success.sel(success_on=on))


def test_a_new_threshold_keeps_the_error_of_the_sweep_and_figures_name_it(ranks):
    auto = ranks.sel(success_on="auto")
    xr.testing.assert_equal(prepared(auto, 1e-3).amp_success, auto.amp_success)
    assert "nMSE of X <" in draw(auto.sel(rank=6), "success").axes[0].get_ylabel()
    assert "nMSE <" in draw(auto.sel(rank=1), "success").axes[0].get_ylabel()
    assert "nMSE of X <" in legend(draw(auto.sel(rank=1), "time", on="x"))
    assert np.isnan(auto.sel(rank=6).mcs.boundaries(on="factors").alpha_amp)
    assert auto.sel(rank=6).mcs.boundaries().alpha_amp == pytest.approx(1.3)
    with pytest.raises(InputError, match='on must be "x", "factors"'):
        auto.mcs.scaling(on="matrix")


def test_a_failure_without_an_estimate_stays_a_failure(ranks):
    failed = ranks.assign({name: ranks[name] * np.nan for name in ("amp_nmse", "amp_nmse_x")})
    assert (prepared(failed.assign(amp_success=0 * ranks.amp_success), 0.5, "x").amp_success == 0).all()


def test_the_truth_selects_by_the_error_that_is_judged():
    runs = sweep({"size": 6, "rank": 6, "alpha": 0.1}, {"success_on": ["auto", "factors"]}, select="truth", starts=3)
    assert runs.amp_starts.mean("seed").values.tolist() == [3, 1]


@pytest.mark.parametrize("known", ["none", "u"])
def test_theorys_threshold_and_floor_are_those_of_x(known):
    model = {"delta": 0.01, "known": known, "size": 8, "alpha": 3.0}
    spec = {"model": model, "grid": {"seed": [0]}, "se": {}, "amp": {"method": "gauss-newton"}}
    found = mcs_sweep.run(spec, progress=False, workers=1)
    border, floor, floor_x = (found[name].item() for name in ("nmse_border", "se_nmse", "se_nmse_x"))
    expected = border if known == "u" else 1 - (1 - border) ** 2
    assert threshold_at(build_problem(model), AmpSettings(threshold="theory", success_on="x")) == pytest.approx(
        expected
    )
    assert prepared(found, "theory", "x").amp_threshold.item() == pytest.approx(expected)
    for on, least in (("factors", floor), ("x", floor_x)):
        for share in (0.9, 1.1):
            spec["amp"] |= {"success_on": on, "threshold": share * least}
            assert ("noise floor" in " ".join(spec_warnings(read_spec(spec)))) == (share < 1)


def judged_on(model, **amp):
    return read_spec({"model": model | {"alpha": 1.0}, "amp": amp}).configuration("amp", {})["success_on"]


@pytest.mark.parametrize("key", [{"rank_ratio": 0.2}, {"assumed_rank": 2}, {"rank": 2, "signal": "conditioned"}])
def test_the_automatic_rule_takes_x_beyond_the_usual_model(key):
    assert judged_on(key) == "x"
    assert judged_on({"rank": 2, "signal": "independent"}) == judged_on(key, success_on="factors") == "factors"


def test_a_store_that_gains_assumed_rank_judges_only_the_wrong_rank_on_x(tmp_path):
    model, grid = {"size": 8, "alpha": 3.0, "delta": 0.01}, {"seed": {"count": 8}}
    spec = {"model": model, "grid": grid, "amp": {"method": "gauss-newton", "threshold": 0.003}}
    before = mcs_sweep.run(spec, tmp_path / "a.zarr", workers=1)
    assert ((before.amp_nmse_x < 0.003) != before.amp_success).any()
    grown = mcs_sweep.run(spec | {"grid": grid | {"assumed_rank": [1, 2]}}, tmp_path / "a.zarr", workers=1)
    np.testing.assert_array_equal(grown.amp_success.sel(assumed_rank=1), before.amp_success)
    assert ((grown.amp_nmse_x < 0.003) == grown.amp_success).sel(assumed_rank=2).all()
    assert prepared(grown).amp_on_x.values.tolist() == [False, True]


def test_an_upgrade_computes_again_only_the_labels_that_change():
    stored = {"amp_success": np.array([1.0, 1.0, 0.0]), "amp_nmse_x": np.array([0.9, 1e-13, 0.9])}

    def touched(point, **amp):
        return np.broadcast_to(_judged_by_a_whole_span(stored_point(point, amp), stored), 3).tolist()

    assert touched({"size": 8, "rank": 8}) == touched({"size": 8, "aspect": 2.0, "rank": 4}) == [True, False, False]
    assert all(touched({"size": 8, "rank": 8}, select="truth", starts=2))
    assert not any(touched({"size": 8, "rank": 7}, threshold="theory"))
