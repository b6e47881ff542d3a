"""Short names for a user's class or function, which tell edited copies apart.

They are taken from the loaded code and from all that it names, since a file may have been edited after its import.
"""

import dataclasses
import dis
import hashlib
import inspect
import site
import sys
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from enum import Enum
from functools import cached_property, partial
from numbers import Number
from pathlib import PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

# Bytecode differs between releases of Python.
_PYTHON = f"-py{sys.version_info.major}.{sys.version_info.minor}"
_WRITTEN_BY_DATACLASS = {"__init__", "__repr__", "__eq__", "__hash__", "__setattr__", "__delattr__", "__replace__"}
_PLAIN = (Number, str, bytes, range, slice, PurePath, np.generic, type(None))

_IN_USE: dict[object, str] = {}
# What running some code has turned it into, by filling a cache or counting calls, and what it was before.
_BEFORE_RUNNING: dict[str, str] = {}


def digest(code: object) -> str:
    """As it was when the run began, or when this worker first met it."""
    if code not in _IN_USE:
        _IN_USE[code] = _as_it_stands(code)
    return _IN_USE[code]


@contextmanager
def running(codes: Collection[object]) -> Iterator[None]:
    """What changes in here is the code's own doing. What has changed before is an edit."""
    for code in codes:
        _IN_USE[code] = _BEFORE_RUNNING.get(now := _as_it_stands(code), now)
    try:
        yield
    finally:
        _BEFORE_RUNNING.update({_as_it_stands(code): _IN_USE[code] for code in codes})


def _as_it_stands(code: object) -> str:
    described = _Description(str(getattr(code, "__module__", "")).partition(".")[0]).of(code)
    return hashlib.sha256(ascii(described).encode()).hexdigest()[:10] + _PYTHON


class _Description:
    """An object as nested lists of text, with no address in memory, line number or docstring."""

    def __init__(self, package: str) -> None:
        self._package = package
        self._met: dict[int, object] = {}

    def of(self, thing: Any) -> object:
        if isinstance(thing, _PLAIN):
            return repr(thing)
        if isinstance(thing, tuple | frozenset):
            return self._parts(thing)
        if id(thing) in self._met:
            return getattr(thing, "__qualname__", "")
        self._met[id(thing)] = thing
        with suppress(Exception):  # a user's object may fail in any way
            return self._parts(thing)
        return type(thing).__qualname__

    def _parts(self, thing: Any) -> object:
        if isinstance(thing, np.ndarray):
            return self.of(thing.tolist()) if thing.dtype == object else hashlib.sha256(thing.tobytes()).hexdigest()
        if isinstance(thing, Mapping | list | tuple):
            return [self.of(item) for item in (thing.items() if isinstance(thing, Mapping) else thing)]
        if isinstance(thing, set | frozenset):
            return sorted(ascii(self.of(item)) for item in thing)
        if isinstance(thing, CodeType):
            return [thing.co_code, thing.co_names, self.of(thing.co_consts)]
        if isinstance(thing, Enum):
            return [thing.name, self.of(thing.value)]
        if isinstance(thing, partial):
            return self.of((thing.func, thing.args, thing.keywords))
        if isinstance(thing, FunctionType) and self._is_own(thing.__globals__.get("__name__", "")):
            return self._function(thing)
        if isinstance(thing, type) and self._is_own(thing.__module__):
            return self._class(thing)
        if self._is_own(type(thing).__module__) or (dataclasses.is_dataclass(thing) and not isinstance(thing, type)):
            return self.of((type(thing), object.__getstate__(thing)))
        # Properties, methods, decorators and Numba each keep the user's function under a name of their own.
        holders = ("func",) if isinstance(thing, cached_property) else ("fget", "__func__", "__wrapped__", "py_func")
        inner = () if isinstance(thing, ModuleType | type) else tuple(getattr(thing, key, None) for key in holders)
        return [str(getattr(thing, "__name__", type(thing).__name__)), self.of(inner)]

    def _function(self, function: FunctionType) -> object:
        code, scope = function.__code__, function.__globals__
        names = sorted(_names_in(code))
        # `self.rank` is no use of a script's own `rank`, but any attribute may be that of a module.
        used = {(0, name): scope[name] for name in sorted(_globals_in(code)) if name in scope}
        modules: list[object] = []
        while new := next((each for each in used.values() if self._is_own_module(each) and each not in modules), None):
            modules.append(new)
            used |= {(len(modules), name): vars(new)[name] for name in names if name in vars(new)}
        constants = tuple(None if value is function.__doc__ else value for value in code.co_consts)
        closure = tuple(cell.cell_contents for cell in function.__closure__ or ())
        return self.of(
            (code.replace(co_consts=constants), function.__defaults__, function.__kwdefaults__, closure, used)
        )

    def _class(self, kind: type) -> object:
        fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
        members = {
            name: member
            for name, member in sorted(vars(kind).items())
            if (inspect.isfunction(member) or not name.startswith("__"))
            and not (dataclasses.is_dataclass(kind) and name in _WRITTEN_BY_DATACLASS)
        }
        return self.of((kind.__bases__, members, tuple((f.name, f.default, f.default_factory) for f in fields)))

    def _is_own_module(self, thing: object) -> bool:
        return isinstance(thing, ModuleType) and self._is_own(thing.__name__)

    def _is_own(self, module: str) -> bool:
        """In the code's own package, or in one that is not installed."""
        package, file = module.partition(".")[0], getattr(sys.modules.get(module), "__file__", None) or ""
        is_installed = file.startswith((*site.getsitepackages(), site.getusersitepackages()))
        return package == self._package or not (is_installed or package in (*sys.stdlib_module_names, "mcs_sweep"))


def names_used_by(kind: type) -> set[str]:
    """The globals and attributes that a class's methods name: a hint of what they call, not a proof."""
    owners = (owner for owner in kind.__mro__ if not owner.__module__.startswith("mcs_sweep."))
    members = (member for owner in owners for member in vars(owner).values())
    codes = (getattr(getattr(member, "__func__", member), "__code__", None) for member in members)
    return {name for code in codes if code for name in _names_in(code)}


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(value) for value in code.co_consts if isinstance(value, CodeType))
    return {name for name in code.co_names if not name.startswith("__")}.union(*inner)


def _globals_in(code: CodeType) -> set[str]:
    inner = (_globals_in(value) for value in code.co_consts if isinstance(value, CodeType))
    loaded = {step.argval for step in dis.get_instructions(code) if step.opname.endswith(("_GLOBAL", "_NAME"))}
    return (loaded & _names_in(code)).union(*inner)


def digest_of_format_2(kind: Any) -> str:
    """What earlier releases recorded of a class: its methods and defaults alone."""
    defaults = [field.default for field in dataclasses.fields(kind) if field.init]
    parts = [repr([default for default in defaults if default is not dataclasses.MISSING])]
    for owner in (owner for owner in kind.__mro__ if not owner.__module__.startswith("mcs_sweep.")):
        for name, member in vars(owner).items():
            function = getattr(member, "fget", None) or getattr(member, "__func__", member)
            if inspect.isfunction(function) and not name.startswith("__"):
                try:
                    parts.append(inspect.getsource(function))
                except OSError:  # typed at a prompt
                    constants = [value for value in function.__code__.co_consts if not inspect.iscode(value)]
                    parts.append(repr((function.__code__.co_code, function.__code__.co_names, constants)))
    return hashlib.sha256("".join(parts).encode(errors="replace")).hexdigest()[:10]
