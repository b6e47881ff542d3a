"""How long the report of a shipped store takes, against one figure of it."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measure import Row

_DATA = Path(__file__).parent.parent / "data"


def _processor_seconds(*arguments: str | Path) -> float:
    """The time of one command, from its start to its exit."""
    before = os.times()
    subprocess.run([sys.executable, "-m", "mcs_sweep", *arguments], check=True, capture_output=True)
    after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system


def run(quick: bool) -> Iterator[Row]:
    store = _DATA / "rivals.zarr"
    plots = []
    reports = []
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(1 if quick else 3):
            plots.append(_processor_seconds("plot", store, "-o", Path(folder, "phase.png")))
            reports.append(_processor_seconds("report", store, "-o", Path(folder, "report.html")))
    plot = min(plots)
    report = min(reports)
    detail = f"{report:.1f} s against {plot:.1f} s"
    yield Row(f"`report` of `{store.name}`, against one `plot`", f"{report / plot:.1f}×", "3×", detail)
