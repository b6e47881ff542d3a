"""The digests of a user's code that stores of formats 2 and 3 hold, by which unedited code is recognised.

No result of these functions may change, so their faults stay too.
"""

import dataclasses
import dis
import hashlib
import inspect
import site
import sys
from collections.abc import Mapping
from enum import Enum
from functools import cached_property, partial
from numbers import Number
from pathlib import PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_WRITTEN_BY_DATACLASS = {"__init__", "__repr__", "__eq__", "__hash__", "__setattr__", "__delattr__", "__replace__"}
_PLAIN_VALUES = (Number, str, bytes, range, slice, PurePath, np.generic, type(None))
# Where properties, methods, decorators and Numba keep the function that they wrap.
_WRAPPED = ("fget", "__func__", "__wrapped__", "py_func")


def digest_of_format_2(code: Any) -> str:
    """Ten hex digits for a class's defaults and the source of its methods."""
    defaults = [field.default for field in dataclasses.fields(code) if field.init]
    texts = [repr([default for default in defaults if default is not dataclasses.MISSING])]
    for owner in code.__mro__:
        if owner.__module__.startswith("mcs_sweep."):
            continue
        for name, member in vars(owner).items():
            function = getattr(member, "fget", None) or getattr(member, "__func__", member)
            if inspect.isfunction(function) and not name.startswith("__"):
                texts.append(_source_or_bytecode(function))
    return hashlib.sha256("".join(texts).encode(errors="replace")).hexdigest()[:10]


def _source_or_bytecode(function: FunctionType) -> str:
    """A function's source, or its bytecode if it was typed at a prompt."""
    try:
        return inspect.getsource(function)
    except OSError:
        code = function.__code__
        constants = [value for value in code.co_consts if not inspect.iscode(value)]
        return repr((code.co_code, code.co_names, constants))


def digest_of_format_3(code: object) -> str:
    """Ten hex digits for the bytecode and the values that a class or function names, followed by, say, "-py3.11"."""
    package = str(getattr(code, "__module__", "")).partition(".")[0]
    described = _Description(package).of(code)
    digits = hashlib.sha256(ascii(described).encode()).hexdigest()[:10]
    return f"{digits}-py{sys.version_info.major}.{sys.version_info.minor}"


