"""With no solver and no threshold named, a point that can be recovered is recovered, and counts as a success."""

from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from scipy.special import log_ndtr

import mcs_sweep
from mcs_sweep.analysis.reading.thresholds import prepared
from mcs_sweep.errors import InputError


@dataclass(frozen=True)
class HalfNormal(mcs_sweep.Prior):
    """The magnitude of a standard normal number, whose mean is 0.8."""

    power = 1.0

    def sample(self, rng, shape):
        return np.abs(rng.standard_normal(shape))

    def denoise(self, observed, noise):
        mean = observed / (1 + noise)
        spread = np.sqrt(noise / (1 + noise))
        cut = mean / spread
        hazard = np.exp(-(cut**2) / 2 - log_ndtr(cut)) / np.sqrt(2 * np.pi)
        log_density = np.log(2) + log_ndtr(cut) - (observed**2 / (1 + noise) + np.log(2 * np.pi * (1 + noise))) / 2
        return log_density, mean + spread * hazard, spread**2 * np.clip(1 - hazard * (hazard + cut), 1e-12, 1)


def sweep(model, amp=None, store=None, seeds=4, **grid):
    spec = {"model": model, "grid": grid | {"seed": {"count": seeds}}, "amp": amp or {}}
    return mcs_sweep.run(spec, store, workers=1, progress=False)


def kept_solvers(dataset):
    names = np.array(dataset.amp_solver.flag_meanings.split())
    return set(names[dataset.amp_solver.values].ravel())


FAST = {"ensemble": "fast"}
ENTRIES = {"ensemble": "entries"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "least", "winner"),
    [
        (FAST | {"size": 32, "rank": 16, "alpha": 0.85}, 4, "gamp-rie"),
        (FAST | {"size": 32, "rank": 16, "rho": 0.3, "alpha": 1.2}, 4, "gamp-rie"),
        (FAST | {"size": 40, "rank_ratio": 0.3, "rho": 0.3, "alpha": 0.7}, 3, "memory"),
        (ENTRIES | {"size": 30, "rank_ratio": 0.1, "alpha": 3}, 4, "belief-propagation"),
        (ENTRIES | {"size": 60, "rank": 4, "alpha": 1.3}, 3, "belief-propagation"),
        (ENTRIES | {"size": 20, "rank": 10, "alpha": 0.88}, 3, "gauss-newton"),
        ({"prior": f"{__name__}:HalfNormal", "size": 40, "rank": 2, "alpha": 1.8}, 4, "gauss-newton"),
    ],
    ids=str,
)
def test_the_default_solver_recovers_what_a_built_in_one_can(model, least, winner):
    found = sweep(model)
    assert (found.amp_nmse_x < 1e-6).sum() >= least
    assert found.amp_success.sum() >= least
    assert winner in kept_solvers(found)


def test_the_papers_model_keeps_its_solver_and_its_threshold():
    found = sweep({"size": 30}, seeds=2, rho=[0.02, 0.5, 1], alpha=[0.4, 1.5])
    named = sweep({"size": 30}, {"method": "memory", "threshold": 1e-6}, seeds=2, rho=[0.02, 0.5, 1], alpha=[0.4, 1.5])
    xr.testing.assert_equal(found.amp_nmse, named.amp_nmse)
    assert kept_solvers(found) == {"memory"}
    assert (found.amp_threshold == 1e-6).all()


def test_least_squares_is_not_kept_where_it_finds_no_solution():
    # The noise is far above what is assumed, so nothing fits y, although least squares comes nearest.
    found = sweep(
        {"ensemble": "rank-one", "size": 20, "alpha": 3, "delta": 0.1, "assumed_delta": 1e-3},
        {"method": "memory+least-squares"},
    )
    assert (found.amp_starts == 2).all()
    assert kept_solvers(found) == {"memory"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        FAST | {"size": 200, "rho": 0.3, "delta": 1e-4},
        FAST | {"size": 200, "rho": 0.5, "delta": 1e-6},
        FAST | {"size": 200, "rho": 0.3, "channel": "quantized", "channel_levels": 64, "channel_step": 0.05},
        FAST | {"size": 32, "rank": 8, "delta": 1e-4},
    ],
    ids=str,
)
def test_a_run_that_reaches_theorys_error_is_a_success(model):
    spec = {"model": model, "grid": {"alpha": [0.15, 1.5], "seed": {"count": 3}}, "amp": {}, "se": {}}
    found = mcs_sweep.run(spec, workers=1, progress=False)
    assert found.amp_success.mean("seed").values.tolist() == [0, 1]
    np.testing.assert_allclose(found.amp_threshold, found.nmse_border.item())
    assert prepared(found).amp_threshold.item() == pytest.approx(found.nmse_border.item())


