"""The known entries of a table with holes."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.recovery.memory import require_room_for
from mcs_sweep.recovery.problem.inputs import real_array

MOST_COLUMNS_OF_LIST = 10  # a wider table is never suspected of being a list of entries
_DISTINCT_SHARE = 0.9  # of a list's lines that name different cells; the rest may be repeats


@dataclass(frozen=True)
class Entries:
    """The known entries of a table, some perhaps repeated. A side without labels has a RangeIndex."""

    known: sparse.coo_array
    labels: tuple[pd.Index, pd.Index]
    # If the columns of a symmetric table were put in the order of its rows: where each of the user's columns is.
    given_order: pd.Series | None = None

    def as_table(self, completed: Array) -> pd.DataFrame:
        """The completed matrix with its labels, and with its columns in the user's order."""
        table = pd.DataFrame(completed, *self.labels, copy=False)
        if self.given_order is None:
            return table
        return table.iloc[:, self.given_order.to_numpy()].set_axis(self.given_order.index, axis=1)


class Keys(NamedTuple):
    """Two columns of a table that could name the row and the column of a listed entry."""

    columns: tuple[int, int]
    are_distinct: bool  # hardly any two lines name the same cell
    fill_a_matrix: bool  # also, there are enough lines to tie all those rows and columns together


def read_entries(table: Any, symmetric: bool = False) -> Entries:
    """The entries of what a user gave to complete. The two sides of a symmetric table are aligned by their labels."""
    if hasattr(table, "iter_columns"):  # as one array, a polars frame would turn its dates into numbers
        table = pd.DataFrame({column.name: column.to_numpy() for column in table.iter_columns()})
    if isinstance(table, Entries):
        entries = table
    else:
        entries = entries_of(table)
        if not (sparse.issparse(table) or np.ma.isMaskedArray(table)):
            _refuse_list(pd.DataFrame(table))
    return _aligned(entries) if symmetric else entries


def entries_of(table: Any, missing: float = np.nan) -> Entries:
    """All entries of a table that are not NaN, masked or `missing`. A sparse matrix has those it stores, zeros too."""
    values = table if sparse.issparse(table) else real_array("The table", table, with_holes=True)
    shape = values.shape
    if len(shape) != 2:
        raise InputError(f"Without y, A must be one table with holes, not of shape {shape}: give y.")
    require_room_for(*shape)
    if sparse.issparse(table):
        stored = sparse.coo_array(table)
        rows, columns = stored.coords
        values = real_array("The table", stored.data, with_holes=True)
    else:
        rows, columns = np.nonzero(~np.isnan(values))
        values = values[rows, columns]

    is_known = ~np.isnan(values) & (values != missing)
    known = sparse.coo_array((values[is_known].astype(float), (rows[is_known], columns[is_known])), shape=shape)
    if isinstance(table, pd.DataFrame):
        return Entries(known, (table.index, table.columns))
    return Entries(known, (pd.RangeIndex(shape[0]), pd.RangeIndex(shape[1])))


def find_keys(table: pd.DataFrame) -> Keys | None:
    """The two columns that would best serve a list as row and column, or None if no two could."""
    if not 3 <= table.shape[1] <= MOST_COLUMNS_OF_LIST:
        return None
    # A key is text or a whole number, and it recurs.
    counts = {}
    for index in range(table.shape[1]):
        column = table.iloc[:, index]
        numbers = pd.to_numeric(column, errors="coerce").astype(float)
        if not (numbers % 1 > 0).any() and column.nunique() < column.count():
            counts[index] = column.nunique()
    pairs = {pair: table.iloc[:, list(pair)].dropna() for pair in combinations(counts, 2)}
    if not pairs:
        return None

    # The best pair names the most cells, and then spans the smallest matrix.
    cells = {pair: len(lines.drop_duplicates()) for pair, lines in pairs.items()}
    best = max(pairs, key=lambda pair: (cells[pair], -counts[pair[0]] * counts[pair[1]]))
    rows_and_columns = counts[best[0]] + counts[best[1]]
    return Keys(
        columns=best,
        are_distinct=cells[best] >= _DISTINCT_SHARE * len(pairs[best]),
        fill_a_matrix=cells[best] >= max(_DISTINCT_SHARE * len(table), rows_and_columns, 2 * table.shape[1]),
    )


def _refuse_list(table: pd.DataFrame) -> None:
    """Refuse a table that looks like a list of (row, column, value), whose ids would be fitted as data."""
    keys = find_keys(table)
    if keys is None:
        return
    has_three_full_columns = table.shape[1] == 3 and table.notna().all(axis=None)
    if keys.fill_a_matrix or has_three_full_columns:
        raise InputError(
            "This may list (row, column, value). Give frame.pivot(index=row, columns=column, values=value), or "
            "scipy.sparse.coo_array((value, (row, column))); the command takes --columns ROW COLUMN VALUE. "
            "If it is itself the matrix, give np.ma.masked_invalid(table)."
        )


def _aligned(entries: Entries) -> Entries:
    """The entries of a symmetric table, with the same labels in the same order on both sides."""
    row_labels, column_labels = entries.labels
    # As text, since pandas reads the label 1 as a number in the index, and as text in the headings.
    rows = pd.Index([str(label) for label in row_labels])
    columns = pd.Index([str(label) for label in column_labels])
    if rows.equals(columns):
        return entries
    are_the_same_labels = set(rows) == set(columns)
    share_no_label = rows.intersection(columns).empty
    lacks_labels = any(side.equals(pd.RangeIndex(len(side))) for side in entries.labels)
    is_only_numbered = share_no_label and (rows.str.isdecimal().all() or columns.str.isdecimal().all())
    if (lacks_labels and not are_the_same_labels) or is_only_numbered:
        return entries  # only the positions can tell
    if share_no_label or rows.has_duplicates or columns.has_duplicates:
        raise InputError("A symmetric table needs the same labels for its rows and its columns, each once. Mend them.")

    # A triangle without its diagonal lacks the first label on one side, and the last on the other.
    both = rows.union(columns, sort=False) if columns[0] in rows else columns.union(rows, sort=False)
    new_rows = both.get_indexer(rows)
    new_columns = both.get_indexer(columns)
    known = entries.known
    known = sparse.coo_array((known.data, (new_rows[known.row], new_columns[known.col])), shape=(len(both), len(both)))
    if are_the_same_labels:
        return Entries(known, (row_labels, row_labels), given_order=pd.Series(new_columns, index=column_labels))
    as_given = dict(zip([*columns, *rows], [*column_labels, *row_labels], strict=True))
    labels = pd.Index([as_given[label] for label in both])
    return Entries(known, (labels, labels))
