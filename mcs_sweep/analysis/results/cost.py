"""What the runs had spent when they first fell below each of `amp.targets`, summed up over the seeds."""

import numpy as np
import xarray as xr

from mcs_sweep.analysis.reading.provenance import MIXED_VERSIONS, mixes_versions
from mcs_sweep.analysis.reading.selection import is_averaged, outcomes, run_variables
from mcs_sweep.analysis.reading.thresholds import prepared
from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.solvers.interface import Status
from mcs_sweep.trials.spending import CostToTarget, Spent

COST_NAMES = {"iterations": "iterations", "products": "products with A", "cpu_seconds": "processor seconds"}
_QUANTILES = {"": (0.5, "median"), "_low": (0.25, "lower quartile"), "_high": (0.75, "upper quartile")}


def stored_targets(dataset: xr.Dataset) -> list[float]:
    """The targets that a selection has costs for, from the greatest error to the least."""
    recorded = filter(None, map(CostToTarget.named, run_variables(dataset)))
    return sorted({each.target for each in recorded}, reverse=True)


def cost(dataset: xr.Dataset, on: str | None = None) -> xr.Dataset:
    """Sum up a selection's costs along `target`. `on` names another error than the one by which success is judged."""
    found = cost_of_prepared(prepared(dataset, on=on))
    if "alpha" not in dataset.dims:  # preparing has made it a dimension
        found = found.squeeze("alpha")
    return found


def cost_of_prepared(dataset: xr.Dataset) -> xr.Dataset:
    """Do the same for a selection that is prepared already."""
    check_has_costs(dataset)
    spent = {name: _spent_by_each_run(dataset, name) for name in Spent._fields}
    is_recorded = spent["iterations"].notnull()
    runs = is_recorded.sum("seed")
    reached = (spent["iterations"] < np.inf).sum("seed") / runs.where(runs > 0)

    found = xr.Dataset()
    found["runs"] = runs.assign_attrs(long_name="runs that had this target")
    found["reached"] = reached.assign_attrs(long_name="share of them that got below it")
    for name, values in spent.items():
        # Leaving out the runs whose cost is unknown would shift the quantiles of the others.
        is_known = (values.notnull() == is_recorded).all("seed")
        for ending, (level, words) in _QUANTILES.items():
            quantile = xr.apply_ufunc(_quantile, values, level, input_core_dims=[["seed"], []]).where(is_known)
            found[name + ending] = quantile.drop_attrs().assign_attrs(long_name=f"{COST_NAMES[name]}, {words}")
    found["reason"] = _reasons(dataset, found).assign_attrs(long_name="why the costs need care")
    found.target.attrs["long_name"] = "the error to get below"
    return found


def check_has_costs(dataset: xr.Dataset) -> None:
    """Raise InputError unless a prepared selection has the costs of single runs, and says which error counts."""
    if not stored_targets(dataset):
        raise InputError("These results have no costs to a target. Run a spec with targets = [1e-2, 1e-4] in [amp].")
    if "amp_success" in dataset and is_averaged(dataset.amp_success):
        raise InputError("Costs are those of single runs, and these are averaged. Keep the seed dimension.")
    if "amp_on_x" not in dataset:
        raise InputError('It is not known by which error these runs are judged. Give "x" or "factors" as on.')


def _spent_by_each_run(dataset: xr.Dataset, name: str) -> xr.DataArray:
    """One of the costs, to each target of the error by which a cell is judged. `target` and `seed` come last."""
    targets = stored_targets(dataset)
    to_each_target = []
    for target in targets:
        of_x = _stored(dataset, CostToTarget(name, "nmse_x", target))
        of_factors = _stored(dataset, CostToTarget(name, "nmse", target))
        to_each_target.append(of_x.where(dataset.amp_on_x, of_factors))
    return xr.concat(to_each_target, xr.DataArray(targets, dims="target", name="target")).transpose(
        ..., "target", "seed"
    )


def _stored(dataset: xr.Dataset, recorded: CostToTarget) -> xr.DataArray:
    """The variable that holds one cost to one target."""
    name = f"amp_{recorded.name}"
    if name not in dataset:
        raise InputError(f"The costs need {name}, which this selection has dropped.")
    return outcomes(dataset, name)


def _quantile(values: Array, level: float) -> Array:
    """As `np.nanquantile` along the last axis, which itself gives NaN beside an infinite value."""
    in_order = np.sort(values)  # NaN comes last
    count = np.sum(~np.isnan(values), axis=-1, keepdims=True)
    position = level * np.maximum(count - 1, 0)
    below = np.take_along_axis(in_order, np.floor(position).astype(int), axis=-1)
    above = np.take_along_axis(in_order, np.ceil(position).astype(int), axis=-1)
    with np.errstate(invalid="ignore"):
        between = below + position % 1 * (above - below)
    return np.where(np.isinf(above), np.inf, between)[..., 0]


def _reasons(dataset: xr.Dataset, found: xr.Dataset) -> xr.DataArray:
    """Say for each cell which runs are left out, and which costs are unknown or may mislead."""
    applies = {
        "products are not counted for a solver that reads A itself": found.products.isnull() & (found.runs > 0),
        MIXED_VERSIONS: xr.DataArray(mixes_versions(dataset)),
    }
    if "amp_status" in dataset:
        status = outcomes(dataset, "amp_status")
        finished = ((status >= 0) & (status != Status.ERROR)).sum("seed")
        has_timed_out = (status == Status.TIME_LIMIT).any("seed")
        applies["runs that were made without this target are left out"] = found.runs < finished
        applies["runs that raised an error are left out"] = (status == Status.ERROR).any("seed")
        applies["some runs hit the time limit, and might have got there later"] = has_timed_out & (found.reached < 1)

    reasons = xr.full_like(found.runs, "", dtype=object)
    for reason, where in applies.items():
        reasons = reasons.where(~where, reasons + "; " + reason)
    return reasons.str.lstrip("; ")
