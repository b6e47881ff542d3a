"""A point gets the theory that describes it, or none."""

import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy.special import expit
from scipy.stats import norm

import mcs_sweep
from mcs_sweep.errors import InputError

ALPHAS = [0.85, 1.5]
QUICK = {"max_iterations": 2, "method": "memory"}
THEORY = ["alpha_onset", "alpha_easy", "alpha_it", "alpha_crossover", "alpha_nuclear", "se_nmse", "se_nmse_x"]


@dataclass(frozen=True)
class Signs(mcs_sweep.Ensemble):
    def sample(self, rng, shape):
        return rng.choice([-1.0, 1.0], shape)


@dataclass(frozen=True)
class UniversalSigns(Signs):
    has_gaussian_theory = True


@dataclass(frozen=True)
class Symmetric(mcs_sweep.Signal):
    def sample(self, rng, u, v):
        return u, u


@dataclass(frozen=True)
class ZeroOrOne(mcs_sweep.Prior):
    power = 0.3
    atoms = (0.0, 1.0)

    def sample(self, rng, shape):
        return (rng.random(shape) < 0.3).astype(float)

    def denoise(self, observed, noise):
        zero = np.log(0.7) + norm.logpdf(observed, 0, np.sqrt(noise))
        one = np.log(0.3) + norm.logpdf(observed, 1, np.sqrt(noise))
        mean = expit(one - zero)
        return np.logaddexp(zero, one), mean, mean * (1 - mean)


def sweep(model, grid=None, store=None, **tables):
    spec = {"model": model, "grid": {"alpha": ALPHAS} | (grid or {}), "se": {}} | tables
    return mcs_sweep.run(spec, store, workers=1, progress=False)


def assert_no_theory(ds):
    assert (ds.se_status == 4).all()
    assert (ds.phase == -1).all()
    assert not any(ds[name].count() for name in THEORY)


def assert_same_theory(ds, other):
    for name in (*THEORY, "phase", "se_status"):
        np.testing.assert_array_equal(ds[name], other[name], name)


@pytest.mark.parametrize(
    "model",
    [
        {"ensemble": "entries"},
        {"ensemble": "entries", "symmetric": True},
        {"ensemble": "rank-one", "rank": 2},
        {"ensemble": "rank-one", "rank_ratio": 0.2},
        {"ensemble": "rank-one", "known": "u"},
        {"ensemble": "rank-one", "channel": "sign"},
        {"ensemble": "rank-one", "assumed_rho": 0.5},
        {"ensemble": "rank-one", "prior_v": "rademacher"},
        {"ensemble": "rank-one", "symmetric": True, "channel": "outliers"},
        {"ensemble": "rank-one", "symmetric": True, "rank_ratio": 0.2, "channel": "quantized"},
        {"ensemble": "rank-one", "symmetric": True, "signal": "conditioned", "rank": 2},
        {"ensemble": Signs},
        {"signal": Symmetric},
        {"signal": "conditioned", "rank": 2},
        {"prior": ZeroOrOne},
        {"assumed_prior": ZeroOrOne},
        {"rank": 16, "size": 32, "assumed_rho": 0.5},
    ],
)
def test_these_have_no_theory_in_any_output(model):
    ds = sweep(model)
    assert_no_theory(ds)
    lines = ds.mcs.boundaries()
    assert not any(values.count() for values in lines.values() if values.dtype.kind == "f")
    assert (ds.mcs.phase() == -1).all()
    with pytest.raises(InputError, match="no theory"):
        mcs_sweep.fixed_points(alpha=1.0, **model)


@pytest.mark.parametrize(
    "model",
    [
        {"ensemble": "fast"},
        {"ensemble": UniversalSigns},
        {"signal": "conditioned", "rank": 2, "signal_condition": 1},
        {"rank": 5, "size": 50},
        {"rank": 10, "size": 200},
        {"rank": 1, "size": 2},
    ],
)
def test_these_have_the_papers_theory(model):
    assert_same_theory(sweep(model | {"rho": 0.3}), sweep({"rho": 0.3}))


