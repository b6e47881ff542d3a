"""Writing the files that a user asks for: figures, pages, tables and arrays."""

import io
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mcs_sweep.errors import InputError
from mcs_sweep.files.atomic import Content, as_blocks, replace_files

ARRAY_SUFFIXES = (".npz", ".mat")


def write_file(path: str | os.PathLike[str], content: Content) -> None:
    """Write a file whole or not at all. A symbolic link stays, and the file that it leads to is replaced."""
    target = Path(path).expanduser()
    try:
        is_writable_file = target.is_file() and os.access(target, os.W_OK)
        if is_writable_file or not target.exists():
            replace_files({Path(os.path.realpath(target)): content})
        else:
            # A pipe or a device takes the content as it comes, and a protected file refuses it.
            with target.open("wb") as file:
                file.writelines(as_blocks(content))
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"Cannot write {target}: {reason}. Nothing was changed: choose another place.") from None


def as_spreadsheet_text(text: str) -> str:
    """The text for a cell of a CSV file. What a spreadsheet would run as a formula gets an apostrophe before it."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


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
    """Turn integers into doubles, since MATLAB rounds every result in which an integer takes part."""
    if isinstance(value, Mapping):
        return {name: _as_doubles(each) for name, each in value.items()}
    is_integer = isinstance(value, int | np.ndarray | np.integer) and np.asarray(value).dtype.kind in "iu"
    if is_integer and np.all(np.abs(value) <= 2**53):  # beyond that, a double loses digits
        return np.asarray(value, float)
    return value
