"""The dimensions and the variables of a selection, which is any part of a sweep's Dataset."""

import warnings
from collections.abc import Hashable, Iterable, Iterator
from contextlib import suppress

import numpy as np
import xarray as xr

from mcs_sweep.analysis.reading.configurations import for_each_cell, is_described, values_in_spec
from mcs_sweep.errors import InputError
from mcs_sweep.model.parameters import INSTANCE_PARAMETERS
from mcs_sweep.spec.grid import is_solver_key
from mcs_sweep.theory.bayes_optimal.diagram import Lines
from mcs_sweep.trials.success import judged_error

LINES = Lines._fields
BORDER = ("alpha_crossover", "nmse_border")
MARKS = (*LINES, *BORDER)  # what state evolution says of a model as a whole
SE_ERRORS = ("se_nmse", "se_nmse_informed", "se_nmse_optimal")
PHASES = ("impossible", "hard", "easy")
_LEADING_DIMS = ("rank_ratio", "rho", "solver")  # each comes first in its group of dimensions
# The error of X that stands for each error of the factors, where only X can be inferred.
_ERRORS_OF_X = {"se_nmse": "se_nmse_x", "se_nmse_optimal": "se_nmse_least", "amp_nmse": "amp_nmse_x"}


def varying(dataset: xr.Dataset, *, but: Iterable[str] = ()) -> list[str]:
    """The dimensions with several values, seeds aside: the model's first, then α, the solver's and the instance's."""

    def order(name: str) -> tuple[bool, ...]:
        return name in INSTANCE_PARAMETERS, is_solver_key(name), name == "alpha", name not in _LEADING_DIMS

    skipped = {"seed", *but}
    names = [str(name) for name, length in dataset.sizes.items() if length > 1 and name not in skipped]
    return sorted(names, key=order)


def cells(dataset: xr.Dataset, dims: Iterable[Hashable]) -> Iterator[tuple[tuple[int, ...], xr.Dataset]]:
    """Yield each combination of these dimensions: its index, and the selection there."""
    sizes = {dim: dataset.sizes[dim] for dim in dims}
    for index in np.ndindex(*sizes.values()):
        yield index, dataset.isel(dict(zip(sizes, index, strict=True)))


def ends_of_grid(dataset: xr.Dataset) -> list[xr.Dataset]:
    """The selection's first curve along α, and its last."""
    dims = varying(dataset, but=["alpha"])
    return [dataset.isel(dict.fromkeys(dims, end)) for end in (0, -1)]


def at_labels(values: xr.DataArray, like: xr.Dataset | xr.DataArray, dims: Iterable[Hashable]) -> xr.DataArray:
    """Pick the values at the labels of `like`. It goes by position, since `sel` reads booleans as a mask."""
    positions = {}
    for dim in dims:
        positions[dim] = xr.Variable(like[dim].dims, values.indexes[dim].get_indexer(like[dim].values))
    return values.drop_vars(positions).isel(positions)


def is_numeric(values: xr.DataArray | np.ndarray) -> bool:
    """Whether these are numbers, and not names or booleans."""
    return values.dtype.kind in "iuf"


def require(dataset: xr.Dataset, name: str, purpose: str) -> None:
    """Raise InputError if the selection lacks a variable that `purpose`, such as "A threshold", needs."""
    if name not in dataset:
        table = "[amp]" if name.startswith("amp_") else "[se]"
        raise InputError(f"{purpose} needs {name}, which these results lack. Add {table} to the spec and run it.")


def run_variables(dataset: xr.Dataset) -> list[str]:
    """The names of the solver's results."""
    return [name for name in map(str, dataset) if name.startswith("amp_")]


def solver_variable(dataset: xr.Dataset, name: str, purpose: str) -> xr.DataArray:
    """One of the solver's numbers, named with or without `amp_`, with NaN where it was not computed."""
    name = "amp_" + str(name).removeprefix("amp_")
    if name not in dataset:
        known = [each for each in run_variables(dataset) if "long_name" in dataset[each].attrs]
        hint = f"They have {', '.join(known)}." if known else "Add [amp] to the spec and run it."
        raise InputError(f"{purpose} needs {name:.40}, which these results lack. {hint}")
    values = dataset[name]
    # Whole numbers cannot hold NaN, and have a negative value in its place.
    return values.where(values >= 0) if values.dtype.kind == "i" else values


def outcomes(dataset: xr.Dataset, name: str = "amp_success") -> xr.DataArray:
    """A solver's variable with `seed` as its last dimension."""
    values = dataset[name]
    if "seed" not in values.dims:
        values = values.drop_vars("seed", errors="ignore").expand_dims("seed")
    return values.transpose(..., "seed")


def as_array(dataset: xr.Dataset, name: str, *dims: str) -> np.ndarray:
    """A variable's values, indexed by `dims` and repeated along those that it lacks. `broadcast` is far slower."""
    sizes = {dim: dataset.sizes.get(dim, 1) for dim in dims}
    return dataset.variables[name].set_dims(sizes).values


def median_error(dataset: xr.Dataset) -> xr.DataArray:
    """The median of the solver's error over the seeds."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # cells without runs
        return outcomes(dataset, "amp_nmse").median("seed")


def is_averaged(success: xr.DataArray | np.ndarray) -> bool:
    """Whether these are rates, whose numbers of runs are lost, and not single outcomes."""
    return bool(((success > 0) & (success < 1)).any())


def has_rank_ratio(dataset: xr.Dataset) -> bool:
    """Whether some cell has a `rank_ratio`, or a `rank` so high that it gets the theory of one."""
    if "rank_ratio" in dataset.coords or "rank_ratio" in values_in_spec(dataset):
        return True
    if is_described(dataset):
        if "rank" not in values_in_spec(dataset):
            return False
        with suppress(InputError):  # the selection has dropped an axis that decides
            return bool(for_each_cell(dataset, "se", lambda configuration: "rank_ratio" in configuration).any())
    return "se_estimated" in dataset and "se_nmse_least" in dataset  # a sweep with such cells has both


def with_shown_errors(dataset: xr.Dataset) -> xr.Dataset:
    """Give the errors of X the names of the factors' errors, if those mean nothing, as with `rank_ratio`."""
    if not has_rank_ratio(dataset):
        return dataset
    shown = {name: dataset[of_x] for name, of_x in _ERRORS_OF_X.items() if of_x in dataset}
    if {"se_nmse", "se_nmse_x", "se_nmse_least"} <= dataset.keys():
        # In the cells of a low rank, the least error is that of each factor.
        is_of_two_factors = dataset.se_nmse_x > 1.000001 * dataset.se_nmse
        least = dataset.se_nmse_least
        shown["se_nmse_optimal"] = least.where(~is_of_two_factors, judged_error(least, 2))
    return dataset.assign(shown)


def error_name(dataset: xr.Dataset) -> str:
    """What to call the errors that `with_shown_errors` gives."""
    return "nMSE of X" if has_rank_ratio(dataset) else "nMSE"
