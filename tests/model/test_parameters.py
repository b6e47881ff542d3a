import pickle

import pytest

from mcs_sweep.errors import InputError
from mcs_sweep.model.channels import GaussianChannel, QuantizedChannel, SignChannel
from mcs_sweep.model.parameters import build_model, build_problem
from mcs_sweep.model.priors import BernoulliGauss, Gaussian, Rademacher
from mcs_sweep.model.problem import Distributions
from tests.model.own_laws import FlippedSign, SpikeAndSlab

BG, NOISE = BernoulliGauss, GaussianChannel(1e-12)


def test_defaults():
    problem = build_problem({"alpha": 0.7})
    assert problem.model.true == problem.model.assumed == Distributions(BG(1.0), BG(1.0), NOISE)
    assert (problem.shape, problem.rank, problem.seed) == ((70, 50, 50), 1, 0)


@pytest.mark.parametrize(("known", "shape"), [(None, (135, 60, 30)), ("u", (45, 60, 30))])
def test_alpha_counts_the_unknown_factors(known, shape):
    assert build_problem({"alpha": 0.5, "size": 60, "aspect": 2, "rank": 3, "known": known}).shape == shape


@pytest.mark.parametrize(
    ("parameters", "assumed", "optimal"),
    [
        ({"assumed_rho": 0.3}, Distributions(BG(0.3), BG(0.3), NOISE), True),
        ({"assumed_rho": 0.5}, Distributions(BG(0.5), BG(0.5), NOISE), False),
        ({"assumed_rho": 0.5, "rho_v": 0.2}, Distributions(BG(0.5), BG(0.2), NOISE), False),
        ({"assumed_rho_v": 0.5}, Distributions(BG(0.3), BG(0.5), NOISE), False),
        ({"assumed_rho": 0.5, "rho_v": 0.2, "known": "u"}, Distributions(BG(0.5), BG(0.2), NOISE), True),
        ({"assumed_prior": "gaussian"}, Distributions(Gaussian(0.3), Gaussian(0.3), NOISE), False),
        ({"assumed_prior": "gaussian", "rho": 1}, Distributions(Gaussian(1.0), Gaussian(1.0), NOISE), True),
        ({"prior_v": "rademacher"}, Distributions(BG(0.3), Rademacher(0.3), NOISE), True),
        ({"assumed_delta": 0}, Distributions(BG(0.3), BG(0.3), GaussianChannel(0.0)), False),
        (
            {"channel": "quantized", "channel_levels": 4},
            Distributions(BG(0.3), BG(0.3), QuantizedChannel(1e-12, 4)),
            True,
        ),
        ({"assumed_channel": "sign", "delta": 0.1}, Distributions(BG(0.3), BG(0.3), SignChannel(0.1)), False),
    ],
)
def test_the_assumed_model_defaults_to_the_true_one(parameters, assumed, optimal):
    model = build_model({"rho": 0.3, **parameters})
    assert (model.assumed, model.bayes_optimal) == (assumed, optimal)


def test_own_classes_are_found_by_name_and_survive_pickling():
    names = {"prior": "tests.model.own_laws:SpikeAndSlab", "channel": "tests.model.own_laws:FlippedSign"}
    model = build_model({**names, "rho": 0.2, "channel_flip": 0.1})
    assert model.true == Distributions(SpikeAndSlab(0.2), SpikeAndSlab(0.2), FlippedSign(0.1))
    assert pickle.loads(pickle.dumps(model)) == model


def test_a_name_from_a_store_imports_nothing(tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text("raise SystemExit('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match="never loads code"):
        build_model({"prior": "planted:Prior"}, imports=False)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"rho": 0}, "rho must be"),
        ({"rho_v": 1.5}, "rho_v must be"),
        ({"rho": "0.3"}, "rho must be"),
        ({"delta": -1}, "delta must be"),
        ({"assumed_delta": float("nan")}, "assumed_delta must be"),
        ({"aspect": 0}, "aspect must be"),
        ({"known": "v"}, "known must be"),
        ({"prior": "laplace"}, "Unknown prior"),
        ({"prior": "mixture"}, "needs prior_weights"),
        ({"channel": "quantized", "channel_levels": 2.5}, "whole number"),
        ({"channel": "no_such_module:Thing"}, "install its package"),
        ({"channel": "tests.model.own_laws:Coin"}, "subclasses mcs_sweep.Channel"),
        ({"channel": "mcs_sweep.model.channels:NoisyChannel"}, "must define score and transform"),
    ],
)
def test_bad_parameters_are_refused(parameters, message):
    with pytest.raises(InputError, match=message):
        build_model(parameters)
