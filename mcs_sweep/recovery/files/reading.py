"""Which variables are A and y, and which way round A lies. Names and shapes decide, before anything large is loaded."""

import codecs
import io
import itertools
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import ZipFile

import h5py
import numpy as np
import scipy.io
from scipy.sparse import issparse

from mcs_sweep.decoding import decode
from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.recovery.completion import Entries
from mcs_sweep.recovery.files.hints import Hints
from mcs_sweep.recovery.files.holes import Found, from_text, from_variable
from mcs_sweep.recovery.files.matlab_files import Hdf5Reader, read_mat
from mcs_sweep.recovery.files.numpy_files import read_npy, read_npz
from mcs_sweep.recovery.files.tables import read_text
from mcs_sweep.recovery.files.variables import Loaded, Variable, dense, held
from mcs_sweep.recovery.measurements import read_order
from mcs_sweep.recovery.memory import require_memory

_SHAPE_NAMES = ("shape", "size", "sz", "dims")
_NO_VALUES = "The Matrix Market file is a pattern: its entries were taken for ones."
_SIDE_NAMES = (("m", "p"), ("m", "n"), ("n1", "n2"), ("d1", "d2"), ("rows", "cols"), ("rows", "columns"))


class Reading(NamedTuple):
    """The arguments of `recover`, and what the user should know of how they were found."""

    operator: Loaded | Entries
    y: Array | None
    shape: tuple[int, int]
    rank: Any  # as the user or the file gave it: `recover` checks it
    order: str
    notes: list[str]
    # If A could also lie another way round: the option that says so.
    doubt: str


class _Source(NamedTuple):
    path: Path
    variables: list[Variable]
    is_matlab: bool
    is_text: bool = False
    table: Found | None = None


class _Pair(NamedTuple):
    """`axes` holds those of A that could count the measurements, each with the shape of X that would follow."""

    a: Variable
    y: Variable
    axes: dict[int, tuple[int, ...] | None]
    source: _Source


def read_files(paths: list[Path], hints: Hints) -> Reading:
    is_alone = len(paths) == 1
    if (hints.layout or hints.labels or hints.missing) and (hints.y or not is_alone):
        raise InputError("--layout, --labels and --missing are for one table with holes: leave them out, or y.")
    with ExitStack() as stack:
        sources = [_open(path, hints, stack, is_alone) for path in paths]
        with _faults_named(" or ".join(map(str, paths))):
            if not (is_alone and not hints.y and (table := sources[0].table or _with_holes(sources[0], hints))):
                return _choose(sources, hints)
            entries, notes = table
            (rows, columns), count = entries.known.shape, entries.known.nnz
            notes.append(f"Read {count:,} entries of a {rows} × {columns} matrix, to complete it.")
            rank = _stated_rank(sources[0].variables, notes) if hints.rank is None else hints.rank
            return Reading(entries, None, hints.shape or (rows, columns), rank, "C", notes, "")


def _with_holes(source: _Source, hints: Hints) -> Found | None:
    """The one matrix with holes among arrays that hold no A and y."""
    variables = source.variables
    if source.is_text or (_named(variables, "y") and _named(variables, hints.a or "A") and not hints.layout):
        return None
    pairs = [] if hints.layout else _pairs([source], hints, _stated_shapes(variables))
    # Any vector of the right length pairs with a matrix, so only a name, a shape or a sparse A shows it to be y.
    if any(_named([y], "y") or any(axes.values()) or issparse(a.load()) for a, y, axes, _ in pairs):
        return None
    matrices = [each for each in (_named(variables, hints.a) if hints.a else variables) if len(each.shape) == 2]
    found = {each.name: table for each in matrices if not each.is_vector and (table := from_variable(each, hints))}
    if len(found) > 1:
        raise InputError(f"Several variables may be the matrix to complete. Choose with --a {', or --a '.join(found)}.")
    return next(((entries, [f"Took {name} for the matrix.", *notes]) for name, (entries, notes) in found.items()), None)


