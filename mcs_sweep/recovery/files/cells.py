"""The cells of a text file, a workbook or a Parquet file, as text, and the numbers that they spell."""

import io
import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.io.common import get_handle

from mcs_sweep.errors import InputError
from mcs_sweep.files.decoding import decode
from mcs_sweep.model.arrays import Array
from mcs_sweep.recovery.files.hints import Hints
from mcs_sweep.recovery.memory import require_memory

Text = NDArray[Any]  # of Python strings
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

_GROUPING = "'’ \xa0\u2009\u202f"  # these stand between thousands, as does the mark that is not the decimal one
_NUMBER_FORM = r"[-+−–]?(([1-9]\d{0,2}([%s]\d{3})+|\d+)([%s]\d*)?|[%s]\d+)([eEdD][-+−]?\d+)?"
_NUMBER = {
    ".": re.compile(_NUMBER_FORM % ("," + _GROUPING, ".", ".")),
    ",": re.compile(_NUMBER_FORM % ("." + _GROUPING, ",", ",")),
}
_HOLE = re.compile(r"|[-+]?nan|<?n[./]?a\.?>?|#n/?[av]|null|none|missing|[?*]|[-–—.]+", re.IGNORECASE)
_MEMORY_PER_BYTE = 20  # of a text, once each of its cells is a Python string


@dataclass(frozen=True)
class Cells:
    """A grid of cells. Each is a number, a word (any other text), or neither, and then it is a hole."""

    path: Path
    delimiter: str
    text: Text
    is_number: Mask
    is_word: Mask
    lines: Indices  # each row's line in the file, from 1
    lengths: Indices  # how many cells each row has there

    @property
    def is_filled(self) -> Mask:
        """Which cells are no holes."""
        return self.is_number | self.is_word

    @property
    def has_content(self) -> Mask:
        """Which rows are not wholly empty."""
        return (self.text != "").any(axis=1)

    def take(self, rows: Any) -> "Cells":
        """The rows that a slice or a mask selects."""
        by_row = ("text", "is_number", "is_word", "lines", "lengths")
        return replace(self, **{name: getattr(self, name)[rows] for name in by_row})

    def describe(self, row: int, column: int) -> str:
        """A cell's place and content, to open a message."""
        text = self.text[row, column]
        content = repr(text[:40]) if text else "the cell is empty"
        return f"{self.path}, line {self.lines[row]}, column {column + 1}: {content}"

    def numbers(self, columns: Indices, hints: Hints) -> Array:
        """The values in these columns, with NaN for a hole. One decimal mark must serve them all."""
        is_filled = self.is_filled[:, columns]
        text = self.text[:, columns][is_filled]

        def describe(index: int) -> str:
            row, column = np.argwhere(is_filled)[index]
            return self.describe(row, columns[column])

        fits = {mark: matches(_NUMBER[mark], text) for mark in hints.decimal or ".,"}
        readings = [_as_floats(text, mark) for mark in fits if fits[mark].all()]
        if not readings:
            first_misfit = max(int(np.argmin(fit)) for fit in fits.values())  # under the mark that gets further
            raise InputError(
                f"{describe(first_misfit)} is not a number like the others. Mend it. In a table with holes, "
                "--missing names a mark for a hole, and --labels the sides that hold labels."
            )
        # Where no comma is in sight, and no semicolon hints at one, a point is a decimal point.
        differing = np.flatnonzero(readings[0] != readings[-1])
        if len(differing) and (self.delimiter == ";" or "," in "".join(text)):
            index = differing[0]
            raise InputError(
                f"{describe(index)} may be {readings[0][index]:g} or {readings[1][index]:g}. "
                "Give the decimal mark, with --decimal . or --decimal ,"
            )
        values = np.full(is_filled.shape, np.nan)
        values[is_filled] = readings[0]
        values[values == hints.missing_number] = np.nan
        return values


def matches(pattern: re.Pattern[str], text: Text) -> Mask:
    """Which cells match the pattern as a whole."""
    found = [pattern.fullmatch(cell) is not None for cell in text.flat]
    return np.array(found, bool).reshape(text.shape)


def rough_numbers(text: Text) -> Array:
    """The numbers in the cells, with either decimal mark, and NaN for the rest. They serve only to recognise labels."""
    with_points = [cell.replace(",", ".") for cell in text.flat]
    return pd.to_numeric(np.array(with_points, object), errors="coerce").astype(float).reshape(text.shape)


def has_fractions(text: Text) -> bool:
    """Whether any of the cells is a number that is not whole."""
    fractions, _ = np.modf(rough_numbers(text))
    return bool(np.any(np.abs(fractions) > 0))


def is_padded(cell: str) -> bool:
    """Whether the cell is a whole number with zeros before it, as the id 01001 is."""
    return cell.startswith("0") and cell[1:].isdecimal()


