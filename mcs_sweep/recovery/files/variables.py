"""The named arrays in a file, whatever its format."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from mcs_sweep.model.arrays import Array
from mcs_sweep.recovery.memory import require_memory

# A value has a `shape` and a `dtype`, and may be sparse or still in its file. A struct's field is named as in "data.A".
Variables = dict[str, Any]


class Source(NamedTuple):
    """A file, its variables, and what the user should know of how they were read."""

    path: Path
    variables: Variables
    note: str = ""


def load(variable: Any) -> Any:
    """The variable in memory, if there is room: as an array, a sparse matrix, or a DataFrame if it has labels."""
    if sparse.issparse(variable):
        if hasattr(variable, "check_format"):
            variable.check_format(full_check=True)  # compiled code would follow a wrong index out of the array
        return variable
    bytes_in_copy = 4 if variable.dtype == np.float32 else 8  # `recover` makes one copy, in floating point
    needed = math.prod(variable.shape) * (variable.dtype.itemsize + bytes_in_copy)
    require_memory(needed, f"An array of shape {variable.shape}")
    if isinstance(variable, xr.DataArray) and variable.ndim == 2:
        return variable.to_pandas()
    return np.asarray(variable)


def dense(variable: Any) -> Array:
    """The variable as a plain array."""
    loaded = load(variable)
    if sparse.issparse(loaded):
        require_memory(8 * math.prod(loaded.shape), f"A matrix of shape {loaded.shape}")
        return loaded.toarray()
    return np.asarray(loaded)


def long_axes(variable: Any) -> list[int]:
    """The lengths of the variable's axes, without those of 1. MATLAB gives even a number two axes."""
    return [length for length in variable.shape if length != 1]


def named(variables: Variables, wanted: str) -> Variables:
    """The variable with this name, or else those with this name or last field in any letter case."""
    if wanted in variables:
        return {wanted: variables[wanted]}
    ending = f".{wanted}".casefold()
    return {name: value for name, value in variables.items() if f".{name}".casefold().endswith(ending)}


def described(source: Source) -> str:
    """A sentence or two on what a file holds, for a message."""
    shapes = [f"{name[:40]} {value.shape}" for name, value in source.variables.items()]
    return f"{source.path} holds {', '.join(shapes[:12]) or 'no numeric array'}. {source.note}".strip()
