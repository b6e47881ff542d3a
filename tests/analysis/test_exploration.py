import numpy as np
import pytest

from benchmarks.theory import plain_error
from mcs_sweep import branches, fixed_points, landscape, trajectory
from mcs_sweep.errors import InputError
from mcs_sweep.model.parameters import build_model
from tests.theory import plain

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def test_trajectory_is_the_papers_recursion():
    expected = [0.9]
    for _ in range(60):
        overlap = 0.6 * (1 - expected[-1])
        expected.append(plain_error(0.6, 2 * 0.9 * overlap / (1e-5 + 0.36 - overlap**2)) / 0.6)
    path = trajectory(rho=0.6, delta=1e-5, alpha=0.9, start_nmse=0.9, steps=60)
    assert path.nmse.values == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("extra", [{"aspect": 3}, {"channel": "sign"}, {"known": "u"}, {"assumed_delta": 0.06}])
def test_trajectory_follows_each_factor(extra):
    model = build_model({"rho": 0.8, "rho_v": 0.6, "delta": 0.05, **extra})
    state = plain.nishimori_state(model, 0 if plain.is_u_known(model) else 0.5, 0.5)
    path = trajectory(model, alpha=1.2, start_nmse=0.5, steps=3)
    for errors in zip(path.nmse_u.values, path.nmse_v.values, strict=True):
        assert errors == pytest.approx(plain.errors(model, state), abs=1e-6)
        state = plain.step(model, 1.2, state)[1]


@pytest.mark.parametrize(
    "model", [{"rho": 0.5, "delta": 1e-5}, {"rho": 0.3, "rho_v": 0.6, "aspect": 2}, {"rho": 0.5, "known": "u"}]
)
def test_landscape_has_its_extrema_at_the_fixed_points(model):
    points = fixed_points(alpha=0.57, **model)
    points = points.isel(point=points.nmse < 1)
    for nmse, entropy, stable in zip(points.nmse.values, points.free_entropy.values, points.stable.values, strict=True):
        left, at, right = landscape(alpha=0.57, nmse=nmse * np.array([0.99, 1, 1.01]), **model).values
        assert at == pytest.approx(entropy, abs=1e-9)
        assert (left < at > right) if stable else (left > at < right)


def test_landscape_is_the_free_entropy_between_fixed_points_too():
    model = build_model({"rho": 0.5, "delta": 0.01})
    state = plain.nishimori_state(model, 0.3, 0.3)
    expected = plain.free_entropy(model, 0.68, state, plain.step(model, 0.68, state)[0])
    assert landscape(model, alpha=0.68, nmse=0.3).item() == pytest.approx(expected, abs=1e-8)


def test_default_landscape_shows_every_maximum():
    entropy = landscape(rho=0.5, delta=1e-5, alpha=[0.49, 0.68, 0.8])
    assert entropy.dims == ("alpha", "nmse")
    assert entropy.sel(nmse=1).values == pytest.approx(0, abs=1e-12)
    padded = np.pad(entropy.values, [(0, 0), (0, 1)], constant_values=-np.inf)
    assert (np.diff(np.sign(np.diff(padded))) == -2).sum(axis=1).tolist() == [1, 2, 1]


def test_three_stable_branches():
    curve = branches(rho=0.3)
    pieces = [piece for _, piece in curve.groupby("branch")]
    assert [bool(piece.stable[0]) for piece in pieces] == [True, False, True, False, True, False, True]
    assert [float(pieces[k].alpha[-1]) for k in (2, 4)] == pytest.approx([0.51845, 0.52626], abs=1e-5)
    assert curve.attrs["alpha_easy"] == pieces[4].alpha[-1]
    crossing = [np.interp(0.516, piece.alpha, piece.nmse) for piece in pieces[1:]]
    assert crossing == pytest.approx(fixed_points(rho=0.3, alpha=0.516).nmse.values, rel=3e-3)


@pytest.mark.parametrize(
    "model", [{"delta": 0}, {"rho": 0.4, "delta": 0}, {"channel": "abs"}, {"prior": "rademacher", "known": "u"}]
)
def test_branches_span_the_alpha_axis(model):
    curve = branches(alpha_max=3, **model)
    assert np.isfinite(curve.nmse).all()
    assert (curve.alpha.min(), curve.alpha.max()) == (0, 3)
    assert all((np.diff(piece.alpha) > 0).all() for _, piece in curve.groupby("branch"))


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (fixed_points, {"alpha": 0.5, "rh0": 0.3}, "Did you mean 'rho'"),
        (fixed_points, {"alpha": 0.6, "prior": "gaussian", "rho": 0.3}, "rho would have no effect"),
        (fixed_points, {"alpha": -1}, "alpha must be"),
        (fixed_points, {"model": "gaussian", "alpha": 1}, "as keywords"),
        (branches, {"rho": 0.3, "assumed_rho": 0.5}, "Bayes-optimal"),
        (landscape, {"alpha": []}, "alpha must be"),
        (landscape, {"alpha": 0.5, "nmse": [0.5, 2]}, "nmse must be"),
        (trajectory, {"alpha": 0.5, "start_nmse": 1}, "below 1"),
        (trajectory, {"alpha": 0.5, "damping": 0}, "damping must be"),
    ],
)
def test_bad_input_is_refused(function, arguments, message):
    with pytest.raises(InputError, match=message):
        function(**arguments)
