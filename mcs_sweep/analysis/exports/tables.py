"""Results as rows: CSV for programs, and short tables for a terminal."""

import math
import textwrap
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
import xarray as xr

from mcs_sweep.files.output import as_spreadsheet_text
from mcs_sweep.terminal.messages import printable
from mcs_sweep.theory.interface import Estimated

_WIDTH = 100
_BLOCK_ROWS = 2**16
_EXACT_LINES = ("alpha_it", "alpha_informed", "alpha_easy", "alpha_crossover", "alpha_nuclear")
_GRID_LINES = ("alpha_it_grid", "alpha_easy_grid")
_LIMITS = ("alpha_amp_limit", "alpha_easy", "alpha_crossover", "shift_exponent", "width_exponent")
_COSTS = ("runs", "reached", "iterations", "products", "cpu_seconds")
_COSTS_TITLE = "Cost to reach each target (medians, with quartiles in brackets)"

Rows = list[list[str]]  # the first names the columns
Notes = dict[str, int]  # each note below the tables, with its number


def as_table(found: xr.Dataset) -> pd.DataFrame:
    """Make a table with a row for each cell: its coordinates, and then the variables."""
    columns = list(dict.fromkeys([*found.dims, *found.coords, *found.data_vars]))
    if not found.dims:
        found = found.expand_dims("row")
    return found.to_dataframe().reset_index()[columns]


def as_csv(found: xr.Dataset) -> str:
    """Write CSV in which numbers keep every digit, and no label can run as a spreadsheet's formula."""
    return "".join(csv_blocks(found))


def csv_blocks(found: xr.Dataset) -> Iterator[str]:
    """Yield the text of `as_csv` a block of rows at a time, so that a large table is never whole in memory."""

    def as_cell(value: object) -> object:
        return as_spreadsheet_text(value) if isinstance(value, str) else value

    # A label with a carriage return is quoted only if that is part of the line's end.
    line_end = "\r\n" if any("\r" in str(label) for label in _labels(found)) else "\n"
    for number, block in enumerate(_blocks(found)):
        table = as_table(block).map(as_cell).rename(columns=as_cell)
        yield table.to_csv(index=False, header=number == 0, na_rep="nan", lineterminator=line_end)


def _labels(found: xr.Dataset) -> Iterator[object]:
    """Yield the name of every variable, and the values of those that hold text."""
    for name, variable in found.variables.items():
        yield name
        if variable.dtype.kind in "OUT":
            yield from variable.values.ravel()


