"""Every key that names a class, the solver and the ensemble of a trial, and the settings that apply to it."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

from mcs_sweep.errors import InputError
from mcs_sweep.model.classes import SENT, Role
from mcs_sweep.model.parameters import LAW_ROLES, lenders
from mcs_sweep.model.problem import Problem
from mcs_sweep.model.signals import SIGNALS, Signal
from mcs_sweep.operators.ensembles import ENSEMBLES, Ensemble, OperatorLaw
from mcs_sweep.solvers.algorithm import Algorithm, IgnoredSetting
from mcs_sweep.solvers.catalog import SOLVERS
from mcs_sweep.solvers.settings import DEFAULTS, AmpSettings
from mcs_sweep.solvers.solver import Solver

# Specs, stores and functions take their keys from this table. A role of the instance is also a field of Problem.
_TABLE = (
    *LAW_ROLES,
    Role("signal", Signal, SIGNALS, Problem.signal.name, "instance"),
    Role("ensemble", Ensemble, ENSEMBLES, Problem.ensemble.name, "instance"),
    Role("solver", Solver, SOLVERS, DEFAULTS["method"], "solver"),
)
ROLES = {role.key: role for role in _TABLE}


class _Functions(Role):
    """A user's functions are found, and sent to workers, as classes are."""

    def find(self, name: Any, imports: bool = True) -> Any:
        function = SENT.get({}).get(name) or self._imported(name, imports)
        if not callable(function):
            raise InputError(f"The metric {name!r} must be a function.")
        return function


METRIC = _Functions("metric", object, {}, "", "solver")


@lru_cache(maxsize=1024)
def role_of(key: str) -> Role | None:
    """The role whose class this key names, or whose field it sets."""
    roles = [role for role in _TABLE if f"{key}_".startswith(f"{role.key}_") or key in role.shared.values()]
    return max(roles, key=lambda role: len(role.key), default=None)


def name_in(role: Role, parameters: Mapping[str, Any]) -> str:
    """The class in this role: given, inherited or the default."""
    return lenders(role, parameters)[role.key]


def class_for(role: str, name: str, *, imports: bool = True) -> type[Any]:
    return (METRIC if role == METRIC.key else ROLES[role]).find(name, imports)


def solver_of(settings: AmpSettings) -> Algorithm:
    return ROLES["solver"].build(settings.solver)


def ensemble_of(problem: Problem) -> OperatorLaw:
    return ROLES["ensemble"].build(problem.ensemble)


def signal_of(problem: Problem) -> Signal:
    return ROLES["signal"].build(problem.signal)


def without(settings: AmpSettings, ignored: Iterable[IgnoredSetting]) -> AmpSettings:
    """The settings, with those that have no effect put back to their defaults."""
    for key, _, item in ignored:
        value = DEFAULTS[key] if item is None else tuple(other for other in getattr(settings, key) if other != item)
        settings = settings.model_copy(update={key: value})
    return settings
