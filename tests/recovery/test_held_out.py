"""A completed table is never worse than its columns' means, holds no wild value, and claims its true error."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.completion import falling
from benchmarks.tables import TABLES, loss_over_means, with_holes
from mcs_sweep import recover
from tests.recovery.cases import error

FOLDER = Path(__file__).parent / "tables"
UNITS = pd.read_csv(FOLDER / "units.csv").to_numpy()
UNITS_TRUTH = pd.read_csv(FOLDER / "units_truth.csv").to_numpy()


def assert_true_claim(result, truth):
    assert result.error / 2 < error(result.x, truth) < 2 * result.error


@pytest.mark.parametrize("rank", [1, 2, "auto"])
def test_columns_in_different_units_are_filled_better_than_by_their_means(rank):
    result = recover(UNITS, rank=rank)
    assert (result.status, result.rank) == ("approximate", 1)
    assert loss_over_means(result.table.to_numpy(), UNITS, UNITS_TRUTH) < 0.8
    assert_true_claim(result, UNITS_TRUTH)
    np.testing.assert_allclose(result.x, result.u @ result.v.T)


@pytest.mark.slow
def test_the_units_of_the_columns_do_not_matter():
    factors = np.array([1e-3, 1e2, 1, 1e-6])
    np.testing.assert_allclose(recover(UNITS * factors).table / factors, recover(UNITS).table, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("rank", "seed"), [("auto", 1), ("auto", 3), ("auto", 4), (2, 0), (4, 4)])
def test_no_hole_gets_a_wild_value(rank, seed):
    table = pd.read_csv(FOLDER / "blowup.csv")
    result = recover(table, rank=rank, seed=seed)
    assert result.rank <= 1
    assert ((result.table - table.mean()).abs() < 3 * table.std()).all(axis=None)


def test_unrelated_columns_get_their_means():
    truth = np.random.default_rng(0).normal([5, 300, -2, 0, 40], [1, 50, 0.1, 3, 4], (80, 5))
    table = with_holes(truth, seed=1)
    result = recover(table, rank=2, starts=1)
    assert (result.status, result.rank) == ("not recovered", 0)
    assert "better than the columns' means" in result.message
    np.testing.assert_allclose(result.table, pd.DataFrame(table).fillna(pd.DataFrame(table).mean()))


@pytest.mark.parametrize(("name", "most_loss"), [("iris", 0.35), ("wine", 0.7)])
@pytest.mark.slow
def test_real_tables(name, most_loss):
    truth = TABLES[name]()
    table = with_holes(truth, seed=5)
    result = recover(table, rank=2, starts=1)
    assert loss_over_means(result.table.to_numpy(), table, truth) < most_loss
    assert_true_claim(result, truth)


def test_a_noisy_table_of_low_rank_keeps_the_fit_of_the_search():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((30, 2)) @ rng.standard_normal((2, 25))
    result = recover(with_holes(x + 0.1 * rng.standard_normal(x.shape), seed=1), rank=2, delta=0.01)
    assert result.u.shape == (30, 2)
    assert_true_claim(result, x)


def test_a_narrow_column_does_not_inflate_the_claim():
    found = falling("k^-1.5", 102, is_table=True, rank="given")
    assert found.claimed == pytest.approx(found.error, rel=0.3)


def test_a_symmetric_table_of_distances_stays_symmetric_and_beats_the_means():
    points = np.random.default_rng(0).standard_normal((20, 2))
    truth = np.linalg.norm(points[:, None] - points, axis=2)
    table = with_holes(truth, seed=1)
    table[np.isnan(table.T)] = np.nan
    filled = recover(table, rank=3, symmetric=True, starts=1).table.to_numpy()
    np.testing.assert_allclose(filled, filled.T)
    assert loss_over_means(filled, table, truth) < 0.5


@pytest.mark.parametrize("noise", [0, 0.01])
def test_blocks_are_filled_and_the_cells_between_them_are_left_empty(noise):
    rng = np.random.default_rng(0)
    truth = np.outer(*rng.uniform(1, 3, (2, 16)))
    truth[:8, 8:] = truth[8:, :8] = np.nan
    table = truth + noise * rng.standard_normal(truth.shape)
    np.fill_diagonal(table, np.nan)
    result = recover(table, starts=2)
    np.testing.assert_allclose(result.table, truth, atol=1e-6 + 10 * noise)
    np.testing.assert_array_equal(np.isnan(result.x), np.isnan(truth))


@pytest.mark.parametrize("table", [[[1, 2], [3, np.nan]], [[1, np.nan, 2]]])
def test_tiny_tables_get_no_value_beyond_their_entries(table):
    result = recover(np.array(table), starts=1)
    assert not result.success
    assert np.nanmax(np.abs(result.table)) <= np.nanmax(table)
