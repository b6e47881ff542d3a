"""Boundaries as rows: CSV for programs, and short tables for a terminal."""

import math
import textwrap
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
import xarray as xr

from mcs_sweep.messages import printable

_WIDTH = 100
# The tables for a terminal. A column with `_low` and `_high` shows them as its interval.
_GROUPS = {
    "Theory": ("alpha_it", "alpha_informed", "alpha_easy", "alpha_crossover", "alpha_nuclear"),
    "Theory, read off the grid (between the two values of alpha in brackets)": ("alpha_it_grid", "alpha_easy_grid"),
    "Solver (95% intervals in brackets)": ("alpha_amp", "alpha_amp_width", "amp_runs"),
    "Limit for large sizes (95% intervals in brackets)": (
        "alpha_amp_limit",
        "alpha_easy",
        "shift_exponent",
        "width_exponent",
    ),
}


def as_table(found: xr.Dataset) -> pd.DataFrame:
    """A row for each slice: its coordinates, then the variables."""
    coordinates = list(dict.fromkeys([*found.dims, *found.coords]))
    table = (found if found.dims else found.expand_dims("row")).to_dataframe().reset_index()
    return table[[*coordinates, *found.data_vars]]


def as_csv(found: xr.Dataset) -> str:
    """Numbers keep every digit. A label that a spreadsheet would run as a formula gets an apostrophe before it."""
    table = as_table(found).map(_inert).rename(columns=_inert)
    text = table.to_csv(index=False, na_rep="nan", lineterminator="\n")
    # A carriage return in a label is quoted only where it is part of the line's end.
    return table.to_csv(index=False, na_rep="nan", lineterminator="\r\n") if "\r" in text else text


def _inert(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def as_text(found: xr.Dataset, remarks: Iterable[str] = ()) -> str:
    """The main columns, rounded, with each reason as a numbered note."""
    notes: dict[str, int] = {}
    tables = [_comparison(found, notes)] if "p_value" in found else short_tables(found, notes)
    blocks = [f"{title}\n{_aligned(rows)}" for title, rows in tables]
    ending = [*(f"[{number}] {note}" for note, number in notes.items()), *remarks]
    ending.append("For CSV with every digit, send the output to a file or a pipe.")
    blocks.append("\n".join(textwrap.fill(printable(line), _WIDTH, subsequent_indent="    ") for line in ending))
    return "\n\n".join(blocks) + "\n"


def short_tables(found: xr.Dataset, notes: dict[str, int]) -> Iterator[tuple[str, list[list[str]]]]:
    """Each table's title and rows, the first of which names the columns. `notes` gains the reasons, by number."""
    if "se_estimated" in found:
        texts = ["alpha_it and alpha_informed are estimates", "these lines are estimates"]
        codes = found.se_estimated
        found = found.assign(alpha_it_reason=codes.copy(data=np.select([codes == 1, codes == 2], texts, "")))
    else:  # without rank_ratio it is the limit of a low rank, which is far from the sizes that are run
        found = found.drop_vars("alpha_nuclear", errors="ignore")
    exact = [found[name].notnull() for name in ("alpha_onset", "alpha_easy") if name in found]
    line = next((str(name) for name in found.data_vars if str(name).endswith("_amp")), "alpha_amp")
    for title, group in _GROUPS.items():
        group = tuple(name.replace("alpha_amp", line) for name in group)
        names = [name for name in group if name in found and (name == group[0] or found[name].notnull().any())]
        is_needless = "_grid" in group[0] and bool(exact) and bool(exact[0].all())
        is_needless |= title == "Theory" and (
            "alpha_amp_limit" in found or not any(found[n].notnull().any() for n in names)
        )
        if is_needless or not names or (title != "Theory" and group[0] not in found):
            continue
        part = found[[name + end for name in names for end in ("", "_low", "_high", "_reason") if name + end in found]]
        rows = [[*map(str, part.dims), *names, "notes"]]
        for row in as_table(part).to_dict("records"):
            marks = _marks("; ".join(row.get(f"{name}_reason", "") for name in names), notes)
            rows.append([*(_label(row[dim]) for dim in part.dims), *(_estimate(row, name) for name in names), marks])
        yield title, rows if any(row[-1] for row in rows[1:]) else [row[:-1] for row in rows]


def _comparison(found: xr.Dataset, notes: dict[str, int]) -> tuple[str, list[list[str]]]:
    """Each pair once."""
    dims, names = list(map(str, found.wins.dims)), ["pairs", "wins", "losses", "difference", "p_value"]
    table = as_table(found.assign(losses=found.wins.copy(data=found.wins.values.T)))
    rows = [[*dims, *names, "notes"]]
    for row in table[np.triu(np.ones(found.wins.shape, bool), 1).ravel()].to_dict("records"):
        numbers = (_estimate(row, name) for name in names)
        rows.append([*(_label(row[dim]) for dim in dims), *numbers, _marks(row["reason"], notes)])
    return f"difference: {found.difference.long_name} (95% intervals in brackets)", rows


def _marks(reasons: str, notes: dict[str, int]) -> str:
    each = dict.fromkeys(filter(None, reasons.split("; ")))
    return " ".join(f"[{notes.setdefault(reason, len(notes) + 1)}]" for reason in each)


def _label(value: object) -> str:
    return f"{value:.8g}" if isinstance(value, float) else str(value)


def _estimate(row: dict[str, float], name: str) -> str:
    value, low, high = (row.get(name + end, math.nan) for end in ("", "_low", "_high"))
    if isinstance(value, int):
        return "-" if value < 0 else str(value)
    if math.isnan(value):
        return "-"
    digits = 2 if "exponent" in name else 3 if high - low >= 0.01 else 4
    form = f".{digits}f" if name.startswith("alpha") or "exponent" in name else ".3g" if abs(value) < 100 else ".0f"
    return f"{value:{form}}" + ("" if math.isnan(low) else f" ({low:{form}} to {high:{form}})")


def _aligned(rows: list[list[str]]) -> str:
    rows = [[printable(cell).replace("\n", r"\n") for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
