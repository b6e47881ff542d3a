"""A file that lists the known entries of a matrix, each as (row, column, value)."""

import numpy as np
import pandas as pd
from scipy import sparse

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.recovery.files.cells import Indices, Text, is_padded, rough_numbers
from mcs_sweep.recovery.files.hints import Hints
from mcs_sweep.recovery.files.sheet import Sheet, column_names, find_column
from mcs_sweep.recovery.files.summaries import question_about
from mcs_sweep.recovery.memory import require_room_for
from mcs_sweep.recovery.problem.entries import MOST_COLUMNS_OF_LIST, Entries, entries_of, find_keys

_WHICH_COLUMNS = "Say which columns hold what, with --columns ROW COLUMN VALUE, by name or by number from 1."
_AS_TABLE = "If the file is itself the matrix, give --layout table."


def read_list(sheet: Sheet, hints: Hints) -> tuple[Entries, list[str]] | None:
    """The entries that a sheet lists, and notes on how they were read. None if it is no list."""
    columns = _list_columns(sheet, hints)
    if columns is None:
        return None
    is_like_entry = (sheet.summaries[:, columns] != "").all(axis=1)
    if is_like_entry.any() and not hints.summaries:
        raise question_about(sheet.summaries[is_like_entry][0, 0])
    body = sheet.body.take(sheet.body.has_content)
    keys = body.text[:, columns[:2]]
    lacking = body.lines[(keys == "").any(axis=1)]
    if len(lacking):
        raise InputError(f"{body.path}, line {lacking[0]}: the row or the column is empty. Mend it. {_AS_TABLE}")
    values = body.numbers(columns[2:], hints).ravel()

    numbers = rough_numbers(keys)
    layout = hints.layout or _likely_layout(keys, numbers, hints)
    if layout == "labels":
        way = "by label"
        labels = [_labels(keys, numbers, [0, 1] if hints.symmetric else [side]) for side in (0, 1)]
        places = [labels[side].get_indexer(keys[:, side]) for side in (0, 1)]
    else:
        start = 0 if layout == "from-0" else 1
        way = f"counted from {start}"
        labels = [pd.RangeIndex(length) for length in _shape(numbers - start, start, hints)]
        places = list((numbers - start).astype(int).T)
        if len(sheet.headings):  # numbers under a heading such as userId belong in the output
            labels = [(side + start).astype(str) for side in labels]

    listed = sparse.coo_array((values, places), shape=tuple(map(len, labels)))
    note = (
        f"Read lines {body.lines[0]} to {body.lines[-1]} as a list of (row, column, value), {way}: "
        f"--layout {'|'.join(Hints.LAYOUTS)} says otherwise."
    )
    return Entries(entries_of(listed).known, (labels[0], labels[1])), [*sheet.notes, note]


def _list_columns(sheet: Sheet, hints: Hints) -> Indices | None:
    """The columns that hold the row, the column and the value, or None if the sheet is no list."""
    body = sheet.body
    names = column_names(sheet.headings)
    if hints.columns:
        columns = [find_column(name, names, body.lengths.max()) for name in hints.columns]
        if len(set(columns) - {None}) < 3:
            headings = ", ".join(filter(None, names[:12])) or "none"
            raise InputError(f"--columns needs three different columns of {body.path}. Its headings: {headings}.")
        return np.array(columns)

    used = np.flatnonzero((body.text != "").any(axis=0))
    has_line_numbers = len(used) == 4 and names[:1] == [""] and used[0] == 0  # as pandas and R write them
    if has_line_numbers:
        used = used[1:]
    if hints.asks_for_list:
        if len(used) != 3:
            raise InputError(f"{body.path} has {len(used)} columns, and a list needs three columns. {_WHICH_COLUMNS}")
        return used
    if hints.layout or len(used) > MOST_COLUMNS_OF_LIST:
        return None

    text = pd.DataFrame(body.text[:, used]).where(body.is_filled[:, used])
    keys = find_keys(text.replace(",", ".", regex=True))
    if keys is None or not (keys.fill_a_matrix or len(used) == 3):
        return None
    if len(used) == 3 and keys.columns == (0, 1) and keys.are_distinct:
        return used
    raise InputError(f"{body.path} may be a list of entries. {_WHICH_COLUMNS} {_AS_TABLE}")


def _likely_layout(keys: Text, numbers: Array, hints: Hints) -> str:
    """Whether the rows and columns are counted from 0 or from 1, or have labels."""
    are_counts = np.all((numbers == np.round(numbers)) & (numbers >= 0)) and not any(map(is_padded, keys.flat))
    # Numbers that skip most of their range, as years and ids do, are labels.
    fill_their_range = all(2 * len(set(side)) > side.max() for side in numbers.T)
    if are_counts and (fill_their_range or hints.shape):
        return "from-0" if numbers.min() == 0 else "from-1"
    return "labels"


def _labels(keys: Text, numbers: Array, sides: list[int]) -> pd.Index:
    """The distinct keys of these sides. Numbers come in ascending order, and then words in the order of the file."""
    order = np.argsort(numbers[:, sides], axis=None, kind="stable")
    return pd.Index(keys[:, sides].ravel()[order]).unique()


def _shape(places: Array, start: int, hints: Hints) -> list[int]:
    """The matrix's shape, from the entries' rows and columns less `start`. They must be whole and lie within it."""
    shape = places.max(axis=0) + 1
    if hints.symmetric:
        shape[:] = shape.max()
    if hints.shape:
        shape[:] = hints.shape
    if not np.all((places == np.round(places)) & (places >= 0) & (places < shape)):
        raise InputError(f"The entries do not count from {start} within the shape: check --layout and --shape.")
    lengths = [int(length) for length in shape]
    require_room_for(*lengths)
    return lengths
