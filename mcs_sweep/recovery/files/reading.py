"""From the user's files to the arguments of `recover`: one matrix with holes, or A and y."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.recovery.files.cells import read_cells, split
from mcs_sweep.recovery.files.formats import READERS
from mcs_sweep.recovery.files.hints import Hints
from mcs_sweep.recovery.files.lists import read_list
from mcs_sweep.recovery.files.pairs import find_pairs, no_pair, stated_rank
from mcs_sweep.recovery.files.sheet import Sheet, column_names, find_column, read_sheet
from mcs_sweep.recovery.files.tables import Table, read_table
from mcs_sweep.recovery.files.variables import Source, dense, described, load, long_axes, named
from mcs_sweep.recovery.problem.entries import MOST_COLUMNS_OF_LIST, Entries, entries_of, read_entries
from mcs_sweep.recovery.problem.inputs import read_order


@dataclass
class Reading:
    """The arguments of `recover`, and what the user should know of how they were found."""

    operator: Any  # A, or the entries of a matrix to complete
    shape: Any  # of X
    notes: list[str]
    y: Array | None = None
    rank: Any = 1  # as the user or the file gave it: `recover` checks it
    order: str = "C"
    other_axis: str = ""  # if A could also lie another way round: the option that says so
    table: Table | None = None  # the cells of a table with holes, to write it back


def read_files(paths: list[Path], hints: Hints) -> Reading:
    """Read one or two files."""
    may_be_one_matrix = len(paths) == 1 and not hints.y
    if (hints.layout or hints.columns or hints.missing) and not may_be_one_matrix:
        raise InputError("--layout, --columns and --missing are for one matrix with holes: leave them out, or y.")

    reading = None
    sources = []
    with _faults_named(" or ".join(map(str, paths))):
        if may_be_one_matrix and _ending(paths[0]) not in READERS:
            reading = _sheet_with_holes(paths[0], hints)
        if not reading:
            # Of two tables, --y names a column of the second.
            sources = [_open(path, replace(hints, y=None)) for path in paths[:-1]]
            sources.append(_open(paths[-1], hints))
            if may_be_one_matrix and _ending(paths[0]) in READERS:
                reading = _variable_with_holes(sources[0], hints)
        reading = reading or _measurements(sources, hints)

        if hints.rank is not None:
            reading.rank = hints.rank
        elif sources:
            reading.rank, notes = stated_rank(sources[0].variables | sources[-1].variables)
            reading.notes += notes
    return reading


def read_start(path: Path, hints: Hints, shape: tuple[int, ...]) -> Array | tuple[Array, Array]:
    """Read a guess of X: an earlier result's u and v, or else the file's one matrix of this shape."""
    with _faults_named(path):
        source = _open(path, Hints(decimal=hints.decimal, summaries=hints.summaries))
        factors = [*named(source.variables, "u").values(), *named(source.variables, "v").values()]
        if len(factors) == 2:
            return dense(factors[0]), dense(factors[1])
        matrices = {name: value for name, value in source.variables.items() if value.shape == shape}
        matrices = named(matrices, "x") or matrices
        if len(matrices) != 1:
            raise InputError(f"A start must hold u and v, or one matrix x of shape {shape}. {described(source)}")
        return dense(*matrices.values())


@contextmanager
def _faults_named(path: Path | str) -> Iterator[None]:
    """Turn whatever the libraries raise on a file into a message that names it."""
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{path} does not fit in memory: use a machine with more, or fewer measurements.") from None
    except ImportError as error:  # pandas names the package that a format needs
        raise InputError(f"Cannot read {path}: {error} Or save the table as CSV.") from None
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"Cannot read {error.filename or path}: {os.strerror(error.errno or 0)}.") from None
    except Exception as error:
        raise InputError(
            f"Cannot read {path} ({str(error)[:200]}). Check that it is not cut short, and that its ending names its "
            "format. Or save it again: a table as CSV, and plain numeric arrays with np.savez or MATLAB's save."
        ) from None


def _ending(path: Path) -> str:
    """The ending that names the file's format. Matrix Market files often come with a further .gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _open(path: Path, hints: Hints) -> Source:
    """The variables in a file of any format."""
    if _ending(path) in READERS:
        return READERS[_ending(path)](path)
    sheet = read_sheet(read_cells(path, hints), hints)
    return read_table(sheet, hints).as_measurements(hints.y)


def _sheet_with_holes(path: Path, hints: Hints) -> Reading | None:
    """Read a list of entries or a table with holes from a file of cells. None if it has a column y, or no holes."""
    sheet = read_sheet(read_cells(path, hints), hints)
    names = column_names(sheet.headings)
    # Three columns may well be headed x, y and z.
    has_y = len(names) > 3 and find_column("y", names, len(names)) is not None
    if has_y and not (hints.layout or hints.columns):
        return None
    listed = read_list(sheet, hints)
    if listed:
        return _completion(*listed, hints)

    table = read_table(sheet, hints)
    has_holes = table.values.shape[1] > 1 and np.isnan(table.values).any()
    if not (has_holes or hints.layout):
        return None
    if table.unclear:
        raise InputError(
            f"{path}: the numbers in {table.unclear} may be labels or data. Say what has labels, with --labels "
            "rows (the first column holds them), columns (the first line does), both or none."
        )
    reading = _completion(entries_of(table.as_frame()), table.notes, hints)
    reading.table = table
    return reading


