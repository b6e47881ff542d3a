"""A sweep as one file for other programs: netCDF, CSV or MATLAB."""

import io
import json
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mcs_sweep.analysis.tables import as_csv
from mcs_sweep.errors import InputError
from mcs_sweep.output import encode_arrays

_MATLAB_BYTES = 2**31


def exporter(path: Path) -> Callable[[xr.Dataset], bytes]:
    """What makes the file's content, by its ending."""
    formats = {".csv": lambda dataset: as_csv(dataset).encode(), ".mat": _as_matlab}
    formats |= dict.fromkeys((".nc", ".nc4", ".netcdf"), _as_netcdf)
    if path.suffix.lower() not in formats:
        raise InputError(f"Cannot tell a format from the name {path.name}. End it with .nc (netCDF), .csv or .mat.")
    return formats[path.suffix.lower()]


def _as_netcdf(dataset: xr.Dataset) -> bytes:
    plain = dataset.drop_encoding()
    plain.attrs = _plain_attrs(dataset.attrs)
    for name, variable in plain.variables.items():
        variable.attrs = _plain_attrs(variable.attrs)
        if _is_text(variable):
            plain = plain.assign({name: variable.copy(data=variable.values.astype(object))})
    encoding = {name: {"zlib": True} for name, each in plain.data_vars.items() if each.ndim and not _is_text(each)}
    plain.to_netcdf(file := io.BytesIO(), engine="h5netcdf", encoding=encoding)
    return file.getvalue()


def _as_matlab(dataset: xr.Dataset) -> bytes:
    """Each variable and axis under its name. `dims` names their axes, `codes` explains codes, `attrs` is the rest."""
    content: dict[str, Any] = {}
    for name, variable in dataset.variables.items():
        if variable.nbytes >= _MATLAB_BYTES:
            raise InputError(f"{name} is too large for a .mat file. Export to .nc, which MATLAB's ncread reads.")
        content[_matlab_name(name)] = variable.values.astype(object) if _is_text(variable) else variable.values
    dims = {_matlab_name(name): np.array(variable.dims, object) for name, variable in dataset.data_vars.items()}
    attrs = {_matlab_name(key): value for key, value in _plain_attrs(dataset.attrs).items()}
    codes = {
        _matlab_name(name): dict(zip(each.flag_meanings.split(), np.array(each.flag_values), strict=True))
        for name, each in dataset.data_vars.items()
        if "flag_meanings" in each.attrs
    }
    if len(everything := content | {"dims": dims, "attrs": attrs, "codes": codes}) != len(dataset.variables) + 3:
        raise InputError("Two variables would have one name in a .mat file, or dims, attrs or codes. Export to .nc.")
    return encode_arrays(everything, ".mat", compress_mat=True)


def _is_text(variable: xr.Variable | xr.DataArray) -> bool:
    return variable.dtype.kind in "OUT"


def _matlab_name(name: object) -> str:
    return re.sub(r"^(?![A-Za-z])", "x", re.sub(r"\W", "_", str(name), flags=re.ASCII))[:63]


def _plain_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Text, numbers and lists of numbers stay. Anything else becomes JSON text."""

    def is_plain(value: Any) -> bool:
        items = value if isinstance(value, list | np.ndarray) and len(value) else [value]
        numbers = all(isinstance(item, int | float | np.number) and not isinstance(item, bool) for item in items)
        return isinstance(value, str) or (numbers and np.asarray(value).dtype.kind != "O")

    return {str(key): value if is_plain(value) else json.dumps(value, default=str) for key, value in attrs.items()}
