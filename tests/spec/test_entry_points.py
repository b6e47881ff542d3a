"""A spec, the theory functions, `instance` and `recover` read names and parameters alike."""

import enum
import math
from dataclasses import dataclass

import numpy as np
import pytest

import mcs_sweep
from mcs_sweep import InputError
from mcs_sweep.model.channels import GaussianChannel, QuantizedChannel
from mcs_sweep.model.parameters import build_model
from mcs_sweep.model.priors import BernoulliGauss, Gaussian
from mcs_sweep.model.problem import Distributions
from mcs_sweep.operators.ensembles import FastEnsemble
from mcs_sweep.solvers.baselines.gauss_newton import GaussNewton
from mcs_sweep.spec.reading import read_spec
from tests.model.own_laws import SpikeAndSlab

NOISE = GaussianChannel(0.01)


class Mode(enum.StrEnum):
    SLOW = "slow"
    FAST = "fast"


@dataclass(frozen=True)
class Unusual(SpikeAndSlab):
    mode: Mode = Mode.SLOW
    cap: float | None = None


class Reached(Exception):
    """Carries the laws with which an entry point was about to compute."""


@pytest.fixture
def laws_in(monkeypatch):
    def stop_at(target, distributions_of):
        def stop(first, *others):
            raise Reached(distributions_of(first))

        monkeypatch.setattr(target, stop)

    stop_at("mcs_sweep.analysis.single_point.theory_functions.Diagram", lambda model: model.true)
    stop_at("mcs_sweep.analysis.single_point.theory_functions.theory_of", lambda model: model.true)
    stop_at("mcs_sweep.recovery.api.with_units", lambda model: Distributions(*model.priors, model.channel))

    def find(entry, keys):
        if entry == "spec":
            return build_model(read_spec({"model": keys | {"Alpha": 1}, "se": {}}).grid.fixed).true
        if entry == "instance":
            return mcs_sweep.instance(Alpha=1, Size="5", MaxIter=3, **keys).observation.laws
        others = {"recover": {"A": np.eye(4).reshape(4, 2, 2), "y": np.full(4, 0.5), "MaxIter": 3}}
        others |= {"branches": {}, "transitions": {}}
        with pytest.raises(Reached) as reached:
            getattr(mcs_sweep, entry)(**others.get(entry, {"α": "1"}), **keys)
        return reached.value.args[0]

    return find


ENTRIES = ["spec", "instance", "recover", "fixed_points", "branches", "transitions", "landscape", "trajectory"]
WIDE = Distributions(Gaussian(2.0), Gaussian(2.0), NOISE)
OWN = Distributions(SpikeAndSlab(0.3), SpikeAndSlab(0.3), NOISE)
COARSE = Distributions(BernoulliGauss(0.3), BernoulliGauss(0.6), QuantizedChannel(0.01, 4, 1.0))
SPELLINGS = [
    (WIDE, {"prior": "gaussian", "prior_variance": 2, "delta": 0.01}),
    (WIDE, {"Prior": " Gaussian", "Prior-Variance": "2", "Δ": "1e-2", "rho_v": None}),
    (WIDE, {"prior": "normal", "priorVariance": np.float32(2), "noise_variance": 0.01, "channel": "AWGN"}),
    (WIDE, {"prior": Gaussian, "prior_variance": 2.0, "channel": GaussianChannel, "delta": 0.01}),
    (WIDE, {"PRIOR": Gaussian(2.0), "channel": NOISE}),
    (OWN, {"prior": "tests.model.own_laws:SpikeAndSlab", "ρ": 0.3, "delta": 0.01}),
    (OWN, {"prior": SpikeAndSlab, "rho": 0.1 + 0.2, "delta": 0.01}),
    (OWN, {"prior": SpikeAndSlab(0.3), "delta": 0.01}),
    (OWN, {"prior": SpikeAndSlab(0.3), "rho": 0.3, "delta": 0.01}),
    (
        COARSE,
        {"Rho": 0.3, "RhoV": 0.6, "channel": "Quantised", "channel_levels": 4.0, "Channel_Step": "1", "delta": 0.01},
    ),
    (COARSE, {"prior": COARSE.prior_u, "prior_v": COARSE.prior_v, "channel": COARSE.channel}),
]


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize(("meant", "keys"), SPELLINGS)
def test_every_entry_point_reads_every_spelling(laws_in, entry, meant, keys):
    assert laws_in(entry, keys) == meant


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"detla": 0.1}, "Did you mean 'delta'"),
        ({"rho": 0.3, "Rho": 0.4}, "twice"),
        ({"rho": 1.5}, "at most 1"),
        ({"prior": "laplace"}, "Unknown prior"),
        ({"prior": 3}, "one name"),
        ({"prior": NOISE}, "subclasses mcs_sweep.Prior"),
        ({"channel_levels": 4}, "no channel in use takes it"),
        ({"prior_v": "mixture"}, "needs prior_v_weights"),
        ({"prior_v_variance": -1}, "prior_v_variance must be"),
    ],
)
def test_every_entry_point_refuses_alike(laws_in, entry, keys, message):
    with pytest.raises(InputError, match=message):
        laws_in(entry, keys)


