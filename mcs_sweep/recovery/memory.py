"""Refusing, before it is allocated, what would not fit in memory."""

from contextlib import suppress
from pathlib import Path

import psutil

from mcs_sweep.errors import InputError

_SLIGHT = 2**25  # fewer bytes are not worth the time of a check


def require_memory(needed: float, subject: str) -> None:
    if needed > _SLIGHT and needed > (free := _free_bytes()):
        raise InputError(
            f"{subject} would take {needed / 1e9:,.2f} GB of memory, and {free / 1e9:,.2f} GB are free. "
            "Use fewer measurements, a sparse A, or a machine with more memory."
        )


def _free_bytes() -> int:
    """The least that the machine, `ulimit -v` and a container's limit leave."""
    process = psutil.Process()
    free, used = [psutil.virtual_memory().available], process.memory_info()
    if hasattr(process, "rlimit") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        free.append(limit - used.vms)
    with suppress(OSError, ValueError):  # no control group, or no limit
        free.append(int(Path("/sys/fs/cgroup/memory.max").read_text()) - used.rss)
    return max(min(free), 0)
