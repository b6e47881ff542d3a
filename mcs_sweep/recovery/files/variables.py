"""The numeric arrays in a file, whatever holds them."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy import sparse

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.recovery.memory import require_memory

# How far structs and cells are followed. It also ends references that lead in a circle.
DEEPEST = 6

Loaded: TypeAlias = Array | sparse.sparray | sparse.spmatrix


@dataclass(frozen=True)
class Variable:
    """Its shape is known before it is loaded. A struct's field has a name such as "data.A"."""

    name: str
    shape: tuple[int, ...]
    load: Callable[[], Loaded]
    # How it was read, where the user should be told.
    note: str = ""
    # Its first axis counts the items of a cell or a struct array, so it is known to be that of the measurements.
    is_stack: bool = False
    # In a text file: the cells next to its numbers that were not read as more of them.
    unread: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_vector(self) -> bool:
        return bool(self.shape) and self.size == max(self.shape)

    @property
    def field(self) -> str:
        return self.name.rpartition(".")[2]


def held(name: str, array: Loaded, note: str = "") -> Variable:
    if sparse.issparse(array) and hasattr(array, "check_format"):
        array.check_format(full_check=True)  # compiled code would follow a wrong index out of the array
    return Variable(name, array.shape, lambda: array, note)


def stored(name: str, shape: tuple[int, ...], itemsize: int, load: Callable[[], Loaded]) -> Variable:
    """A variable that is still in its file, perhaps compressed."""

    def checked() -> Loaded:
        # `recover` makes one copy, in floating point.
        needed = math.prod(shape) * (itemsize + (4 if itemsize == 4 else 8))
        require_memory(needed, f"{name}, of shape {shape},")
        return load()

    return Variable(name, shape, checked)


def gathered(name: str, items: Sequence[Sequence[Variable]]) -> Iterator[Variable]:
    """The variables of a cell array, from those of its items. Items of one shape are stacked along a first axis."""
    if len(items) == 1:
        yield from items[0]
    elif len({tuple((each.name, each.shape) for each in item) for item in items}) == 1:
        yield from map(_stacked, zip(*items, strict=True))
    else:
        for number, item in enumerate(items, 1):
            for each in item:
                yield Variable(f"{name}{{{number}}}{each.name.removeprefix(name)}", each.shape, each.load)


def _stacked(parts: Sequence[Variable]) -> Variable:
    first = parts[0]
    shape = (len(parts), *(() if first.size == 1 else (first.size,) if first.is_vector else first.shape))
    # Each double is held twice: in its part, and in the stack.
    whole = stored(first.name, shape, 2 * 8, lambda: np.reshape([dense(part) for part in parts], shape))
    return replace(whole, is_stack=True)


def dense(variable: Variable) -> Array:
    if isinstance(array := variable.load(), sparse.sparray | sparse.spmatrix):
        require_memory(8 * variable.size, variable.name)
        return array.toarray()
    return np.asarray(array)


def unreadable(name: str, reason: str) -> Variable:
    """A variable that is refused only if it is wanted."""

    def refuse() -> Loaded:
        raise InputError(f"{name} {reason}")

    return Variable(name, (0,), refuse, reason)
