"""Tables of numbers in text files, as programs and spreadsheets write them."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile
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

SPACES, _NONE = " ", "\0"
_SPELLINGS = str.maketrans("−–\u2009’", "-- '")
# It includes what stands in for a number, so that such a cell is reported and not taken for a heading.
_LIKE_A_NUMBER = re.compile(r"[-+]?([.,]?\d[\d.,' ]*([ed][-+]?\d+)?|nan|inf|n/?a|#[a-z/0]+[!?]?)", re.IGNORECASE)
_NUMBER = {
    mark: re.compile(rf"[-+]?(([1-9]\d{{0,2}}([{other}' ]\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)([eEdD][-+]?\d+)?")
    for mark, other in (".,", ",.")
}
_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum(me)?|gesamt|mean|mittelwert|average|avg|median|sd|st(an)?d(ard)?[. _]*(d?ev\w*)?"
    r"|variance)\W*(\(.*\))?",
    re.IGNORECASE,
)
# These may also be names, so they count only beside one of those.
_PERHAPS_SUMMARY = re.compile(r"|min(imum)?|max(imum)?|count|n|var|sem?|\d\d%", re.IGNORECASE)
# Of a table no wider than this, any column may be y.
_NARROW = 8


class Table(NamedTuple):
    values: Array
    header: list[str]
    notes: list[str]
    unread: tuple[str, ...]  # the places next to the numbers that might have been meant for more of them


def read_text(path: Path, y_name: str | None, decimal: str | None, is_alone: bool) -> list[Variable]:
    """Every reading that the text allows; shapes then choose among them. A file that `is_alone` holds both A and y."""
    tables, faults = list[Table](), list[InputError]()
    for delimiter, rows in readings(path):
        try:
            table = _table(path, rows, delimiter, decimal)
        except InputError as fault:
            faults.append(fault)
            continue
        if not any(np.array_equal(table.values, other.values) for other in tables):
            tables.append(table)
        if table.values.shape[1] > 2:
            break
    if not tables:
        raise faults[0] if faults else InputError(f"{path} is no table: check its quotation marks.")
    return [
        replace(each, unread=table.unread) for table in tables for each in _variables(path, table, y_name, is_alone)
    ]


def readings(path: Path, keep_empty: bool = False) -> Iterator[tuple[str, list[Row]]]:
    """The rows under each delimiter that the text allows, the likeliest first."""
    require_memory(20 * path.stat().st_size, f"Reading {path}")
    text = decode(path.read_bytes(), path)[0]
    for delimiter in _delimiters(text):
        with suppress(csv.Error):  # under a wrong delimiter, a cell can be longer than the module allows
            yield delimiter, _rows(text, delimiter, keep_empty)


def count_summaries(labels: list[str]) -> int:
    """How many of the last labels are those of a total, a mean or the like."""
    last = list(takewhile(lambda each: _SUMMARY.fullmatch(each) or _PERHAPS_SUMMARY.fullmatch(each), labels[::-1]))
    while last and not last[-1]:
        last.pop()
    return len(last) if any(map(_SUMMARY.fullmatch, last)) and len(last) < len(labels) else 0


def _delimiters(text: str) -> list[str]:
    """A comma or a space may also be a part of a number."""
    if stated := re.match(r'"?sep=(.)', text):
        return [stated[1]]
    text = re.sub(r'"[^"\n]*"', "0", text)  # what stands in quotes divides nothing
    lines = [line for line in text.splitlines() if re.search(r"\d", line) and not line.lstrip().startswith(("#", "%"))]
    common = [mark for mark in "\t;|," if 2 * sum(mark in line for line in lines) >= max(len(lines), 1)]
    return [*common[:1], SPACES, _NONE]


def _rows(text: str, delimiter: str, keep_empty: bool) -> list[Row]:
    """Without blank lines and comments. NumPy writes its header as a comment, so the last one before the data stays."""
    if delimiter == SPACES:
        text = re.sub(r" +$", "", text.replace("\t", " "), flags=re.MULTILINE)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows, comment = list[Row](), list[Row]()
    for cells in reader:
        cells = [cell.strip() for cell in cells]
        is_marked = cells and cells[0].startswith(("#", "%")) and not re.fullmatch(r"#[A-Z/0]+[!?]?", cells[0])
        if is_marked and not (keep_empty and delimiter != SPACES and _is_labelled_row(cells)):
            names = [cells[0].lstrip("#% "), *cells[1:]]
            comment = comment if rows or any(map(is_like_a_number, names)) else [(reader.line_num, names)]
        elif any(cells) or (keep_empty and len(cells) > 1):
            rows.append((reader.line_num, cells))
    return comment + rows


def _is_labelled_row(cells: list[str]) -> bool:
    """As one that is labelled "% urban", unlike a row of numbers that was made a comment."""
    label, *rest = map(is_like_a_number, filter(None, [cells[0].lstrip("#% ") or "0", *cells[1:]]))
    return len(cells) > 2 and not label and 2 * sum(rest) > len(rest)


def is_like_a_number(cell: str) -> bool:
    return bool(_LIKE_A_NUMBER.fullmatch(_plain(cell)))


def _plain(cell: str) -> str:
    """Without the marks by which a spreadsheet keeps a number as text, and with a sign for an accountant's brackets."""
    cell = (cell if cell.isascii() else cell.translate(_SPELLINGS)).removeprefix("=").strip('"').removeprefix("'")
    return f"-{cell[1:-1]}" if cell.startswith("(") and cell.endswith(")") and ("." in cell or "," in cell) else cell


