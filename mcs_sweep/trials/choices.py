"""The solver and the ensemble that a trial names, and the settings that apply to it."""

from collections.abc import Iterable, Mapping
from typing import Any

from mcs_sweep.errors import InputError
from mcs_sweep.model.channels import CHANNELS, Channel
from mcs_sweep.model.classes import is_required, load_class, settable_fields
from mcs_sweep.model.parameters import ROLES
from mcs_sweep.model.priors import PRIORS, Prior
from mcs_sweep.model.problem import Choice, Problem
from mcs_sweep.operators.ensembles import ENSEMBLES, Ensemble, OperatorLaw
from mcs_sweep.solvers.algorithm import Algorithm, IgnoredSetting
from mcs_sweep.solvers.catalog import SOLVERS
from mcs_sweep.solvers.settings import DEFAULTS, AmpSettings
from mcs_sweep.solvers.solver import Solver

# For each key that names a class: the base of a user's own, and the built-in ones.
CLASS_ROLES: dict[str, tuple[type, Mapping[str, type]]] = {
    **{role: (Channel, CHANNELS) if "channel" in role else (Prior, PRIORS) for role in ROLES},
    "ensemble": (Ensemble, ENSEMBLES),
    "solver": (Solver, SOLVERS),
}


def class_for(role: str, name: str, *, imports: bool = True) -> Any:
    return load_class(name, role, *CLASS_ROLES[role], imports)


def build_choice(role: str, choice: Choice, *, imports: bool = True) -> Any:
    kind, given = class_for(role, choice.name, imports=imports), dict(choice.fields)
    fields = settable_fields(kind)
    for field in fields:
        if is_required(field) and field.name not in given:
            raise InputError(f"{role} = {choice.name!r} needs {role}_{field.name} in [model].")
    try:
        return kind(**{field.name: given[field.name] for field in fields if field.name in given})
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{choice.name!r} refuses its parameters ({type(error).__name__}: {error}).") from error


def solver_of(settings: AmpSettings) -> Algorithm:
    return build_choice("solver", settings.solver)


def ensemble_of(problem: Problem) -> OperatorLaw:
    return build_choice("ensemble", problem.ensemble)


def without(settings: AmpSettings, ignored: Iterable[IgnoredSetting]) -> AmpSettings:
    """The settings, with those that have no effect put back to their defaults."""
    for key, _, item in ignored:
        value = DEFAULTS[key] if item is None else tuple(other for other in getattr(settings, key) if other != item)
        settings = settings.model_copy(update={key: value})
    return settings