@pytest.mark.parametrize("entry", ENTRIES)
def test_a_key_never_contradicts_an_object_in_silence(laws_in, entry, capsys):
    keys = {"prior": SpikeAndSlab(0.3), "rho": 0.5}
    if entry == "recover":
        assert laws_in(entry, keys).prior_u == SpikeAndSlab(0.3)
        assert "ignores rho = 0.5" in capsys.readouterr().err
    else:
        with pytest.raises(InputError, match=r"stands for rho = 0\.3, but would get 0\.5"):
            laws_in(entry, keys)


@pytest.mark.parametrize("entry", ENTRIES)
def test_only_a_sweep_needs_a_class_at_the_top_level(laws_in, entry):
    @dataclass(frozen=True)
    class Local(SpikeAndSlab):
        pass

    for keys in ({"prior": Local, "rho": 0.3}, {"prior": Local(0.3)}):
        if entry == "spec":
            with pytest.raises(InputError, match="top level"):
                laws_in(entry, keys)
        else:
            assert laws_in(entry, keys).prior_v == Local(0.3)


@pytest.mark.parametrize("entry", ["recover", "transitions"])
def test_a_value_that_no_store_could_hold_reaches_its_class_as_it_is(laws_in, entry):
    named = {"prior": f"{__name__}:Unusual", "rho": 0.3, "prior_mode": Mode.FAST, "prior_cap": math.inf}
    for keys in (named, {"prior": Unusual(0.3, Mode.FAST, math.inf)}):
        prior = laws_in(entry, keys).prior_u
        assert (prior.mode is Mode.FAST, prior.cap) == (True, math.inf)


def test_objects_give_the_spec_of_their_names_and_keys():
    grid = {"alpha": [1.0], "solver": ["memory", GaussNewton(ridge=0.5)]}
    objects = {"model": {"ensemble": FastEnsemble(1024), "assumed_prior": BernoulliGauss(1.0), "rho": 0.3}, "amp": {}}
    spec = read_spec(objects | {"grid": grid}).as_dict()
    assert spec["grid"]["solver"] == ["memory", "gauss-newton"]
    expected = {"ensemble": "fast", "ensemble_buckets": 1024, "assumed_rho": 1.0, "solver_ridge": 0.5}
    assert spec["model"].items() >= expected.items()
    assert read_spec(spec).as_dict() == spec
    alone = read_spec({"model": {"alpha": 1}, "amp": {"method": GaussNewton(ridge=0.5)}})
    assert (alone.tables["amp"]["method"], alone.grid.fixed["solver_ridge"]) == ("gauss-newton", 0.5)


@pytest.mark.parametrize(
    ("model", "grid", "message"),
    [
        ({}, {"prior": [Gaussian(1.0), Gaussian(2.0)]}, "prior_variance as a key or an axis"),
        ({}, {"prior": [SpikeAndSlab(0.3), "rademacher"]}, "would set 'rademacher' too"),
        ({"prior": SpikeAndSlab(0.3)}, {"rho": [0.3, 0.6]}, "would get 0.6"),
        ({"prior": Gaussian(2.0), "Prior Variance": 3}, {}, "would get 3.0"),
    ],
)
def test_an_object_that_its_keys_would_change_is_refused(model, grid, message):
    with pytest.raises(InputError, match=message):
        read_spec({"model": model | {"alpha": 1}, "grid": grid, "se": {}})
