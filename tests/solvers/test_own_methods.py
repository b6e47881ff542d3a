"""A user's solver is run as its author means it."""

import json
import subprocess
import sys
import warnings
from collections import deque
from itertools import islice

import numpy as np
import pytest
import xarray as xr

import mcs_sweep
from mcs_sweep.solvers.yields import size_and_change
from tests.solvers.own_methods import (
    Careless,
    Pausing,
    Projection,
    Ranking,
    Scripted,
    SmallStart,
    Subgradient,
    Unseeded,
)

SMALL = {"size": 10, "aspect": 1.25, "alpha": 4}
OUTLIERS = {"channel": "outliers", "channel_variance": 100, "assumed_channel": "gaussian"}
KNOWN_OUTLIERS = {"channel": "outliers", "channel_variance": 0.05}
ILL_CONDITIONED = {"size": 10, "rank": 2, "alpha": 4, "signal": "conditioned", "signal_condition": 30}
BASELINES = ["gauss-newton", "scaled-gradient", "sparse-power"]


def sweep(model, grid=None, store=None, **amp):
    return mcs_sweep.run({"model": model, "grid": grid or {}, "amp": amp}, store, workers=1, progress=False)


def scripted(monkeypatch, *script, model=SMALL, method=Scripted):
    monkeypatch.setattr(Scripted, "script", script)
    return sweep(model, method=method, starts=len(script))


def error_of(x, drawn):
    truth = drawn.u @ drawn.v.T
    return np.sum((x - truth) ** 2) / np.sum(truth**2)


@pytest.mark.parametrize(
    ("solver", "model", "most"),
    [(SmallStart, ILL_CONDITIONED, 2500), (Projection, SMALL, 300), (Subgradient, SMALL | OUTLIERS, 1000)],
)
@pytest.mark.slow
def test_the_sweep_has_the_successes_of_a_bare_loop(solver, model, most):
    alphas, seeds = [0.7, model["alpha"]], range(3)
    model = {key: value for key, value in model.items() if key != "alpha"}
    ds = sweep(model, {"alpha": alphas, "seed": list(seeds)}, method=solver, max_iterations=most, success_on="x")
    for alpha in alphas:
        for seed in seeds:
            drawn = mcs_sweep.instance(**model, alpha=alpha, seed=seed)
            (last,) = deque(islice(solver().iterate(drawn.observation, np.random.default_rng(seed)), most), 1)
            x = last if solver is Projection else last[0] @ last[1].T
            assert ds.amp_success.sel(alpha=alpha, seed=seed) == (error_of(x, drawn) < 1e-6)
    too_few, enough = ds.amp_success.sum("seed")
    assert too_few == 0 and enough >= 2


def test_only_a_spec_that_asks_takes_a_saddle_for_convergence():
    grid = {"amp_tolerance": ["auto", 1e-6]}
    ds = sweep(ILL_CONDITIONED, grid, method=SmallStart, max_iterations=2500)
    assert ds.amp_nmse_x.sel(amp_tolerance="auto") < 1e-9 < 1e-5 < ds.amp_nmse_x.sel(amp_tolerance="1e-06")


@pytest.mark.parametrize(("delta", "offset"), [(0, 1e-8), (1e-12, 1e-5), (1e-9, 1e-4), (1e-2, 0.2)])
def test_a_pause_just_above_the_noise_is_waited_out_and_a_stop_at_the_noise_is_not(delta, offset):
    ds = sweep(SMALL | {"delta": delta}, {"solver_offset": [0, offset]}, method=Pausing)
    assert ds.amp_iterations.values.tolist() == [11, 41]
    assert (ds.amp_status == 0).all()


def test_the_change_of_x_keeps_its_digits_when_the_factors_turn():
    rng = np.random.default_rng(0)
    u, v, step = rng.standard_normal((3, 9, 2))
    turn = np.linalg.qr(rng.standard_normal((2, 2))).Q
    moved, wider = u + 1e-11 * step, (np.hstack([u + 1e-11 * step, 0 * u]), np.hstack([v, v]))
    for new in [(moved, v), (moved @ turn, v @ turn), wider, (moved @ v.T,)]:
        wanted = np.sum((u @ v.T) ** 2), 1e-22 * np.sum((step @ v.T) ** 2)
        np.testing.assert_allclose(size_and_change(new, (u, v)), wanted, rtol=1e-3)


@pytest.mark.parametrize("known", [{}, {"known": "u"}])
def test_every_solver_begins_at_an_informed_start(known):
    grid = {"solver": [*BASELINES, SmallStart], "init": ["random", "informed"]}
    model = {"size": 20, "rho": 0.5, "prior_variance": 100, "alpha": 0.8} | known
    with warnings.catch_warnings(action="error"):
        ds = sweep(model, grid, informed_nmse=1e-6, max_iterations=1)
    assert (ds.amp_nmse_x.sel(init="informed") < 1e-4).all()
    assert (ds.amp_nmse_x.sel(init="random") > 1e-2).all()


