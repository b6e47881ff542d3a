"""An axis of the grid as a coordinate of the Dataset."""

import json
from typing import Any

import numpy as np

from mcs_sweep.parts.variables import Variable

_AXIS_NAMES = {
    "rho": "share of non-zero entries, ρ",
    "rho_v": "share of non-zero entries in V",
    "alpha": "measurements per unknown, α",
    "delta": "noise variance, Δ",
    "size": "rows, M",
    "aspect": "aspect ratio, M/P",
    "rank": "rank, R",
    "assumed_rank": "rank that the solver is told",
    "signal_condition": "strongest component over the weakest",
    "rank_ratio": "rank over the shorter side, R/min(M, P)",
    "seed": "instance seed",
    "assumed_rho": "assumed share of non-zero entries",
    "assumed_rho_v": "assumed share of non-zero entries in V",
    "assumed_delta": "assumed noise variance",
}


def coordinate(name: str, values: list[Any]) -> Variable:
    """Declare the coordinate of an axis."""
    return Variable(name, _AXIS_NAMES.get(name, name.replace("_", " ")), _dtype_of(values))


def labels(values: list[Any]) -> np.ndarray:
    """Return an axis as its coordinate holds it. Beside names, as in ["auto", 0.5], numbers become text too."""
    dtype = _dtype_of(values)
    if dtype != "str":
        return np.array(values, dtype)
    return np.array([value if isinstance(value, str) else json.dumps(value) for value in values], object)


def _dtype_of(values: list[Any]) -> str:
    """Return the narrowest type that holds all values of an axis."""
    types = {type(value) for value in values}
    if str in types:
        return "str"
    if types == {bool}:
        return "bool"
    return "int64" if types == {int} else "float64"
