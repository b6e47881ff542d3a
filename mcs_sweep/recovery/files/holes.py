"""One matrix with holes in a file: a table with empty cells, or a list of (row, column, value)."""

import re
import statistics
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.recovery.completion import Entries, is_list, read_entries
from mcs_sweep.recovery.files.hints import Hints
from mcs_sweep.recovery.files.tables import (
    SPACES,
    Row,
    column_of_y,
    count_summaries,
    is_like_a_number,
    numbers,
    readings,
)
from mcs_sweep.recovery.files.variables import Variable
from mcs_sweep.recovery.measurements import require_room_for

Found = tuple[Entries, list[str]]  # with notes on how they were read
Grid = NDArray[np.object_]  # of cells, as text
Places = NDArray[np.intp]

_MISSING = re.compile(r"|[-+]?nan|<?n[./]?a\.?>?|#n/?[av]|null|none|missing|[?*]|[-–—.]+", re.IGNORECASE)
_NAMES_ROWS = re.compile(r"(.*[ _])?(id|index|row|year|time)|unnamed: 0", re.IGNORECASE)
_HOLE, _NUMBER, _TEXT = range(3)


def from_variable(variable: Variable, hints: Hints) -> Found | None:
    """None if it has no holes, and so may be something else."""
    matrix = variable.load()
    if sparse.issparse(matrix):
        if variable.note:
            raise InputError(f"{variable.name} has no values to complete. {variable.note} Give y as well.")
        return read_entries(matrix), ["Took its stored entries for known, and the rest for holes, not zeros."]
    if hints.missing:
        matrix = np.where(matrix == pd.to_numeric(hints.missing, errors="coerce"), np.nan, matrix)
    if matrix.dtype.kind != "c" and _is_listed(hints, matrix.shape[1], is_list(matrix)):
        return _from_list(np.array([[f"{key:.17g}" for key in row] for row in matrix[:, :2]]), matrix[:, 2], hints)
    if not (hints.layout or np.isnan(matrix).any()):
        return None
    return read_entries(matrix, may_be_list=False), []


def from_text(path: Path, hints: Hints) -> Found | None:
    """None if it has no holes, or if a column is headed y."""
    delimiter, rows = next(readings(path, keep_empty=True), ("", []))
    numeric = [cells for _, cells in rows if any(map(is_like_a_number, filter(None, cells)))]
    width = statistics.mode(map(len, numeric or [[]]))
    has_y = any(column_of_y(cells, len(cells), None) is not None for _, cells in rows[: len(rows) - len(numeric) + 1])
    if width < 2 or (has_y and width > 3 and not hints.layout):
        return None
    sheet = _Sheet(path, rows, width, delimiter, hints)
    entries = sheet.as_list() or sheet.as_table()
    return (entries, sheet.notes) if entries else None


