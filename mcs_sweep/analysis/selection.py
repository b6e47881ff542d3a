"""Any selection of a sweep's Dataset, brought to one form."""

import json
import math
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from mcs_sweep.errors import InputError
from mcs_sweep.model.parameters import INSTANCE_PARAMETERS
from mcs_sweep.parts.theory import TheoryPart
from mcs_sweep.parts.variables import NOT_STORED
from mcs_sweep.solvers.interface import Status
from mcs_sweep.spec.grid import RENAMED_SETTINGS, is_solver_key
from mcs_sweep.theory.diagram import Lines

THEORY = tuple(variable.name for variable in (*TheoryPart.declared, TheoryPart.status))
BORDER = ("alpha_crossover", "nmse_border")
LINES = Lines._fields
MARKS = (*LINES, *BORDER)  # what state evolution says of a model as a whole
WITHOUT_ALPHA = tuple(variable.name for variable in TheoryPart.declared if variable.is_line)
SE_ERRORS = ("se_nmse", "se_nmse_informed", "se_nmse_optimal")
PHASES = ("impossible", "hard", "easy")
# Where the `spec` attribute is moved once the Dataset contradicts it, so that nothing is drawn or titled from it.
DOUBTED_SPEC = "doubted_spec"
_FIRST = ("rank_ratio", "rho", "solver")  # each leads its group of dimensions


def tidy(dataset: xr.Dataset) -> xr.Dataset:
    """The selection in memory, with sorted coordinates, and each result on the dimensions that it depends on.

    α is always a dimension: its one value is NaN if the selection has dropped it.
    """
    if not any(name in THEORY or str(name).startswith("amp_") for name in dataset.data_vars):
        raise InputError("This Dataset holds no results of a sweep, such as phase, alpha_easy or amp_success.")
    for name, length in dataset.sizes.items():
        if length == 0:
            raise InputError(f"The selection has no value of {name}. Select a wider range.")
    for name in ("alpha", "seed"):
        if name in dataset.coords and dataset[name].dims not in ((), (name,)):
            raise InputError(f"{name} must be a dimension of its own. Unstack the Dataset, or select with lists.")

    dataset = dataset.drop_vars([name for name, values in dataset.items() if NOT_STORED in values.attrs])
    dataset = _without_unfinished(dataset.compute().unstack())
    for name in [name for name in dataset.dims if name not in dataset.coords and name != "seed"]:
        place = f"{name}_index"
        dataset = dataset.rename({name: place}).assign_coords({place: np.arange(dataset.sizes[name])})
    if not _is_on_the_grid(dataset):
        dataset = doubting_spec(dataset)
    for name in [name for name in dataset.dims if name in dataset.indexes]:
        if not dataset.indexes[name].is_unique:
            dataset = _without_repeats(dataset, name)
        if is_numeric(dataset[name]) and not dataset.indexes[name].is_monotonic_increasing:
            dataset = dataset.sortby(name)
    if "alpha" not in dataset.dims:
        alpha = parameters(dataset).get("alpha")
        dataset = dataset.drop_vars("alpha", errors="ignore")
        dataset = dataset.expand_dims(alpha=[float(alpha) if isinstance(alpha, int | float) else math.nan])
    return _without_repeated_theory(dataset)


def _without_unfinished(dataset: xr.Dataset) -> xr.Dataset:
    """`fillna(0)`, or success by a user's own threshold, turns runs that have no result into failures."""
    success, status = dataset.get("amp_success"), dataset.get("amp_status")
    if success is None or status is None or "seed" not in status.dims or set(success.dims) != set(status.dims):
        return dataset
    return dataset.assign(amp_success=success.where(~((status < 0) | (status == Status.ERROR))))


def _is_on_the_grid(dataset: xr.Dataset) -> bool:
    """Whether the spec has every point of the Dataset. `xr.concat` keeps the attributes of its first part alone."""
    known = {name: [value] for name, value in (settings(dataset) | spec_table(dataset, "model")).items()}
    known |= {name: values for name, values in spec_table(dataset, "grid").items() if isinstance(values, list)}
    for name, coordinate in dataset.coords.items():
        if name in dataset.dims or coordinate.ndim == 0:
            listed = [value for value in known.get(str(name), []) if isinstance(value, Hashable)]
            allowed = {*listed, *map(json.dumps, listed)}  # beside names, numbers are text
            if any(value not in allowed and value == value for value in coordinate.values.ravel().tolist()):
                return False
    return True