def read_start(path: Path, hints: Hints, shape: tuple[int, ...]) -> Array | tuple[Array, ...]:
    """A guess of X: an earlier result's u and v, or else the file's one matrix of this shape."""
    with ExitStack() as stack, _faults_named(path):
        variables = _open(path, Hints(decimal=hints.decimal), stack).variables
        if all(factors := [_named(variables, name) for name in "uv"]):
            return tuple(dense(found[0]) for found in factors)
        matrices = [each for each in variables if each.shape == shape]
        if len(matrices := _named(matrices, "x") or matrices) != 1:
            raise InputError(f"{path} must hold u and v, or one matrix x of shape {shape}, not {_listed(variables)}.")
        return dense(matrices[0])


@contextmanager
def _faults_named(path: Path | str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{path} does not fit in memory: use a machine with more, or fewer measurements.") from None
    except OSError as error:
        reason = error.strerror if error.errno else "it is damaged or cut short"
        raise InputError(f"Cannot read {path}: {reason}. Check the file.") from None
    except Exception as error:  # a damaged file fails anywhere in these readers
        raise InputError(f"Cannot read {path} ({error}). Save it again, as plain numeric arrays.") from None


def _open(path: Path, hints: Hints, stack: ExitStack, is_alone: bool = False) -> _Source:
    """The first bytes tell the format; the name does so only for version 4 of .mat, which has no mark."""
    with _faults_named(path):
        file = stack.enter_context(path.open("rb"))
        head, is_mat = file.read(128), path.suffix.lower() == ".mat"
        if head.startswith(b"PK\3\4"):
            return _Source(path, read_npz(path, stack.enter_context(ZipFile(file))), False)
        if head.startswith(b"\x93NUMPY"):
            return _Source(path, list(read_npy(path.stem, lambda: path.open("rb"))), False)
        if head.startswith((b"MATLAB 7.3", b"\x89HDF")) or head[124:] == b"\0\2IM":
            is_mat = head.startswith(b"MATLAB")
            return _Source(path, Hdf5Reader(path, is_mat).read(stack.enter_context(h5py.File(path, "r"))), is_mat)
        if head.startswith(b"# Created by Octave"):
            raise InputError(f"{path} is in Octave's own form: save it again with save('name.mat', '-v7').")
        if head[124:] in (b"\0\1IM", b"\1\0MI") or (is_mat and b"\0" in head[:4]):
            return _Source(path, read_mat(file), True)
        if path.suffix.lower() in (".npz", ".npy") or b"\0\0" in head or head.startswith((b"\x1f\x8b", b"\x80")):
            raise InputError(f"{path} is no NumPy, MATLAB or CSV file: write A and y with np.savez, or MATLAB's save.")
        if head.removeprefix(codecs.BOM_UTF8).lower().startswith(b"%%matrixmarket"):
            return _Source(path, [_read_matrix_market(path)], False)
        if is_alone and not hints.y and (table := from_text(path, hints)):
            return _Source(path, [], is_mat, is_text=True, table=table)
        return _Source(path, read_text(path, hints.y, hints.decimal, is_alone), is_mat, is_text=True)


def _read_matrix_market(path: Path) -> Variable:
    """SciPy adds the mirror images of a symmetric file's entries, and keeps repeated ones apart."""
    content = decode(path.read_bytes(), path)[0].encode().rstrip() + b"\n"
    _, _, count, _, field, _ = scipy.io.mminfo(io.BytesIO(content))
    require_memory(64 * count, str(path))
    matrix = scipy.io.mmread(io.BytesIO(content), spmatrix=False)
    return held(path.stem.replace(".", "_"), matrix, _NO_VALUES if field == "pattern" else "")


def _named(variables: list[Variable], name: str) -> list[Variable]:
    """By the whole name or the last field, and in another letter case only if none has this one."""
    tests = (
        lambda each: each.name == name,
        lambda each: each.field == name,
        lambda each: name.casefold() in (each.name.casefold(), each.field.casefold()),
    )
    return next(filter(None, (list(filter(test, variables)) for test in tests)), [])


def _listed(variables: list[Variable]) -> str:
    shown = [f"{each.name[:40]} {each.shape}" if each.size else each.name[:40] for each in variables[:12]]
    return ", ".join(shown) + (", …" if len(variables) > 12 else "") or "no numeric array"


def _numbers_in(variables: list[Variable], name: str, count: int) -> list[tuple[str, list[float]]]:
    """The variables of this name, in any letter case, that hold so many numbers."""
    found = [each for each in variables if each.field.casefold() == name and each.size == count]
    return [(each.name, dense(each).ravel().tolist()) for each in found]


def _stated_shapes(variables: list[Variable]) -> list[tuple[int, ...]]:
    shapes = [values for name in _SHAPE_NAMES for _, values in _numbers_in(variables, name, 2)]
    for rows, columns in _SIDE_NAMES:
        shapes += [m + p for _, m in _numbers_in(variables, rows, 1) for _, p in _numbers_in(variables, columns, 1)]
    return list(dict.fromkeys((int(m), int(p)) for m, p in shapes if _is_count(m) and _is_count(p)))


def _is_count(value: object) -> bool:
    return isinstance(value, int | float) and value >= 1 and float(value).is_integer()


def _axes(a: Variable, count: int, hints: Hints, stated: list[tuple[int, ...]]) -> dict[int, tuple[int, ...] | None]:
    axes: dict[int, tuple[int, ...] | None] = {}
    allowed = range(len(a.shape)) if hints.axis is None else [Hints.AXES[hints.axis] % len(a.shape)]
    for axis in [0] if a.is_stack else allowed:
        rest = a.shape[:axis] + a.shape[axis + 1 :]
        fitting = [s for s in ([hints.shape] if hints.shape else stated) if rest in (tuple(s), (math.prod(s),))]
        if a.shape[axis] != count or (hints.shape and not fitting):
            continue
        side = math.isqrt(rest[0])
        square = (side, side) if hints.symmetric and side**2 == rest[0] else None
        axes[axis] = rest if len(rest) == 2 else fitting[0] if len(fitting) == 1 else square
    return {axis: shape for axis, shape in axes.items() if shape in stated} or axes


def _candidates(source: _Source, name: str | None, usual: str) -> list[Variable]:
    found = _named(source.variables, name or usual)
    if found and not any(each.size for each in found):
        found[0].load()  # says why it cannot be read
    if usual == "A":
        return [each for each in found if len(each.shape) in (2, 3) and each.size > 1]
    return [each for each in found if each.is_vector]


def _pairs(sources: list[_Source], hints: Hints, stated: list[tuple[int, ...]]) -> list[_Pair]:
    """Variables that the user named come first, then those called A and y, then any whose shapes fit."""
    pairs = []
    for of_a, of_y in dict.fromkeys([(0, len(sources) - 1), (len(sources) - 1, 0)]):
        first, second = sources[of_a], sources[of_y]
        operators, vectors = _candidates(first, hints.a, "A"), _candidates(second, hints.y, "y")
        if not (operators or hints.a):
            operators = [each for each in first.variables if len(each.shape) in (2, 3) and not each.is_vector]
        if not (vectors or hints.y):
            vectors = [each for each in second.variables if each.is_vector and each.size > 1]
        pairs += [_Pair(a, y, _axes(a, y.size, hints, stated), first) for a in operators for y in vectors if a is not y]
        if pairs := [pair for pair in pairs if pair.axes]:
            break
    # A file often holds the true X and its factors too, and they would pass for a flat A and its y.
    pairs = [pair for pair in pairs if any(pair.axes.values())] or pairs
    return [pair for pair in pairs if 0 in pair.axes or len(pair.a.shape) - 1 in pair.axes] or pairs


def _no_pair(sources: list[_Source], hints: Hints) -> InputError:
    contents = "; ".join(f"{source.path} holds {_listed(source.variables)}" for source in sources)
    for name in filter(None, (hints.a, hints.y)):
        if not any(_named(source.variables, name) for source in sources):
            return InputError(f"There is no variable or column {name}: {contents}.")
    variables = [each for source in sources for each in source.variables]
    for y, a in itertools.product(variables, repeat=2):
        if y.is_vector and not a.is_vector and any(0 < length - y.size <= len(y.unread) for length in a.shape):
            places = "; ".join(y.unread[:3])
            return InputError(f"{places}. That leaves {y.size} numbers, too few for {a.name} {a.shape}: mend the cell.")
    contents += "".join(
        f"; {each.name} {each.note.rstrip('.')}" for each in variables[:12] if not each.size and each.note
    )
    if len(sources) == 1 and not _named(variables, hints.y or "y"):
        cure = "Say which column is y, as in --y last, or give" if sources[0].is_text else "Give"
        return InputError(
            f"{contents}. {cure} y in a second file. To complete one matrix, leave its holes empty or NaN, name their "
            "mark with --missing, or list (row, column, value) in three columns. --layout table takes it as it is."
        )
    wanted = "(L, M, P) or (L, M·P)" if hints.shape is None else "(L, {0}, {1}) or (L, {0}·{1})".format(*hints.shape)
    return InputError(f"No A and y fit together: {contents}. A must be {wanted}, with L first or last, and y L long.")


def _choose(sources: list[_Source], hints: Hints) -> Reading:
    variables = [each for source in sources for each in source.variables]
    pairs = _pairs(sources, hints, _stated_shapes(variables))
    if not pairs:
        raise _no_pair(sources, hints)
    if len(pairs) > 1:
        options = list(dict.fromkeys(f"--a {pair.a.name} --y {pair.y.name}" for pair in pairs))
        if len(options) < len(pairs):
            raise InputError("A comma may divide two columns or be a decimal mark: give --decimal . or --decimal ,")
        raise InputError(f"Several variables fit as A and y. Choose with {', or '.join(options[:4])}.")
    a, y, axes, source = pairs[0]
    (axis, shape), *others = sorted(axes.items(), key=lambda item: (item[0] == 1 and len(a.shape) == 3, item[0]))
    if shape is None:
        raise InputError(
            f"{a.name} has the shape {a.shape}, which does not tell that of X: give the shape, --shape M P."
        )
    order = read_order(hints.order or ("F" if source.is_matlab else "C"))
    notes = list(dict.fromkeys(filter(None, (a.note, y.note))))
    if (a.name, y.name) != ("A", "y"):
        notes.append(f"Took {a.name} for A and {y.name} for y.")
    if axis or others:
        notes.append(f"Took the {_axis_name(axis, a)} axis of A, of shape {a.shape}, for the measurements.")
    if len(a.shape) == 2:
        notes.append(f"A was taken to read X {'column by column' if order == 'F' else 'row by row'}.")
        notes += [] if hints.shape else [f"Took X to be {shape[0]} × {shape[1]}."]
    doubt = ""
    if others:
        other_axis, other_shape = others[0]
        doubt = f"--axis {_axis_name(other_axis, a)}"
        doubt += " or --shape {} {}".format(*other_shape) if other_shape and other_shape != shape else ""
    rank = _stated_rank(variables, notes) if hints.rank is None else hints.rank
    operator = a.load()
    operator = np.moveaxis(operator, axis, 0) if len(a.shape) == 3 else operator.T if axis else operator
    return Reading(operator, dense(y), (shape[0], shape[1]), rank, order, notes, doubt)


def _axis_name(axis: int, a: Variable) -> str:
    return "first" if axis == 0 else "last" if axis == len(a.shape) - 1 else "middle"


def _stated_rank(variables: list[Variable], notes: list[str]) -> float:
    # An `r` that is no whole number is something else, but a `rank` that is none is a mistake.
    found = _numbers_in(variables, "rank", 1) or [
        each for each in _numbers_in(variables, "r", 1) if _is_count(*each[1])
    ]
    if len({value for _, (value,) in found}) > 1:
        raise InputError(f"The variables {' and '.join(name for name, _ in found)} differ: give the rank with --rank.")
    if not found:
        return 1
    name, (rank,) = found[0]
    notes.append(f"Took rank {rank:g} from the variable {name}.")
    return rank
