"""A sweep as one file for other programs: netCDF, CSV or MATLAB."""

import io
import json
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mcs_sweep.analysis.exports.tables import csv_blocks
from mcs_sweep.analysis.reading.configurations import is_described, manifest_of
from mcs_sweep.analysis.reading.guard import checked
from mcs_sweep.errors import InputError
from mcs_sweep.files.atomic import Content
from mcs_sweep.files.output import encode_arrays

# What a .mat file allows for one variable, and for its name.
_MATLAB_BYTES = 2**31
_MATLAB_CHARACTERS = 63
_NETCDF_AXES = 32  # HDF5's limit


def exporter(path: Path) -> Callable[[xr.Dataset], Content]:
    """Choose the function that makes a file's content, by the ending of its name."""
    ending = path.suffix.lower()
    if ending in (".nc", ".nc4", ".netcdf"):
        return _as_netcdf
    if ending == ".mat":
        return _as_matlab
    if ending == ".csv":
        return _as_csv
    raise InputError(f"Cannot tell a format from the name {path.name}. End it with .nc (netCDF), .csv or .mat.")


def _as_csv(dataset: xr.Dataset) -> Content:
    """Write a row for each point. CSV has no attributes, so the fixed parameters become further columns."""
    manifest = manifest_of(dataset)
    fixed = manifest.fixed_parameters() if manifest and is_described(checked(dataset)) else {}
    further = {name: value for name, value in fixed.items() if name not in dataset.variables}
    return map(str.encode, csv_blocks(dataset.assign(further)))


def _as_netcdf(dataset: xr.Dataset) -> bytes:
    """Write a netCDF-4 file, with its arrays of numbers compressed."""
    if any(variable.ndim > _NETCDF_AXES for variable in dataset.variables.values()):
        raise InputError(f"A netCDF file holds at most {_NETCDF_AXES} axes. Export to .csv.")
    plain = dataset.drop_encoding()
    plain.attrs = _plain_attrs(dataset.attrs)
    for name, variable in plain.variables.items():
        variable.attrs = _plain_attrs(variable.attrs)
        if _is_text(variable):
            plain = plain.assign({name: variable.astype(object)})
    encoding = {name: {"zlib": True} for name, each in plain.data_vars.items() if each.ndim and not _is_text(each)}
    file = io.BytesIO()
    plain.to_netcdf(file, engine="h5netcdf", encoding=encoding)
    return file.getvalue()


def _as_matlab(dataset: xr.Dataset) -> bytes:
    """Write each variable and axis under its name, beside `dims` for their axes, `codes` and `attrs`."""
    content: dict[str, Any] = {}
    for name, variable in dataset.variables.items():
        if variable.nbytes >= _MATLAB_BYTES:
            raise InputError(f"{name} is too large for a .mat file. Export to .nc, which MATLAB's ncread reads.")
        content[_matlab_name(name)] = variable.values.astype(object) if _is_text(variable) else variable.values

    dims = {}
    codes = {}
    for name, values in dataset.data_vars.items():
        dims[_matlab_name(name)] = np.array(values.dims, object)
        if "flag_meanings" in values.attrs:
            meanings = values.flag_meanings.split()
            codes[_matlab_name(name)] = dict(zip(meanings, np.array(values.flag_values), strict=True))
    attrs = {_matlab_name(key): value for key, value in _plain_attrs(dataset.attrs).items()}

    content |= {"dims": dims, "attrs": attrs, "codes": codes}
    if len(content) != len(dataset.variables) + 3:
        raise InputError("Two variables would have one name in a .mat file, or dims, attrs or codes. Export to .nc.")
    return encode_arrays(content, ".mat", compress_mat=True)


def _is_text(variable: xr.Variable | xr.DataArray) -> bool:
    return variable.dtype.kind in "OUT"


def _matlab_name(name: object) -> str:
    """Make a name that MATLAB takes: a letter, and then letters, digits and underscores. β becomes u03b2."""
    in_ascii = "".join(letter if letter.isascii() else f"u{ord(letter):04x}" for letter in str(name))
    word = re.sub(r"\W", "_", in_ascii)
    if not word[:1].isalpha():
        word = f"x{word}"
    return word[:_MATLAB_CHARACTERS]


def _plain_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Turn into JSON text each attribute that netCDF and MATLAB cannot hold."""
    return {str(key): value if _is_plain(value) else json.dumps(value, default=str) for key, value in attrs.items()}


def _is_plain(value: Any) -> bool:
    """Whether a value is text, a number or a list of numbers. A boolean is none, nor is an integer beyond 64 bits."""
    if isinstance(value, str):
        return True
    items = value if isinstance(value, list | np.ndarray) and len(value) else [value]
    return all(np.isscalar(item) and np.asarray(item).dtype.kind in "iuf" for item in items)
