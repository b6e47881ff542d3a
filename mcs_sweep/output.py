"""The files that a user asks for: figures, pages, tables and arrays."""

import io
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mcs_sweep.errors import InputError

ARRAY_SUFFIXES = (".npz", ".mat")


def write_file(path: str | os.PathLike[str], content: bytes) -> None:
    """The content is whole before the file is touched, so a failed drawing never destroys an earlier one."""
    target = Path(path).expanduser()
    try:
        if not target.parent.exists():
            target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(content)
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}. Choose another place.") from None


def encode_arrays(arrays: Mapping[str, Any], suffix: str, compress_mat: bool = False) -> bytes:
    """The content of a .npz file, or of a .mat file, in which a vector is a column."""
    from scipy.io import savemat

    content = io.BytesIO()
    if suffix.lower() == ".mat":
        savemat(content, arrays, long_field_names=True, do_compression=compress_mat, oned_as="column")
    else:
        np.savez(content, **arrays)
    return content.getvalue()