class _Sheet:
    """The cells of a text file, without titles, footnotes, and empty space below and to the right."""

    def __init__(self, path: Path, rows: list[Row], width: int, delimiter: str, hints: Hints) -> None:
        self._path, self._delimiter, self._hints = path, delimiter, hints
        inside = _inside(rows, width)
        outside = [str(line) for line, _ in rows[: inside.start] + rows[inside.stop :]]
        self.notes = [f"Left out line {', '.join(outside[:5])}{', …' * (len(outside) > 5)}."] if outside else []
        lines, body = zip(*rows[inside], strict=True)
        if (
            len(body[0]) == width - 1
            and all(body[0])
            and body[1:]
            and _TEXT in _kinds(np.array([*body[0], body[1][0]], object))
        ):
            body[0].insert(0, "")  # R gives its row names no heading
        for line, cells in rows[inside]:
            # Where spaces divide the cells, a short line does not tell which of them it lacks.
            if delimiter == SPACES and len(cells) != width:
                raise InputError(f"{path}, line {line} does not have {width} cells. Mark each hole, as by NA.")
        width = max(map(len, body))
        grid = np.array([cells + [""] * (width - len(cells)) for cells in body], object)
        used = 1 + np.flatnonzero((grid != "").any(axis=0))[-1]
        self.notes += [f"Left out column {used + 1} and beyond, as empty."] if used < width else []
        kinds = _kinds(grid := grid[:, :used], hints.missing)
        # Of several lines of headings, such as groups, names and units, the one that tells most columns apart stays.
        count = int(np.argmin((kinds != _NUMBER).all(axis=1) & (kinds[:, 2:] == _TEXT).any(axis=1)))
        if used == 3 and count > 1 and re.search(r"\d", grid[count - 1, 2]):
            count = 1  # that is a list's first value, mistyped
        kept = [max(range(count), key=lambda row: len({*grid[row]} - {""}), default=0), *range(count or 1, len(grid))]
        self._lines, self._grid, self._kinds = np.array(lines)[kept], grid[kept], kinds[kept]

    def as_list(self) -> Entries | None:
        grid, hints = self._grid, self._hints
        left = int(grid.shape[1] == 4 and grid[0, 0] == "")  # as pandas and R number the lines
        is_numbered = list(grid[0]) == ["0", "1", "2"] and not all(map(_is_key, grid[:, -1]))
        top = int(left or is_numbered or (self._kinds[0, -1] == _TEXT and _NUMBER not in self._kinds[0]))
        rows = top + np.flatnonzero((self._kinds[top:] != _HOLE).any(axis=1))
        rows = rows[: len(rows) - count_summaries(["".join(keys) for keys in grid[rows, left : left + 2]])]
        keys = grid[rows, left : left + 2]
        has_keys = all(len({*side}) < len(side) and all(map(_is_key, {*side})) for side in keys.T)
        if not _is_listed(hints, grid.shape[1] - left, has_keys):
            return None
        for row in rows[(keys == "").any(axis=1)]:
            raise InputError(f"{self._path}, line {self._lines[row]}: the row or the column is empty. Mend it.")
        values, is_known = np.full(len(rows), np.nan), self._kinds[rows, -1] != _HOLE
        values[is_known] = self._numbers(rows[is_known], np.full(is_known.sum(), left + 2))
        entries, notes = _from_list(keys, values, hints)
        self.notes += [*notes, f"Took the values from lines {self._lines[rows[0]]} to {self._lines[rows[-1]]}."]
        return entries

    def as_table(self) -> Entries | None:
        grid, (top, left) = self._grid, _labelled_sides(self._grid, self._kinds, self._hints)
        # Where there are labels, a line with neither a label nor an entry is only spacing.
        rows = top + np.flatnonzero((grid[top:] != "").any(axis=1) | (not left))
        columns = left + np.flatnonzero((grid[:, left:] != "").any(axis=0) | (not top))
        rows = self._without_summaries(rows, list(grid[rows, 0]))
        columns = self._without_summaries(columns, list(grid[0, columns]))
        kinds = self._kinds[np.ix_(rows, columns)]
        if (is_text := ((kinds == _TEXT).sum(axis=0) > 1) & (kinds != _NUMBER).all(axis=0)).any():
            self.notes.append(f"Left out column {', '.join(map(str, columns[is_text] + 1))}, as text.")
        columns, is_known = columns[~is_text], kinds[:, ~is_text] != _HOLE
        if is_known.all() and not self._hints.layout:
            return None
        i, j = np.nonzero(is_known)
        known = sparse.coo_array((self._numbers(rows[i], columns[j]), (i, j)), shape=is_known.shape)
        index = pd.Index(grid[rows, 0], name=grid[0, 0] or None if top else None) if left else pd.RangeIndex(len(rows))
        self.notes.append(
            f"Took line {self._lines[0]} for {'labels' if top else 'data'}, and the first column for "
            f"{'labels' if left else 'data'}: --labels {'|'.join(Hints.LABELS)} says otherwise."
        )
        return Entries(known, (index, pd.Index(grid[0, columns]) if top else pd.RangeIndex(len(columns))))

    def _without_summaries(self, places: Places, labels: list[str]) -> Places:
        if count := count_summaries(labels):
            self.notes.append(f"Left out the summary {', '.join(labels[-count:])}.")
        return places[: len(places) - count]

    def _numbers(self, rows: Places, columns: Places) -> Array:
        def where(index: int) -> str:
            return f"{self._path}, line {self._lines[rows[index]]}, column {columns[index] + 1}"

        return numbers(self._grid[rows, columns].tolist(), where, self._delimiter, self._hints.decimal)


def _kinds(grid: Grid, mark: str | None = None) -> NDArray[np.int8]:
    codes, cells = pd.factorize(grid.ravel())
    kinds = np.array(
        [_HOLE if _MISSING.fullmatch(c) else _NUMBER if is_like_a_number(c) else _TEXT for c in cells], np.int8
    )
    if mark:
        kinds[(cells == mark) | (pd.to_numeric(cells, errors="coerce") == pd.to_numeric(mark, errors="coerce"))] = _HOLE
    return kinds[codes].reshape(grid.shape)


