"""Which variables are A and y, and which way round A lies. Their names and shapes decide."""

import math
from itertools import product
from typing import NamedTuple

from mcs_sweep.errors import InputError
from mcs_sweep.recovery.files.hints import Hints
from mcs_sweep.recovery.files.variables import Source, Variables, dense, described, long_axes, named

Shape = tuple[int, ...]

# The variables that may state the shape of X: one with both sides, or one for each side.
_NAMES_OF_SHAPE = ("shape", "size", "sz", "dims", "m p", "m n", "n1 n2", "d1 d2", "rows cols", "rows columns")


class Pair(NamedTuple):
    """One way to take two variables for A and y."""

    a_source: Source
    a: str
    y_source: Source
    y: str
    axis: str  # of A, which counts the measurements: "first", "middle" or "last"
    shape: Shape | None  # of X, if it is known


def find_pairs(sources: list[Source], hints: Hints) -> list[Pair]:
    """The likeliest ways to take A from one of the files and y from the other, or both from the only one."""
    stated = _stated_shapes(sources[0].variables | sources[-1].variables)
    pairs = _fitting_pairs(sources[0], sources[-1], hints, stated)
    if not pairs:
        pairs = _fitting_pairs(sources[-1], sources[0], hints, stated)
    pairs = [pair for pair in pairs if pair.shape in stated] or pairs
    # A file often holds the true X and its factors too, and they would pass for a flat A and its y.
    pairs = [pair for pair in pairs if pair.shape] or pairs
    return [pair for pair in pairs if pair.axis != "middle"] or pairs


def _fitting_pairs(a_source: Source, y_source: Source, hints: Hints, stated: list[Shape]) -> list[Pair]:
    """All pairs in which an axis of A is as long as y, and which agree with the user's options."""
    operators = _candidates(a_source.variables, hints.a, "A")
    vectors = _candidates(y_source.variables, hints.y, "y")
    pairs = []
    for (a, operator), (y, vector) in product(operators.items(), vectors.items()):
        if len(long_axes(operator)) < 2 or operator.ndim > 3:
            continue
        for axis in ("first", "last", "middle")[: operator.ndim]:
            other_axes = list(operator.shape)
            count = other_axes.pop(Hints.AXES[axis])
            shape = _shape_of_x(other_axes, hints, stated)
            if long_axes(vector) == [count] and hints.shape in (None, shape) and hints.axis in (None, axis):
                pairs.append(Pair(a_source, a, y_source, y, axis, shape))
    return pairs


def _candidates(variables: Variables, given_name: str | None, usual_name: str) -> Variables:
    """The variables with the name that the user gave. Without one, those with the usual name, or else all."""
    if given_name:
        return named(variables, given_name)
    return named(variables, usual_name) or variables


def _shape_of_x(other_axes: list[int], hints: Hints, stated: list[Shape]) -> Shape | None:
    """The shape of X, from A's axes other than that of the measurements. None if they do not tell it."""
    if len(other_axes) == 2:
        return tuple(other_axes)
    (size,) = other_axes
    known = [hints.shape] if hints.shape else stated
    fitting = [shape for shape in known if math.prod(shape) == size]
    if len(fitting) == 1:
        return fitting[0]
    side = math.isqrt(size)
    return (side, side) if hints.symmetric and side**2 == size else None


def _stated_shapes(variables: Variables) -> list[Shape]:
    """The shapes of X that the file states, as in a variable `shape`, or in two variables `M` and `P`."""
    shapes = set()
    for names in _NAMES_OF_SHAPE:
        choices = [_counts_in(variables, name).values() for name in names.split()]
        shapes |= {sum(parts, ()) for parts in product(*choices)}
    return [shape for shape in shapes if len(shape) == 2]


def _counts_in(variables: Variables, wanted: str) -> dict[str, Shape]:
    """The variables with this name, in any letter case, that hold one or two whole numbers above 0."""
    found = {}
    for name, value in variables.items():
        if name.rpartition(".")[2].casefold() == wanted and long_axes(value) in ([], [2]):
            numbers = dense(value).real.ravel().tolist()
            if all(number >= 1 and number % 1 == 0 for number in numbers):
                found[name] = tuple(map(int, numbers))
    return found


def stated_rank(variables: Variables) -> tuple[int, list[str]]:
    """The rank in a variable `rank` or `R`, or else 1. Also returns a note if it comes from the file."""
    found = _counts_in(variables, "rank") or _counts_in(variables, "r")
    ranks = {name: counts[0] for name, counts in found.items() if len(counts) == 1}
    if len(set(ranks.values())) > 1:
        raise InputError(f"The variables {' and '.join(ranks)} differ: give the rank with --rank.")
    if not ranks:
        if named(variables, "rank"):
            raise InputError("The variable rank is no whole number above 0: give the rank with --rank.")
        return 1, []
    name, rank = ranks.popitem()
    return rank, [f"Took rank {rank} from the variable {name}."]


def no_pair(sources: list[Source], hints: Hints) -> InputError:
    """The error for files in which nothing fits as A and y. It says what they hold, and how that was read."""
    variables = sources[0].variables | sources[-1].variables
    contents = " ".join(map(described, sources))
    for name in (hints.a, hints.y):
        if name and not named(variables, name):
            return InputError(f"There is no variable or column {name}: {contents}")
    if len(sources) == 1 and not named(variables, hints.y or "y"):
        return InputError(
            f"Found neither y nor a hole: {contents} For measurements, give y in a second file, or name its column, "
            "as in --y last. For a list of entries, give --columns ROW COLUMN VALUE. For a table whose holes have a "
            "mark, give --missing MARK."
        )
    return InputError(
        f"No A and y fit together: {contents} Both must be plain numeric arrays of real numbers: y of length L, and A "
        "(L, M, P) or (L, M·P), with L first or last, for any --shape M P. If y is one of several columns, name it "
        "with --y. If commas are decimal marks, give --decimal ,"
    )
