"""Replacing local files whole or not at all."""

import os
import re
import shutil
import time
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

PARTIAL = re.compile(r"\.[0-9a-f]{32}\.partial")
BUSY_FILE_SECONDS = 10.0 if os.name == "nt" else 0.0

Result = TypeVar("Result")


def replace_files(files: Mapping[Path, bytes]) -> None:
    """All are drafted before any is replaced, so a full disk changes none. The last is replaced after the others."""
    drafts = [(target.with_name(partial_name()), target) for target in files]
    try:
        for draft, target in drafts:
            _make_folder(draft.parent)
            with draft.open("wb") as file:
                with suppress(OSError):  # a private file stays private
                    shutil.copymode(target, draft)
                file.write(files[target])
                file.flush()
                os.fsync(file.fileno())
        for step in (drafts[:-1], drafts[-1:]):
            for draft, target in step:
                once_free(partial(draft.replace, target))
            for _, target in step:
                sync_folder(target.parent)
    except BaseException:
        for draft, _ in drafts:
            with suppress(OSError):
                draft.unlink()
        raise


def once_free(action: Callable[[], Result]) -> Result:
    """Windows refuses to replace, delete or open a file for as long as a reader or a virus scanner holds it."""
    deadline = time.monotonic() + BUSY_FILE_SECONDS
    while True:
        try:
            return action()
        except PermissionError:
            if time.monotonic() >= deadline:
                raise
            time.sleep(0.02)


def partial_name() -> str:
    return f".{uuid.uuid4().hex}.partial"


def _make_folder(path: Path) -> None:
    if not path.is_dir() and path != path.parent:  # on Windows, a drive can be missing
        _make_folder(path.parent)
        with suppress(FileExistsError):  # `exist_ok` looks again, by when a rival may have removed it
            path.mkdir()
        sync_folder(path.parent)


def sync_folder(path: Path) -> None:
    with suppress(OSError):  # Windows and some network file systems cannot
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
