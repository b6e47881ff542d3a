"""Masks with enough entries in every row and column."""

from collections import Counter
from itertools import combinations, product

import numpy as np
import pytest
from scipy import stats

import mcs_sweep
from mcs_sweep.operators.masks import draw_mask, fewest_measurements


def as_table(mask, rows, columns, symmetric):
    table = np.zeros((rows, columns), bool)
    table[mask] = True
    return table | table.T if symmetric else table


def thinnest(table):
    return min(table.sum(axis=0).min(), table.sum(axis=1).min())


@pytest.mark.parametrize(
    ("rows", "columns", "symmetric"), [(6, 6, False), (4, 6, False), (7, 3, False), (6, 6, True), (7, 7, True)]
)
def test_every_number_of_entries_that_is_accepted_gives_a_valid_mask(rows, columns, symmetric):
    rng = np.random.default_rng(0)
    cells = rows * (rows + 1) // 2 if symmetric else rows * columns
    for least in range(1, min(rows, columns) + 1):
        for count in range(fewest_measurements(rows, columns, least, symmetric), cells + 1):
            i, j = draw_mask((count, rows, columns), least, symmetric, rng)
            assert len(set(zip(i, j, strict=True))) == len(i) == count
            assert not symmetric or (i <= j).all()
            assert thinnest(as_table((i, j), rows, columns, symmetric)) >= least


@pytest.mark.parametrize(
    ("count", "rows", "columns", "least", "symmetric"), [(5, 4, 3, 1, False), (8, 4, 4, 2, False), (5, 4, 4, 2, True)]
)
def test_all_allowed_masks_are_equally_likely(count, rows, columns, least, symmetric):
    cells = [(i, j) for i, j in product(range(rows), range(columns)) if i <= j or not symmetric]
    tables = (as_table(tuple(np.transpose(chosen)), rows, columns, symmetric) for chosen in combinations(cells, count))
    allowed = [table.tobytes() for table in tables if thinnest(table) >= least]

    rng = np.random.default_rng(0)
    masks = (draw_mask((count, rows, columns), least, symmetric, rng) for _ in range(4000))
    drawn = Counter(as_table(mask, rows, columns, symmetric).tobytes() for mask in masks)
    assert drawn.keys() <= set(allowed)
    assert stats.chisquare([drawn[table] for table in allowed]).pvalue > 1e-3


def test_the_rows_of_a_large_mask_have_a_poisson_number_of_entries_cut_off_at_the_least():
    # With a mean of 4 before the cut at 4, the mean after it is 5.379.
    expected = stats.poisson.pmf(np.arange(4, 10), 4) / stats.poisson.sf(3, 4)
    for lines in draw_mask((53_790, 10_000, 10_000), 4, False, np.random.default_rng(0)):
        shares = np.bincount(np.bincount(lines)) / 10_000
        np.testing.assert_allclose(shares[:10], [0, 0, 0, 0, *expected], atol=0.015)


def test_a_mask_that_has_enough_entries_anyway_is_the_one_without_the_key():
    point = {"ensemble": "entries", "size": 20, "alpha": 5}
    plain = mcs_sweep.instance(**point).observation.indices
    np.testing.assert_array_equal(mcs_sweep.instance(**point, ensemble_min_entries=1).observation.indices, plain)


@pytest.mark.parametrize(("value", "words"), [(4, "takes 80 entries"), (-1, "at least 0"), (1.5, "whole number")])
def test_an_impossible_value_is_refused(value, words):
    model = {"ensemble": "entries", "size": 20, "alpha": 1.5, "ensemble_min_entries": value}
    with pytest.raises(mcs_sweep.InputError, match=words):
        mcs_sweep.run({"model": model, "amp": {}})


def test_a_store_without_the_key_grows_along_it(tmp_path):
    def run(**grid):
        model = {"ensemble": "entries", "size": 40, "rank": 2, "alpha": 1.3}
        return mcs_sweep.run({"model": model, "grid": grid, "amp": {}}, tmp_path / "store.zarr", workers=1)

    before = run()
    grown = run(ensemble_min_entries=[3])
    assert grown.ensemble_min_entries.values.tolist() == [0, 3]
    assert grown.amp_seconds.sel(ensemble_min_entries=0) == before.amp_seconds
    assert grown.amp_success.values.ravel().tolist() == [0, 1]
