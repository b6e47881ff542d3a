"""The parameters that are the same throughout a figure, and the heading that names them."""

from typing import Any

import xarray as xr

from mcs_sweep.analysis.reading.configurations import claimed_spec, is_described, parameters, settings, values_of
from mcs_sweep.analysis.reading.selection import run_variables
from mcs_sweep.analysis.reading.thresholds import threshold_used
from mcs_sweep.analysis.reading.wording import describe
from mcs_sweep.model.parameters import DEFAULT_DELTA
from mcs_sweep.model.problem import Problem
from mcs_sweep.spec.grid import is_solver_key
from mcs_sweep.trials.choices import ROLES

# The defaults that go without saying.
USUAL: dict[str, object] = {"rank": 1, "aspect": 1, "known": "none"}
USUAL |= {
    key: role.default for key, role in ROLES.items() if key in ("prior", "channel") or role.concerns == "instance"
}


def fixed_parameters(dataset: xr.Dataset, *but: str) -> dict[str, Any]:
    """The parameters and settings that have one value throughout the selection, with the defaults written out."""
    fixed = parameters(dataset)
    if is_described(dataset):
        defaults = USUAL | {"size": Problem.size} | settings(dataset)
        if values_of(dataset, "channel") in ([], ["gaussian"]):
            defaults["delta"] = DEFAULT_DELTA
        stated = {*fixed, *dataset.coords, *claimed_spec(dataset).grid.axes}
        fixed |= {name: value for name, value in defaults.items() if name not in stated}

    fixed.pop("threshold", None)  # the runs may have been judged anew
    threshold = threshold_used(dataset)
    if threshold:
        fixed["threshold"] = threshold

    left_out = set(but)
    if not run_variables(dataset):
        choose_theory = ("ensemble", "rank") if fixed.get("ensemble") == "rank-one" else ()
        left_out.update(name for name in fixed if is_solver_key(name) and name not in choose_theory)
    # A selection that has dropped α holds NaN for it, which alone differs from itself.
    return {name: value for name, value in fixed.items() if name not in left_out and value == value}


def heading(fixed: dict[str, Any], dataset: xr.Dataset) -> str:
    """Name the fixed parameters that do not go without saying: ρ first, then the model's, then the solver's."""
    unsaid = USUAL | settings(dataset) | {"solver": "memory"}
    if "solver" in parameters(dataset):  # it was chosen from an axis
        del unsaid["solver"]
    names = [name for name in fixed if name != "threshold" and fixed[name] != unsaid.get(name)]
    names.sort(key=lambda name: (is_solver_key(name), name != "rho"))
    return describe({name: fixed[name] for name in names})