def _inside(rows: list[Row], width: int) -> slice:
    """The rows between the titles and the footnotes."""

    def is_prose(cells: list[str]) -> bool:
        is_narrow = sum(map(bool, cells)) == 1 or 2 * len(cells) < width
        return is_narrow and _kinds(np.array([next(filter(None, cells))], object))[0] == _TEXT

    inside = [index for index, (_, cells) in enumerate(rows) if any(cells) and not is_prose(cells)] or [0]
    first, last = inside[0] if any(any(cells) for _, cells in rows[: inside[0]]) else 0, inside[-1]
    # A label without any entry follows another label at once, and has all its cells.
    for line, cells in rows[last + 1 :]:
        last += line == rows[last][0] + 1 and len(cells) == width and bool(cells[0] and rows[last][1][0])
    return slice(first, last + 1)


def _labelled_sides(grid: Grid, kinds: NDArray[np.int8], hints: Hints) -> tuple[int, int]:
    """Whether the first line holds labels, and whether the first column does."""
    if hints.labels:
        return int(hints.labels in ("columns", "both")), int(hints.labels in ("rows", "both"))
    sides = (grid[0, 1:], kinds[0, 1:]), (grid[1:, 0], kinds[1:, 0])
    top, left = (np.sum(kind == _TEXT) > np.sum(kind == _NUMBER) for _, kind in sides)
    has_fractions = not all(map(_is_key, grid[1:, 1:][kinds[1:, 1:] == _NUMBER]))

    def is_numbering(cells: Grid, is_other_labelled: bool) -> bool:
        """Numbers are labels if they have no holes and no repeats, and something else sets them apart."""
        values = pd.to_numeric(pd.Series(cells[cells != ""] if is_other_labelled else cells), errors="coerce")
        if not (values.notna().all() and values.is_unique and len(values) > 1) or "" in cells[:2]:
            return False
        is_headed = grid[0, 0] == "" or _NAMES_ROWS.fullmatch(grid[0, 0])
        is_even = len(values) > 2 and np.allclose(np.diff(values), values.iloc[1] - values.iloc[0])
        is_whole = len(values) > 2 and has_fractions and all(map(_is_key, cells))
        is_counted = is_even and (kinds[0, 0] != _NUMBER or is_other_labelled or grid[0, 0] == "0")
        return bool(is_counted or ("" not in cells and (is_whole or (is_other_labelled and is_headed))))

    top = top or is_numbering(sides[0][0], left)
    left = left or is_numbering(sides[1][0], top)
    return int(top or is_numbering(sides[0][0], left)), int(left)


def _is_key(cell: str) -> bool:
    """Whether it is a label or a whole number, in any form in which programs write one."""
    return not re.fullmatch(r"[-+]?\d*[.,]\d+([eE][-+]?\d+)?", cell) or float(cell.replace(",", ".")).is_integer()


def _is_listed(hints: Hints, width: int, has_keys: bool) -> bool:
    if hints.layout in (None, "table"):
        return hints.layout is None and hints.labels is None and width == 3 and has_keys
    if width != 3:
        raise InputError(f"--layout {hints.layout} needs three columns, (row, column, value), and not {width}.")
    return True


def _from_list(keys: Grid, values: Array, hints: Hints) -> Found:
    places = pd.DataFrame(keys).apply(pd.to_numeric, errors="coerce").to_numpy(float)
    are_counts = bool((places % 1 == 0).all() and places.min() >= 0)
    # Numbers that skip most of their range, as years do, are labels.
    are_dense = are_counts and all(2 * len({*side}) > side.max() for side in places.T)
    layout = hints.layout or (
        f"from-{int(places.min() > 0)}" if are_dense or (are_counts and hints.shape) else "labels"
    )
    if layout == "labels":
        sides = [side if are_counts else text for side, text in zip(places.T, keys.T, strict=True)]
        (i, rows), (j, columns) = (pd.factorize(side, sort=are_counts) for side in sides)
        if hints.symmetric:
            both, rows = pd.factorize(np.concatenate(sides), sort=are_counts)
            (i, j), columns = np.split(both, 2), rows
        labels = [pd.Index([f"{label:.0f}" for label in side] if are_counts else side) for side in (rows, columns)]
    else:
        places = places - int(layout[-1])
        shape = hints.shape or (places.max(axis=0) if not hints.symmetric else np.full(2, places.max())) + 1
        if not (are_counts and places.min() >= 0 and (places < shape).all()):
            raise InputError(
                f"The entries do not count from {layout[-1]} within the shape: check --layout and --shape."
            )
        require_room_for(*map(int, shape))
        (i, j), labels = places.T.astype(int), [pd.RangeIndex(int(length)) for length in shape]
    known = read_entries(sparse.coo_array((values, (i, j)), shape=tuple(map(len, labels)))).known
    way = "by label" if layout == "labels" else f"counted {layout.replace('-', ' ')}"
    note = f"Read a list of (row, column, value), {way}: --layout {'|'.join(Hints.LAYOUTS)} says otherwise."
    return Entries(known, (labels[0], labels[1])), [note]
