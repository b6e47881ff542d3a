"""Phase diagrams of matrix compressed sensing."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mcs_sweep.analysis import accessor  # noqa: F401  (registers Dataset.mcs)
from mcs_sweep.errors import InputError, SweepStopped
from mcs_sweep.version import __version__ as __version__

if TYPE_CHECKING:
    from mcs_sweep.analysis.exploration import branches, fixed_points, landscape, trajectory, transitions
    from mcs_sweep.analysis.points import instance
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
# Each name is imported on first use: SciPy, Numba and Dask take seconds, which `--help` should not wait for.
_HOMES = {
    **dict.fromkeys(("branches", "fixed_points", "landscape", "trajectory", "transitions"), "analysis.exploration"),
    **dict.fromkeys(("Recovery", "recover"), "recovery.api"),
    **dict.fromkeys(("forget", "merge", "run"), "sweep.api"),
    "Channel": "model.channels",
    "Ensemble": "operators.ensembles",
    "Prior": "model.priors",
    "Signal": "model.signals",
    "Solver": "solvers.solver",
    "example": "store.examples",
    "graph": "sweep.graph",
    "instance": "analysis.points",
    "load": "store.loading",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), "open_dataset" if name == "load" else name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