def test_a_spectral_start_is_the_back_projections_leading_pair():
    observation = mcs_sweep.instance(**SMALL, init="spectral").observation
    leading = np.linalg.svd(observation.adjoint(observation.y - observation.y.mean())).U[:, 0]
    u = sweep(SMALL, method=SmallStart, init="spectral", max_iterations=1).mcs.replay().u.values[:, 0]
    assert abs(u @ leading) / np.linalg.norm(u) == pytest.approx(1, abs=1e-4)
    np.testing.assert_allclose(observation.start[0][:, 0], u)


@pytest.mark.slow
def test_a_solver_that_ignores_its_start_is_named_once_from_worker_processes(capsys):
    grid = {"solver": [Projection, SmallStart, "nuclear"], "alpha": [3, 4], "seed": [0, 1]}
    spec = {"model": {"size": 6}, "grid": grid, "amp": {"init": "informed", "max_iterations": 3}}
    with pytest.warns(RuntimeWarning, match="Projection ignores the start") as caught:
        mcs_sweep.run(spec, workers=1, processes=True, progress=False)
    assert sum("ignores" in str(each.message) for each in caught) == 1
    assert "nuclear is convex and ignores init" in capsys.readouterr().err


def test_more_starts_do_a_robust_method_no_harm():
    grid = {"starts": [1, 3], "seed": {"count": 6}}
    one, three = sweep(SMALL | OUTLIERS | {"alpha": 3}, grid, method=Subgradient).amp_success.transpose("starts", ...)
    assert one.sum() >= 4
    assert (three >= one).all()


@pytest.mark.parametrize(("channel", "lean"), [(OUTLIERS, 0.2), (KNOWN_OUTLIERS, 0.02)])
def test_a_start_that_leans_towards_the_outliers_loses_to_the_truth(monkeypatch, channel, lean):
    drawn = mcs_sweep.instance(**SMALL, **channel)
    x, seen = drawn.u @ drawn.v.T, drawn.observation
    leaning = x + lean * seen.adjoint(seen.y - seen.apply(x))
    assert np.var(seen.y - seen.apply(leaning)) < np.var(seen.y - seen.apply(x))
    assert scripted(monkeypatch, leaning, x, leaning, model=SMALL | channel).amp_nmse_x < 1e-20


def test_starts_are_ranked_by_their_likelihood_under_a_discrete_channel(monkeypatch):
    model = SMALL | {"channel": "sign"}
    drawn = mcs_sweep.instance(**model)
    assert scripted(monkeypatch, (-drawn.u, drawn.v), (drawn.u, drawn.v), model=model).amp_nmse_x < 1e-20


def test_an_objective_ranks_the_starts_and_a_perfect_fit_does_not_end_them(monkeypatch):
    drawn = mcs_sweep.instance(**SMALL)
    script = [(scale * drawn.u, drawn.v, {"note": scale}) for scale in (1, 0.25, 0.5)]
    by_fit, by_objective = scripted(monkeypatch, *script), scripted(monkeypatch, *script, method=Ranking)
    assert (by_fit.amp_starts, by_fit.amp_note) == (1, 1)
    assert (by_objective.amp_starts, by_objective.amp_note) == (3, 0.25)


@pytest.mark.parametrize("form", ["wide", "matrix", "wider than X"])
def test_the_factors_are_judged_by_the_leading_singular_vectors_and_x_by_all(monkeypatch, form):
    drawn = mcs_sweep.instance(**SMALL)
    weak_u, weak_v = (0.1 * np.linalg.svd(factor).U[:, 1:2] for factor in (drawn.u, drawn.v))
    u, v = np.hstack([weak_u, drawn.u]), np.hstack([weak_v, drawn.v])
    given = {"wide": (u, v), "matrix": (u @ v.T, {"note": 1}), "wider than X": (np.tile(u, 8) / 8, np.tile(v, 8))}
    ds = scripted(monkeypatch, given[form])
    assert ds.amp_nmse < 1e-20
    assert ds.amp_nmse_x == pytest.approx(error_of(u @ v.T, drawn))
    path = ds.mcs.replay()
    np.testing.assert_allclose(path.u.values @ path.v.values.T, u @ v.T, atol=1e-12)


def test_narrow_factors_miss_their_share(monkeypatch):
    model = SMALL | {"rank": 2}
    drawn = mcs_sweep.instance(**model)
    errors = [scripted(monkeypatch, (drawn.u[:, :k], drawn.v[:, :k]), model=model).amp_nmse for k in (0, 1)]
    assert errors == pytest.approx([1, 0.5])