def _blocks(found: xr.Dataset) -> Iterator[xr.Dataset]:
    """Cut results along their first axes into parts of few rows, in the order of the rows."""
    rows = math.prod(found.sizes.values())
    if rows <= _BLOCK_ROWS:
        yield found
        return
    axis = next(name for name, length in found.sizes.items() if length > 1)
    length = found.sizes[axis]
    step = max(_BLOCK_ROWS * length // rows, 1)
    for start in range(0, length, step):
        yield from _blocks(found.isel({axis: slice(start, start + step)}))


def as_text(found: xr.Dataset, remarks: Iterable[str] = ()) -> str:
    """Write the main columns for a terminal: rounded, aligned, and with each reason as a numbered note."""
    notes: Notes = {}
    tables = [_comparison(found, notes)] if "p_value" in found else short_tables(found, notes)
    blocks = [f"{title}\n{_aligned(rows)}" for title, rows in tables]

    ending = [f"[{number}] {note}" for note, number in notes.items()]
    ending += [*remarks, "For CSV with every digit, send the output to a file or a pipe."]
    wrapped = [textwrap.fill(printable(line), _WIDTH, subsequent_indent="    ") for line in ending]
    blocks.append("\n".join(wrapped))
    return "\n\n".join(blocks) + "\n"


def short_tables(found: xr.Dataset, notes: Notes) -> Iterator[tuple[str, Rows]]:
    """Yield the title and the rows of each table of boundaries, limits or costs. `notes` gains their reasons."""
    if "reached" in found:
        yield _COSTS_TITLE, _rows(found.rename(reason="reached_reason"), list(_COSTS), notes)
        return
    if "se_estimated" in found:
        reasons = xr.where(found.se_estimated == Estimated.EVERYTHING, "these lines are estimates", "")
        is_hard_phase = found.se_estimated == Estimated.HARD_PHASE
        reasons = xr.where(is_hard_phase, "alpha_it and alpha_informed are estimates", reasons)
        found = found.assign(alpha_it_reason=reasons)
    else:  # without rank_ratio this line is the limit of a low rank, which is far from the sizes that are run
        found = found.drop_vars("alpha_nuclear", errors="ignore")

    for title, columns in _wanted_tables(found):
        # The first column stays even if it is empty, since its notes say why.
        shown = [name for name in columns if name in found and (name == columns[0] or found[name].count())]
        yield title, _rows(found, shown, notes)


def _wanted_tables(found: xr.Dataset) -> Iterator[tuple[str, tuple[str, ...]]]:
    """Yield the title and the columns of each table that has something to say about these results."""
    has_limit = "alpha_amp_limit" in found
    if not has_limit and any(found[name].count() for name in _EXACT_LINES if name in found):
        yield "Theory", _EXACT_LINES

    exact = found.get("alpha_onset", found.get("alpha_easy"))
    is_all_exact = exact is not None and exact.notnull().all()
    if "alpha_it_grid" in found and not is_all_exact:
        yield "Theory, read off the grid (between the two values of alpha in brackets)", _GRID_LINES

    for name in map(str, found):
        if name.endswith("_amp"):  # the solver's line, along any axis
            yield "Solver (95% intervals in brackets)", (name, f"{name}_width", "amp_runs")
    if has_limit:
        yield "Limit for large sizes (95% intervals in brackets)", _LIMITS


def _rows(found: xr.Dataset, names: list[str], notes: Notes) -> Rows:
    """Make a row for each cell of the named variables. A last column refers to the notes, if there are any."""
    wanted = [name + ending for name in names for ending in ("", "_low", "_high", "_reason")]
    part = found[[name for name in wanted if name in found]]
    dims = list(map(str, part.dims))
    rows = []
    for record in as_table(part).to_dict("records"):
        reasons = "; ".join(record.get(f"{name}_reason", "") for name in names)
        rows.append(_row(record, dims, names, _references(reasons, notes)))

    has_notes = any(row[-1] for row in rows)
    rows.insert(0, [*dims, *names, "notes"])
    return rows if has_notes else [row[:-1] for row in rows]


def _comparison(found: xr.Dataset, notes: Notes) -> tuple[str, Rows]:
    """The title and the rows for the result of `compare`, with each pair once."""
    dims = list(map(str, found.wins.dims))
    names = ["pairs", "wins", "losses", "difference", "p_value"]
    table = as_table(found.assign(losses=(dims, found.wins.values.T)))
    is_above_diagonal = np.triu(np.ones(found.wins.shape, bool), 1)
    rows = [[*dims, *names, "notes"]]
    for record in table[is_above_diagonal.ravel()].to_dict("records"):
        rows.append(_row(record, dims, names, _references(record["reason"], notes)))
    return f"difference: {found.difference.long_name} (95% intervals in brackets)", rows


def _row(record: dict, dims: list[str], names: list[str], references: str) -> list[str]:
    """Write one row: its coordinates, its numbers, and its references to notes."""
    labels = [f"{record[dim]:.8g}" if isinstance(record[dim], float) else str(record[dim]) for dim in dims]
    return [*labels, *(_estimate(record, name) for name in names), references]


def _references(reasons: str, notes: Notes) -> str:
    """Refer to each of some reasons by its number, as in "[1] [3]". One that is new is added to `notes`."""
    distinct = dict.fromkeys(filter(None, reasons.split("; ")))
    for reason in distinct:
        notes.setdefault(reason, len(notes) + 1)
    return " ".join(f"[{notes[reason]}]" for reason in distinct)


def _estimate(record: dict[str, float], name: str) -> str:
    """Write a rounded value, with its interval if it has one."""
    value = record[name]
    low = record.get(f"{name}_low", math.nan)
    high = record.get(f"{name}_high", math.nan)
    if math.isnan(value):
        return "-"
    if "exponent" in name:
        form = ".2f"
    elif name.startswith("alpha"):
        form = ".3f" if high - low >= 0.01 else ".4f"
    else:
        form = ".3g" if abs(value) < 100 else ".0f"
    if math.isnan(low):
        return f"{value:{form}}"
    return f"{value:{form}} ({low:{form}} to {high:{form}})"


def _aligned(rows: Rows) -> str:
    """Join rows into lines, with each column as wide as its widest cell."""
    rows = [[printable(cell).replace("\n", r"\n") for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
