"""A walk from a user's class or function through all of their code and values that it names.

Names are looked up among the loaded objects, not in files. So a value from the environment counts as what it is, and
the rest of a file does not count.
"""

import dataclasses
import dis
import hashlib
import inspect
import re
from collections.abc import Iterable
from contextlib import suppress
from enum import Enum
from functools import partial
from importlib import import_module
from numbers import Number
from pathlib import PurePath
from types import FunctionType, ModuleType
from typing import Any, get_args

import numpy as np

from mcs_sweep.digests.libraries import is_library
from mcs_sweep.digests.objects import items_of, library_object_parts, name_of, package_of
from mcs_sweep.digests.source import function_text, nested_code
from mcs_sweep.model.fields import declared_type, storable_defaults

_PLAIN_VALUES = (Number, str, bytes, range, slice, PurePath, re.Pattern, type(None))


def checksum(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()


def module_of(code: Any) -> str:
    """The module that holds a user's class or function."""
    return module_of(code.func) if isinstance(code, partial) else code.__module__


class Walk:
    """The checksums of one class or function.

    `whole` covers all that it names. `imported` covers only what lives in modules, and not in a script or a notebook.
    `names` holds the globals and attributes that its functions name, and `objects` what the walk has met.
    """

    def __init__(self, code: Any) -> None:
        self._own_package = package_of(module_of(code))
        # By id. Each object is kept too, so that no other can take its id.
        self._visited: dict[int, tuple[object, str]] = {}
        self._imported_bases: list[str] = []
        self._modules: list[ModuleType] = []
        self.names: set[str] = set()

        root = self._visit(self._chosen_class(code) if isinstance(code, type) else code)
        attributes = self._module_attributes()
        self.whole = self._visit([root, attributes])
        self.objects = [thing for thing, _ in self._visited.values()]
        self.imported = self._visit([self._imported_bases, self._imported_definitions(), attributes])

    def _visit(self, thing: object) -> str:
        """The checksum of any object, made of those of its parts."""
        if isinstance(thing, np.generic):
            thing = thing.item()
        if isinstance(thing, _PLAIN_VALUES) and not isinstance(thing, Enum):
            return checksum(ascii(thing))
        if id(thing) in self._visited:
            return self._visited[id(thing)][1]

        # Its name stands for an object wherever it refers back to itself.
        name = name_of(thing)
        self._visited[id(thing)] = (thing, name)
        parts = self._parts(thing)
        result = checksum(name + "".join(map(self._visit, parts)))
        self._visited[id(thing)] = (thing, result)
        return result

    def _parts(self, thing: Any) -> list[object]:
        """The objects that decide what this one does."""
        if isinstance(thing, ModuleType):
            if self._is_own(thing.__name__):
                self._modules.append(thing)
            return []
        if isinstance(thing, type):
            return [thing.__bases__, self._members(thing)] if self._is_own_definition(thing) else []
        if self._is_own_definition(thing):
            return self._function_parts(thing)
        if isinstance(thing, Enum):
            return [type(thing), thing.name, thing.value]
        if self._is_own_definition(type(thing)):
            return [type(thing), object.__getstate__(thing), items_of(thing)]
        try:
            return library_object_parts(thing)
        except Exception:  # a lock or an open file does not tell what it holds
            return []

    def _function_parts(self, function: FunctionType) -> list[object]:
        """A function's text and defaults, and the variables outside it that it names."""
        code = function.__code__
        variables = _enclosing_variables(function)
        # The bytecode tells a global from a local variable or an attribute of the same name.
        for inner in nested_code(code):
            self.names.update(inner.co_names)
            steps = [step for step in dis.get_instructions(inner) if step.opname != "EXTENDED_ARG"]
            for place, step in enumerate(steps):
                is_global = step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and not _is_special(step.argval)
                if is_global and step.argval in function.__globals__:
                    variables[step.argval] = function.__globals__[step.argval]
                elif step.opname == "IMPORT_NAME":
                    # The two steps before it give the number of leading dots, and the names after `import`.
                    level, names = (earlier.argval for earlier in steps[place - 2 : place])
                    self._follow_import(function, step.argval, names, level)

        attributes = {name: value for name, value in vars(function).items() if not _is_special(name)}
        defaults = [function.__defaults__, function.__kwdefaults__]
        return [function_text(function, code), defaults, sorted(variables.items()), attributes]

    def _follow_import(self, function: FunctionType, module: str, names: tuple[str, ...], level: int) -> None:
        """Make an import that stands inside a function, if the module is the user's."""
        if level > 0 or self._is_own(module):
            with suppress(Exception):  # the function meets the same error when it runs
                self._visit(__import__(module, function.__globals__, None, names, level))

    def _chosen_class(self, kind: type) -> list[object]:
        """The parts of the class that a spec names. The defaults that a point's configuration holds are left out."""
        recorded = storable_defaults(kind) if dataclasses.is_dataclass(kind) else {}
        parts: list[object] = []
        for owner in filter(self._is_own_definition, kind.__mro__):
            members = [(name, member) for name, member in self._members(owner) if name not in recorded]
            bases = [base.__name__ for base in owner.__bases__]
            part = self._visit([bases, members])
            parts.append(part)
            if owner.__module__ != "__main__":
                self._imported_bases.append(part)
        return parts

    def _members(self, kind: type) -> list[tuple[str, object]]:
        """The methods, constants and fields that a class itself defines, in order of name."""
        members = {}
        for name, member in vars(kind).items():
            is_pythons = name.startswith("_") and name.endswith("_")  # such as `__doc__`, or an Enum's `_member_map_`
            if not is_pythons or self._is_written_method(member):
                members[name] = member

        inherited = [field for base in kind.__bases__ for field in _fields(base)]
        fields = [field for field in _fields(kind) if field not in inherited]
        for field in fields:
            members[field.name] = (field.default, field.default_factory)
        # A spec's value is converted to the type of its field, which may be a class of the user's.
        classes = self._own_classes_in(declared_type(kind, field) for field in fields)
        return [*sorted(members.items()), ("types of fields", classes)]

    def _own_classes_in(self, hints: Iterable[Any]) -> list[type]:
        """The user's classes among some type hints and their arguments."""
        classes = []
        for hint in hints:
            if self._is_own_definition(hint):
                classes.append(hint)
            classes += self._own_classes_in(get_args(hint))
        return classes

    def _is_written_method(self, member: Any) -> bool:
        """Whether the user wrote a method such as `__init__`. Those that Python generates depend on its version."""
        function = inspect.unwrap(member)
        if not (isinstance(function, FunctionType) and self._is_own_definition(function)):
            return False
        code = function.__code__
        is_generated = code.co_qualname.startswith(("__create_fn__", "<lambda>"))  # by a dataclass, or a named tuple
        return not is_generated and code.co_name != "__annotate__"

    def _module_attributes(self) -> list[tuple[str, str]]:
        """The checksums of what the code may read from the user's modules, as in `helpers.STEP`.

        A module can be passed around, so each name in the code is tried on each module, until nothing new turns up.
        """
        found: dict[str, str] = {}
        count = -1
        while len(found) > count:
            count = len(found)
            for module in self._modules:
                for name, value in sorted(vars(module).items()):
                    may_be_looked_up = "getattr" in self.names and isinstance(value, FunctionType)
                    if (name in self.names or may_be_looked_up) and not _is_special(name):
                        found[f"{module.__name__}.{name}"] = self._visit(value)
        return sorted(found.items())

    def _imported_definitions(self) -> list[object]:
        """The top-level classes and functions that the walk has met, as their modules hold them.

        They are looked up by name, since a worker may have been sent a copy, which has no source.
        """
        definitions: list[Any] = list(filter(self._is_own_definition, self.objects))
        places = {(_home(definition), definition.__qualname__) for definition in definitions}
        found = []
        for module, name in sorted(places):
            if module != "__main__":
                with suppress(Exception):  # it is not at the top level
                    found.append(getattr(import_module(module), name))
        return found

    def _is_own_definition(self, thing: object) -> bool:
        """Whether this is a class or a function of the user's."""
        return isinstance(thing, type | FunctionType) and self._is_own(_home(thing))

    def _is_own(self, module: str) -> bool:
        """Whether a module is the user's. The package of the class itself is, even where it is installed."""
        package = package_of(module)
        return package != "mcs_sweep" and (package == self._own_package or not is_library(package))


def _enclosing_variables(function: FunctionType) -> dict[str, object]:
    """The variables that a function uses of the functions around it."""
    variables = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if name != "__class__":  # the hidden variable of `super()`
            with suppress(ValueError):  # it has no value yet
                variables[name] = cell.cell_contents
    return variables


def _home(definition: Any) -> str:
    """The module in which a class or a function was written. A decorator may copy another's `__module__`."""
    if isinstance(definition, FunctionType):
        return definition.__globals__.get("__name__", "")
    return definition.__module__


def _fields(kind: type) -> tuple[dataclasses.Field[Any], ...]:
    return dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()


def _is_special(name: str) -> bool:
    return name.startswith("__") and name.endswith("__")
