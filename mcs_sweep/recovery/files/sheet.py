"""Which lines of a file are headings, which are data, and which are neither: comments, titles, footnotes and totals."""

import re
import statistics
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mcs_sweep.errors import InputError
from mcs_sweep.recovery.files.cells import Cells, Text, has_fractions, matches
from mcs_sweep.recovery.files.hints import Hints
from mcs_sweep.recovery.files.summaries import named_as_summaries

_COMMENT = re.compile(r"[#%].*")


@dataclass(frozen=True)
class Sheet:
    """The rows of a table or a list, and notes for the user on what was left out."""

    headings: Text  # no row, one, or several, such as groups, names and units
    body: Cells
    summaries: Text  # the rows that were left out of the body for their labels
    notes: list[str]


def read_sheet(cells: Cells, hints: Hints) -> Sheet:
    """Find the headings and the body among a file's cells."""
    width = statistics.mode(cells.lengths[cells.is_number.any(axis=1)])
    # A label may begin as a comment does, so a line with as many cells as the others is no comment.
    is_comment = matches(_COMMENT, cells.text[:, 0]) & (cells.lengths != width)
    if cells.delimiter == " ":
        is_comment |= np.isin(cells.text[:, 0], ["#", "%"])
    cells = cells.take(~is_comment)
    if not cells.is_number.any():
        raise InputError(f"{cells.path} holds no table of numbers outside its comments.")

    table = cells.take(slice(_count_titles(cells, width), _end_of_table(cells, width)))
    notes = []
    left_out = np.setdiff1d(cells.lines[cells.has_content], table.lines)
    if len(left_out):
        notes.append(f"Left out line {enumerated(left_out)}.")

    _add_corner(table, width)
    count = _count_headings(table, hints)
    body = table.take(slice(count, None))
    is_summary = named_as_summaries(body.text[:, 0], hints)
    summaries = body.text[is_summary]
    if len(summaries):
        notes.append(f"Left out the summary {enumerated(summaries[:, 0])}.")
    body = body.take(~is_summary)
    _refuse_uneven_rows(body, width)
    return Sheet(table.text[:count], body, summaries, notes)


def column_names(headings: Text) -> list[str]:
    """The row of headings that tells most columns apart, or nothing if there are no headings."""
    return list(max(headings, key=lambda row: len(set(row) - {""}), default=[]))


def find_column(wanted: str, names: list[str], width: int) -> int | None:
    """The index of a column: by its number from 1, by its heading, or as "first" or "last".

    Letter case does not matter, and a unit in brackets is no part of a heading.
    """
    if wanted.isdecimal() and 1 <= int(wanted) <= width:
        return int(wanted) - 1
    heading = re.compile(rf"{re.escape(wanted)}( *[(\[].*)?", re.IGNORECASE)
    found = [index for index, name in enumerate(names) if heading.fullmatch(name)]
    if len(found) > 1:
        raise InputError(f"Several columns are named {wanted}: give the right one's number, such as {found[0] + 1}.")
    return found[0] if found else {"first": 0, "last": width - 1}.get(wanted.lower())


def enumerated(items: Iterable[object]) -> str:
    """The first few items, for a message."""
    names = [str(item) for item in items]
    return ", ".join(names[:5]) + (", …" if len(names) > 5 else "")


def _count_titles(cells: Cells, width: int) -> int:
    """How many of the first rows are titles, or empty rows among titles."""
    filled = (cells.text != "").sum(axis=1)
    is_lone_word = (filled == 1) & cells.is_word.any(axis=1)
    has_other_length = cells.lengths < width - 1
    if cells.delimiter == " ":
        has_other_length |= cells.lengths > width
    is_title = is_lone_word | (cells.is_word[:, 0] & has_other_length)
    count = int(np.argmin(is_title | (filled == 0)))
    # Without a title, an empty first row is a row of holes.
    return count if is_title[:count].any() else 0


def _end_of_table(cells: Cells, width: int) -> int:
    """The index after the last row with a number, or after the rows of holes that follow it without a gap."""
    end = int(np.flatnonzero(cells.is_number.any(axis=1))[-1]) + 1
    while end < len(cells.lines):
        follows_at_once = cells.lines[end] == cells.lines[end - 1] + 1
        if not (follows_at_once and cells.lengths[end] == width and any(cells.text[end])):
            break
        end += 1
    return end


def _add_corner(table: Cells, width: int) -> None:
    """Move the first row to the right if it lacks a heading above the row names, as R writes it."""
    if table.lengths[0] != width - 1 or not any(table.text[1:, width - 1]):
        return
    words = table.is_word[0].sum()
    are_names = words == width - 1
    are_numbers_above_names = words == 0 and table.is_word[1:, 0].any()
    if are_names or are_numbers_above_names:
        for grid in (table.text, table.is_number, table.is_word):
            grid[0] = np.roll(grid[0], 1)
        table.lengths[0] = width


def _count_headings(table: Cells, hints: Hints) -> int:
    """How many of the first rows have words where the table has numbers, or are pandas' 0, 1, 2, …"""
    if _is_numbered_by_pandas(table) and hints.labels not in ("none", "rows"):
        return 1
    with_numbers = table.take(table.is_number.any(axis=1))
    holds_numbers = with_numbers.is_number.sum(axis=0) > with_numbers.is_word.sum(axis=0) / 2
    count = 0
    for row, text in enumerate(table.text):
        words = text[table.is_word[row] & holds_numbers]
        numbers = text[table.is_number[row] & holds_numbers]
        # One word in a later row may be a unit. It is a mistyped entry if it has a digit, or if its row's label recurs.
        is_lone_word = row > 0 and len(words) == 1
        label_recurs = text[0] != "" and text[0] in with_numbers.text[:, 0]
        is_mistyped = is_lone_word and (label_recurs or re.search(r"\d", words[0]))
        are_dashes_for_units = row == count > 0 and set(text) - {""} == {"-"}
        if (len(words) > len(numbers) and not is_mistyped) or are_dashes_for_units:
            count = row + 1
        elif len(words) or len(numbers):
            break
    return count


def _is_numbered_by_pandas(table: Cells) -> bool:
    """Whether the first row is 0, 1, 2, …, perhaps after an empty corner."""
    names = [cell for cell in table.text[0] if cell]
    if names != [str(number) for number in range(len(names))] or len(table.lines) == 1:
        return False
    if table.text[0, 0] == "":
        return table.text[1, 0] == "0" and len(names) == table.lengths[0] - 1
    # In a list of whole numbers, 0, 1, 2 is as likely to be an entry.
    return len(names) > 3 or (len(names) == 3 and has_fractions(table.text))


def _refuse_uneven_rows(body: Cells, width: int) -> None:
    """Refuse a row with too few or too many cells: nothing tells in which columns its entries belong."""
    is_uneven = (body.lengths != width) & body.has_content
    if is_uneven.any():
        raise InputError(
            f"{body.path}, line {body.lines[is_uneven][0]} does not have {width} cells, as the others do. "
            "Mark each hole, as by NA, and put quotes around a cell that holds the delimiter. "
            "If commas are decimal marks, give --decimal ,"
        )
