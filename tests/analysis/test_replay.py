import sys

import numpy as np
import pytest
import xarray as xr
from scipy.io import loadmat

import mcs_sweep
from mcs_sweep.cli import main
from mcs_sweep.operators.ensembles import ENSEMBLES
from mcs_sweep.solvers.catalog import SOLVERS
from tests.analysis.sweeps import with_own_names
from tests.trials.shorthand import ensemble_for

MODEL = {"rho": 0.4, "size": 16, "aspect": 0.8}
CASES = [
    *(
        ({"ensemble": ensemble}, {"method": method})
        for ensemble in ENSEMBLES
        for method in SOLVERS
        if ensemble_for(method, ensemble) == ensemble
    ),
    ({}, {"operator": "lazy"}),
    ({"solver_ridge": 1e-6}, {"method": "tests.sweep.own_solvers:Alternating"}),
    ({"channel": "sign"}, {"threshold": "theory"}),
    ({"known": "u"}, {}),
    ({"rank": 2, "assumed_rho": 0.5}, {"init": "informed", "select": "truth"}),
]


@pytest.mark.slow
@pytest.mark.parametrize(("model", "amp"), CASES, ids=str)
def test_it_ends_on_the_stored_error_bit_for_bit(model, amp):
    grid, limits = {"alpha": [0.5, 2.5], "starts": [1, 6]}, {"max_iterations": 40}
    ds = mcs_sweep.run({"model": MODEL | model, "grid": grid, "amp": amp | limits})
    for alpha in grid["alpha"]:
        for starts in grid["starts"]:
            stored = ds.sel(alpha=alpha, starts=starts)
            path = stored.mcs.replay()
            assert path.nmse[-1] == stored.amp_nmse
            assert path.attrs["starts"] == stored.amp_starts
            assert (
                path.sizes["iteration"] == stored.amp_iterations or stored.amp_starts > 1 or path.status == "diverged"
            )
            assert path.u.shape == path.u_true.shape == (16, model.get("rank", 1))


def test_a_large_run_follows_state_evolution_step_by_step():
    model = {"rho": 0.3, "size": 50_000, "alpha": 0.9, "delta": 1e-3}
    amp = {"init": "informed", "informed_nmse": 0.7, "max_iterations": 12, "step": 1}
    path = mcs_sweep.run({"model": model, "amp": amp}).mcs.replay()
    assert path.nmse[0] > 50 * path.nmse[-1]
    np.testing.assert_allclose(path.nmse, path.se_nmse, rtol=0.3)


@pytest.mark.slow
def test_instance_is_the_sweeps_own_for_every_solver(tmp_path):
    point, store = {"alpha": 1.5, "seed": 3}, tmp_path / "s.zarr"
    drawn = mcs_sweep.instance(**MODEL, **point, delta=0)
    A, y = drawn.observation.tensor(), drawn.observation.y
    np.testing.assert_allclose(np.einsum("lmp,mr,pr->l", A, drawn.u, drawn.v), y, atol=1e-13)
    np.testing.assert_allclose(drawn.observation.forward(drawn.u, drawn.v), y, atol=1e-13)
    back_u, back_v = drawn.observation.backward(y, drawn.u, drawn.v)
    np.testing.assert_allclose(back_u, np.tensordot(y, A, 1) @ drawn.v, atol=1e-12)
    np.testing.assert_allclose(back_v, np.tensordot(y, A, 1).T @ drawn.u, atol=1e-12)

    grid = point | {"solver": ["memory", "nuclear"], "seed": [3]}
    mcs_sweep.run({"model": MODEL | {"delta": 0}, "grid": grid, "amp": {"max_iterations": 20}}, store)
    for solver, name, load in (("memory", "a.npz", np.load), ("nuclear", "a.mat", loadmat)):
        figure = tmp_path / f"{solver}.png"
        with pytest.raises(SystemExit) as ended:
            main(["replay", str(store), "--select", f"solver={solver}", "-o", str(tmp_path / name), "-o", str(figure)])
        assert ended.value.code == 0
        written = load(tmp_path / name)
        for array, wanted in (("A", A), ("y", y), ("u_true", drawn.u), ("v_true", drawn.v)):
            np.testing.assert_array_equal(written[array].reshape(wanted.shape), wanted)
        assert figure.read_bytes().startswith(b"\x89PNG")


def test_what_names_no_single_run_is_refused_and_a_store_imports_nothing():
    ds = mcs_sweep.run({"model": MODEL, "grid": {"alpha": [1, 2]}, "amp": {"max_iterations": 5}})
    refusals = {
        "several values of alpha": ds,
        "which alpha": ds.sel(alpha=1, drop=True),
        "lost the attributes": ds.sel(alpha=1).drop_attrs(),
        "never loads code": with_own_names(ds.sel(alpha=1), "amp", "method", "this:Solver"),
        "no solver runs": mcs_sweep.run({"model": {"alpha": 1}, "se": {}}),
    }
    for message, selection in refusals.items():
        with pytest.raises(mcs_sweep.InputError, match=message):
            selection.mcs.replay()
    assert "this" not in sys.modules


def test_after_concat_it_takes_the_coordinate_or_warns():
    deltas = [1e-2, 1e-4]
    runs = [mcs_sweep.run({"model": MODEL | {"alpha": 3, "delta": delta}, "amp": {}}) for delta in deltas]
    named = xr.concat(runs, xr.DataArray(deltas, dims="delta"))
    assert named.sel(delta=1e-4).mcs.replay().nmse[-1] == runs[1].amp_nmse
    with pytest.warns(RuntimeWarning, match="another sweep"):
        xr.concat(runs, "sweep").isel(sweep=1).mcs.replay()


def test_a_lazy_run_is_written_with_an_operator_that_gives_its_measurements(tmp_path):
    spec = {"model": MODEL | {"alpha": 2, "delta": 0}, "amp": {"operator": "lazy", "max_iterations": 5}}
    mcs_sweep.run(spec, tmp_path / "s.zarr")
    with pytest.raises(SystemExit):
        main(["replay", str(tmp_path / "s.zarr"), "-o", str(tmp_path / "a.npz")])
    file = np.load(tmp_path / "a.npz")
    np.testing.assert_allclose(np.tensordot(file["A"], file["u_true"] @ file["v_true"].T), file["y"], atol=1e-5)
