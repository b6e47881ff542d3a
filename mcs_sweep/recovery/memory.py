"""Refusing, before it is allocated, what would not fit in memory."""

from contextlib import suppress
from pathlib import Path

import psutil

from mcs_sweep.errors import InputError


def require_memory(needed: float, subject: str) -> None:
    """Refuse `subject` if the bytes that it needs are not free."""
    if needed <= 2**25:  # not worth the time of a check
        return
    free = _free_bytes()
    if needed > free:
        raise InputError(
            f"{subject} would take {needed / 1e9:,.2f} GB of memory, and {free / 1e9:,.2f} GB are free. "
            "Use fewer measurements, a sparse A, or a machine with more memory."
        )


def require_room_for(rows: int, columns: int) -> None:
    """Refuse an X of which eight copies, as the work may need, would not fit in memory."""
    require_memory(64 * rows * columns, f"Work on a {rows} × {columns} matrix")


def _free_bytes() -> int:
    """The least that the machine, `ulimit -v` and a container's limit leave."""
    process = psutil.Process()
    used = process.memory_info()
    free = psutil.virtual_memory().available
    if hasattr(process, "rlimit"):
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            free = min(free, limit - used.vms)
    with suppress(OSError, ValueError):  # no control group, or no limit
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()) - used.rss)
    return max(free, 0)
