"""The commands on a store of the largest size, each under a limit of 4 GB on its address space."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from itertools import islice

import psutil

from benchmarks.measure import Row
from benchmarks.store import fill

_LIMIT_BYTES = 4 * 10**9
_GRID = {
    "rho": {"start": 0.01, "stop": 1, "count": 100},
    "alpha": {"start": 0.5, "stop": 1.5, "count": 200},
    "seed": {"count": 1000},
}
_POINTS = 20_000_000


def _start(*arguments: str) -> subprocess.Popen[bytes]:
    """Start a command under the limit."""

    def limit() -> None:
        resource.setrlimit(resource.RLIMIT_AS, (_LIMIT_BYTES, _LIMIT_BYTES))

    return subprocess.Popen([sys.executable, "-m", "mcs_sweep", *arguments], stdout=subprocess.PIPE, preexec_fn=limit)


def _summary(command: str, store: str) -> Row:
    """Run a command that only counts."""
    began = time.monotonic()
    with _start(command, store) as process:
        printed, _ = process.communicate()
    has_worked = process.returncode == 0 and f"{_POINTS:,}".encode() in printed
    result = "works" if has_worked else "FAILS"
    return Row(f"`{command}` of {_POINTS:,} points in 4 GB", result, "works", f"{time.monotonic() - began:.0f} s")


def _export(store: str, rows: int) -> Row:
    """Read this many rows of the export through a pipe, and note its memory after each tenth of them."""
    os.symlink("/dev/stdout", f"{store}.csv")
    rows_read = 0
    gigabytes = []
    with _start("export", store, "-o", f"{store}.csv") as process:
        assert process.stdout is not None
        for _ in range(10):
            rows_read += sum(1 for _ in islice(process.stdout, rows // 10))
            gigabytes.append(psutil.Process(process.pid).memory_info().vms / 1e9)
        process.kill()
    result = "works" if rows_read == rows else f"FAILS after {rows_read:,} rows"
    detail = f"address space: {gigabytes[0]:.2f} GB after a tenth of them, and at most {max(gigabytes):.2f} GB"
    return Row(f"The first {rows:,} rows of its CSV export in 4 GB", result, "works", detail)


def run(quick: bool = False) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        store = f"{folder}/store.zarr"
        fill({"grid": _GRID, "amp": {}}, store)
        yield _summary("status", store)
        yield _summary("info", store)
        yield _export(store, 700_000 if quick else _POINTS)