@pytest.mark.parametrize(("size", "aspect", "rank", "ratio"), [(50, 1, 6, 0.12), (200, 1, 11, 0.055), (80, 2, 8, 0.2)])
def test_a_high_rank_has_the_theory_of_its_ratio(size, aspect, rank, ratio):
    plain = {"size": size, "aspect": aspect, "rank": rank}
    of_ratio = {"aspect": aspect, "rank_ratio": ratio}
    assert_same_theory(sweep(plain), sweep(of_ratio))
    xr.testing.assert_equal(mcs_sweep.fixed_points(alpha=0.5, **plain), mcs_sweep.fixed_points(alpha=0.5, **of_ratio))


def test_half_the_full_rank_is_easy_from_the_count_of_its_degrees_of_freedom():
    ds = sweep({"size": 32, "rank": 16})
    assert (ds.phase == 2).all()
    assert float(ds.alpha_it.fillna(ds.alpha_crossover)) == pytest.approx((2 * 32 * 16 - 16**2) / (2 * 32 * 16), 0.01)


def test_theory_has_only_the_axes_along_which_it_differs():
    assert sweep({}, {"ensemble": ["gaussian", "fast"], "size": [50, 100], "rank": [1, 2]}).phase.dims == ("alpha",)
    assert sweep({"ensemble": "entries"}, {"size": [20, 100], "rank": [1, 5]}).phase.dims == ("alpha",)
    ds = sweep({"rank": 2, "size": 20}, {"assumed_rank": [1, 2, 3]}, amp=QUICK)
    assert ds.phase.dims == ("assumed_rank", "alpha")
    assert_no_theory(ds.sel(assumed_rank=[1, 3]))
    assert_same_theory(ds.sel(assumed_rank=2), sweep({}))


@pytest.mark.slow
@pytest.mark.parametrize("has_se", [True, False])
def test_figures_and_replay_show_no_theory_where_there_is_none(has_se):
    tables = {"amp": QUICK} | ({} if has_se else {"se": None})
    ds = sweep({"size": 12, "rho": 0.5}, {"ensemble": ["gaussian", "entries"]}, **tables)
    for kind in ("phase", "success", "error"):
        shown = {}
        for name in ("gaussian", "entries"):
            panel = ds.sel(ensemble=name).mcs.plot(kind).axes[0]._mcs_sweep_panel
            shown[name] = panel.curves[0].shows_theory
        assert shown == {"gaussian": True, "entries": False}, kind
    assert ds.sel(ensemble="gaussian", alpha=1.5).mcs.replay().se_nmse.count()
    assert not ds.sel(ensemble="entries", alpha=1.5).mcs.replay().se_nmse.count()


@pytest.mark.slow
@pytest.mark.parametrize("model", [{"ensemble": "entries"}, {"rank": 6}, {"assumed_rank": 2}])
def test_a_store_of_theory_alone_takes_runs_that_have_another_theory(tmp_path, model):
    plain = sweep({}, store=tmp_path / "s.zarr")
    ds = sweep(model | {"size": 12}, store=tmp_path / "s.zarr", amp=QUICK)
    (axis,) = model
    assert ds.phase.dims == (axis, "alpha")
    assert_same_theory(ds.isel({axis: 0}), plain)
    assert_same_theory(ds.sel(model), sweep(model | {"size": 12}, amp=QUICK))


def test_an_older_store_keeps_its_theory_only_where_it_holds(tmp_path, capsys):
    store = tmp_path / "s.zarr"
    shutil.unpack_archive(Path(__file__).with_name("format-3.zip"), store)  # 93d0679 made it from the spec below
    model = {"rho": 0.5, "size": 12}
    grid = {"ensemble": ["entries", "gaussian"], "rank": [1, 6]}
    old = mcs_sweep.load(store)
    assert "later corrections" in capsys.readouterr().err

    corrected = sweep(model, grid, store)
    assert "keeps 2 theory points and computes 6 again" in " ".join(capsys.readouterr().err.split())
    assert_same_theory(corrected, sweep(model, grid))
    assert_same_theory(corrected.sel(ensemble="gaussian", rank=1), old)
    assert_no_theory(corrected.sel(ensemble="entries"))
