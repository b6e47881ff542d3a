"""What `amp.targets` does to the time that a solver is charged, and to the time of the sweep."""

import time
from collections.abc import Iterator
from statistics import median

import mcs_sweep
from benchmarks.measure import Point, Row

_CASES: dict[str, tuple[str, Point]] = {
    "P-BiG-AMP, M = 20": ("memory", {"size": 20, "alpha": 1.5}),
    "P-BiG-AMP, fast, M = 200": ("memory", {"size": 200, "alpha": 1.5, "ensemble": "fast"}),
    "scaled gradient, M = 20": ("scaled-gradient", {"size": 20, "alpha": 2.5}),
    "Gauss-Newton, entries, M = 100": ("gauss-newton", {"size": 100, "rank": 3, "alpha": 3, "ensemble": "entries"}),
}
# The last is never reached, so that every iteration is measured.
_TARGETS = [1e-2, 1e-4, 1e-6, 1e-40]


def _times(solver: str, model: Point, seeds: int, targets: list[float]) -> tuple[float, float]:
    """Return the processor time that the runs were charged, and that of the whole sweep."""
    spec = {"model": model, "grid": {"seed": {"count": seeds}}, "amp": {"method": solver, "targets": targets}}
    began = time.process_time()
    runs = mcs_sweep.run(spec, workers=1, progress=False)
    return float(runs.amp_cpu_seconds.sum()), time.process_time() - began


def run(quick: bool = False) -> Iterator[Row]:
    seeds = 2 if quick else 10
    for name, (solver, model) in _CASES.items():
        charged_ratios = []
        sweep_ratios = []
        for _ in range(1 if quick else 5):
            plain_charged, plain_sweep = _times(solver, model, seeds, [])
            charged, sweep = _times(solver, model, seeds, _TARGETS)
            charged_ratios.append(charged / plain_charged)
            sweep_ratios.append(sweep / plain_sweep)
        detail = f"the sweep takes {median(sweep_ratios):.1f} times as long"
        yield Row(
            f"Time charged with targets against without: {name}", f"{median(charged_ratios):.2f}×", "1.1×", detail
        )
