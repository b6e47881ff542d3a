"""The files that a user asks for: figures, pages, tables and arrays."""

import io
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mcs_sweep.atomic import replace_files
from mcs_sweep.errors import InputError

ARRAY_SUFFIXES = (".npz", ".mat")


def write_file(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace the file whole or not at all."""
    target = Path(path).expanduser()
    try:
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            target.write_bytes(content)  # a pipe or a device takes it as it comes; a protected file refuses
        else:
            replace_files({Path(os.path.realpath(target)): content})
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"Cannot write {target}: {reason}. Nothing was changed: choose another place.") from None


def encode_arrays(arrays: Mapping[str, Any], suffix: str, compress_mat: bool = False) -> bytes:
    """The content of a .npz file, or of a .mat file, in which a vector is a column and a whole number a double."""
    from scipy.io import savemat

    content = io.BytesIO()
    if suffix.lower() == ".mat":
        savemat(content, _as_doubles(arrays), long_field_names=True, do_compression=compress_mat, oned_as="column")
    else:
        np.savez(content, **arrays)
    return content.getvalue()


def _as_doubles(value: Any) -> Any:
    """MATLAB rounds every result in which an integer takes part. Only what a double cannot hold stays one."""
    if isinstance(value, Mapping):
        return {name: _as_doubles(each) for name, each in value.items()}
    is_whole = isinstance(value, int | np.ndarray | np.integer) and np.asarray(value).dtype.kind in "iu"
    return np.asarray(value, float) if is_whole and np.all(np.abs(value) <= 2**53) else value
