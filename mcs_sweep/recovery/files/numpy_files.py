""".npy and .npz files, and the .npz of a SciPy sparse matrix."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO
from zipfile import ZipFile

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.recovery.files.variables import Variable, gathered, held, stored, unreadable
from mcs_sweep.recovery.memory import require_memory


def read_npz(path: Path, archive: ZipFile) -> list[Variable]:
    members = [name for name in archive.namelist() if name.endswith(".npy")]
    if not members:
        raise InputError(f"{path} is an archive without NumPy arrays. If it is a workbook, save its sheet as CSV.")
    if {"format.npy", "shape.npy", "data.npy"} <= set(members):
        require_memory(4 * sum(member.file_size for member in archive.infolist()), str(path))
        return [held(path.stem, sparse.load_npz(path))]
    found = [each for name in members for each in read_npy(name.removesuffix(".npy"), partial(archive.open, name))]
    # np.savez(file, *matrices, y=y) gives each measurement a name of its own.
    unnamed = [each for each in found if re.fullmatch(r"arr_\d+", each.name) and not each.is_vector]
    if len(unnamed) > 2 and len({each.shape for each in unnamed}) == 1:
        found = [each for each in found if each not in unnamed]
        found += gathered("arr", [[Variable("arr", each.shape, each.load)] for each in unnamed])
    return found


def read_npy(name: str, open_file: Callable[[], IO[bytes]]) -> Iterator[Variable]:
    def load(field: str | None = None) -> Array:
        with open_file() as file:
            array = npy.read_array(file, allow_pickle=False)
        return array if field is None else array[field]

    with open_file() as file:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
    if dtype.hasobject:
        yield unreadable(name, "holds Python objects, and loading them could run code: save plain numeric arrays.")
    elif dtype.names:
        for field in dtype.names:
            itemsize = dtype.itemsize // max(np.prod(dtype[field].shape, dtype=int), 1)
            yield stored(f"{name}.{field}", shape + dtype[field].shape, int(itemsize), partial(load, field))
    elif dtype.kind in "biufc":
        yield stored(name, shape, dtype.itemsize, load)
    else:
        yield unreadable(name, "must be an array of real numbers.")
