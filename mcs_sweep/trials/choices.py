"""The keys that name a class, each of which is called a role, and building the classes of a trial."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from mcs_sweep.errors import InputError
from mcs_sweep.model.classes import SENT, Role
from mcs_sweep.model.parameters import DISTRIBUTION_ROLES
from mcs_sweep.model.problem import Problem
from mcs_sweep.model.signals import SIGNALS, Signal
from mcs_sweep.operators.ensembles import ENSEMBLES, BaseEnsemble, Ensemble
from mcs_sweep.solvers.catalog import SOLVERS
from mcs_sweep.solvers.settings import DEFAULTS, AmpSettings, IgnoredSetting
from mcs_sweep.solvers.solver import Solver

# Specs, stores and functions take their keys from this table. A role of the instance is also a field of Problem.
_TABLE = (
    *DISTRIBUTION_ROLES,
    Role("signal", Signal, SIGNALS, Problem.signal.name, "instance"),
    Role("ensemble", Ensemble, ENSEMBLES, Problem.ensemble.name, "instance"),
    Role("solver", Solver, SOLVERS, DEFAULTS["method"], "solver"),
)
ROLES = {role.key: role for role in _TABLE}


class _Functions(Role):
    """A user's functions are found, and sent to workers, as classes are."""

    def find(self, name: Any, imports: bool = True) -> Any:
        """Return the function that has this name."""
        function = SENT.get({}).get(name) or self._imported(name, imports)
        if not callable(function):
            raise InputError(f"The metric {name!r} must be a function.")
        return function


METRIC = _Functions("metric", object, {}, "", "solver")


@lru_cache(maxsize=1024)
def role_of(key: str) -> Role | None:
    """Return the role whose class this key names, or whose field it sets. None if it does neither."""
    roles = [role for role in _TABLE if f"{key}_".startswith(f"{role.key}_") or key in role.shared.values()]
    # `prior_v_variance` is a field of `prior_v`, not of `prior`.
    return max(roles, key=lambda role: len(role.key), default=None)


def class_for(role: str, name: str, *, imports: bool = True) -> type[Any]:
    """Find the class, or the metric, that has this name. With `imports` false, no module is imported for it."""
    return (METRIC if role == METRIC.key else ROLES[role]).find(name, imports)


def solver_of(settings: AmpSettings) -> Solver:
    """Build the solver that the settings name."""
    return ROLES["solver"].build(settings.solver)


def ensemble_of(problem: Problem) -> BaseEnsemble:
    """Build the ensemble that the problem names."""
    return ROLES["ensemble"].build(problem.ensemble)


def signal_of(problem: Problem) -> Signal:
    """Build the signal that the problem names."""
    return ROLES["signal"].build(problem.signal)


def without(settings: AmpSettings, ignored: Iterable[IgnoredSetting]) -> AmpSettings:
    """Put the ignored settings back to their defaults. Of a list, only the ignored items go."""
    for setting in ignored:
        if setting.item is None:
            value = DEFAULTS[setting.key]
        else:
            value = tuple(item for item in getattr(settings, setting.key) if item != setting.item)
        settings = settings.model_copy(update={setting.key: value})
    return settings