def _table(path: Path, rows: list[Row], delimiter: str, decimal: str | None) -> Table:
    counts = [sum(map(is_like_a_number, cells)) for _, cells in rows]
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
    if skipped := [line for line, cells in rows[filled[-1] + 1 :] if any(map(is_like_a_number, cells))]:
        notes.append(f"left out line {skipped[0]}, which is too short")
    labels = [next(filter(None, cells)) for _, cells in body]
    if summaries := count_summaries(labels):
        body = body[:-summaries]
        notes.append(f"left out the summary {', '.join(labels[-summaries:])}")
    width = max(len(cells) for _, cells in body)
    grid = [cells + [""] * (width - len(cells)) for _, cells in body]
    columns = [index for index in range(width) if any(is_like_a_number(cells[index]) for cells in grid)]

    def where(index: int) -> str:
        return f"{path}, line {body[index // len(columns)][0]}, column {columns[index % len(columns)] + 1}"

    values = numbers([row[index] for row in grid for index in columns], where, delimiter, decimal).reshape(
        len(grid), -1
    )
    is_numbered = len(columns) > 1 and len(grid) > 3 and values[0, 0] in (0, 1) and (np.diff(values[:, 0]) == 1).all()
    if len(header) == width - 1 and (is_numbered or columns[0] > 0):
        header = ["", *header]  # R gives its row names no heading
    header = [header[index] for index in columns] if len(header) > columns[-1] else []
    if is_numbered:
        values, header = values[:, 1:], header[1:]
        notes.append("took the first column for row numbers")
    texts = {line: (cells + [""] * width)[columns[-1]] for line, cells in rows}
    near = sorted({*range(max(body[0][0] - 1, 1), body[-1][0]), *({body[-1][0] + 1} & {*texts})} - {*dict(body)})
    places = [(line, columns[-1], texts.get(line, "")) for line in near]
    if len(body) == 1:
        places = [(body[0][0], index, cell) for index, cell in enumerate(grid[0]) if index not in columns]
    unread = (
        f"{path}, line {line}, column {index + 1} is {repr(cell[:40]) if cell else 'empty'}"
        for line, index, cell in places
    )
    return Table(values, header if any(header) else [], notes, tuple(unread))


def numbers(cells: list[str], where: Callable[[int], str], delimiter: str, decimal: str | None) -> Array:
    """One decimal mark must serve the whole table. `where` names the place of a cell."""
    cells = list(map(_plain, cells))
    parsed, reached = [], 0
    for mark in decimal or ".,":
        fault = next((index for index, cell in enumerate(cells) if not _NUMBER[mark].fullmatch(cell)), None)
        if fault is None:
            plain = str.maketrans({**dict.fromkeys(".,' "), mark: ".", "d": "e", "D": "e"})
            parsed.append(np.array([cell.translate(plain) for cell in cells], float))
        reached = max(reached, fault or 0)
    if not parsed:
        found = f"{cells[reached][:40]!r} is not a number like the others" if cells[reached] else "the cell is empty"
        cure = "Mend it, or leave that measurement out. One matrix with holes is read by --layout table and --missing."
        raise InputError(f"{where(reached)}: {found}. {cure}")
    differing = np.flatnonzero(parsed[0] != parsed[-1])
    if len(differing) and (delimiter == ";" or any("," in cell for cell in cells)):
        index = int(differing[0])
        raise InputError(
            f"{where(index)}: {cells[index]} may be {parsed[0][index]:g} or {parsed[1][index]:g}. "
            "Give the decimal mark, with --decimal . or --decimal ,"
        )
    return parsed[0]


def _variables(path: Path, table: Table, y_name: str | None, is_alone: bool) -> Iterator[Variable]:
    values, header, notes, _ = table
    note, width = f"In {path.name}, {' and '.join(notes)}." if notes else "", values.shape[1]
    name = path.stem.replace(".", "_")
    if width > 1 and (column := column_of_y(header, width, y_name)) is not None:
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


def column_of_y(header: list[str], width: int, y_name: str | None) -> int | None:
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
