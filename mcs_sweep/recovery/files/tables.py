"""A table of numbers in a file: which of its rows and columns hold labels.

Words are always labels. Numbers in the first row or column may be labels too. They are taken for labels where something
clearly sets them apart, and for data where nothing does. In between, the user must say.
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.recovery.files.cells import Cells, Indices, Mask, Text, has_fractions, is_padded, matches, rough_numbers
from mcs_sweep.recovery.files.hints import Hints
from mcs_sweep.recovery.files.sheet import Sheet, column_names, enumerated, find_column
from mcs_sweep.recovery.files.summaries import confirm_summary, named_as_summaries
from mcs_sweep.recovery.files.variables import Source

# Whole numbers under the first kind of heading are labels. Under the second kind they must be distinct too.
_HEADING_OF_IDS = re.compile(r"(?i:(.*[ _.])?(id|code)|zip|year|date|subject|patient|participant|user)|.*[a-z]I[dD]")
_HEADING_OF_LABELS = re.compile(r"(?i:(.*[ _.])?(id|code|year|date|index|row|time)|unnamed: 0)")
_NUMBER_WITH_UNIT = re.compile(r"[($€£<>]? ?[-+]?\d+([.,]\d+)?( ?[%)€$-]| [^\d\s]{1,4})?")
_LONG_RUN = 4  # so many whole numbers are hardly in order by chance


@dataclass(frozen=True)
class Table:
    """A table's numbers, with NaN for its holes, and the cells that they come from."""

    values: Array
    headings: Text
    body: Cells
    label_columns: Indices  # into the columns of `headings` and `body`
    data_columns: Indices
    notes: list[str]
    unclear: str  # the line or the column, if any, whose numbers may be either labels or data

    @property
    def names(self) -> list[str]:
        """The headings of the columns of `values`, if there are any."""
        return column_names(self.headings[:, self.data_columns])

    def as_frame(self) -> pd.DataFrame:
        """The numbers with their labels. Several labels of one row are joined."""
        row_labels = None
        if len(self.label_columns):
            row_labels = [" ".join(labels) for labels in self.body.text[:, self.label_columns]]
        return pd.DataFrame(self.values, row_labels, self.names or None)

    def as_measurements(self, y_name: str | None) -> Source:
        """The variables that the table may stand for: A and y side by side, or one of them. It may have no holes."""
        path = self.body.path
        holes = np.argwhere(np.isnan(self.values) & self.body.has_content[:, None])
        if len(holes):
            row, column = holes[0]
            raise InputError(
                f"{self.body.describe(row, self.data_columns[column])}, where A and y need a number. Mend it, or "
                "leave that measurement out. If the file is one matrix with holes, give it alone, with --layout table."
            )
        values = self.values[self.body.has_content]
        names = self.names
        note = f"{path.name}: {' '.join(self.notes)}"
        if values.shape[1] == 1:
            variables = {y_name or "y": values}
            if values[0, 0] == 0 and not names:  # pandas heads a single column with 0: the length of A will tell
                variables = {f"all.{y_name or 'y'}": values, f"below 0.{y_name or 'y'}": values[1:]}
            return Source(path, variables, note)

        variables = {}
        y_column = find_column(y_name or "y", names, values.shape[1])
        if y_column is not None:
            variables[y_name or "y"] = values[:, y_column]
            values = np.delete(values, y_column, axis=1)
            names = names[:y_column] + names[y_column + 1 :]
        order = _order_of_numbered_headings(names)
        if order != sorted(order):
            values = values[:, order]
            note += " Put the columns in the order of their headings."
        variables["A" if len(values) > 1 else y_name or "y"] = values
        return Source(path, variables, note)


def _order_of_numbered_headings(names: list[str]) -> list[int]:
    """The indices that sort headings such as a1, a10, a2, … by their numbers. Empty for any other headings."""
    stem = names[0].rstrip("0123456789") if names else ""
    for first in (0, 1):
        in_order = [f"{stem}{first + index}" for index in range(len(names))]
        if set(names) == set(in_order):
            return pd.Index(names).get_indexer(in_order).tolist()
    return []