def doubting_spec(dataset: xr.Dataset) -> xr.Dataset:
    attrs = {DOUBTED_SPEC if name == "spec" else name: value for name, value in dataset.attrs.items()}
    return dataset.drop_attrs(deep=False).assign_attrs(attrs)


def _without_repeats(dataset: xr.Dataset, dim: Hashable) -> xr.Dataset:
    first = dataset.drop_duplicates(dim)
    for name in {"amp_nmse", "amp_success", "se_nmse", "se_nmse_x", "alpha_easy"}.intersection(dataset.data_vars):
        if dim in dataset[name].dims and _differ(dataset[name].values, at_labels(first[name], dataset, [dim]).values):
            raise InputError(
                f"A value of {dim} occurs twice, with different results. "
                'Join different sweeps along a new dimension, as in xr.concat([a, b], "sweep").'
            )
    return first


def at_labels(values: xr.DataArray, like: xr.Dataset | xr.DataArray, dims: Iterable[Hashable]) -> xr.DataArray:
    """The values at another's labels, by position: `sel` would read labels that are booleans as a mask."""
    places = {dim: (like[dim].dims, values.indexes[dim].get_indexer(like[dim].values)) for dim in dims}
    return values.drop_vars(list(places)).isel({dim: xr.Variable(*each) for dim, each in places.items()})


def _without_repeated_theory(dataset: xr.Dataset) -> xr.Dataset:
    """`where` and `concat` repeat theory along dimensions that it does not depend on."""
    for dim in [dim for dim in dataset.dims if dim == "alpha" or is_solver_key(str(dim))]:
        names = [name for name in (WITHOUT_ALPHA if dim == "alpha" else THEORY) if _has(dataset, name, dim)]
        if not _varies(dataset, names, dim):
            for name in names:
                dataset[name] = dataset[name].reduce(np.fmax.reduce, [dim], keep_attrs=True)
        elif dim in ("alpha", "seed"):  # sweeps of different models, which no figure can tell apart
            dataset = dataset.drop_vars(names)
    return dataset


def shares_theory(dataset: xr.Dataset, dim: str) -> bool:
    """Whether all values of this dimension have the same theory, as all solvers do."""
    names = [name for name in THEORY if _has(dataset, name, dim)]
    return not _varies(dataset, names, dim) if names else is_solver_key(dim)


def _has(dataset: xr.Dataset, name: str, dim: Hashable) -> bool:
    return name in dataset and dim in dataset[name].dims


def _varies(dataset: xr.Dataset, names: list[str], dim: Hashable) -> bool:
    numbers = (dataset[name] for name in names if name not in ("phase", "se_status", "se_estimated"))
    return any(
        _differ(each.values, np.fmax.reduce(each.values, each.dims.index(dim), keepdims=True)) for each in numbers
    )


def _differ(first: np.ndarray, second: np.ndarray) -> bool:
    """A missing value differs from nothing."""
    first, second = first.astype(float), second.astype(float)
    return not np.all(np.isclose(first, second, rtol=1e-3, atol=1e-14) | np.isnan(first) | np.isnan(second))


def is_numeric(values: xr.DataArray | np.ndarray) -> bool:
    return values.dtype.kind in "iuf"


def stored(dataset: xr.Dataset, attribute: str) -> dict[str, Any]:
    """An attribute that holds a JSON table; empty if it is missing or malformed."""
    text = dataset.attrs.get(attribute)
    return _parsed(text) if isinstance(text, str) else {}


@lru_cache(maxsize=16)
def _parsed(text: str) -> dict[str, Any]:
    try:
        table = json.loads(text)
    except (ValueError, RecursionError):
        return {}
    return table if isinstance(table, dict) else {}


def spec_table(dataset: xr.Dataset, name: str) -> dict[str, Any]:
    table = stored(dataset, "spec").get(name)
    return table if isinstance(table, dict) else {}


def parameters(dataset: xr.Dataset) -> dict[str, Any]:
    """The parameters that have one value throughout the selection."""
    axes = spec_table(dataset, "grid")
    lone = {name: values[0] for name, values in axes.items() if isinstance(values, list) and len(values) == 1}
    found = spec_table(dataset, "model") | lone
    for name, coordinate in dataset.coords.variables.items():
        if coordinate.size == 1:
            found[str(name)] = coordinate.values.item()
        else:
            found.pop(str(name), None)
    return found


def settings(dataset: xr.Dataset) -> dict[str, Any]:
    """The `[amp]` settings that are no axis of the sweep, by the names that they would have as axes."""
    return {RENAMED_SETTINGS.get(key, key): value for key, value in spec_table(dataset, "amp").items()}


