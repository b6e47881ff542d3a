"""Classes that a spec names: built in, or a user's own as `package.module:Class`."""

import dataclasses
import importlib
import inspect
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

# How the name of a class from a notebook or a script begins. A worker cannot import it, so it is sent with the task.
UNIMPORTABLE = "__main__:"
# The classes that were sent, by name.
SENT: ContextVar[Mapping[str, type]] = ContextVar("sent classes")


def own_name(kind: type) -> str:
    """The name of a user's class or function in a spec."""
    return f"{kind.__module__}:{kind.__qualname__}"


def is_users_code(name: str) -> bool:
    """Whether a name is that of a user's class or function, `package.module:Name`, and not of a built-in one."""
    return ":" in name


def is_well_formed(name: str) -> bool:
    """Whether a name has both a module, which is not relative, and something to find in it."""
    module, _, member = name.partition(":")
    return bool(module and member) and not module.startswith(".")


def is_at_top_level(code: Any) -> bool:
    """Whether a class or function can be found again by its name, in its module or its notebook."""
    module = sys.modules.get(getattr(code, "__module__", ""))
    return getattr(module, getattr(code, "__qualname__", ""), None) is code


@contextmanager
def using_sent(classes: Mapping[str, type]) -> Iterator[None]:
    """Within the block, find these classes by their names without an import."""
    token = SENT.set(classes)
    try:
        yield
    finally:
        SENT.reset(token)


@dataclasses.dataclass(frozen=True)
class Role:
    """A key that names a class, such as `channel`. The key `<key>_<field>` sets a field, such as `channel_levels`."""

    key: str
    # What a user's own class must subclass.
    base: type
    built_in: Mapping[str, type]
    default: str
    # What the class is part of. Theory depends on the model alone.
    concerns: Literal["model", "instance", "solver"]
    # The fields that a key of another form sets, each with that key.
    shared: Mapping[str, str] = dataclasses.field(default_factory=dict)

    def field_keys(self, kind: object) -> dict[str, str]:
        """Each field that can be set, of a class or an object, by the key that sets it."""
        return {self._key_of(field.name): field.name for field in settable_fields(kind)}

    def find(self, name: object, imports: bool = True) -> type[Any]:
        """The class of this name. Raises InputError if there is none that can take this role.

        With `imports` false, as for a name that was read from a store, only modules that are loaded are looked in.
        """
        if not isinstance(name, str):
            raise InputError(f"{self.key} must be a name such as {self.default!r}, not {name!r}.")
        if name in self.built_in:
            return self.built_in[name]

        kind: Any = SENT.get({}).get(name) or self._imported(name, imports)
        is_subclass = isinstance(kind, type) and issubclass(kind, self.base)
        is_frozen = hasattr(kind, "__dataclass_params__") and kind.__dataclass_params__.frozen
        if not (is_subclass and is_frozen):
            raise InputError(f"{name!r} must be a frozen dataclass that subclasses mcs_sweep.{self.base.__name__}.")
        if inspect.isabstract(kind):
            raise InputError(f"{name!r} must define {' and '.join(sorted(kind.__abstractmethods__))}.")
        return kind

    def build(self, choice: Choice, imports: bool = True) -> Any:
        """Make an object of the chosen class. It gets those of the choice's fields that it has."""
        kind = self.find(choice.name, imports)
        given = dict(choice.fields)
        values = {}
        with refusing(f"{choice.name!r} refuses its parameters"):
            for field in settable_fields(kind):
                if field.name in given:
                    values[field.name] = self._converted(given[field.name], field.name, kind, choice.name)
                elif is_required(field):
                    raise InputError(f"{self.key} = {choice.name!r} needs {self._key_of(field.name)}. Give it a value.")
            return kind(**values)

    def _key_of(self, field: str) -> str:
        return self.shared.get(field, f"{self.key}_{field}")

    def _imported(self, name: str, imports: bool) -> Any:
        """What `package.module:Name` names, whatever it is."""
        if not is_well_formed(name):
            raise InputError(f"Unknown {self.key} {name!r}: use {', '.join(self.built_in)}, or 'package.module:Class'.")
        module, _, member = name.partition(":")
        if not imports and module not in sys.modules:
            raise InputError(
                f"The store names {name!r}, and a store never loads code: import that module yourself first."
            )

        complaint = f"Cannot load {self.key} {name!r}"
        with refusing(f"{complaint}, whose module raises"):
            try:
                members = vars(importlib.import_module(module))
            except ModuleNotFoundError as error:
                is_itself_missing = f"{module}.".startswith(f"{error.name}.")
                if is_itself_missing:
                    raise InputError(f"{complaint} ({error}): install its package here and on workers.") from None
                raise  # the module is there, and lacks something that it imports
        if member not in members:
            raise InputError(
                f"{complaint}: its module has no {member}. Check the name. "
                "If it is new, reload the module, and restart any workers."
            )
        return members[member]

    def _converted(self, value: object, field: str, kind: type, name: str) -> object:
        """A spec's value as the type that the class, called `name`, declares for the field."""
        try:
            converted = as_declared(value, field_types(kind)[field])
        except ValidationError as error:
            if name in self.built_in:  # it has its own words for the fault
                return value
            raise InputError(f"{self._key_of(field)} = {value!r:.60} does not fit {name!r}: {misfit(error)}.") from None
        # Theory caches its results by the priors and channels, which must be hashable for that.
        if isinstance(converted, list) and self.concerns == "model":
            return tuple(converted)
        return converted