def read_table(sheet: Sheet, hints: Hints) -> Table:
    """Divide a sheet into labels and numbers."""
    headings = sheet.headings
    body = sheet.body
    columns, summary_columns = _columns_in_use(sheet, hints)
    holds_labels = _plainly_holds_labels(sheet, hints)
    first = columns[0]

    unclear = ""
    if len(columns) > 1 and len(body.lines) > 1:
        is_heading = _first_row_holds_labels(sheet, first, columns[~holds_labels[columns]], hints)
        if is_heading is None:
            unclear = f"line {body.lines[0]}"
        count = 1 if is_heading else 0
        if len(headings) + count > 1 and _is_index_name(body.text[count], first):
            count += 1
        headings = np.vstack([headings, body.text[:count]])
        body = body.take(slice(count, None))
        if not holds_labels[first]:
            is_index = _first_column_holds_labels(headings[:, first], body, first, bool(is_heading), hints)
            holds_labels[first] = bool(is_index)
            if is_index is None:
                unclear = unclear or f"column {first + 1}"

    label_columns = columns[holds_labels[columns]]
    data_columns = columns[~holds_labels[columns]]
    labelled = "no column"
    if len(label_columns):
        labelled = f"column {enumerated(label_columns + 1)}"
        # A row with neither a label nor an entry is only spacing.
        has_label = (body.text[:, label_columns] != "").any(axis=1)
        body = body.take(has_label | body.is_filled.any(axis=1))
    values = body.numbers(data_columns, hints)

    notes = list(sheet.notes)
    if summary_columns:
        notes.append(f"Left out the summary {enumerated(summary_columns.values())}.")
    for row in sheet.summaries:
        confirm_summary(row[0], row[data_columns], values, hints)
    for column, label in summary_columns.items():
        confirm_summary(label, body.text[:, column], values.T, hints)
    notes.append(
        f"Took lines {body.lines[0]} to {body.lines[-1]} for data, and {labelled} for labels: "
        f"--labels {'|'.join(Hints.LABELS)} says otherwise."
    )
    return Table(values, headings, body, label_columns, data_columns, notes, unclear)


def _plainly_holds_labels(sheet: Sheet, hints: Hints) -> Mask:
    """Which columns hold mostly words, or suitable numbers under a heading such as "id" or "date"."""
    body = sheet.body
    # A column of cells such as "12%" is meant as data, and is refused when its numbers are read.
    is_name = body.is_word.copy()
    is_name[body.is_word] = ~matches(_NUMBER_WITH_UNIT, body.text[body.is_word])
    holds_labels = 2 * is_name.sum(axis=0) > body.is_filled.sum(axis=0)
    if hints.labels not in ("none", "columns"):
        for column in np.flatnonzero(matches(_HEADING_OF_IDS, sheet.headings).any(axis=0)):
            holds_labels[column] |= not has_fractions(body.text[:, column])
        for column in np.flatnonzero(matches(_HEADING_OF_LABELS, sheet.headings).any(axis=0)):
            holds_labels[column] |= _could_be_labels(rough_numbers(body.text[body.has_content, column]))
        row_numbers = np.arange(len(body.lines)).astype(str)
        lacks_heading = (sheet.headings == "").all(axis=0) & (len(sheet.headings) > 0)
        holds_labels |= lacks_heading & (row_numbers == body.text.T).all(axis=1)  # the index of pandas, in any place
    return holds_labels


def _columns_in_use(sheet: Sheet, hints: Hints) -> tuple[Indices, dict[int, str]]:
    """The columns that are neither spacing nor named as a summary, and the label of each column that is so named."""
    columns = np.flatnonzero((np.vstack([sheet.headings, sheet.body.text]) != "").any(axis=0))
    if not len(sheet.headings):  # an empty column is then a column of holes
        columns = np.arange(columns[-1] + 1)
    summaries: dict[int, str] = {}
    for row in (*sheet.headings, sheet.body.text[0]):  # headings that are numbers still count as the body
        is_summary = named_as_summaries(row[columns], hints) & (row[columns] != hints.y)
        summaries |= {column: row[column] for column in columns[is_summary]}
        columns = columns[~is_summary]
    return columns, summaries


