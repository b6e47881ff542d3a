"""`python -m benchmarks.beside FOLDER` times each kind of iteration here, against another checkout of mcs-sweep.

Each side has a process of its own, and the two take turns. A case's time is its least processor time for one iteration.
"""

import json
import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

ROUNDS = 7
# Reads one spec from each line, and answers with the time of an iteration. Both sides have these public names.
SERVER = """
import json, sys, mcs_sweep
for line in sys.stdin:
    found = mcs_sweep.run(json.loads(line), workers=1, progress=False)
    print(float(found.amp_cpu_seconds.sum() / found.amp_iterations.sum()), flush=True)
"""


def case(iterations: int, method: str = "memory", amp: dict[str, Any] | None = None, **model: Any) -> dict[str, Any]:
    """The spec of one run. Its α is too low for recovery, so that the run goes on for long."""
    settings = {"method": method, "max_iterations": iterations, "tolerance": 0, "threshold": 1e-6}
    return {"model": {"rho": 0.6, "alpha": 0.7} | model, "grid": {"seed": [0, 1]}, "amp": settings | (amp or {})}


CASES = {
    "Gaussian, M = 50": case(1000),
    "Gaussian, M = 200": case(60, size=200, amp={"operator": "dense"}),
    "Gaussian, M = 100, 8 starts": case(100, size=100, amp={"starts": 8}),
    "Gaussian, M = 50, rank 3": case(300, rank=3),
    "Gaussian, M = 50, signs": case(300, channel="sign"),
    "lazy, M = 1,000": case(60, size=1000, amp={"operator": "lazy"}),
    "fast, M = 200": case(3000, size=200, ensemble="fast"),
    "fast, M = 1,000, rank 2": case(200, size=1000, rank=2, ensemble="fast"),
    "rank-one, M = 200": case(1000, size=200, ensemble="rank-one"),
    "entries, M = 200, rank 3": case(1000, size=200, rank=3, ensemble="entries"),
    "paper, M = 50": case(100, "paper"),
    "gamp-rie, M = 40": case(100, "gamp-rie", size=40, rank_ratio=0.3, alpha=0.4, ensemble="fast"),
    "nuclear, M = 30": case(100, "nuclear", size=30),
    "gauss-newton, M = 50": case(50, "gauss-newton"),
    "scaled-gradient, M = 50": case(300, "scaled-gradient"),
    "sparse-power, M = 50": case(20, "sparse-power"),
}


def start_server(checkout: Path) -> subprocess.Popen[str]:
    """Start a process that imports mcs_sweep from this checkout."""
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    command = [sys.executable, "-c", SERVER]
    pipe = subprocess.PIPE
    return subprocess.Popen(command, cwd=checkout, env=environment, stdin=pipe, stdout=pipe, text=True)


def seconds_per_iteration(server: subprocess.Popen[str], spec: dict[str, Any]) -> float:
    """Have a process run the spec once."""
    assert server.stdin and server.stdout
    print(json.dumps(spec), file=server.stdin, flush=True)
    return float(server.stdout.readline())


def main() -> None:
    checkouts = Path(__file__).resolve().parents[1], Path(sys.argv[1]).resolve()
    print("| Iteration | Here against there | Here | There |\n|---|---|---|---|")
    with ExitStack() as stack:
        servers = [stack.enter_context(start_server(checkout)) for checkout in checkouts]
        for name, spec in CASES.items():
            rounds = [[seconds_per_iteration(server, spec) for server in servers] for _ in range(ROUNDS)]
            here, there = map(min, zip(*rounds, strict=True))
            print(f"| {name} | {here / there:.2f} | {1e6 * here:,.0f} µs | {1e6 * there:,.0f} µs |", flush=True)


if __name__ == "__main__":
    main()
