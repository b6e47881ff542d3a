"""Phase diagrams of matrix compressed sensing."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mcs_sweep.analysis import accessor  # noqa: F401  (registers Dataset.mcs)
from mcs_sweep.errors import InputError, SweepStopped
from mcs_sweep.version import __version__ as __version__

if TYPE_CHECKING:
    from mcs_sweep.analysis.single_point.instance import instance
    from mcs_sweep.analysis.single_point.theory_functions import (
        branches,
        fixed_points,
        landscape,
        trajectory,
        transitions,
    )
    from mcs_sweep.model.channels import Channel
    from mcs_sweep.model.priors import Prior
    from mcs_sweep.model.signals import Signal
    from mcs_sweep.operators.ensembles import Ensemble
    from mcs_sweep.recovery.api import Recovery, recover
    from mcs_sweep.solvers.solver import Solver
    from mcs_sweep.store.examples import example
    from mcs_sweep.store.loading import open_dataset as load
    from mcs_sweep.sweep.api import forget, merge, run
    from mcs_sweep.sweep.graph import graph

__all__ = [
    "Channel",
    "Ensemble",
    "InputError",
    "Prior",
    "Recovery",
    "Signal",
    "Solver",
    "SweepStopped",
    "branches",
    "example",
    "fixed_points",
    "forget",
    "graph",
    "instance",
    "landscape",
    "load",
    "merge",
    "recover",
    "run",
    "trajectory",
    "transitions",
]
# The module of each name. It is imported on first use: SciPy, Numba and Dask take seconds, and `--help` needs none.
_MODULES = {
    "Channel": "model.channels",
    "Ensemble": "operators.ensembles",
    "Prior": "model.priors",
    "Recovery": "recovery.api",
    "Signal": "model.signals",
    "Solver": "solvers.solver",
    "branches": "analysis.single_point.theory_functions",
    "example": "store.examples",
    "fixed_points": "analysis.single_point.theory_functions",
    "forget": "sweep.api",
    "graph": "sweep.graph",
    "instance": "analysis.single_point.instance",
    "landscape": "analysis.single_point.theory_functions",
    "load": "store.loading",
    "merge": "sweep.api",
    "recover": "recovery.api",
    "run": "sweep.api",
    "trajectory": "analysis.single_point.theory_functions",
    "transitions": "analysis.single_point.theory_functions",
}


def __getattr__(name: str) -> Any:
    """Import a public name when it is first used."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f"{__name__}.{_MODULES[name]}")
    return getattr(module, "open_dataset" if name == "load" else name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
