"""Checks of the arrays that a user gives."""

import math
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array

Order = Literal["C", "F"]


def real_array(name: str, given: Any, with_holes: bool = False) -> Array:
    """The input as an array of finite real numbers. `with_holes` allows missing or masked entries, as NaN."""
    try:
        array = np.asarray(given.toarray() if issparse(given) else given)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths: give a rectangular array.") from None
    if array.dtype == object:  # as from pandas' nullable types, or a list with None
        array = np.where(pd.isna(array), np.nan, array)
        if all(isinstance(each, Real | np.bool_) for each in array.flat):
            array = array.astype(float)
    if array.dtype.kind == "c":
        raise InputError(f"{name} is complex. If X is real, give real and imaginary parts as separate measurements.")
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold only real numbers. Labels belong in a DataFrame's index: see set_index.")
    if np.ma.is_masked(given):
        array = np.where(np.ma.getmask(given), np.nan, array)
    if with_holes:
        if np.isinf(array).any():
            raise InputError(f"{name} holds infinite values: mark them as holes, with NaN.")
    elif not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN, infinite or masked values: leave those measurements out of A and y.")
    return array


def read_y(y: object) -> Array:
    """The measurements as a vector. A single row or column will do."""
    values = real_array("y", y).astype(float)
    if values.size == 0 or values.size not in values.shape:
        raise InputError(f"y must be a vector with one entry for each measurement, not of shape {values.shape}.")
    return values.ravel()


def read_order(order: object) -> Order:
    """How a flat A reads X, in NumPy's letters."""
    if order in ("C", "c"):
        return "C"
    if order in ("F", "f"):
        return "F"
    raise InputError(f"order must be 'C' (rows of X end to end) or 'F' (columns, as in MATLAB), not {order!r}.")


def root_mean_square(name: str, array: Array) -> float:
    """The size of a typical entry, which must not be zero."""
    largest = np.float64(max(float(array.max()), -float(array.min())))
    if largest == 0:
        raise InputError(f"{name} is all zeros, so there is nothing to recover.")
    # Dividing by the largest keeps the squares within a float's range, and blocks bound the temporary arrays.
    blocks = np.array_split(array, min(len(array), 1 + array.size // 2**16))
    length = math.hypot(*(np.linalg.norm(block / largest) for block in blocks))
    return float(largest) * length / array.size**0.5
