"""Classes that a spec names: built in, or a user's own as `package.module:Class`."""

import dataclasses
import importlib
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal

from pydantic import ValidationError

from mcs_sweep.errors import InputError
from mcs_sweep.model.faults import refusing
from mcs_sweep.model.fields import as_declared, field_types, is_required, misfit, settable_fields
from mcs_sweep.model.problem import Choice

# A worker cannot import a notebook or a script, so their classes travel with the task.
UNIMPORTABLE = "__main__:"
SENT: ContextVar[Mapping[str, type]] = ContextVar("sent classes")


@contextmanager
def using_sent(classes: Mapping[str, type]) -> Iterator[None]:
    token = SENT.set(classes)
    try:
        yield
    finally:
        SENT.reset(token)


@dataclasses.dataclass(frozen=True)
class Role:
    """A key that names a class, such as `channel`. The key `<key>_<field>` sets a field, such as `channel_levels`."""

    key: str
    base: type  # of a user's own class
    built_in: Mapping[str, type]
    default: str
    # Theory depends on the model alone.
    concerns: Literal["model", "instance", "solver"]
    # The fields that a key of another form sets, each with that key.
    shared: Mapping[str, str] = dataclasses.field(default_factory=dict)

    def field_keys(self, kind: object) -> dict[str, str]:
        """Each field that can be set, of a class or an object, by the key that sets it."""
        return {self.shared.get(field.name, f"{self.key}_{field.name}"): field.name for field in settable_fields(kind)}

    def find(self, name: object, imports: bool = True) -> type[Any]:
        """With `imports` false, as for a name read from a store, only modules that are already loaded are looked in."""
        if not isinstance(name, str):
            raise InputError(f"{self.key} must be a name such as {self.default!r}, not {name!r}.")
        if name in self.built_in:
            return self.built_in[name]
        kind = SENT.get({}).get(name) or self._imported(name, imports)
        frozen = getattr(getattr(kind, "__dataclass_params__", None), "frozen", False)
        if not (isinstance(kind, type) and frozen and issubclass(kind, self.base)):
            raise InputError(f"{name!r} must be a frozen dataclass that subclasses mcs_sweep.{self.base.__name__}.")
        if missing := getattr(kind, "__abstractmethods__", None):
            raise InputError(f"{name!r} must define {' and '.join(sorted(missing))}.")
        return kind

    def _imported(self, name: str, imports: bool) -> object:
        module, _, class_name = name.partition(":")
        if not (class_name and module[:1].strip(".")):
            raise InputError(f"Unknown {self.key} {name!r}: use {', '.join(self.built_in)}, or 'package.module:Class'.")
        if not imports and module not in sys.modules:
            raise InputError(
                f"The store names {name!r}, and a store never loads code: import that module yourself first."
            )
        with refusing(f"Cannot load {self.key} {name!r}, whose module raises"):
            try:
                found = vars(importlib.import_module(module))
            except ModuleNotFoundError as error:
                if not f"{module}.".startswith(f"{error.name}."):  # the module is there, and lacks what it imports
                    raise
                cure = "install its package here and on workers"
                raise InputError(f"Cannot load {self.key} {name!r} ({error}): {cure}.") from None
        if class_name not in found:
            raise InputError(f"Cannot load {self.key} {name!r}: its module has no {class_name}. Check the name.")
        return found[class_name]

    def build(self, choice: Choice, imports: bool = True) -> Any:
        """Every object of a named class is made here. It gets those of the choice's fields that it has."""
        kind, given, values = self.find(choice.name, imports), dict(choice.fields), {}
        with refusing(f"{choice.name!r} refuses its parameters"):
            for field in settable_fields(kind):
                if field.name in given:
                    values[field.name] = self._typed(choice.name, kind, field.name, given[field.name])
                elif is_required(field):
                    raise InputError(f"{self.key} = {choice.name!r} needs {self.key}_{field.name}. Give it a value.")
            return kind(**values)

    def _typed(self, name: str, kind: type, field: str, value: object) -> object:
        try:
            typed = as_declared(value, field_types(kind)[field])
        except ValidationError as error:
            if name in self.built_in:  # it has its own words for the fault
                return value
            key = self.shared.get(field, f"{self.key}_{field}")
            raise InputError(f"{key} = {value!r:.60} does not fit {name!r}: {misfit(error)}.") from None
        # Theory keeps its results by the laws, which must be hashable for that.
        return tuple(typed) if isinstance(typed, list) and self.concerns == "model" else typed


def own_name(kind: type) -> str:
    return f"{kind.__module__}:{kind.__qualname__}"
