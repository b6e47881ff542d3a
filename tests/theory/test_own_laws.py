"""A user's own classes go through the general integrals, with none of the built-in shortcuts."""

import math
from pathlib import Path

import numpy as np
import pytest

from mcs_sweep import fixed_points, run
from mcs_sweep.errors import InputError
from mcs_sweep.model.parameters import build_model
from tests.theory import plain

OWN, HASTY = "tests.model.own_laws:", "tests.model.hasty_laws:"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("own", "built_in", "common"),
    [
        ({"prior": OWN + "SpikeAndSlab"}, {}, {"rho": 0.3}),
        ({"prior": OWN + "SpikeAndSlab"}, {}, {"rho": 1e-3, "delta": 0}),
        ({"prior": OWN + "SpikeAndSlab"}, {}, {"rho": 0.3, "assumed_rho": 0.5, "delta": 0.01, "known": "u"}),
        ({"prior": OWN + "Coin"}, {"prior": "rademacher"}, {"delta": 0.01}),
        ({"channel": OWN + "PlainNoise"}, {}, {"rho": 0.3}),
        ({"channel": OWN + "Amplified"}, {"channel": "abs"}, {"known": "u", "delta": 0}),
        ({"channel": OWN + "FlippedSign", "channel_flip": 0.0}, {"channel": "sign", "delta": 0}, {"rho": 0.2}),
    ],
    ids=["sparse", "noiseless", "mismatched", "atoms", "noise", "magnitude", "outcomes"],
)
def test_a_copy_of_a_built_in_law_gives_its_numbers(own, built_in, common):
    result = plain.row([0.52, 1.05], **own, **common)
    for name, expected in plain.row([0.52, 1.05], **built_in, **common).items():
        assert result[name] == pytest.approx(expected, rel=1e-6, abs=0, nan_ok=True), name


def test_rounding_noise_in_a_denoiser_makes_no_phase_line():
    result = plain.row([0.6, 1.5], prior=OWN + "Uniform")
    assert np.isnan(result["alpha_easy"])
    assert result["phase"].tolist() == [0, 2]
    assert result["se_nmse"][1] == pytest.approx(1e-12 * 9 / (2 * 1.5 - 2), rel=1e-4)


def test_flipped_signs():
    model = build_model({"channel": OWN + "FlippedSign", "channel_flip": 0.1})
    point = fixed_points(model, alpha=2.0).isel(point=-1)
    assert point.nmse == pytest.approx(plain.errors(model, plain.settle(model, 2.0, damping=0.2))[0], abs=1e-6)
    assert plain.row(channel=OWN + "FlippedSign", channel_flip=0.1)["alpha_onset"] == pytest.approx(math.pi / 4 / 0.64)


@pytest.mark.slow
def test_a_channel_with_an_atom_and_a_density():
    """Half the outputs of a rectifier are exact, so recovery needs two for each non-zero entry."""
    assert plain.row(channel=OWN + "Rectified", known="u", rho=0.3)["alpha_it"] == pytest.approx(0.6, abs=1e-6)


@pytest.mark.parametrize(
    "model",
    [{"prior": OWN + "ForgetsItsAtom"}, {"prior": OWN + "WrongPower"}, {"channel": OWN + "ForgetsItsOutcomes"}],
)
def test_an_incomplete_class_gets_a_message_and_no_number(model):
    with pytest.raises(InputError, match="Theory cannot integrate"):
        plain.row(rho=0.3, **model)


@pytest.mark.parametrize(
    ("hasty", "careful", "common"),
    [
        ({"prior": HASTY + "Sparse"}, {}, {"rho": 0.3}),
        ({"prior": HASTY + "Sparse"}, {}, {"rho": 0.01, "delta": 0}),
        ({"prior": HASTY + "Box"}, {"prior": OWN + "Uniform"}, {"delta": 1e-6}),
        ({"channel": HASTY + "Probit"}, {"channel": "sign"}, {"rho": 0.2}),
    ],
)
def test_textbook_formulas_are_accurate_enough(hasty, careful, common):
    result = plain.row([0.52, 1.05], **hasty, **common)
    for name, expected in plain.row([0.52, 1.05], **careful, **common).items():
        assert result[name] == pytest.approx(expected, rel=1e-6, abs=0, nan_ok=True), name


def test_laplace_prior_against_integration_on_a_grid():
    nmse = plain.row([0.7], prior=HASTY + "Laplace", known="u", delta=0.1)["se_nmse"][0]
    x, observed = np.linspace(-30, 30, 12_001), np.linspace(-25, 25, 201)[:, None]
    joint = np.exp(-abs(x) - (observed - x) ** 2 * 0.7 * 2 / (0.1 + 4 * nmse) / 2)
    overlap = ((joint @ x) ** 2 / joint.sum(axis=1)).sum() / joint.sum()
    assert nmse == pytest.approx(1 - overlap / 2, abs=1e-5)


@pytest.mark.slow
def test_rare_outliers_cost_only_their_share_of_the_measurements():
    result = plain.row(channel=HASTY + "Outliers", known="u", rho=0.45, delta=0)
    assert result["alpha_spinodal"] == pytest.approx(0.45 / 0.9, abs=1e-4)


@pytest.mark.slow
def test_own_laws_in_the_solver_and_on_worker_processes(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    model = {"prior": HASTY + "Laplace", "channel": OWN + "FlippedSign", "alpha": 4.0, "size": 120}
    spec = {"model": model, "grid": {"seed": {"count": 12}}, "se": {}, "amp": {}}
    here, away = (run(spec, workers=1, processes=processes, progress=False) for processes in (False, True))
    assert away[["se_nmse", "amp_nmse"]].equals(here[["se_nmse", "amp_nmse"]])
    assert here.amp_nmse.median().item() == pytest.approx(here.se_nmse.item(), rel=0.25)
