"""Signals, an assumed rank, and the check of what a user's class draws."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

import mcs_sweep
from mcs_sweep import InputError
from mcs_sweep.analysis.reading.validity import limits_of_theory
from mcs_sweep.model.channels import GaussianChannel
from mcs_sweep.model.parameters import build_problem
from mcs_sweep.model.priors import Gaussian
from mcs_sweep.operators.dense import DenseOperator
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.trials.cost import choose_storage, estimate_cost
from mcs_sweep.trials.instance import draw_instance
from mcs_sweep.trials.trial import solve_instance
from tests.trials.shorthand import trials, values

SMALL = {"size": 12, "rank": 2, "alpha": 3}
FAULTS = {
    "shape": (lambda x: x[1:], "of shape"),
    "complex": (lambda x: x + 0j, "real numbers"),
    "nan": (lambda x: x * np.nan, "finite"),
    "infinite": (lambda x: x + np.inf, "finite"),
    "none": (lambda x: None, "real numbers"),
    "ragged": (lambda x: [[1.0], [1.0, 2.0]], "different lengths"),
    "zero": (lambda x: 0 * x, "only zeros|X = 0|not 0"),
}


@dataclass(frozen=True)
class Tail(mcs_sweep.Signal):
    """Three weak components, ahead of the strong ones."""

    def sample(self, rng, u, v):
        return np.hstack([0.01 * rng.normal(size=(len(u), 3)), u]), np.hstack([rng.normal(size=(len(v), 3)), v])


@dataclass(frozen=True)
class Scaled(mcs_sweep.Signal):
    gain: float = 1.0

    def sample(self, rng, u, v):
        return self.gain * u, v


@dataclass(frozen=True)
class BadSignal(mcs_sweep.Signal):
    fault: str = "nan"

    def sample(self, rng, u, v):
        odd = {
            "matrix": u @ v.T,
            "narrow": (u[:, :1], v[:, :1]),
            "uneven": (np.hstack([u, u]), v),
            "swapped": (u.T, v.T),
        }
        return odd[self.fault] if self.fault in odd else (u, FAULTS[self.fault][0](v))


@dataclass(frozen=True)
class BadPrior(mcs_sweep.Prior):
    fault: str = "nan"
    power = 1.0

    def denoise(self, observed, noise):
        return Gaussian().denoise(observed, noise)

    def sample(self, rng, shape):
        if self.fault == "cancelling":
            return np.ones(shape) * ([[1], [-1]] if shape[1] == 12 else 1)
        return FAULTS[self.fault][0](np.ones(shape))


@dataclass(frozen=True)
class BadChannel(mcs_sweep.Channel):
    fault: str = "nan"

    def score(self, y, mean, variance):
        return GaussianChannel(0.1).score(y, mean, variance)

    def sample(self, rng, z):
        return FAULTS[self.fault][0](z)


@dataclass(frozen=True)
class BadEnsemble(mcs_sweep.Ensemble):
    fault: str = "nan"

    def sample(self, rng, shape):
        return FAULTS[self.fault][0](np.ones(shape))


def noise_of(drawn):
    return drawn.observation.y - drawn.observation.forward(drawn.u, drawn.v)


@pytest.mark.parametrize("ensemble", ["gaussian", "fast", "rank-one", "entries"])
def test_a_signal_and_an_assumed_rank_keep_the_draw_the_operator_and_the_noise(ensemble):
    point = {"size": 16, "rank": 3, "alpha": 2, "delta": 0.01, "ensemble": ensemble}
    plain, told = mcs_sweep.instance(**point), mcs_sweep.instance(**point, assumed_rank=5)
    graded = mcs_sweep.instance(**point, signal="conditioned", signal_condition=100)
    assert (told.observation.rank, told.u.shape) == (5, (16, 3))
    assert np.array_equal(told.u, plain.u) and np.array_equal(told.observation.y, plain.observation.y)
    strengths = graded.u / plain.u * graded.v / plain.v
    assert np.allclose(strengths, np.array([1, 0.1, 0.01]) * np.sqrt(3 / 1.0101))
    for other in (told, graded, mcs_sweep.instance(**point, signal=Tail)):
        assert np.array_equal(other.observation.tensor(), plain.observation.tensor())
        assert np.allclose(noise_of(other), noise_of(plain), atol=1e-4)


@pytest.mark.parametrize("method", ["memory", "paper", "scaled-gradient"])
@pytest.mark.parametrize("assumed_rank", [1, 6])
def test_an_assumed_rank_runs_as_that_rank_would_on_an_operator_of_its_own_scale(method, assumed_rank):
    problem = build_problem(SMALL | {"prior": "gaussian", "assumed_rank": assumed_rank})
    settings = AmpSettings(
        method=method, starts=1, max_iterations=8, **{"precision": "double"} if method == "memory" else {}
    )
    instance = draw_instance(problem, choose_storage(problem, settings))
    seen, gain = instance.observation, assumed_rank / 2
    operator, laws = DenseOperator(seen.tensor(), gain**-0.5), replace(seen.laws, prior_v=Gaussian(gain))
    twin = replace(instance, observation=replace(seen, operator=operator, laws=laws, gain=1.0))
    first, second = (solve_instance(each, problem, settings, lambda: False)[0] for each in (instance, twin))
    assert np.allclose(gain**0.5 * first.u.T @ first.v, second.u.T @ second.v, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"init": "spectral"},
        {"init": "informed"},
        {"operator": "lazy"},
        *({"method": method} for method in ("paper", "gauss-newton", "scaled-gradient", "sparse-power")),
    ],
    ids=str,
)
def test_a_rank_too_high_recovers_x_and_one_too_low_finds_its_best_part(settings):
    point, settings = (
        {"size": 14, "rank": 2, "alpha": 3, "signal": "conditioned", "signal_condition": 3},
        {"starts": 1, **settings},
    )
    (high,), (low,) = (trials(1, settings | {"max_iterations": 300}, **point, assumed_rank=rank) for rank in (3, 1))
    drawn = mcs_sweep.instance(**point)
    squares = np.linalg.svd(drawn.u @ drawn.v.T, compute_uv=False) ** 2
    assert high.nmse_x < 1e-5 and high.nmse < 1e-5
    assert 1 <= low.nmse_x / (squares[1] / squares.sum()) < 2
    assert low.nmse == pytest.approx(0.5, abs=0.05)


def test_the_default_solver_retries_where_surplus_columns_make_it_swing():
    found = trials(3, size=30, rank=2, alpha=4, assumed_rank=6, ensemble="fast")
    assert values(found, "nmse_x").max() < 1e-5


@pytest.mark.parametrize("gain", [1e-5, 1e5])
def test_the_default_solver_follows_a_signals_own_power(gain):
    assert values(trials(2, **SMALL, delta=0, signal=f"{__name__}:Scaled", signal_gain=gain), "nmse_x").max() < 1e-10


def test_an_informed_start_is_near_the_signal_and_not_near_the_prior():
    point = SMALL | {"prior": "rademacher", "assumed_prior": "gaussian", "signal": "conditioned", "alpha": 1.2}
    settings = {"init": "informed", "informed_nmse": 1e-8, "starts": 1, "max_iterations": 1}
    assert trials(1, settings, **point)[0].nmse_x < 1e-6


def test_more_columns_count_in_x_and_only_the_leading_ones_in_the_factors():
    point = {"size": 30, "rank": 2, "alpha": 4, "signal": f"{__name__}:Tail", "delta": 0}
    drawn, known = mcs_sweep.instance(**point), mcs_sweep.instance(**point, known="u")
    squares = np.linalg.svd(drawn.u @ drawn.v.T, compute_uv=False) ** 2
    assert drawn.u.shape == (30, 5) and np.array_equal(known.observation.known_u, known.u[:, 3:])
    for init in ("random", "informed"):
        (narrow,), (wide,) = (trials(1, {"init": init}, **point, assumed_rank=rank) for rank in (2, 5))
        assert 1 <= narrow.nmse_x / (squares[2:].sum() / squares.sum()) < 2 and narrow.nmse < 1e-3
        assert wide.nmse_x < 1e-9 and wide.nmse < 1e-9
        assert trials(1, {"init": init}, **point, known="u")[0].nmse < 1e-3


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("kind", [BadSignal, BadPrior, BadChannel, BadEnsemble])
def test_a_bad_sample_names_its_class(kind, fault, monkeypatch):
    monkeypatch.setattr("mcs_sweep.solvers.starts._MOST_REDRAWS", 10)
    role = kind.__name__.removeprefix("Bad").lower()
    point = SMALL | {role: kind, f"{role}_fault": fault}
    if (kind, fault) == (BadChannel, "zero"):  # a channel may well answer 0
        assert not mcs_sweep.instance(**point).observation.y.any()
        return
    with pytest.raises(InputError, match=rf"{__name__}:{kind.__name__}\.sample .*({FAULTS[fault][1]})"):
        mcs_sweep.instance(**point)


@pytest.mark.parametrize(
    ("point", "cause"),
    [
        *(({"signal": BadSignal, "signal_fault": fault}, "of shape") for fault in ("narrow", "uneven", "swapped")),
        ({"signal": BadSignal, "signal_fault": "matrix"}, "the pair u, v"),
        ({"signal": Scaled, "signal_gain": 1e200}, "rescale"),
        ({"signal": Scaled, "signal_gain": 1e-9}, "rescale"),
        ({"prior": BadPrior, "prior_fault": "cancelling", "aspect": 2}, "cancel to X = 0"),
        ({"assumed_prior": BadPrior}, "finite"),
        ({"prior": BadPrior, "ensemble": "fast"}, "finite"),
    ],
)
def test_a_bad_sample_fails_its_point(point, cause):
    point = {key: f"{__name__}:{value.__name__}" if isinstance(value, type) else value for key, value in point.items()}
    with pytest.raises(InputError, match=rf"{__name__}:\w+\.sample .*{cause}"):
        trials(1, **SMALL, **point)


def test_theory_names_a_channel_whose_sample_is_bad():
    with pytest.raises(InputError, match=r"BadChannel\.sample must return finite"):
        mcs_sweep.transitions(rho=0.5, channel=BadChannel)


@pytest.mark.parametrize(
    ("model", "tables", "cause"),
    [
        ({"assumed_rank": 13}, {"amp": {}}, "assumed_rank = 13 does not fit"),
        ({"assumed_rank": 0}, {"amp": {}}, "at least 1"),
        ({"assumed_rank": 3, "known": "u"}, {"amp": {}}, "U shows the rank"),
        ({"assumed_rank": 3}, {"amp": {"method": "nuclear"}}, "no solver in use takes a rank"),
        ({"assumed_rank": 3}, {"se": {}}, r"Add a line \[amp\]"),
        ({"signal": "conditioned", "rank": 1}, {"amp": {}}, "one component"),
        ({"signal": "conditioned", "signal_condition": 0.5}, {"amp": {}}, "signal_condition must be at least 1"),
        ({"signal_condition": 10}, {"amp": {}}, "no signal in use takes it"),
    ],
)
def test_an_impossible_combination_is_refused_before_anything_is_written(model, tables, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        mcs_sweep.run({"model": SMALL | model, **tables}, tmp_path / "store.zarr")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("settings", [{"operator": "lazy"}, {"method": "gauss-newton"}], ids=str)
def test_the_cost_is_that_of_the_assumed_rank(settings):
    settings = settings | {"max_iterations": 1000}  # under "auto", a lazy operator may fill its budget at any rank
    points = {"rank": 1, "alpha": 4, "assumed_rank": 4}, {"rank": 4, "alpha": 1}, {"rank": 1, "alpha": 4}
    told, same_shape, plain = (estimate_cost(build_problem(point), AmpSettings(**settings)) for point in points)
    assert told == same_shape and told.memory_bytes > plain.memory_bytes
    by_ratio = build_problem({"rank_ratio": 0.04, "alpha": 2, "assumed_rank": 4})
    assert estimate_cost(by_ratio, AmpSettings(**settings)) == told


@pytest.mark.slow
@pytest.mark.parametrize(("axis", "ranks"), [({"rank": [1, 2]}, [1, 2]), ({"rank_ratio": [0.2, 0.4]}, [2, 4])])
def test_a_store_grows_along_the_assumed_rank_from_each_true_one(axis, ranks, tmp_path):
    (name,), store = axis, tmp_path / "store.zarr"
    spec = {"model": {"size": 10}, "amp": {"method": "gauss-newton", "max_iterations": 5, "success_on": "x"}}
    grid = axis | {"alpha": [2, 3], "seed": [0, 1]}
    old = mcs_sweep.run(spec | {"grid": grid}, store).load()
    grown = mcs_sweep.run(spec | {"grid": grid | {"assumed_rank": [3]}}, store).load()
    fresh = mcs_sweep.run(spec | {"grid": grid | {"assumed_rank": [*ranks, 3]}})
    assert grown.assumed_rank.values.tolist() == sorted([*ranks, 3]) and grown.amp_nmse.count() == 16
    for value, rank in zip(axis[name], ranks, strict=True):
        assert np.array_equal(
            grown.amp_seconds.sel({name: value, "assumed_rank": rank}), old.amp_seconds.sel({name: value})
        )
    for variable in ("amp_nmse_x", "amp_success"):
        assert abs(grown[variable] - fresh[variable]).max() < 1e-9
    assert mcs_sweep.run(spec | {"grid": grid}, store).amp_seconds.equals(grown.amp_seconds)


@pytest.mark.slow
def test_one_spec_sweeps_condition_assumed_rank_and_solver_in_processes_and_draws_it(tmp_path):
    grid = {
        "signal_condition": [1, 30],
        "assumed_rank": [1, 2, 3],
        "solver": ["memory", "gauss-newton"],
        "alpha": [0.5, 5],
    }
    model = {"signal": "conditioned", "size": 12, "rank": 2}
    spec = {"model": model, "grid": grid, "se": {}, "amp": {"starts": 1}}
    ds = mcs_sweep.run(spec, tmp_path / "store.zarr", workers=2, processes=True).load()
    assert (ds.amp_success == ((ds.alpha == 5) & (ds.assumed_rank > 1))).all()
    assert ((ds.se_status == 0) == ((ds.signal_condition == 1) & (ds.assumed_rank == 2))).all()

    axes = np.ravel(ds.mcs.plot(kind="error"))
    axes[0].figure.savefig(tmp_path / "error.svg")
    assert "no theory describes" in (tmp_path / "error.svg").read_text()

    for rank in (1, 3):
        one = ds.sel(signal_condition=30, assumed_rank=rank, solver="memory", alpha=5)
        path = one.mcs.replay()
        assert path.nmse[-1] == one.amp_nmse and (path.u.shape, path.u_true.shape) == ((12, rank), (12, 2))


def test_theory_is_missing_only_beside_another_problem():
    grid = {"signal": ["independent", "conditioned"], "assumed_rank": [2, 3]}
    ds = mcs_sweep.run({"model": SMALL, "grid": grid, "se": {}, "amp": {"method": "gauss-newton", "max_iterations": 1}})
    for signal, rank, is_missing in [("conditioned", 2, True), ("independent", 3, True), ("independent", 2, False)]:
        notes = limits_of_theory(ds.sel(signal=signal, assumed_rank=rank))
        assert any("no theory describes" in note for note in notes) == is_missing
