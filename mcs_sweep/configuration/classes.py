"""What a configuration needs to know of a class, as plain data.

A store keeps these descriptions of a user's classes. So it can say what each of its cells means without loading code.
"""

from collections.abc import Mapping
from functools import cache
from typing import Any

from pydantic import BaseModel

from mcs_sweep.model.classes import Role
from mcs_sweep.model.fields import settable_fields, storable_defaults
from mcs_sweep.solvers.settings import DEFAULTS
from mcs_sweep.solvers.solver import Solver


class Description(BaseModel, frozen=True):
    """A class's fields and their defaults. For a solver, also what else its result depends on."""

    # None if they are not known. Any key that is given may then set a field.
    fields: tuple[str, ...] | None = None
    # Only those that a spec could hold. The others are part of the class's code.
    defaults: dict[str, Any] = {}
    # What an ensemble or a signal declares.
    has_gaussian_theory: bool = False

    # The keys of [amp] that the solver takes. `Solver` explains the other four.
    settings: tuple[str, ...] = ()
    uses_rank: bool = True
    is_convex: bool = False
    auto_tolerance_needs_fit: bool = True
    reads_threshold: bool = False

    def takes(self, field: str) -> bool:
        """Whether the class has this field, or may have it."""
        return self.fields is None or field in self.fields

    def with_theory_of(self, other: "Description") -> "Description":
        """Return the description with what another form of the class declares about theory."""
        return self.model_copy(update={"has_gaussian_theory": other.has_gaussian_theory})


# The description of each of a user's classes, by its name.
Classes = Mapping[str, Description]


def describe(kind: type) -> Description:
    """Describe a class that is loaded."""
    fields = tuple(field.name for field in settable_fields(kind))
    if not issubclass(kind, Solver):
        has_theory = bool(getattr(kind, "has_gaussian_theory", False))
        return Description(fields=fields, defaults=storable_defaults(kind), has_gaussian_theory=has_theory)
    return Description(
        fields=fields,
        defaults=storable_defaults(kind),
        settings=tuple(key for key in DEFAULTS if kind.uses_setting(key)),
        uses_rank=kind.uses_rank,
        is_convex=kind.is_convex,
        auto_tolerance_needs_fit=kind.auto_tolerance_needs_fit,
        reads_threshold=kind.reads_threshold,
    )


_describe_built_in = cache(describe)


def description_of(role: Role, name: str, classes: Classes) -> Description:
    """Look up the class `name`: among the role's built-in ones, and then among a user's `classes`."""
    if name in role.built_in:
        return _describe_built_in(role.built_in[name])
    return classes[name]
