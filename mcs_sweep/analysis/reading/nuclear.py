"""The nuclear norm's line at the rank and the size of the runs.

For a low rank the stored `alpha_nuclear` is the limit for large sizes, which is far from the sizes that are run.
"""

from typing import Any

import numpy as np
import xarray as xr

from mcs_sweep.analysis.reading.configurations import claimed_spec, parameters
from mcs_sweep.analysis.reading.selection import cells, varying
from mcs_sweep.configuration.classes import Classes
from mcs_sweep.configuration.theory import acts_as_gaussian
from mcs_sweep.model.problem import Problem
from mcs_sweep.model.structure import structure_of
from mcs_sweep.theory.nuclear import nuclear_line

# How the names of the axes begin that the line may depend on.
_DECIDING = ("size", "rank", "aspect", "known", "channel", "ensemble", "signal", "assumed_rank")


def nuclear_alpha(point: dict[str, Any], classes: Classes) -> float:
    """The nuclear norm's α at this point. It is known for a product of unknowns, with Gaussian A and noise."""
    if not acts_as_gaussian(point, classes):
        return np.nan
    if not structure_of(point).is_bilinear or point.get("channel", "gaussian") != "gaussian":
        return np.nan
    aspect = point.get("aspect", 1.0)
    shorter_side = point.get("size", Problem.size) / max(aspect, 1)
    rank_ratio = point.get("rank_ratio", point.get("rank", Problem.rank) / shorter_side)
    return nuclear_line(min(rank_ratio, 1), aspect, structure_of(point))


def nuclear_alphas(dataset: xr.Dataset) -> xr.DataArray:
    """The nuclear norm's α in each cell of a selection that its spec describes."""
    dims = [dim for dim in varying(dataset) if dim.startswith(_DECIDING)]
    classes = claimed_spec(dataset).classes
    alphas = np.empty([dataset.sizes[dim] for dim in dims])
    for index, one in cells(dataset, dims):
        alphas[index] = nuclear_alpha(parameters(one), classes)
    meaning = "α above which the least nuclear norm recovers X, at the rank and the size of the runs; not stored"
    return xr.DataArray(alphas, dims=dims, attrs={"long_name": meaning})