def _variable_with_holes(source: Source, hints: Hints) -> Reading | None:
    """Read the one matrix with holes among a file's variables. None if there is none, or if they hold A and y."""
    variables = source.variables
    if not (hints.layout or hints.columns):
        if named(variables, "y") and named(variables, hints.a or "A"):
            return None
        # Any vector of the right length pairs with a matrix. Only a name, a shape or a sparse A shows it to be y.
        for pair in find_pairs([source], hints):
            if pair.y in named(variables, "y") or pair.shape or sparse.issparse(variables[pair.a]):
                return None

    found = {}
    for name, variable in (named(variables, hints.a) if hints.a else variables).items():
        is_matrix = variable.ndim == len(long_axes(variable)) == 2 and min(variable.shape) > 0
        reading = _matrix_with_holes(load(variable), source, hints) if is_matrix else None
        if reading:
            reading.notes.insert(0, f"Took {name} for the matrix.")
            found[name] = reading
    if len(found) > 1:
        raise InputError(f"Several variables may be the matrix to complete. Choose with --a {', or --a '.join(found)}.")
    return next(iter(found.values()), None)


def _matrix_with_holes(matrix: Any, source: Source, hints: Hints) -> Reading | None:
    """Read a sparse matrix, a list of entries, or an array with holes. None for any other array."""
    if sparse.issparse(matrix):
        if source.note:  # it is a pattern
            raise InputError(f"{source.path} has no values to complete. {source.note} Give y as well.")
        note = "Took its stored entries for known, and the rest for holes, not zeros."
        return _completion(entries_of(matrix, hints.missing_number), [note], hints)

    values = np.asarray(matrix)
    width = values.shape[1]
    has_holes = np.any(np.isnan(values) | (values == hints.missing_number))
    may_be_list = hints.asks_for_list or width == 3 or (has_holes and width <= MOST_COLUMNS_OF_LIST)
    if may_be_list and np.isrealobj(values):
        text = pd.DataFrame(values).to_csv(header=False, index=False, float_format="%.17g")
        cells = split(text, ",", source.path, hints)
        listed = read_list(Sheet(headings=cells.text[:0], body=cells, summaries=cells.text[:0], notes=[]), hints)
        if listed:
            return _completion(*listed, hints)
    if has_holes or hints.layout:
        return _completion(entries_of(matrix, hints.missing_number), [], hints)
    return None


def _completion(entries: Entries, notes: list[str], hints: Hints) -> Reading:
    """The reading of a matrix to complete."""
    entries = read_entries(entries, hints.symmetric)
    rows, columns = entries.known.shape
    note = f"Read {entries.known.nnz:,} entries of a {rows} × {columns} matrix, to complete it."
    return Reading(entries, hints.shape or (rows, columns), [*notes, note])


def _measurements(sources: list[Source], hints: Hints) -> Reading:
    """Choose A and y among the files' variables, and load them with A's axis of measurements first."""
    pairs = find_pairs(sources, hints)
    if not pairs:
        raise no_pair(sources, hints)
    options = list(dict.fromkeys(f"--a {pair.a} --y {pair.y}" for pair in pairs))
    if len(options) > 1:
        raise InputError(f"Several variables fit as A and y. Choose with {', or '.join(options[:4])}.")
    pair, *others = pairs
    operator = load(pair.a_source.variables[pair.a])
    if pair.shape is None:
        raise InputError(f"{pair.a} has the shape {operator.shape}, which does not tell that of X: give --shape M P.")

    is_matlab = _ending(pair.a_source.path) == ".mat"
    order = read_order(hints.order or ("F" if is_matlab else "C"))
    notes = [source.note for source in sources if source.note]
    if (pair.a, pair.y) != ("A", "y"):
        notes.append(f"Took {pair.a} for A and {pair.y} for y.")
    if pair.axis != "first" or others:
        notes.append(f"Took the {pair.axis} axis of A, of shape {operator.shape}, for the measurements.")
    if operator.ndim == 3:
        operator = np.moveaxis(operator, Hints.AXES[pair.axis], 0)
    else:
        operator = operator if pair.axis == "first" else operator.T
        way = "column by column" if order == "F" else "row by row"
        notes.append(f"Took X to be {pair.shape[0]} × {pair.shape[1]}, and A to read it {way}.")

    reading = Reading(operator, pair.shape, notes, y=dense(pair.y_source.variables[pair.y]), order=order)
    if others:
        other = others[0]
        reading.other_axis = f"--axis {other.axis}"
        if other.shape and other.shape != pair.shape:
            reading.other_axis += f" or --shape {other.shape[0]} {other.shape[1]}"
    return reading