@pytest.mark.parametrize(
    ("yielded", "cause"),
    [
        ((np.ones((10, 8)), {"los": 1}), "reported 'los', which it does not declare"),
        ((np.ones((10, 8)), {"note": "low"}), "gave str as its report 'note'"),
        ((np.ones((10, 8)), {"note": np.ones(2)}), "gave ndarray as its report 'note'"),
        ((np.ones((10, 8)), {"note": None}), "gave NoneType as its report 'note'"),
        ((np.ones((10, 1)), np.ones((8, 2))), "yielded (10, 1) and (8, 2), not"),
        (np.ones((8, 10)), "or x of (10, 8)"),
        (None, "yielded NoneType in place of an array"),
        (1j * np.ones((10, 8)), "complex"),
    ],
)
def test_a_bad_yield_fails_its_point_and_says_why(monkeypatch, yielded, cause):
    with pytest.warns(RuntimeWarning, match="1 of the points failed"):
        ds = scripted(monkeypatch, yielded)
    assert cause in json.loads(ds.failures)[0]["cause"]


@pytest.mark.parametrize("reports", ["loss", ("nmse",), ("Status",), ("tolerance",), ("drop",), ("a/b",), (3,)])
def test_a_report_that_cannot_be_stored_is_refused(monkeypatch, reports):
    monkeypatch.setattr(Scripted, "reports", reports)
    with pytest.raises(mcs_sweep.InputError, match="report"):
        sweep(SMALL, method=Scripted)


def note(instance, u, v):
    return 1


def test_a_metric_cannot_take_a_reports_name():
    with pytest.raises(mcs_sweep.InputError, match="both a report"):
        sweep(SMALL, method=Scripted, metrics=[note])


@pytest.mark.slow
def test_reports_are_variables_in_a_store_a_replay_a_graph_and_a_merge(tmp_path):
    grid, amp = {"solver": [SmallStart, Projection], "rank": [1]}, {"max_iterations": 5}
    ds = sweep(SMALL, grid, tmp_path / "a.zarr", **amp).isel(rank=0)
    assert np.isnan(ds.amp_loss[1])
    assert ds.amp_rank[0] == 1  # reported in the first iteration only
    path = ds.isel(solver=0).mcs.replay()
    assert np.isnan(path.loss[0])
    assert path.loss[1] == pytest.approx(np.sum(mcs_sweep.instance(**SMALL).observation.y ** 2))
    assert (path.loss[-1], path.amp_rank[0]) == (ds.amp_loss[0], 1)
    lazy = mcs_sweep.graph({"model": SMALL, "grid": grid, "amp": amp}).isel(rank=0)
    xr.testing.assert_equal(lazy.amp_loss.compute(), ds.amp_loss)
    sweep(SMALL, {"solver": ["gauss-newton"], "rank": [1]}, tmp_path / "b.zarr", **amp)
    both = mcs_sweep.merge([tmp_path / "b.zarr", tmp_path / "a.zarr"], tmp_path / "both.zarr")
    np.testing.assert_equal(both.amp_loss.values.ravel(), [np.nan, ds.amp_loss[0], np.nan])
    without_the_class = [sys.executable, "-m", "mcs_sweep", "export", "both.zarr", "-o", "both.csv"]
    subprocess.run(without_the_class, check=True, cwd=tmp_path)
    assert "amp_loss" in (tmp_path / "both.csv").read_text()


@pytest.mark.parametrize(
    ("solver", "fields"), [(Careless, {}), (Careless, {"solver_source": "python"}), (Unseeded, {})]
)
def test_run_and_replay_name_stray_randomness(solver, fields):
    with pytest.warns(RuntimeWarning, match="probably draws from np.random") as caught:
        ds = sweep(SMALL | fields, {"seed": [0, 1]}, method=solver)
    assert len(caught) == 1
    with pytest.warns(RuntimeWarning, match="probably draws from np.random") as caught:
        ds.sel(seed=0).mcs.replay()
    assert len(caught) == 1


def test_a_solver_is_not_blamed_for_another_threads_draws():
    with warnings.catch_warnings(action="error"):
        sweep(SMALL | {"solver_source": "rng"}, method=Careless).mcs.replay()


def test_a_tensor_that_does_not_fit_fails_only_the_solver_that_asks_for_it():
    model = {"ensemble": "fast", "size": 3000, "alpha": 2}  # 864 GB
    with pytest.warns(RuntimeWarning, match="the tensor takes 864 GB. Raise amp.memory_gb"):
        ds = sweep(model, {"solver": [SmallStart, Pausing]}, max_iterations=2, memory_gb=0.5)
    assert ds.amp_status.values.tolist() == [1, 3]
