import dask
import pytest
import xarray as xr
from distributed import Client

import mcs_sweep
from tests.sweep.toy import assert_in_place, assert_same, spec


@pytest.mark.slow
@pytest.mark.parametrize(
    "wanted",
    [
        {"model": {"size": 12, "alpha": 2}, "amp": {}, "se": {}},
        {"model": {"assumed_rho": 0.4, "rho": 0.3, "delta": 1e-3}, "grid": {"alpha": [0.5, 1]}, "se": {}},
        {
            "model": {"size": 12},
            "grid": {
                "rho": [0.3, 1],
                "alpha": [1, 2],
                "solver": ["paper", "memory"],
                "step": ["auto", 0.4],
                "seed": [3, 2**62 + 1],
            },
            "se": {},
            "amp": {"max_iterations": 20, "restless": False},
        },
    ],
)
def test_it_gives_what_run_gives(wanted):
    lazy, ran = mcs_sweep.graph(wanted), mcs_sweep.run(wanted)
    assert all(dask.is_dask_collection(variable) for variable in lazy.data_vars.values())
    pair = (ds.drop_vars(["amp_seconds", "amp_cpu_seconds"], errors="ignore") for ds in (lazy.compute(), ran))
    xr.testing.assert_allclose(*pair, rtol=1e-13, atol=0)
    assert (lazy.dtypes, lazy.attrs) == (ran.dtypes, ran.attrs)


def test_each_point_is_computed_once_and_only_if_it_is_selected(toy):
    lazy = mcs_sweep.graph(spec(se=True))
    lazy.phase.compute()
    assert not toy.calls
    lazy.sel(rho=0.2, alpha=0.9).compute()
    assert len(toy.calls) == 3
    toy.calls.clear()
    assert assert_in_place(lazy.compute()) == len(toy.calls) == 12


@pytest.mark.filterwarnings("error")
def test_one_point_of_a_million_runs_only_its_chunk(toy):
    axis = {"start": 0.01, "stop": 1, "count": 100}
    lazy = mcs_sweep.graph(spec(se=True, rho=axis, alpha=axis | {"start": 0.1}, seed={"count": 100}))
    assert lazy.chunks["alpha"] == (1,) * 100
    assert lazy.amp_iterations.isel(rho=40, alpha=70, seed=17).compute() == 17
    assert len(toy.calls) <= 100


def test_it_runs_on_the_current_client():
    wanted = {"model": {"size": 12}, "grid": {"alpha": [1, 2], "seed": [0, 1]}, "se": {}, "amp": {}}
    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        computed = mcs_sweep.graph(wanted).compute()
        assert any(
            "mcs-amp" in name
            for name in client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.task_prefixes))
        )
    assert_same(computed, mcs_sweep.run(wanted))


def test_a_failed_point_warns_with_its_cause_and_refinement_is_refused(toy):
    toy.fail_where(lambda problem: problem.seed == 1, ValueError("no luck"))
    with pytest.warns(RuntimeWarning, match="no luck"):
        assert mcs_sweep.graph(spec()).amp_status[0, 0].values.tolist() == [0, 3, 0]
    with pytest.raises(mcs_sweep.InputError, match="refine"):
        mcs_sweep.graph(spec() | {"refine": {"interval": 0.1}})