def test_a_point_without_theory_takes_the_gaussian_operators_border():
    found = sweep({"size": 20, "alpha": 3, "delta": 1e-4}, seeds=1, ensemble=["gaussian", "entries"])
    assert 1e-3 < found.amp_threshold.min() == found.amp_threshold.max()
    assert prepared(found).amp_threshold.item() == found.amp_threshold.max()


def test_good_runs_under_noise_succeed_with_a_prior_that_theory_cannot_take():
    model = {"size": 40, "delta": 1e-4}
    found = sweep(model | {"prior": f"{__name__}:HalfNormal"}, seeds=2, alpha=[0.2, 3])
    assert found.amp_success.mean("seed").values.tolist() == [0, 1]
    assert (found.amp_nmse > 1e-6).all()
    # For Gaussian factors the border is the root of the noise.
    np.testing.assert_allclose(found.amp_threshold, 1e-2, rtol=0.01)


@dataclass(frozen=True)
class Deaf(mcs_sweep.Channel):
    """Measurements that say nothing of z."""

    def sample(self, rng, z):
        return rng.standard_normal(z.shape)

    def score(self, y, mean, variance):
        zero = 0 * (y + mean + variance)
        return zero - (y**2 + np.log(2 * np.pi)) / 2, zero, zero


def test_no_threshold_is_guessed_for_a_channel_that_theory_cannot_take():
    model = {"size": 10, "alpha": 2, "channel": f"{__name__}:Deaf"}
    with pytest.warns(RuntimeWarning, match=r"give a number as amp\.threshold"):
        assert sweep(model, seeds=1).amp_success.isnull()
    assert sweep(model, {"threshold": 1e-3}, seeds=1).amp_success == 0


def test_the_stored_threshold_follows_when_a_store_is_judged_again(tmp_path):
    model = {"size": 40, "alpha": 2, "delta": 1e-4}
    strict = sweep(model, {"threshold": 1e-6}, tmp_path / "s.zarr").load()
    assert (strict.amp_threshold == 1e-6).all()
    assert not strict.amp_success.any()
    sweep(model, {"threshold": "auto"}, tmp_path / "s.zarr")
    plain = xr.open_zarr(tmp_path / "s.zarr")
    assert plain.amp_success.all()
    assert (plain.amp_threshold > plain.amp_nmse).all()
    assert kept_solvers(plain) == {"memory"}


def test_forgetting_a_solver_selects_the_runs_that_it_was_given(tmp_path):
    store = tmp_path / "s.zarr"
    sweep({"size": 10, "rank_ratio": 0.4, "alpha": 1.5}, store=store, seeds=2, known=["u", "none"])
    with pytest.raises(InputError, match="no run"):
        mcs_sweep.forget(store, solver="nuclear")
    mcs_sweep.forget(store, solver="memory")
    left = mcs_sweep.load(store)
    assert (left.amp_status.sel(known="u") == -1).all()
    assert kept_solvers(left.sel(known="none")) == {"gamp-rie"}


def test_forgetting_one_of_two_solvers_in_turn_selects_the_results_that_it_made(tmp_path):
    store = tmp_path / "s.zarr"
    before = sweep(FAST | {"size": 16, "rank": 4}, store=store, seeds=2, alpha=[0.5, 2.0]).load()
    assert kept_solvers(before) == {"memory", "gamp-rie"}
    mcs_sweep.forget(store, solver="gamp-rie")
    is_gone = mcs_sweep.load(store).amp_status == -1
    assert (is_gone == (before.amp_solver == 3)).all()
