"""The hidden folders in which new stores are made, and removing those that a killed writer has left.

A draft's name says which process is making it, so it has an owner from its first moment.
"""

import os
import re
import shutil
import time
import uuid
from contextlib import suppress
from pathlib import Path

import psutil

from mcs_sweep.store.lease import this_machine

# Making a store takes seconds. This leaves room for a slow file server, and for clocks that disagree.
ABANDONED_AFTER_SECONDS = 600.0

_DRAFT = re.compile(r"\.(?P<machine>[0-9a-f]{12})(?P<pid>[0-9a-f]{8})[0-9a-f]{12}\.partial")


def draft_name() -> str:
    """Return a new name for a draft of this process: its machine, its id, and random digits."""
    return f".{this_machine()[:12]}{os.getpid():08x}{uuid.uuid4().hex[:12]}.partial"


def remove_abandoned_drafts(parent: Path) -> None:
    """Remove from a folder the drafts that nobody is making any more, as far as we are allowed to."""
    with suppress(OSError):
        for path in parent.glob(".*.partial"):
            if _is_abandoned(path):
                shutil.rmtree(path, ignore_errors=True)


def _is_abandoned(path: Path) -> bool:
    """Whether this is a draft whose process has ended. On another machine, only the draft's age can tell."""
    owner = _DRAFT.fullmatch(path.name)
    if owner is None:
        return False
    if this_machine().startswith(owner["machine"]):
        return not psutil.pid_exists(int(owner["pid"], 16))
    age = time.time() - path.stat().st_mtime
    return age > ABANDONED_AFTER_SECONDS