def values_of(dataset: xr.Dataset, name: str) -> list[Any]:
    """The values that a parameter or a setting takes in the selection; none if they are not known."""
    if name in dataset.coords:
        return dataset[name].values.ravel().tolist()
    fixed = settings(dataset) | parameters(dataset)
    return [fixed[name]] if name in fixed else []


def varying(dataset: xr.Dataset, *, but: Iterable[str] = ()) -> list[str]:
    """The dimensions with several values, seeds aside: the model's first, then α, the solver's and the instance's."""
    skipped = {"seed", *but}
    names = [str(name) for name, length in dataset.sizes.items() if length > 1 and name not in skipped]
    return sorted(names, key=lambda n: (n in INSTANCE_PARAMETERS, is_solver_key(n), n == "alpha", n not in _FIRST))


def cells(dataset: xr.Dataset, dims: Iterable[Hashable]) -> Iterator[tuple[tuple[int, ...], xr.Dataset]]:
    """Each combination of these dimensions: its place, and the selection there."""
    dims = list(dims)
    for place in np.ndindex(*(dataset.sizes[dim] for dim in dims)):
        yield place, dataset.isel(dict(zip(dims, place, strict=True)))


def at_each_point(dataset: xr.Dataset, keys: Sequence[str], rule: Callable[[dict[str, Any]], object]) -> xr.DataArray:
    """A rule's result for the values that these keys take. It has no dimension along which it stays the same."""
    fixed = {key: value for key, value in (settings(dataset) | parameters(dataset)).items() if key in keys}
    axes = {key: dataset[key] for key in keys if key in dataset.coords}
    each = np.vectorize(lambda *values: rule(fixed | dict(zip(axes, values, strict=True))))
    found = (
        xr.apply_ufunc(each, *(axis.astype(object) for axis in axes.values())) if axes else xr.DataArray(rule(fixed))
    )
    level = {dim: 0 for dim in found.dims if (found == found.isel({dim: 0}, drop=True)).all()}
    return found.isel(level).reset_coords(drop=True)


def outcomes(dataset: xr.Dataset, name: str = "amp_success") -> xr.DataArray:
    """A solver's variable with `seed` as its last dimension."""
    values = dataset[name]
    if "seed" not in values.dims:
        values = values.drop_vars("seed", errors="ignore").expand_dims("seed")
    return values.transpose(..., "seed")


def has_rank_ratio(dataset: xr.Dataset) -> bool:
    return "se_estimated" in dataset or "rank_ratio" in {
        *dataset.coords,
        *spec_table(dataset, "model"),
        *spec_table(dataset, "grid"),
    }


def with_shown_errors(dataset: xr.Dataset) -> xr.Dataset:
    """With `rank_ratio`, the errors of X take the names of the factors', which mean nothing there."""
    shown = {"se_nmse": "se_nmse_x", "se_nmse_optimal": "se_nmse_least", "amp_nmse": "amp_nmse_x"}
    found = {name: dataset[other] for name, other in shown.items() if other in dataset}
    return dataset.assign(found) if has_rank_ratio(dataset) else dataset


def error_name(dataset: xr.Dataset) -> str:
    return "nMSE of X" if has_rank_ratio(dataset) else "nMSE"


def median_error(dataset: xr.Dataset) -> xr.DataArray:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # cells without runs
        return outcomes(dataset, "amp_nmse").median("seed")


def is_averaged(success: xr.DataArray | np.ndarray) -> bool:
    """Whether these are rates, whose numbers of runs are lost, and not single outcomes."""
    return bool(((success > 0) & (success < 1)).any())


def solver_variable(dataset: xr.Dataset, name: str, purpose: str) -> xr.DataArray:
    """One of the solver's numbers, named with or without `amp_`, with NaN where it was not computed."""
    if (full := f"amp_{str(name).removeprefix('amp_')}") not in dataset.data_vars:
        known = [str(key) for key, each in dataset.items() if str(key).startswith("amp_") and "long_name" in each.attrs]
        cure = f"They have {', '.join(known)}." if known else "Add [amp] to the spec and run it."
        raise InputError(f"{purpose} needs {full:.40}, which these results lack. {cure}")
    values = dataset[full]
    return values.where(values >= 0) if values.dtype.kind == "i" else values


def require(dataset: xr.Dataset, name: str, purpose: str) -> None:
    if name not in dataset:
        table = "[amp]" if name.startswith("amp_") else "[se]"
        raise InputError(f"{purpose} needs {name}, which these results lack. Add {table} to the spec and run it.")
