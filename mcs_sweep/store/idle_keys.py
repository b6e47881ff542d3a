"""The keys of a spec that only a dropped class took. `run` would refuse the spec for them."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from mcs_sweep.errors import InputError
from mcs_sweep.model.fields import settable_fields
from mcs_sweep.model.parameters import lenders
from mcs_sweep.solvers.settings import DEFAULTS
from mcs_sweep.spec.grid import SETTING_AXES, Grid
from mcs_sweep.spec.spec import Spec
from mcs_sweep.store.cell_map import CellMap
from mcs_sweep.store.requests import Request
from mcs_sweep.trials.choices import ROLES, class_for, name_in, role_of

# The fields of each of a user's classes, and a solver's settings. A store keeps them, since it never loads the class.
ClassKeys = dict[str, list[str]]


def class_keys(spec: Spec) -> ClassKeys:
    """Of those classes that are loaded."""
    found = {}
    for role, name in sorted(spec.class_names()):
        with suppress(InputError):
            found[name] = _keys_of(role, class_for(role, name, imports=False))
    return found


def _keys_of(role: str, kind: Any) -> list[str]:
    settings = [f"amp.{key}" for key in DEFAULTS if role == "solver" and kind.uses_setting(key)]
    return [field.name for field in settable_fields(kind)] + settings


def without_idle_values(spec: Spec, known: ClassKeys) -> Spec:
    """Its axes stay."""
    idle = set(_idle_keys(spec, known))
    fixed = {key: value for key, value in spec.grid.fixed.items() if key not in idle}
    defaults = {
        SETTING_AXES[key]: DEFAULTS[SETTING_AXES[key]] for key in idle & SETTING_AXES.keys() - {*spec.grid.axes}
    }
    tables = {name: table | defaults if name == "amp" else table for name, table in spec.tables.items()}
    return Spec(Grid(fixed, spec.grid.axes), tables)


def without_idle_keys(request: Request, known: ClassKeys) -> Request:
    """An idle axis repeats its first value's results, so the request keeps those alone."""
    spec, idle = request.spec, set(_idle_keys(request.spec, known))
    firsts = {key: values[:1] for key, values in spec.grid.axes.items() if key in idle}
    narrow = Spec(Grid(spec.grid.fixed, spec.grid.axes | firsts), spec.tables)
    places = {part: CellMap.between(narrow, spec, part).then(to) for part, to in request.places.items()}
    axes = {key: values for key, values in spec.grid.axes.items() if key not in idle}
    return replace(
        request, spec=without_idle_values(Spec(Grid(spec.grid.fixed, axes), spec.tables), known), places=places
    )


def _idle_keys(spec: Spec, known: ClassKeys) -> Iterator[str]:
    names = {key: values for key, values in spec.values.items() if key in ROLES}
    variants = list(Grid({}, names).combinations(list(names)))

    def is_taken(role: str, key: str) -> bool:
        built_in = {name: _keys_of(role, kind) for name, kind in ROLES[role].built_in.items()}
        return any(key in (known | built_in).get(name_in(ROLES[role], each), [key]) for each in variants)

    for key in spec.values.keys() - ROLES.keys():
        if role := role_of(key):
            # A ρ or a Δ passes on to the roles that inherit from this one.
            shared = next((field for field, name in role.shared.items() if name == key), None)
            takers = [other for other in ROLES if role.key in lenders(ROLES[other], {})] if shared else [role.key]
            if not any(is_taken(taker, shared or key.removeprefix(f"{role.key}_")) for taker in takers):
                yield key
        elif key in SETTING_AXES and key != "operator" and not is_taken("solver", f"amp.{SETTING_AXES[key]}"):
            yield key