class _Description:
    """Turns objects into nested lists of text, with no address in memory, line number or docstring."""

    def __init__(self, own_package: str) -> None:
        self._own_package = own_package
        self._visited: dict[int, object] = {}

    def of(self, thing: Any) -> object:
        """The description of any object. One that is met again gives only its name."""
        if isinstance(thing, _PLAIN_VALUES):
            return repr(thing)
        if isinstance(thing, tuple | frozenset):
            return self._of_parts(thing)
        if id(thing) in self._visited:
            return getattr(thing, "__qualname__", "")
        self._visited[id(thing)] = thing
        try:
            return self._of_parts(thing)
        except Exception:  # a user's object may fail in any way
            return type(thing).__qualname__

    def _of_parts(self, thing: Any) -> object:
        """The description of what an object holds."""
        if isinstance(thing, np.ndarray):
            return self.of(thing.tolist()) if thing.dtype == object else hashlib.sha256(thing.tobytes()).hexdigest()
        if isinstance(thing, Mapping):
            return [self.of(item) for item in thing.items()]
        if isinstance(thing, list | tuple):
            return [self.of(item) for item in thing]
        if isinstance(thing, set | frozenset):
            return sorted(ascii(self.of(item)) for item in thing)
        if isinstance(thing, CodeType):
            return [thing.co_code, thing.co_names, self.of(thing.co_consts)]
        if isinstance(thing, Enum):
            return [thing.name, self.of(thing.value)]
        if isinstance(thing, partial):
            return self.of((thing.func, thing.args, thing.keywords))
        if isinstance(thing, FunctionType) and self._is_own(thing.__globals__.get("__name__", "")):
            return self._of_function(thing)
        if isinstance(thing, type) and self._is_own(thing.__module__):
            return self._of_class(thing)
        is_dataclass_object = dataclasses.is_dataclass(thing) and not isinstance(thing, type)
        if is_dataclass_object or self._is_own(type(thing).__module__):
            return self.of((type(thing), object.__getstate__(thing)))
        return self._of_library_object(thing)

    def _of_library_object(self, thing: Any) -> object:
        """The name of a library's object, and the description of the function that it may wrap."""
        wrapped: tuple[object, ...] = ()
        if isinstance(thing, cached_property):
            wrapped = (thing.func,)
        elif not isinstance(thing, ModuleType | type):
            wrapped = tuple(getattr(thing, name, None) for name in _WRAPPED)
        return [str(getattr(thing, "__name__", type(thing).__name__)), self.of(wrapped)]

    def _of_function(self, function: FunctionType) -> object:
        """The description of a function's bytecode and defaults, and of the variables that it uses."""
        constants = tuple(None if value is function.__doc__ else value for value in function.__code__.co_consts)
        code = function.__code__.replace(co_consts=constants)
        closure = tuple(cell.cell_contents for cell in function.__closure__ or ())
        variables = self._variables_of(function)
        return self.of((code, function.__defaults__, function.__kwdefaults__, closure, variables))

    def _variables_of(self, function: FunctionType) -> dict[tuple[int, str], object]:
        """The variables that a function names, by module and name. Its own module has the number 0."""
        scope = function.__globals__
        variables = {(0, name): scope[name] for name in sorted(_globals_in(function.__code__)) if name in scope}
        # Any attribute that the function names may be that of a module.
        names = sorted(_names_in(function.__code__))
        modules: list[object] = []
        while True:
            unseen = [value for value in variables.values() if self._is_own_module(value) and value not in modules]
            if not unseen:
                return variables
            modules.append(unseen[0])
            scope = vars(unseen[0])
            variables |= {(len(modules), name): scope[name] for name in names if name in scope}

    def _of_class(self, kind: type) -> object:
        """The description of a class's bases, members and defaults."""
        is_dataclass = dataclasses.is_dataclass(kind)
        members = {}
        for name, member in sorted(vars(kind).items()):
            is_generated = is_dataclass and name in _WRITTEN_BY_DATACLASS
            is_special_value = name.startswith("__") and not inspect.isfunction(member)
            if not (is_generated or is_special_value):
                members[name] = member
        fields = dataclasses.fields(kind) if is_dataclass else ()
        defaults = tuple((field.name, field.default, field.default_factory) for field in fields)
        return self.of((kind.__bases__, members, defaults))

    def _is_own_module(self, thing: object) -> bool:
        return isinstance(thing, ModuleType) and self._is_own(thing.__name__)

    def _is_own(self, module: str) -> bool:
        """Whether a module is in the code's own package, or in one that is not installed."""
        package = module.partition(".")[0]
        file = getattr(sys.modules.get(module), "__file__", None) or ""
        is_installed = file.startswith((*site.getsitepackages(), site.getusersitepackages()))
        is_library = is_installed or package in sys.stdlib_module_names or package == "mcs_sweep"
        return package == self._own_package or not is_library


def _names_in(code: CodeType) -> set[str]:
    """The globals and attributes that some code names, with those of the functions inside it."""
    names = {name for name in code.co_names if not name.startswith("__")}
    for inner in filter(inspect.iscode, code.co_consts):
        names |= _names_in(inner)
    return names


def _globals_in(code: CodeType) -> set[str]:
    """The globals alone. `self.rank` is no use of a script's variable `rank`."""
    used = {step.argval for step in dis.get_instructions(code) if step.opname.endswith(("_GLOBAL", "_NAME"))}
    names = used & _names_in(code)
    for inner in filter(inspect.iscode, code.co_consts):
        names |= _globals_in(inner)
    return names
