"""`amp.metrics`: a user's functions of an instance's truth and an estimate."""

import inspect
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.classes import is_at_top_level, is_well_formed, own_name
from mcs_sweep.model.faults import describe_fault
from mcs_sweep.solvers.interface import Observation
from mcs_sweep.solvers.yields import real_number
from mcs_sweep.trials.choices import METRIC
from mcs_sweep.trials.instance import Instance

# The first fault of each type that each metric has raised. Later ones repeat its words, so that one warning covers all.
_FIRST_FAULTS: dict[tuple[object, type], str] = {}


@dataclass(frozen=True)
class DrawnInstance:
    """The true factors, of shapes (M, R) and (P, R), and all that a solver sees of them."""

    u: Array = field(repr=False)
    v: Array = field(repr=False)
    observation: Observation = field(repr=False)


def as_drawn(instance: Instance) -> DrawnInstance:
    """The instance as a user gets it: with copies of its arrays, which the user may overwrite."""
    observation = replace(instance.observation, y=instance.observation.y.copy())
    return DrawnInstance(instance.u.T.copy(), instance.v.T.copy(), observation)


def read_metrics(given: Any) -> list[str]:
    """Check one metric or several, given as functions or by name, and return their names, sorted and each once."""
    metrics = given if isinstance(given, list | tuple | set) else [given]
    names = sorted({_name_of(metric) for metric in metrics})
    for name in names:
        function = METRIC.find(name)
        try:
            inspect.signature(function).bind("instance", "u", "v")
        except (TypeError, ValueError):
            raise InputError(f"The metric {name!r} must take three arguments: instance, u and v.") from None
    return names


def _name_of(metric: Any) -> str:
    """The name by which a worker finds a metric: `package.module:function`."""
    if isinstance(metric, str) and is_well_formed(metric.strip()):
        return metric.strip()
    if not callable(metric):
        raise InputError(
            f'amp.metrics must list functions, or names like "package.module:function", not {metric!r:.60}.'
        )
    if not is_at_top_level(metric):
        raise InputError(f"amp.metrics: define {metric!r:.60} with def, at the top level of a module or a notebook.")
    return own_name(metric)


def short_name(metric: str) -> str:
    """The function's name without its module. The metric is stored as `amp_<short name>`."""
    return metric.partition(":")[2]


def measured(metrics: Iterable[str], instance: Instance, u: Array, v: Array) -> tuple[dict[str, float], set[str]]:
    """Each metric's value by its short name, for an estimate's transposed factors, and the warnings.

    A metric that fails gives NaN and a warning, and nothing worse.
    """
    values = {}
    warnings = set()
    for metric in metrics:
        function = METRIC.find(metric)
        name = short_name(metric)
        try:
            value = function(as_drawn(instance), u.T.copy(), v.T.copy())
            values[name] = real_number(value, "its value")
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            values[name] = np.nan
            fault = _FIRST_FAULTS.setdefault((function, type(error)), describe_fault(error))
            warnings.add(f"The metric {metric} fails, so amp_{name} is NaN at such points: {fault}")
    return values, warnings
