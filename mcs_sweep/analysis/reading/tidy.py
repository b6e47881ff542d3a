"""Any selection of a sweep's Dataset, brought to one form."""

import math
from collections.abc import Hashable

import numpy as np
import xarray as xr

from mcs_sweep.analysis.reading.configurations import theory_axes, values_of
from mcs_sweep.analysis.reading.guard import checked
from mcs_sweep.analysis.reading.selection import at_labels, is_numeric, run_variables
from mcs_sweep.errors import InputError
from mcs_sweep.parts.theory import TheoryPart
from mcs_sweep.parts.variables import NOT_STORED
from mcs_sweep.solvers.interface import Status
from mcs_sweep.spec.grid import is_solver_key

THEORY_VARIABLES = tuple(variable.name for variable in (*TheoryPart.declared, TheoryPart.status))
_THEORY_WITHOUT_ALPHA = tuple(variable.name for variable in TheoryPart.declared if variable.is_line)
# Two sweeps that agree on these at a point hold the same result there.
_TELLING = ("amp_nmse", "amp_success", "se_nmse", "se_nmse_x", "alpha_easy")


def tidy(dataset: xr.Dataset) -> xr.Dataset:
    """Load the selection, sort its coordinates, and put each result on the dimensions that it depends on.

    α is always a dimension: its one value is NaN if the selection has dropped it. The result has passed the guard.
    """
    _refuse_unreadable(dataset)
    blank = [name for name, values in dataset.items() if NOT_STORED in values.attrs]
    dataset = _without_unfinished(dataset.drop_vars(blank).compute().unstack())

    unlabelled = [dim for dim in dataset.dims if dim not in dataset.coords and dim != "seed"]
    for dim in unlabelled:
        numbered = f"{dim}_index"
        dataset = dataset.rename({dim: numbered}).assign_coords({numbered: np.arange(dataset.sizes[dim])})
    for dim, index in dataset.indexes.items():
        if not index.is_unique:
            dataset = _without_repeats(dataset, dim)
        if is_numeric(dataset[dim]) and not index.is_monotonic_increasing:
            dataset = dataset.sortby(dim)

    if "alpha" not in dataset.dims:
        dataset = dataset.assign_coords(alpha=dataset.get("alpha", math.nan)).expand_dims("alpha")
    dataset = checked(_without_repeated_theory(dataset))
    if dataset.alpha.isnull().all():  # only now is it known whether the spec's α can be believed
        fixed = values_of(dataset.drop_vars("alpha"), "alpha")
        dataset = dataset.assign_coords(alpha=fixed or dataset.alpha)
    return dataset


def _refuse_unreadable(dataset: xr.Dataset) -> None:
    """Raise InputError if the selection has no results, or has α or the seed mixed into another dimension."""
    if not run_variables(dataset) and dataset.keys().isdisjoint(THEORY_VARIABLES):
        raise InputError("This Dataset holds no results of a sweep, such as phase, alpha_easy or amp_success.")
    for name, length in dataset.sizes.items():
        if length == 0:
            raise InputError(f"The selection has no value of {name}. Select a wider range.")
    for name in ("alpha", "seed"):
        if name in dataset.coords and dataset[name].dims not in ((), (name,)):
            raise InputError(f"{name} must be a dimension of its own. Unstack the Dataset, or select with lists.")


def _without_unfinished(dataset: xr.Dataset) -> xr.Dataset:
    """Set success to NaN for runs without a result. `fillna(0)`, or a user's own threshold, makes failures of them."""
    if "amp_success" not in dataset or "amp_status" not in dataset:
        return dataset
    status = dataset.amp_status
    is_per_run = "seed" in status.dims and set(status.dims) == set(dataset.amp_success.dims)
    if not is_per_run:
        return dataset
    is_unfinished = (status < 0) | (status == Status.ERROR)
    return dataset.assign(amp_success=dataset.amp_success.where(~is_unfinished))


def _without_repeats(dataset: xr.Dataset, dim: Hashable) -> xr.Dataset:
    """Keep each label of a dimension once. Raises InputError if its repeats hold different results."""
    first = dataset.drop_duplicates(dim)
    for name in _along(dataset, _TELLING, dim):
        if _differ(dataset[name].values, at_labels(first[name], dataset, [dim]).values):
            raise InputError(
                f"A value of {dim} occurs twice, with different results. "
                'Join different sweeps along a new dimension, as in xr.concat([a, b], "sweep").'
            )
    return first


def _without_repeated_theory(dataset: xr.Dataset) -> xr.Dataset:
    """Take theory off the dimensions that it does not depend on. `where` and `concat` repeat it along them."""
    dims = [dim for dim in map(str, dataset.dims) if dim == "alpha" or is_solver_key(dim)]
    for dim in dims:
        names = _along(dataset, _THEORY_WITHOUT_ALPHA if dim == "alpha" else THEORY_VARIABLES, dim)
        if not _varies(dataset, names, dim):
            for name in names:
                dataset[name] = dataset[name].reduce(np.fmax.reduce, [dim], keep_attrs=True)  # fmax skips NaN
        elif dim in ("alpha", "seed"):  # sweeps of different models, which no figure can tell apart
            dataset = dataset.drop_vars(names)
    return dataset


def shares_theory(dataset: xr.Dataset, dim: str) -> bool:
    """Whether all values of this dimension have the same theory, as all solvers do."""
    names = _along(dataset, THEORY_VARIABLES, dim)
    may_share = bool(names) or is_solver_key(dim)
    return may_share and not _varies(dataset, names, dim)


def _along(dataset: xr.Dataset, names: tuple[str, ...], dim: Hashable) -> list[str]:
    """Those of the named variables that the selection has along this dimension."""
    return [name for name in names if name in dataset and dim in dataset[name].dims]


def _varies(dataset: xr.Dataset, names: list[str], dim: str) -> bool:
    """Whether theory differs along a dimension: by the spec, or in one of the named variables."""
    if dim in theory_axes(dataset):
        return True
    # These two follow from the others. The status counts, since it alone marks a point that has no theory.
    for name in set(names) - {"phase", "se_estimated"}:
        values = dataset[name].where(dataset[name] >= 0)  # a negative status means pending
        largest = np.fmax.reduce(values.values, values.get_axis_num(dim), keepdims=True)
        if _differ(values.values, largest):
            return True
    return False


def _differ(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two arrays differ by more than rounding. A missing value differs from nothing."""
    first = first.astype(float)
    second = second.astype(float)
    is_missing = np.isnan(first) | np.isnan(second)
    return not np.all(is_missing | np.isclose(first, second, rtol=1e-3, atol=1e-14))
