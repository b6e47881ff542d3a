"""The names and the contents of objects that are not a user's code: containers, arrays, and those of libraries."""

import hashlib
import inspect
import os
import random
from collections import deque
from collections.abc import Iterator, Mapping
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
# What these hold differs from process to process, or changes with use.
_PROCESS_STATE = (*GENERATORS, Iterator, type(os.environ))
# Where decorators, methods, properties, `singledispatch` and `partial` keep what they wrap.
_WRAPPED = ("__wrapped__", "__func__", "__self__", "fget", "fset", "registry", "func", "args", "keywords")
# Processors round the last digits of a computed table differently.
_ARRAY_DIGITS = 10
_BLOCK = 2**18


def library_object_parts(thing: Any) -> list[object]:
    """What a user has put into an object of Python's or of a library's."""
    if isinstance(thing, _PROCESS_STATE):
        return []
    if isinstance(thing, Mapping | list | tuple | deque | set | frozenset) or hasattr(thing, "__array__"):
        return items_of(thing)
    if _is_routine(thing) or isinstance(thing, property | partial):
        return [getattr(thing, name) for name in _WRAPPED if hasattr(thing, name)]
    # Anything else is what pickle would keep of it, but for the library's private attributes.
    parts = []
    for part in thing.__reduce_ex__(4)[1:]:
        if isinstance(part, dict):
            part = sorted(item for item in part.items() if not item[0].startswith("_"))
        parts.append(part)
    return parts


def items_of(thing: Any) -> list[object]:
    """The contents of a container or an array. Any other object has none."""
    if isinstance(thing, Mapping):
        return list(thing.items())
    if isinstance(thing, set | frozenset):
        return sorted(thing, key=repr)
    if isinstance(thing, list | tuple | deque):
        return list(thing)
    if not hasattr(thing, "__array__"):
        return []
    array = np.asarray(thing)
    if array.dtype == object:
        return [array.tolist()]
    return [array.shape, array.dtype.str, _array_checksum(array)]


def _array_checksum(array: np.ndarray) -> bytes:
    """The checksum of an array's values. It is taken in blocks, since a copy of a large array might not fit."""
    checksum = hashlib.sha256()
    for start in range(0, array.size, _BLOCK):
        block = array.flat[start : start + _BLOCK]
        if array.dtype.kind == "f":
            mantissas, exponents = np.frexp(block)
            checksum.update(exponents.tobytes())
            block = mantissas.round(_ARRAY_DIGITS)
        checksum.update(block.tobytes())
    return checksum.digest()


def name_of(thing: Any) -> str:
    """The name of a module, a class or a function. Any other object goes by the name of its class."""
    if isinstance(thing, ModuleType):
        return thing.__name__
    is_named = isinstance(thing, type) or _is_routine(thing)
    named = thing if is_named and hasattr(thing, "__name__") else type(thing)
    # Releases move code between modules, as from `_collections` to `collections`, so only the package counts.
    package = package_of(getattr(named, "__module__", "")).lstrip("_")
    return f"{package}.{named.__name__}"


def _is_routine(thing: object) -> bool:
    """Whether this is a function or a method, or a library's wrapper of one."""
    return inspect.isroutine(thing) or isinstance(thing, np.ufunc) or "__wrapped__" in dir(thing)


def package_of(module: object) -> str:
    """The top-level package in a module's name."""
    return str(module).partition(".")[0]
