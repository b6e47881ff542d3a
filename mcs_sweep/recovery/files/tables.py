"""Tables of numbers in text files, as programs and spreadsheets write them."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mcs_sweep.decoding import decode
from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.recovery.files.variables import Variable, held
from mcs_sweep.recovery.memory import require_memory

# A line's number, and its cells.
Row = tuple[int, list[str]]

_SPACES, _NONE = " ", "\0"
_SPELLINGS = str.maketrans("−–\u2009’", "-- '")
# It includes what stands in for a number, so that such a cell is reported and not taken for a heading.
_LIKE_A_NUMBER = re.compile(r"[-+]?([.,]?\d[\d.,' ]*([ed][-+]?\d+)?|nan|inf|n/?a|#[a-z/0]+[!?]?)", re.IGNORECASE)
_NUMBER = {
    mark: re.compile(rf"[-+]?(([1-9]\d{{0,2}}([{other}' ]\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)([eEdD][-+]?\d+)?")
    for mark, other in (".,", ",.")
}
# Of a table no wider than this, any column may be y.
_NARROW = 8


class Table(NamedTuple):
    values: Array
    header: list[str]
    notes: list[str]


def read_text(path: Path, y_name: str | None, decimal: str | None, is_alone: bool) -> list[Variable]:
    """Every reading that the text allows; shapes then choose among them. A file that `is_alone` holds both A and y."""
    require_memory(20 * path.stat().st_size, f"Reading {path}")
    text = decode(path.read_bytes(), path)[0].translate(_SPELLINGS)
    tables, faults = list[Table](), list[InputError]()
    for delimiter in _delimiters(text):
        try:
            table = _table(path, _rows(text, delimiter), delimiter, decimal)
        except InputError as fault:
            faults.append(fault)
            continue
        if not any(np.array_equal(table.values, other.values) for other in tables):
            tables.append(table)
        if table.values.shape[1] > 2:
            break
    if not tables:
        raise faults[0]
    return [variable for table in tables for variable in _variables(path, table, y_name, is_alone)]


def _delimiters(text: str) -> list[str]:
    """The likeliest first. A comma or a space may also be a part of a number."""
    if stated := re.match(r'"?sep=(.)', text):
        return [stated[1]]
    lines = [line for line in text.splitlines() if re.search(r"\d", line) and not line.lstrip().startswith(("#", "%"))]
    common = [mark for mark in "\t;|," if 2 * sum(mark in line for line in lines) >= max(len(lines), 1)]
    return [*common[:1], _SPACES, _NONE]


def _rows(text: str, delimiter: str) -> list[Row]:
    """Without empty rows and comments. NumPy writes its header as a comment, so the last one before the data stays."""
    if delimiter == _SPACES:
        text = text.replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows, comment = list[Row](), list[Row]()
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            if cells and cells[0].startswith(("#", "%")) and not re.fullmatch(r"#[A-Z/0]+[!?]?", cells[0]):
                names = [cells[0].lstrip("#% "), *cells[1:]]
                comment = comment if rows or any(map(_is_like_a_number, names)) else [(reader.line_num, names)]
            elif any(cells):
                rows.append((reader.line_num, cells))
    except csv.Error as error:
        raise InputError(f"Line {reader.line_num} is not a row of a table ({error}).") from None
    return comment + rows


def _is_like_a_number(cell: str) -> bool:
    return bool(_LIKE_A_NUMBER.fullmatch(_plain(cell)))


def _plain(cell: str) -> str:
    """Without the marks by which a spreadsheet keeps a number as text, and with a sign for an accountant's brackets."""
    cell = cell.removeprefix("=").strip('"').removeprefix("'")
    return f"-{cell[1:-1]}" if cell.startswith("(") and cell.endswith(")") and ("." in cell or "," in cell) else cell


def _table(path: Path, rows: list[Row], delimiter: str, decimal: str | None) -> Table:
    counts = [sum(map(_is_like_a_number, cells)) for _, cells in rows]
    if not any(counts):
        raise InputError(f"{path} holds no table of numbers. Give a .npz, .npy, .mat or CSV file.")
    usual = Counter(filter(None, counts)).most_common(1)[0][0]
    # Titles and footnotes hold few numbers or none.
    filled = [index for index, count in enumerate(counts) if 2 * count > usual]
    first, notes = filled[0], []
    top = [cell for cell in rows[first][1] if cell]
    if top == [str(number) for number in range(len(top))] and (len(top) > 2 or not rows[first][1][0]) and filled[1:]:
        first += 1  # pandas names the columns 0, 1, 2, ...
    # A row of units may follow the headings.
    header = max(
        (cells for _, cells in rows[max(first - 2, 0) : first]), key=lambda row: len({*row} - {""}), default=[]
    )
    if first and usual == 1 and len(header) == 1:
        header = rows[first - 1][1]
    body = [row for row in rows[first : filled[-1] + 1] if row[1] != header]
    if skipped := [line for line, cells in rows[filled[-1] + 1 :] if any(map(_is_like_a_number, cells))]:
        notes.append(f"left out line {skipped[0]}, which is too short")
    width = max(len(cells) for _, cells in body)
    grid = [cells + [""] * (width - len(cells)) for _, cells in body]
    columns = [index for index in range(width) if any(_is_like_a_number(cells[index]) for cells in grid)]
    cells = [_plain(row[index]) for row in grid for index in columns]
    places = [line for line, _ in body], [index + 1 for index in columns]
    values = _numbers(path, cells, places, delimiter, decimal).reshape(len(grid), -1)
    is_numbered = len(columns) > 1 and len(grid) > 3 and values[0, 0] in (0, 1) and (np.diff(values[:, 0]) == 1).all()
    if len(header) == width - 1 and (is_numbered or columns[0] > 0):
        header = ["", *header]  # R gives its row names no heading
    header = [header[index] for index in columns] if len(header) > columns[-1] else []
    if is_numbered:
        values, header = values[:, 1:], header[1:]
        notes.append("took the first column for row numbers")
    return Table(values, header if any(header) else [], notes)


