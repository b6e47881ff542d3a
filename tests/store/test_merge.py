import pytest
import xarray as xr
import zarr

import mcs_sweep
from mcs_sweep import InputError
from mcs_sweep.store.reader import list_failures
from tests.sweep.toy import assert_in_place, assert_same, files_of, spec

pytestmark = pytest.mark.usefixtures("toy", "small_chunks")


@pytest.fixture
def make(tmp_path):
    def make(name, wanted):
        mcs_sweep.run(wanted, tmp_path / name)
        return tmp_path / name

    return make


@pytest.mark.slow
def test_overlapping_stores_merge_into_the_whole(make, store):
    sources = [make("a", spec(se=True, seed=[0, 1])), make("b", spec(se=True, seed=[1, 2]))]
    before = [files_of(source) for source in sources]
    merged = mcs_sweep.merge(sources, store)
    assert_same(merged, mcs_sweep.run(spec(se=True)))
    xr.testing.assert_identical(merged, xr.open_zarr(store))
    assert [files_of(source) for source in sources] == before


def test_each_size_can_have_its_own_seeds_and_the_output_can_be_a_source(make, toy):
    small, large = make("a", spec(size=[20], seed={"count": 5})), make("b", spec({"size": 90}, alpha=[0.7]))
    merged = mcs_sweep.merge([small, large], small)
    assert assert_in_place(merged) == 20 + 6
    assert toy.count(spec(size=[90], alpha=[0.7], seed={"count": 4}), small) == 2


def test_different_results_for_one_point_are_refused(make, store):
    first, second = make("a", spec()), make("b", spec(rho=[0.6, 0.8]))
    zarr.open_array(second / "amp_nmse", mode="r+")[0, 1, 2] = 0.5
    with pytest.raises(InputError, match=r"conflict at rho = 0\.6, alpha = 0\.9, seed = 2: amp_nmse"):
        mcs_sweep.merge([first, second], store)
    assert not store.exists()
    before = files_of(first)
    with pytest.raises(InputError, match="conflict"):
        mcs_sweep.merge([second], first)
    assert files_of(first) == before
    assert assert_in_place(mcs_sweep.merge([first, second], store, keep_first=True)) == 18


def test_other_settings_and_damaged_or_missing_sources_are_refused(make, store, tmp_path):
    first, second = make("a", spec()), make("b", spec(seed=[7]) | {"amp": {"starts": 9}})
    with pytest.raises(InputError, match=r"amp\.starts"):
        mcs_sweep.merge([first, second], store)
    with pytest.raises(InputError, match="no store"):
        mcs_sweep.merge([first, tmp_path / "typo"], store)
    (first / "amp_nmse/c/0/0/0").write_bytes(b"")
    with pytest.raises(InputError, match="damaged"):
        mcs_sweep.merge([first], store)
    assert not store.exists()


@pytest.mark.filterwarnings("ignore:.*points failed")
def test_a_result_beats_a_failure_and_other_failures_keep_their_cause(make, toy, store):
    healthy = make("a", spec(rho=[0.2]))
    toy.fail_where(lambda problem: problem.seed == 1 and problem.alpha == 0.9, OSError("bad node"))
    merged = mcs_sweep.merge([make("b", spec()), healthy], store)
    assert assert_in_place(merged) == 11
    point = {"rho": 0.6, "alpha": 0.9, "seed": 1}
    (failure,) = list_failures(merged)
    assert (failure["part"], failure["point"]) == ("amp", point) and failure["cause"].startswith("OSError: bad node")
