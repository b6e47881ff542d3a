""".mat files of every version. Version 7.3 is HDF5, so plain HDF5 files are read too."""

import io
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO

import h5py
import numpy as np
import scipy.io
from scipy import sparse

from mcs_sweep.errors import InputError
from mcs_sweep.recovery.files.variables import DEEPEST, Loaded, Variable, gathered, held, stored, unreadable
from mcs_sweep.recovery.memory import require_memory

_HEADER_BYTES, _COMPRESSED = 128, 15
_NUMERIC = {"double", "single", "logical", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
_MOST_NODES = 1_000_000


def read_mat(file: IO[bytes]) -> list[Variable]:
    """Versions 4 to 7."""
    is_version_4 = scipy.io.matlab.matfile_version(file)[0] == 0
    listed = [(name, shape, kind, 0) for name, shape, kind in scipy.io.whosmat(file)] if is_version_4 else _listed(file)

    def load(name: str, size: int) -> Loaded:
        require_memory(2 * size, name)
        value = scipy.io.loadmat(file, variable_names=[name])[name]
        return held(name, value).load() if sparse.issparse(value) else value

    found: list[Variable] = []
    for name, shape, kind, size in list(listed):
        if kind == "sparse" or (kind == "logical" and size < np.prod(shape)):
            found.append(Variable(name, shape, partial(load, name, size)))
        elif kind in _NUMERIC and not name.startswith("__"):
            found.append(stored(name, shape, 4 if kind == "single" else 8, partial(load, name, size)))
        elif kind in ("cell", "struct"):
            found += _within(name, load(name, size), 0)
        elif not name.startswith("__"):
            found.append(unreadable(name, f"is of class {kind}: it must be an array of real numbers."))
    return found


def _listed(file: IO[bytes]) -> Iterator[tuple[str, tuple[int, ...], str, int]]:
    """Each variable's name, shape, class and bytes. They are listed one by one, since an object fails `whosmat`."""
    file.seek(0)
    header = file.read(_HEADER_BYTES)
    layout = "<II" if header.endswith(b"IM") else ">II"
    while len(tag := file.read(8)) == 8:
        kind, length = struct.unpack(layout, tag)
        end, beginning = file.tell() + length, file.read(min(length, 4096))
        if kind == _COMPRESSED:  # it has a second tag inside
            length = struct.unpack(layout, zlib.decompressobj().decompress(beginning, 8))[1]
        try:
            yield (*scipy.io.whosmat(io.BytesIO(header + tag + beginning))[0], length)
        except TypeError:
            yield "(an object)", (), "string, table, date or the like", length
        file.seek(end)


def _within(name: str, value: Loaded, depth: int) -> list[Variable]:
    if sparse.issparse(value) or (isinstance(value, np.ndarray) and value.dtype.kind in "biufc"):
        return [held(name, value)]
    if type(value) is not np.ndarray or depth > DEEPEST or not value.dtype.hasobject:
        return []
    if fields := value.dtype.names:
        items = [
            [each for field in fields for each in _within(f"{name}.{field}", item[field], depth + 1)]
            for item in value.ravel("F")
        ]
    else:
        items = [_within(name, item, depth + 1) for item in value.ravel("F")]
    return list(gathered(name, items))


class Hdf5Reader:
    """MATLAB writes the axes in reverse, a struct as a group, and a cell as an array of references."""

    def __init__(self, path: Path, is_matlab: bool) -> None:
        self._path, self._is_matlab, self._nodes = path, is_matlab, 0

    def read(self, group: h5py.Group, prefix: str = "", depth: int = 0) -> list[Variable]:
        # A link may lead to another file.
        names = [n for n in group if not n.startswith("#") and isinstance(group.get(n, getlink=True), h5py.HardLink)]
        return [each for name in names for each in self._node(prefix + name, group[name], depth)]

    def _node(self, name: str, node: h5py.HLObject, depth: int) -> list[Variable]:
        self._nodes += 1
        if self._nodes > _MOST_NODES:
            raise InputError(f"{self._path} has more than {_MOST_NODES:,} parts: save A and y as plain arrays.")
        if "OCTAVE_NEW_FORMAT" in node.attrs:
            raise InputError(f"{self._path} is in Octave's own form: save it again with save('name.mat', '-v7').")
        kind = node.attrs.get("MATLAB_class", "double")
        kind = kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)
        if depth > DEEPEST or "MATLAB_empty" in node.attrs or kind not in {*_NUMERIC, "cell", "struct"}:
            return []
        if isinstance(node, h5py.Group):
            is_sparse = "MATLAB_sparse" in node.attrs
            return [self._sparse(name, node)] if is_sparse else self.read(node, f"{name}.", depth + 1)
        if not isinstance(node, h5py.Dataset) or node.shape is None or node.is_virtual or node.external:
            return []
        if h5py.check_ref_dtype(node.dtype):
            require_memory(1000 * node.size, name)
            items = [self._node(name, node.file[reference], depth + 1) for reference in np.ravel(node[()])]
            return list(gathered(name, items))
        if node.dtype.kind not in "biufc":
            return [unreadable(name, "must be an array of real numbers.")]
        if self._is_matlab:
            return [stored(name, node.shape[::-1], node.dtype.itemsize, lambda: node[()].T)]
        return [stored(name, node.shape, node.dtype.itemsize, lambda: node[()])]

    def _sparse(self, name: str, group: h5py.Group) -> Variable:
        shape = int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1

        def load() -> Loaded:
            if "data" not in group:
                return sparse.csc_array(shape)
            require_memory(4 * sum(group[part].nbytes for part in ("data", "ir", "jc")), name)
            parts = group["data"][()], group["ir"][()].astype(np.int64), group["jc"][()].astype(np.int64)
            return held(name, sparse.csc_array(parts, shape=shape)).load()

        return Variable(name, shape, load)
