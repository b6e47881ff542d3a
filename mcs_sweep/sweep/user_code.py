"""A user's classes and metrics on their way to the workers."""

import pkgutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from mcs_sweep.configuration.resolve import Configuration
from mcs_sweep.digests.user_code import digest, require_same_code
from mcs_sweep.model.classes import UNIMPORTABLE, using_sent
from mcs_sweep.store import versions
from mcs_sweep.trials.choices import ROLES, class_for


@dataclass(frozen=True)
class UserCode:
    """The classes and metrics of a sweep.

    Every task carries them all: a worker must compare each with the sweep's before any has run and changed its state.
    """

    # By role and name: the class itself if a worker cannot import it, and otherwise None.
    classes: dict[tuple[str, str], type | None]
    # By name, as this process has them.
    digests: dict[str, str]
    # The modules that this process could import. A worker that lacks one of them is badly installed.
    modules: frozenset[str]

    @classmethod
    def load(cls, names: Iterable[tuple[str, str]]) -> "UserCode":
        """Import the code that has these roles and names."""
        found = {(role, name): class_for(role, name) for role, name in names}
        classes = {
            (role, name): code if name.startswith(UNIMPORTABLE) else None for (role, name), code in found.items()
        }
        digests = {name: digest(code) for (_, name), code in found.items()}
        return cls(classes, digests, _importable_modules() if classes else frozenset())

    @contextmanager
    def on_worker(self) -> Iterator[None]:
        """Let a task find the classes by their names. Raises InputError if the worker has another version of one."""
        with using_sent({name: code for (_, name), code in self.classes.items() if code}):
            for role, name in self.classes:
                require_same_code(name, class_for(role, name), self.digests[name])
            yield

    def entry(self, row: Configuration) -> str:
        """Return the entry of `versions` for a row: what is installed here, and the user's code that the row names."""
        named = [*(row.get(role) for role in ROLES), *row.get("metrics", ())]
        digests = {name: each for name, each in sorted(self.digests.items()) if name in named}
        return versions.write_entry(versions.installed() | digests)


def _importable_modules() -> frozenset[str]:
    """The top-level modules on this process's path, without the standard library."""
    return frozenset(module.name for module in pkgutil.iter_modules()) - sys.stdlib_module_names