def _numbers(
    path: Path, cells: list[str], places: tuple[list[int], list[int]], delimiter: str, decimal: str | None
) -> Array:
    """One decimal mark must serve the whole table. `places` holds the numbers of its lines and of its columns."""

    def where(index: int) -> str:
        row, column = divmod(index, len(places[1]))
        return f"{path}, line {places[0][row]}, column {places[1][column]}"

    readings, reached = [], 0
    for mark in decimal or ".,":
        fault = next((index for index, cell in enumerate(cells) if not _NUMBER[mark].fullmatch(cell)), None)
        if fault is None:
            plain = str.maketrans({**dict.fromkeys(".,' "), mark: ".", "d": "e", "D": "e"})
            readings.append(np.array([cell.translate(plain) for cell in cells], float))
        reached = max(reached, fault or 0)
    if not readings:
        found = f"{cells[reached][:40]!r} is not a number like the others" if cells[reached] else "the cell is empty"
        raise InputError(f"{where(reached)}: {found}. Mend it, or leave that measurement out of A and y.")
    differing = np.flatnonzero(readings[0] != readings[-1])
    if len(differing) and (delimiter == ";" or any("," in cell for cell in cells)):
        index = int(differing[0])
        raise InputError(
            f"{where(index)}: {cells[index]} may be {readings[0][index]:g} or {readings[1][index]:g}. "
            "Give the decimal mark, with --decimal . or --decimal ,"
        )
    return readings[0]


def _variables(path: Path, table: Table, y_name: str | None, is_alone: bool) -> Iterator[Variable]:
    values, header, notes = table
    note, width = f"In {path.name}, {' and '.join(notes)}." if notes else "", values.shape[1]
    name = path.stem.replace(".", "_")
    if width > 1 and (column := _column_of_y(header, width, y_name)) is not None:
        yield _in_order("A", np.delete(values, column, axis=1), header[:column] + header[column + 1 :], note)
        yield held(y_name or "y", values[:, column], note)
        return
    yield _in_order(header[0] if width == 1 and header else name, values, header, note)
    if is_alone:
        return
    if 1 < width <= _NARROW and len(values) > 1:
        yield from (held(heading, values[:, index], note) for index, heading in enumerate(header))
    if width == 1 and values[0, 0] == 0 and not header:
        yield held(name, values[1:], f"In {path.name}, took the first line, 0, for a heading.")


def _in_order(name: str, values: Array, header: list[str], note: str) -> Variable:
    """Columns headed a1, a10, a2 and so on have been sorted as text, and their numbers give the true order."""
    parts = [re.fullmatch(r"(\D*)(\d{1,9})", heading) for heading in header]
    numbers = [int(part[2]) for part in parts if part and parts[0] and part[1] == parts[0][1]]
    counts_up = bool(numbers) and sorted(numbers) == [*range(min(numbers), min(numbers) + values.shape[1])]
    if not counts_up or numbers == sorted(numbers) or min(numbers) > 1:
        return held(name, values, note)
    return held(name, values[:, np.argsort(numbers)], f"{note} Put the columns in the order of their headings.".strip())


def _column_of_y(header: list[str], width: int, y_name: str | None) -> int | None:
    """By its heading, or as "first", "last" or its number. A unit in brackets is no part of a heading."""
    wanted = (y_name or "y").casefold()
    named = [
        i for i, name in enumerate(header) if wanted in (name.casefold(), re.split(r" *[(\[]", name.casefold())[0])
    ]
    if len(named) > 1:
        raise InputError(
            f"Several columns are named {wanted}: give the number of the right one, as in --y {named[0] + 1}."
        )
    if named:
        return named[0]
    number = {"first": 1, "last": width}.get(wanted, int(wanted) if wanted.isdecimal() else 0)
    return number - 1 if 1 <= number <= width else None