def _is_index_name(row: Text, first: int) -> bool:
    """Whether only the row's first cell is filled. pandas writes such a row below several rows of headings."""
    return row[first] != "" and not any(row[first + 1 :])


def _first_row_holds_labels(sheet: Sheet, first: int, numeric: Indices, hints: Hints) -> bool | None:
    """Whether the body's first row holds labels, or None if that is unclear.

    `first` is the table's first column, and `numeric` are those that hold numbers.
    """
    body = sheet.body
    others = numeric[numeric != first]
    top = rough_numbers(body.text[0, others])
    rows_have_names = first not in numeric
    corner_is_empty = body.text[0, first] == ""
    if len(sheet.headings):
        names = column_names(sheet.headings[:, others])
        columns_have_names = len(set(names)) > 1 and all(names)
        if columns_have_names or not _could_be_labels(top):
            return False
    if hints.labels:
        return hints.labels in ("columns", "both")
    if corner_is_empty and rows_have_names and not np.isnan(top).any():
        return True
    has_word_above_numbers = body.is_word[0, first] and not rows_have_names
    is_pivot_table = len(sheet.headings) > 0 and _is_index_name(body.text[1], first)
    is_marked = has_word_above_numbers or is_pivot_table
    answer = _are_labels(top, body, is_marked, is_suspect=rows_have_names or corner_is_empty)
    # Where the rows have no labels, the corner is a heading too, and may complete a run such as 1, 2, 3.
    with_corner = _are_labels(rough_numbers(body.text[0, numeric]), body, is_marked=False, is_suspect=False)
    return None if answer is False and with_corner is not False else answer


def _first_column_holds_labels(above: Text, body: Cells, first: int, top_is_numbers: bool, hints: Hints) -> bool | None:
    """Whether the numbers in the column `first` are labels, or None if that is unclear. `above` are its headings."""
    if hints.labels:
        return hints.labels in ("rows", "both")
    text = body.text[body.has_content, first]
    lacks_heading = len(above) > 0 and not any(above)
    if (lacks_heading and all(text)) or any(map(is_padded, text)):
        return True
    has_word_in_corner = top_is_numbers and np.isnan(rough_numbers(above)).all()
    return _are_labels(rough_numbers(text), body, is_marked=bool(has_word_in_corner), is_suspect=False)


def _could_be_labels(numbers: Array) -> bool:
    """Whether the numbers have no holes and no repeats, and are whole or ascending."""
    if len(numbers) < 2 or len(set(numbers[np.isfinite(numbers)])) < len(numbers):
        return False
    return bool(np.all(numbers % 1 == 0) or np.all(np.diff(numbers) > 0))


def _are_labels(numbers: Array, body: Cells, is_marked: bool, is_suspect: bool) -> bool | None:
    """Whether the numbers along one side of the body are labels, or None if that is unclear.

    The table's corner or headings may mark them as labels, or only make them suspect.
    """
    if not _could_be_labels(numbers):
        return False
    steps = set(np.diff(numbers))
    are_whole = np.all(numbers % 1 == 0)
    is_run = are_whole and (min(steps) > 0 or max(steps) < 0)
    is_even_run = is_run and len(steps) == 1
    entries = rough_numbers(body.text[1:, 1:])
    is_unlike_entries = are_whole and np.any(entries % 1 > 0)
    are_years = is_even_run and 1800 <= numbers.min() <= numbers.max() <= 2100
    counts_up = steps == {1} and len(numbers) > 3 and (numbers[0] == 0 or (numbers[0] == 1 and is_unlike_entries))
    if is_marked or are_years or counts_up:
        return True
    is_long_run = is_run and len(numbers) >= (3 if is_even_run else _LONG_RUN)
    exceed_entries = are_whole and len(numbers) >= _LONG_RUN and not np.any(entries >= numbers.min())
    return None if is_suspect or is_unlike_entries or is_long_run or exceed_entries else False
