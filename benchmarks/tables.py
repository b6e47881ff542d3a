"""`recover` on real tables that scikit-learn ships, beside the columns' means and its `IterativeImputer`."""

import warnings
from collections.abc import Callable, Iterator

import numpy as np
from sklearn import datasets
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

from benchmarks.measure import Row
from mcs_sweep import recover
from mcs_sweep.model.arrays import Array

HIDDEN_SHARE = 0.2
TABLES: dict[str, Callable[[], Array]] = {
    "iris": lambda: datasets.load_iris().data,
    "linnerud": lambda: np.hstack(datasets.load_linnerud(return_X_y=True)),
    "wine": lambda: datasets.load_wine().data,
    "diabetes": lambda: datasets.load_diabetes(scaled=False).data,
    "breast cancer": lambda: datasets.load_breast_cancer().data,
}


def with_holes(truth: Array, seed: int) -> Array:
    """The table with a random share of its entries hidden. Each row keeps at least one."""
    draws = np.random.default_rng(seed).random(truth.shape)
    is_hidden = (draws < HIDDEN_SHARE) & (draws < draws.max(axis=1, keepdims=True))
    return np.where(is_hidden, np.nan, truth)


def loss_over_means(filled: Array, table: Array, truth: Array) -> float:
    """The squared error in the holes, with each column in units of its spread, over that of the columns' means."""
    spreads = truth.std(axis=0)
    by_means = np.where(np.isnan(table), np.nanmean(table, axis=0), table)
    return float(np.sum(((filled - truth) / spreads) ** 2) / np.sum(((by_means - truth) / spreads) ** 2))


def _row(name: str, seed: int) -> Row:
    """Complete one table in each way."""
    truth = TABLES[name]()
    table = with_holes(truth, seed)
    found = recover(table, rank="auto", progress=False)
    with warnings.catch_warnings(action="ignore"):  # it seldom converges within its default of ten rounds
        imputed = IterativeImputer(random_state=0).fit_transform(table)
    error = np.sum((found.x - truth) ** 2) / np.sum(truth**2)
    return Row(
        f"{name}, {truth.shape[0]} × {truth.shape[1]}: loss over that of the means",
        f"{loss_over_means(np.asarray(found.table), table, truth):.2f}",
        "≤ 1",
        f"IterativeImputer {loss_over_means(imputed, table, truth):.2f}; {found.status} at rank {found.rank}; "
        f"claimed error {found.error:.2g}, true {error:.2g}",
    )


def run(quick: bool = False) -> Iterator[Row]:
    for name in list(TABLES)[: 2 if quick else None]:
        yield _row(name, seed=0)
