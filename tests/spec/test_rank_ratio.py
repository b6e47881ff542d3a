from dataclasses import replace

import pytest

from mcs_sweep.errors import InputError
from mcs_sweep.model.parameters import build_problem
from mcs_sweep.spec.reading import read_spec
from mcs_sweep.store.growth import unite
from mcs_sweep.store.manifest import Manifest


@pytest.mark.parametrize(
    ("size", "aspect", "ratio", "rank"), [(100, 1, 0.2, 20), (100, 4, 0.2, 5), (8, 0.5, 1, 8), (10, 1, 0.01, 1)]
)
def test_the_ratio_sets_the_rank_from_the_shorter_side(size, aspect, ratio, rank):
    problem = build_problem({"alpha": 0.5, "size": size, "aspect": aspect, "rank_ratio": ratio})
    assert problem.rank == rank
    assert problem.shape[0] == round(0.5 * rank * (size + size / aspect))


def test_the_rank_follows_the_size_beyond_a_thousand():
    assert replace(build_problem({"alpha": 0.5, "rank_ratio": 0.5}), size=4000).rank == 2000


@pytest.mark.parametrize("rank_in", ["model", "grid"])
@pytest.mark.parametrize("ratio_in", ["model", "grid"])
def test_rank_and_its_ratio_exclude_each_other(rank_in, ratio_in):
    spec = {"model": {"alpha": 1}, "grid": {}, "se": {}}
    spec[rank_in]["rank"], spec[ratio_in]["rank_ratio"] = 1, 0.5
    with pytest.raises(InputError, match="Keep one"):
        read_spec(spec)


def test_a_store_grows_along_the_ratio_and_holds_no_rank():
    def manifest(model, grid):
        return Manifest.fresh(read_spec({"model": {"alpha": 1, **model}, "grid": grid, "amp": {"method": "memory"}}))

    united = unite(manifest({"rank_ratio": 0.5}, {}), manifest({}, {"rank_ratio": [0.1]}), "old", "new")
    assert united.spec.grid.axes == {"rank_ratio": [0.1, 0.5]}
    assert "rank" not in united.attrs()
    for plain in (manifest({}, {}), manifest({}, {"rank": [1, 25]})):
        with pytest.raises(InputError, match="rank_ratio"):
            unite(united, plain, "old", "new")
