import numpy as np
import pytest

import mcs_sweep
from mcs_sweep.errors import InputError
from mcs_sweep.solvers.interface import Status
from mcs_sweep.solvers.matrix_denoisers import _mean_slope
from mcs_sweep.solvers.singular_values import SingularValues
from mcs_sweep.spec.reading import read_spec
from tests.trials.shorthand import trials, values

MODEL = {"rho": 1.0, "ensemble": "fast", "size": 32, "rank_ratio": 0.25}


def errors(count, settings=None, **point):
    return values(trials(count, {"method": "gamp-rie", **(settings or {})}, **MODEL | point), "nmse_x")


@pytest.mark.parametrize(
    "point",
    [
        {"alpha": 0.6},
        {"alpha": 0.6, "rho": 0.5, "aspect": 0.5},
        {"alpha": 1.3, "delta": 0.05, "aspect": 0.5},
        {"alpha": 1.3, "delta": 1e-5},
        {"alpha": 1.0, "delta": 0.1, "rank_ratio": 1},
        {"alpha": 3.0, "channel": "sign"},
        {"alpha": 1.5, "channel": "quantized"},
        {"alpha": 1.0, "channel": "outliers"},
    ],
)
@pytest.mark.slow
def test_the_error_is_that_of_theory(point):
    point = MODEL | {"size": 64} | point
    theory = mcs_sweep.run({"model": point, "se": {}}, progress=False).se_nmse_x.item()
    assert errors(4, **point).mean() == pytest.approx(theory, abs=min(0.04, 0.25 * theory))


@pytest.mark.parametrize(
    "point",
    [
        {"alpha": 0.925, "size": 64, "rho": 0.3},
        {"alpha": 0.97, "size": 64, "aspect": 2},
        {"alpha": 0.55, "rank_ratio": 1},
        {"alpha": 1.5, "rank_ratio": 0.01},
        {"alpha": 1.1, "ensemble": "gaussian"},
        {"alpha": 1.6, "ensemble": "rank-one"},
        {"alpha": 2.2, "channel": "abs"},
        {"alpha": 1.8, "channel": "outliers"},
        {"alpha": 1.3, "assumed_rank": 4},
        {"alpha": 1.3, "assumed_rank": 12},
        {"alpha": 1.2, "prior_variance": 1e-20, "delta": 0},
        {"alpha": 1.2, "prior_variance": 3, "assumed_prior_variance": 1},
        {"alpha": 8, "signal": "conditioned", "signal_condition": 1e4},
    ],
)
@pytest.mark.slow
def test_it_recovers_x_above_the_line(point):
    assert errors(2, **point).max() < 1e-9


def test_a_run_that_never_rests_stops_and_gives_the_mean_of_its_estimates():
    """With too few magnitudes to learn from, each estimate is noise. Their mean is near the best one, zero."""
    results = trials(3, {"method": "gamp-rie"}, **MODEL, alpha=0.7, channel="abs")
    assert values(results, "nmse_x") == pytest.approx(1, abs=0.02)
    assert values(results, "iterations").max() < 400


def test_where_it_is_unstable_it_says_so():
    results = trials(2, {"method": "gamp-rie"}, ensemble="entries", size=32, rank=2, rho=0.3, alpha=1)
    assert set(values(results, "status")) == {Status.DIVERGED}


@pytest.mark.parametrize("shape", [(30, 70), (70, 30)])
def test_the_slope_is_the_divergence_of_the_denoiser(shape):
    rng = np.random.default_rng(0)
    field, kept = rng.standard_normal(shape), np.linspace(1, 0, 30)

    def denoise(matrix):
        u, v = SingularValues(matrix).factors(kept)
        return u.T @ v

    steps = 1e-6 * np.eye(field.size).reshape(-1, *shape)
    at_field = denoise(field)
    measured = np.mean([np.vdot(step, denoise(field + step) - at_field) for step in steps]) / 1e-12
    assert _mean_slope(SingularValues(field).values, kept, 30, 70) == pytest.approx(measured, rel=1e-4)


@pytest.mark.parametrize(
    ("model", "grid", "amp", "expected"),
    [
        ({"rank_ratio": 0.2}, {}, {}, ["gamp-rie"]),
        ({}, {"rank_ratio": [0.1, 0.2]}, {}, ["gamp-rie"]),
        ({"rank": 10}, {}, {}, ["memory+gamp-rie"]),
        ({"rank_ratio": 0.2, "known": "U"}, {}, {}, ["memory"]),
        ({"rank_ratio": 0.2}, {}, {"method": "memory"}, ["memory"]),
        ({"rank_ratio": 0.2}, {"solver": ["nuclear"]}, {}, ["nuclear"]),
    ],
)
def test_it_is_the_default_under_a_rank_ratio(model, grid, amp, expected):
    spec = read_spec({"model": model, "grid": {"alpha": [1]} | grid, "amp": amp})
    assert spec.values["solver"] == read_spec(spec.as_dict()).values["solver"] == expected


@pytest.mark.parametrize(
    ("model", "amp", "cure"),
    [
        ({"known": "u"}, {"method": "gamp-rie"}, '"memory"'),
        ({}, {"init": "informed"}, "init has no effect"),
        ({"size": 400, "ensemble": "gaussian"}, {}, 'ensemble = "fast"'),
        ({"size": 5000, "rank_ratio": 0.001}, {}, "memory_gb"),
        ({"size": 5000, "rank_ratio": 0.001}, {"method": "nuclear"}, "memory_gb"),
    ],
)
def test_what_it_cannot_do_is_refused_before_anything_is_written(model, amp, cure, tmp_path):
    with pytest.raises(InputError, match=cure):
        mcs_sweep.run({"model": MODEL | {"alpha": 1} | model, "amp": amp}, tmp_path / "store")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("rank", [{"rank_ratio": 0.25}, {"rank": 24}])
def test_a_replay_follows_its_own_state_evolution(rank):
    model = {"rho": 1.0, "ensemble": "fast", "size": 96, "alpha": 1.3, "delta": 0.01} | rank
    stored = mcs_sweep.run({"model": model, "amp": {"method": "gamp-rie"}}, progress=False)
    run = stored.mcs.replay()
    assert run.nmse_x[-1] == pytest.approx(stored.amp_nmse_x.item())
    x = run.u_true.values @ run.v_true.values.T
    assert np.sum((run.x.values - x) ** 2) / np.sum(x**2) == pytest.approx(stored.amp_nmse_x.item())
    assert run.nmse_x[0] > 10 * run.nmse_x[-1]
    assert run.nmse_x.values == pytest.approx(run.se_nmse_x.values, rel=0.3)


@pytest.mark.parametrize(
    ("method", "ensemble", "each"), [("gamp-rie", "fast", 2), ("nuclear", "fast", 6), ("nuclear", "gaussian", np.nan)]
)
def test_products_are_counted(method, ensemble, each):
    (result,) = trials(1, {"method": method, "max_iterations": 5}, **MODEL | {"alpha": 1, "ensemble": ensemble})
    assert result.products == pytest.approx(5 * each, nan_ok=True)
