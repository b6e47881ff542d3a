"""Readers of the formats that hold arrays, by the file's ending."""

import io
import re
import struct
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import h5py
import numpy as np
import scipy.io
import xarray as xr
from scipy import sparse

from mcs_sweep.errors import InputError
from mcs_sweep.recovery.files.cells import read_text
from mcs_sweep.recovery.files.variables import Source, Variables, dense, long_axes
from mcs_sweep.recovery.memory import require_memory

# How far structs, cells and groups are followed, and how many. The limits also end references that lead in a circle.
_MAX_DEPTH = 6
_MAX_NODES = 1_000_000
_MATLAB_CLASSES = re.compile(r"double|single|logical|u?int\d+|cell|struct")
_SAVE_AS_V7 = "In MATLAB or Octave, save it again with save('name.mat', '-v7')."


def _read_npy(path: Path) -> Source:
    return Source(path, _variables_within(path.stem, np.lib.format.open_memmap(path, mode="r")))


def _read_npz(path: Path) -> Source:
    """Read NumPy's archive of arrays, or SciPy's of one sparse matrix. Pickled objects are never loaded."""
    variables: Variables = {}
    with ZipFile(path) as packed:
        require_memory(sum(member.file_size for member in packed.infolist()), str(path))
    with np.load(path, allow_pickle=False) as archive:
        if {"format", "shape", "data"} <= set(archive):
            return Source(path, {path.stem: sparse.load_npz(path)})
        for name in archive:
            with suppress(ValueError):  # raised for a pickled object
                variables |= _variables_within(name, archive[name])
    return Source(path, variables)


def _read_mat(path: Path) -> Source:
    """Read a .mat file of versions 4 to 7.3."""
    if h5py.is_hdf5(path):
        return _read_hdf5(path)
    try:
        with path.open("rb") as file:
            major_version, _ = scipy.io.matlab.matfile_version(file)
    except (ValueError, IndexError, scipy.io.matlab.MatReadError):
        raise InputError(f"{path} is cut short, or no .mat file. {_SAVE_AS_V7} Text must end in .txt.") from None
    if major_version == 1:
        require_memory(2 * _unpacked_bytes(path), str(path))
    variables: Variables = {}
    for name, value in scipy.io.loadmat(path).items():
        if not name.startswith("__"):
            variables |= _variables_within(name, value)
    return Source(path, variables)


def _unpacked_bytes(path: Path) -> int:
    """The size of all variables of a .mat file of versions 5 to 7, which SciPy tells only by loading them.

    After a header of 128 bytes, each variable begins with a tag: its type and its length. Type 15 is compressed, and
    has a second tag inside.
    """
    total = 0
    with path.open("rb") as file:
        tag_format = "<II" if file.read(128).endswith(b"IM") else ">II"
        while len(tag := file.read(8)) == 8:
            kind, length = struct.unpack(tag_format, tag)
            end = file.tell() + length
            if kind == 15:
                inner_tag = zlib.decompressobj().decompress(file.read(4096), 8)
                _, length = struct.unpack(tag_format, inner_tag)
            total += length
            file.seek(end)
    return total


def _variables_within(name: str, value: Any, depth: int = 0) -> Variables:
    """The numeric arrays in a value, which may be a record array, or one of MATLAB's structs or cell arrays."""
    if not hasattr(value, "dtype") or isinstance(value, scipy.io.matlab.MatlabOpaque) or depth > _MAX_DEPTH:
        return {}
    if value.dtype.kind in "biufc":
        return {name: value}
    if value.dtype == object:
        return _of_cell_array(name, [_variables_within(name, item, depth + 1) for item in np.ravel(value, "F")])
    variables: Variables = {}
    for field in value.dtype.names or ():
        variables |= _variables_within(f"{name}.{field}", value[field], depth + 1)
    return variables


def _of_cell_array(name: str, items: list[Variables]) -> Variables:
    """The variables of a cell array, from those of its items. Items that are alike are stacked along a first axis."""
    shapes = [{key: value.shape for key, value in item.items()} for item in items]
    variables: Variables = {}
    if len(items) > 1 and all(each == shapes[0] for each in shapes):
        for key, first in items[0].items():
            require_memory(2 * 8 * len(items) * np.prod(first.shape, dtype=float), key)
            variables[key] = np.reshape([dense(item[key]) for item in items], (len(items), *long_axes(first)))
        return variables
    for number, item in enumerate(items, start=1):
        item_name = f"{name}{{{number}}}" if len(items) > 1 else name
        variables |= {key.replace(name, item_name, 1): value for key, value in item.items()}
    return variables


