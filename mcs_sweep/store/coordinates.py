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
    kinds = {type(value) for value in values}
    dtype = "str" if str in kinds else "bool" if kinds == {bool} else "int64" if kinds == {int} else "float64"
    return Variable(name, _AXIS_NAMES.get(name, name.replace("_", " ")), dtype)


def labels(values: list[Any]) -> np.ndarray:
    """An axis as its coordinate holds it. Beside names, as in ["auto", 0.5], numbers become text too."""
    if (dtype := coordinate("", values).dtype) != "str":
        return np.array(values, dtype)
    return np.array([value if isinstance(value, str) else json.dumps(value) for value in values], object)
