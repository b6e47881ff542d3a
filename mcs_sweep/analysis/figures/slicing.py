"""Which dimensions of a selection a figure uses, and how many of their values it has room for."""

import math

import numpy as np
import xarray as xr

from mcs_sweep.analysis.figures.style import MARKERS
from mcs_sweep.analysis.reading.configurations import is_described
from mcs_sweep.analysis.reading.selection import is_numeric, run_variables, varying
from mcs_sweep.analysis.reading.tidy import shares_theory
from mcs_sweep.spec.grid import is_method_key, is_solver_key


def spread(count: int, most: int) -> list[int]:
    """At most `most` of the indices below `count`, evenly spaced and with both ends."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def thinned(dataset: xr.Dataset, dims: list[str], most: int) -> dict[str, list[int]]:
    """Evenly spaced indices along each of `dims`, with at most `most` combinations. The longest gives way first."""
    counts = {dim: min(dataset.sizes[dim], most) for dim in dims}
    while math.prod(counts.values()) > most:
        longest = max(counts, key=counts.__getitem__)
        counts[longest] -= 1
    return {dim: spread(dataset.sizes[dim], counts[dim]) for dim in dims}


def on_dimensions_of(dataset: xr.Dataset, *names: str) -> xr.Dataset:
    """Drop the dimensions that none of these variables has, α aside. They would make panels that are all alike."""
    used = dataset[[name for name in names if name in dataset]].dims
    return dataset.drop_dims(set(dataset.dims) - {"alpha", *used})


def theory_only(dataset: xr.Dataset) -> xr.Dataset:
    """Drop the solver's results, and the dimensions on which theory does not depend."""
    unused = [dim for dim in map(str, dataset.dims) if is_solver_key(dim) and shares_theory(dataset, dim)]
    return dataset.drop_vars(run_variables(dataset)).drop_dims(unused)


def numeric_axes(dataset: xr.Dataset, *but: str) -> list[str]:
    """The dimensions that hold several numbers."""
    return [name for name in varying(dataset, but=but) if is_numeric(dataset[name])]


def compared_axes(dataset: xr.Dataset, *but: str) -> list[str]:
    """The dimensions whose values share a panel: solvers and their settings, or else named models, such as priors."""
    dims = varying(dataset, but=but)
    named = [dim for dim in dims if not is_numeric(dataset[dim])]
    compared = [dim for dim in dims if is_method_key(dim) or (dim in named and shares_theory(dataset, dim))]
    # Sweeps that were joined by hand have no spec. They may differ in anything, and keep their own panels.
    if not compared and is_described(dataset):
        compared = named
    # Each curve needs a marker of its own.
    while len(compared) > 1 and math.prod(dataset.sizes[dim] for dim in compared) > len(MARKERS):
        compared.pop()
    return compared