def _read_hdf5(path: Path) -> Source:
    """Read plain HDF5, or a .mat file of version 7.3."""
    return Source(path, _Hdf5Reader().read("", h5py.File(path), depth=0))


class _Hdf5Reader:
    """Walks an HDF5 file. MATLAB writes the axes in reverse, a struct as a group, and a cell as references."""

    nodes = 0  # that it has met

    def read(self, name: str, node: h5py.HLObject, depth: int) -> Variables:
        """The variables in a group or a dataset."""
        self.nodes += 1
        if self.nodes > _MAX_NODES:
            raise InputError(f"The file has more than {_MAX_NODES:,} parts: save A and y as plain arrays.")
        if "OCTAVE_NEW_FORMAT" in node.attrs:
            raise InputError(f"The file is in Octave's own format. {_SAVE_AS_V7}")
        if {"scale_factor", "add_offset", "_FillValue"} & set(node.attrs):
            raise InputError(f"{name} is encoded as in netCDF: end the file's name in .nc.")
        matlab_class = np.bytes_(node.attrs.get("MATLAB_class", "double")).decode()
        if depth > _MAX_DEPTH or "MATLAB_empty" in node.attrs or not _MATLAB_CLASSES.fullmatch(matlab_class):
            return {}
        if "MATLAB_sparse" in node.attrs:
            return {name: _matlab_sparse(node)}

        if isinstance(node, h5py.Group):
            variables: Variables = {}
            for key in node:
                stays_in_file = isinstance(node.get(key, getlink=True), h5py.HardLink)
                if stays_in_file and not key.startswith("#"):  # MATLAB keeps the items of all cells in "#refs#"
                    variables |= self.read(f"{name}.{key}".lstrip("."), node[key], depth + 1)
            return variables
        if not isinstance(node, h5py.Dataset) or node.shape is None or node.is_virtual or node.external:
            return {}  # it has no data, or keeps them in other files
        if h5py.check_ref_dtype(node.dtype):
            require_memory(1000 * node.size, name)
            items = [self.read(name, node.file[reference], depth + 1) for reference in np.ravel(node)]
            return _of_cell_array(name, items)
        if node.dtype.kind not in "biufc":
            return {}
        return {name: dense(node).T if "MATLAB_class" in node.attrs else node}


def _matlab_sparse(group: h5py.Group) -> sparse.csc_array:
    """A sparse matrix of version 7.3: its entries, their rows (ir), and where each column starts (jc)."""
    require_memory(4 * sum(part.nbytes for part in group.values()), group.name)
    starts = np.array(group["jc"], np.int64)
    rows = np.array(group.get("ir", []), np.int64)  # a matrix of zeros has neither rows nor entries
    entries = np.array(group.get("data", []))
    return sparse.csc_array((entries, rows, starts), shape=(int(group.attrs["MATLAB_sparse"]), len(starts) - 1))


def _read_netcdf(path: Path) -> Source:
    """Read netCDF. xarray unpacks scaled integers, and turns fill values into NaN."""
    content = io.BytesIO(path.read_bytes())  # from memory, a link in the file cannot lead to another file
    has_groups = h5py.is_hdf5(path)
    groups = xr.open_groups(content) if has_groups else {"": xr.open_dataset(content)}
    variables: Variables = {}
    for group, dataset in groups.items():
        for name, array in dataset.data_vars.items():
            variables |= _variables_within(f"{group}/{name}".strip("/").replace("/", "."), array)
    return Source(path, variables)


def _read_matrix_market(path: Path) -> Source:
    """Read Matrix Market. SciPy adds the mirror images of a symmetric file's entries, and keeps repeats apart."""
    # SciPy reads a number only as far as it understands it: 1.5D+02 as 1.5, and 1,5 as 1.
    text = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", read_text(path))
    faulty = re.search(r"(?im)^(?!%).*[^-+.\de\sna].*", text)
    if faulty:
        raise InputError(f"{path}: the line {faulty[0][:60]!r} must hold only numbers, written like 1.5e-3.")
    content = text.rstrip().encode() + b"\n"
    _, _, count, _, field, _ = scipy.io.mminfo(io.BytesIO(content))
    require_memory(64 * count, str(path))
    matrix = scipy.io.mmread(io.BytesIO(content), spmatrix=False)
    note = "The Matrix Market file is a pattern: its entries were taken for ones." if field == "pattern" else ""
    return Source(path, {path.stem: matrix}, note)


READERS = {
    ".npy": _read_npy,
    ".npz": _read_npz,
    ".mat": _read_mat,
    ".h5": _read_hdf5,
    ".hdf5": _read_hdf5,
    ".nc": _read_netcdf,
    ".mtx": _read_matrix_market,
    ".mm": _read_matrix_market,
}
