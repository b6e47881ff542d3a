"""Replacing local files whole or not at all."""

import os
import re
import shutil
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

PARTIAL = re.compile(r"\.[0-9a-f]{32}\.partial")  # the names that `partial_name` gives
BUSY_FILE_SECONDS = 10.0 if os.name == "nt" else 0.0

Result = TypeVar("Result")
Content = bytes | Iterator[bytes]  # whole, or in blocks


def replace_files(files: Mapping[Path, Content]) -> None:
    """Give each file its new content.

    All are written as drafts before any is replaced, so a full disk changes none. The last file is replaced only
    when the others are safely on disk, so it may refer to them.
    """
    targets = list(files)
    drafts = {target: target.with_name(partial_name()) for target in targets}
    try:
        for target in targets:
            _write_draft(drafts[target], target, files[target])
        for group in (targets[:-1], targets[-1:]):
            for target in group:
                once_free(partial(drafts[target].replace, target))
            for target in group:
                sync_folder(target.parent)
    except BaseException:
        for draft in drafts.values():
            with suppress(OSError):
                draft.unlink()
        raise


def _write_draft(draft: Path, target: Path, content: Content) -> None:
    """Write the content through to the disk, with the permissions of the file that it will replace."""
    _make_folder(draft.parent)
    with draft.open("wb") as file:
        with suppress(OSError):  # the target may not exist yet
            shutil.copymode(target, draft)
        file.writelines(as_blocks(content))
        file.flush()
        os.fsync(file.fileno())


def as_blocks(content: Content) -> Iterator[bytes]:
    """The blocks of a file's content."""
    return content if isinstance(content, Iterator) else iter([content])


def once_free(action: Callable[[], Result]) -> Result:
    """Do something to a file, and try again for a while if it is busy.

    Windows refuses to replace, delete or open a file for as long as a reader or a virus scanner holds it.
    """
    deadline = time.monotonic() + BUSY_FILE_SECONDS
    while True:
        try:
            return action()
        except PermissionError:
            if time.monotonic() >= deadline:
                raise
            time.sleep(0.02)


def partial_name() -> str:
    """A new hidden name for a file or folder that is still being written."""
    return f".{uuid.uuid4().hex}.partial"


def _make_folder(path: Path) -> None:
    """Make a folder and its parents, so that they survive a power cut."""
    is_root = path == path.parent  # on Windows, a whole drive can be missing
    if path.is_dir() or is_root:
        return
    _make_folder(path.parent)
    # `exist_ok` would look again, and by then another process may have removed the folder.
    with suppress(FileExistsError):
        path.mkdir()
    sync_folder(path.parent)


def sync_folder(path: Path) -> None:
    """Write a folder's list of names through to the disk. Windows and some network file systems cannot."""
    with suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