def _as_floats(text: Text, decimal_mark: str) -> Array:
    """Convert cells that are known to be numbers. Fortran writes the exponent with a D."""
    changes = dict.fromkeys(".," + _GROUPING, "") | {decimal_mark: ".", "−": "-", "–": "-", "d": "e", "D": "e"}
    translation = str.maketrans(changes)
    return np.array([float(cell.translate(translation)) for cell in text])


def read_text(path: Path) -> str:
    """The text of a file, with plain line ends. pandas unpacks the file if its ending is that of a compression."""
    raw = bytearray()
    with get_handle(path, "rb", compression="infer", is_text=False) as opened:
        while block := opened.handle.read(2**22):
            raw += block
            require_memory(_MEMORY_PER_BYTE * len(raw), f"Reading {path}")
    text = decode(bytes(raw)).text
    if "\0" in text:
        raise InputError(
            f"{path} is not text, or it is cut short. Save a table as CSV in UTF-8, and arrays as .npz, .mat or .h5."
        )
    return re.sub(r"\r+\n?", "\n", text)


def read_cells(path: Path, hints: Hints) -> Cells:
    """Read a table's cells, in the way that the file's ending calls for."""
    ending = path.suffix.lower()
    if ending == ".parquet":
        frame = pd.read_parquet(path)
        has_row_labels = not isinstance(frame.index, pd.RangeIndex)
        return split(frame.to_csv(index=has_row_labels), ",", path, hints)
    if ending in (".xlsx", ".xls", ".ods"):
        sheets = pd.read_excel(path, sheet_name=None, header=None, dtype=str, na_filter=False)
        filled = [sheet for sheet in sheets.values() if not sheet.empty]
        if len(filled) != 1:
            raise InputError(f"{path} has {len(filled)} sheets with content. Save the table's sheet alone, or as CSV.")
        return split(filled[0].to_csv(header=False, index=False), ",", path, hints)
    text = read_text(path)
    if text.lower().startswith("%%matrixmarket"):  # its line of sizes would pass for an entry
        raise InputError(f"{path} is in the format of Matrix Market: end its name in .mtx.")
    return split(text, _delimiter(text, hints.decimal), path, hints)


def _delimiter(text: str, decimal: str | None) -> str:
    """The mark that divides most lines into equally many cells, or else a space."""
    unquoted = re.sub(r'"[^"\n]*"', "q", text)
    lines = re.findall(r"(?m)^(?![#%][ #%]).+", unquoted)[:1000]  # neither blank nor plainly a comment
    # One heading above numbers such as 1,5 is one column.
    is_one_column = "," not in "".join(lines[:1]) and all(_NUMBER[","].fullmatch(line) for line in lines[1:])
    commas_are_decimal = is_one_column or (decimal == "," and ",q" not in unquoted)

    agreeing_lines = {}
    for mark in ("\t", ";", "|", "::", ","):
        counts = Counter(line.count(mark) for line in lines if mark in line)
        if 2 * counts.total() > len(lines):
            agreeing_lines[mark] = max(counts.values())
    if commas_are_decimal:
        agreeing_lines.pop(",", None)
    return max(agreeing_lines, key=agreeing_lines.__getitem__, default=" ")


def split(text: str, delimiter: str, path: Path, hints: Hints) -> Cells:
    """Split text into cells. Blank lines are left out."""
    text = re.sub(r"\A# (?!.*\b\d)", "", text)  # NumPy writes the headings as a comment
    if delimiter == " ":
        text = "\n".join(" ".join(line.split()) for line in text.split("\n"))
        text = re.sub(r"(?m)^[,;]+$", "", text)  # a spreadsheet's empty rows, below a single column
    width = 1 + max(line.count(delimiter) for line in text.split("\n"))
    require_memory(_MEMORY_PER_BYTE * width * text.count("\n"), f"Reading {path}")
    # Unlike the default engine, this one tells an empty cell ("") from one that its line lacks (NaN).
    frame = pd.read_csv(
        io.StringIO(text),
        sep=delimiter,
        names=range(width),
        engine="python",
        dtype=object,
        na_filter=False,
        skipinitialspace=True,
        skip_blank_lines=False,
    )
    lengths = frame.notna().sum(axis=1).to_numpy()
    grid = np.frompyfunc(str.strip, 1, 1)(frame.to_numpy(object, na_value=""))
    is_number = matches(re.compile(f"{_NUMBER['.'].pattern}|{_NUMBER[','].pattern}"), grid)
    is_word = ~is_number & ~matches(_HOLE, grid) & (grid != hints.missing)
    if not is_number.any():
        raise InputError(f"{path} holds no table of numbers. Give a .npz, .npy, .mat or CSV file.")
    cells = Cells(path, delimiter, grid, is_number, is_word, np.arange(len(grid)) + 1, lengths)
    is_blank = (lengths <= 1) & (grid[:, 0] == "")
    return cells.take(~is_blank)
