"""`amp.metrics`: a user's functions of an instance's truth and an estimate."""

import inspect
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.classes import own_name
from mcs_sweep.model.faults import describe_fault
from mcs_sweep.solvers.interface import Observation
from mcs_sweep.solvers.yields import real_number
from mcs_sweep.trials.choices import METRIC
from mcs_sweep.trials.instance import Instance

# Each kind of fault is told once, though its words may differ from point to point.
_FIRST_FAULTS: dict[tuple[object, type], str] = {}


@dataclass(frozen=True)
class DrawnInstance:
    """The true factors, of shapes (M, R) and (P, R), and all that a solver sees of them."""

    u: Array = field(repr=False)
    v: Array = field(repr=False)
    observation: Observation = field(repr=False)


def as_drawn(instance: Instance) -> DrawnInstance:
    """With copies, which the user may overwrite."""
    observation = replace(instance.observation, y=instance.observation.y.copy())
    return DrawnInstance(instance.u.T.copy(), instance.v.T.copy(), observation)


def read_metrics(given: object) -> list[str]:
    """The names of the functions, each checked and each once."""
    return sorted({_read_metric(each) for each in (given if isinstance(given, list | tuple | set) else [given])})


def _read_metric(given: Any) -> str:
    name = given.strip() if isinstance(given, str) else own_name(given) if hasattr(given, "__qualname__") else ""
    module, _, function = name.partition(":")
    if callable(given) and getattr(sys.modules.get(module), function, None) is not given:
        raise InputError(f"amp.metrics: define {given!r:.60} with def, at the top level of a module or a notebook.")
    if not (function and module[:1].strip(".")):
        raise InputError(
            f'amp.metrics must list functions, or names like "package.module:function", not {given!r:.60}.'
        )
    found = METRIC.find(name)
    try:
        inspect.signature(found).bind("instance", "u", "v")
    except (TypeError, ValueError):
        raise InputError(f"The metric {name!r} must take three arguments: instance, u and v.") from None
    return name


def short_name(metric: str) -> str:
    return metric.partition(":")[2]


def measured(metrics: Iterable[str], instance: Instance, u: Array, v: Array) -> tuple[dict[str, float], set[str]]:
    """Each metric's value for transposed factors. One that fails gives NaN and a warning, and nothing worse."""
    values, warnings = {}, set()
    for name in metrics:
        function: Callable[..., object] = METRIC.find(name)
        try:
            values[short_name(name)] = real_number(function(as_drawn(instance), u.T.copy(), v.T.copy()), "its value")
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            values[short_name(name)] = np.nan
            fault = _FIRST_FAULTS.setdefault((function, type(error)), describe_fault(error))
            warnings.add(f"The metric {name} fails, so amp_{short_name(name)} is NaN at such points: {fault}")
    return values, warnings
