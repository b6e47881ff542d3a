"""Writing the result of `recover`: a completed table as CSV, or everything as arrays."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mcs_sweep.files.output import as_spreadsheet_text, encode_arrays, write_file
from mcs_sweep.recovery.files.cells import Text, rough_numbers
from mcs_sweep.recovery.files.reading import Reading


def write_result(path: Path, fields: dict[str, Any], reading: Reading) -> None:
    """Write the fields of a result in the format that the path's ending names."""
    arrays = dict(fields)
    completed = arrays.pop("table")
    if path.suffix.lower() == ".csv":
        cells = pd.DataFrame(_cells(completed, reading)).map(_without_formula)
        write_file(path, cells.to_csv(header=False, index=False).encode())
        return
    if completed is not None:
        for name, labels in zip(("row_labels", "column_labels"), reading.operator.labels, strict=True):
            if not isinstance(labels, pd.RangeIndex):
                arrays[name] = np.array(labels, str)
    write_file(path, encode_arrays(arrays, path.suffix))


def _cells(completed: pd.DataFrame, reading: Reading) -> Text:
    """The cells of the completed table with its labels, laid out as in the user's file if that was such a table."""
    table = reading.table
    if table and table.values.shape == completed.shape:
        body = table.body.text.copy()
        body[:, table.data_columns] = completed.to_numpy()
        columns = np.union1d(table.label_columns, table.data_columns)
        return np.vstack([table.headings, body])[:, columns]
    if all(isinstance(side, pd.RangeIndex) for side in completed.axes):
        return completed.to_numpy(object)
    body = np.column_stack([completed.index.astype(str), completed.to_numpy(object)])
    return np.vstack([np.array(["", *completed.columns.astype(str)], object), body])


def _without_formula(cell: object) -> object:
    """The cell in a form that a spreadsheet does not run. A label such as -5 is harmless, and stays."""
    if isinstance(cell, str) and np.isnan(rough_numbers(np.array([cell], object))[0]):
        return as_spreadsheet_text(cell)
    return cell
