"""Gauss-Newton on operators whose tensor would not fit: its recoveries, their cost and its memory."""

import tracemalloc
from collections.abc import Iterator

import xarray as xr

import mcs_sweep
from benchmarks.measure import Point, Row

_RANK = 5
_TARGET = 1e-6


def _runs(model: Point, size: int, oversampling: float, seeds: int, **amp: object) -> xr.Dataset:
    """Run Gauss-Newton on square matrices of condition 10, with this many measurements for each degree of freedom."""
    alpha = oversampling * (1 - _RANK / (2 * size))
    shape = {"size": size, "rank": _RANK, "alpha": alpha, "prior": "gaussian", "signal": "conditioned", "delta": 0}
    spec = {"model": model | shape, "grid": {"seed": {"count": seeds}}, "amp": {"method": "gauss-newton"} | amp}
    return mcs_sweep.run(spec, workers=1, progress=False)


def _recoveries(model: Point, size: int, oversampling: float, seeds: int) -> Row:
    runs = _runs(model, size, oversampling, seeds, targets=[_TARGET])
    cost = runs.mcs.cost().sel(target=_TARGET)
    return Row(
        f"Gauss-Newton recovers, on {model['ensemble']}: M = {size:,}, oversampling {oversampling}",
        f"{int(runs.amp_success.sum())} of {seeds}",
        detail=f"medians to {_TARGET:g}: {cost.products.item():,.0f} products, {cost.cpu_seconds.item():.2f} s",
    )


def _peak_bytes(model: Point, size: int) -> int:
    """The most memory that arrays take during two steps."""
    tracemalloc.start()
    _runs(model, size, 1.6, seeds=1, max_iterations=3)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def run(quick: bool = False) -> Iterator[Row]:
    size = 50 if quick else 1000
    seeds = 2 if quick else 20
    entries = {"ensemble": "entries", "ensemble_min_entries": _RANK + 1}
    for oversampling in (1.6, 1.4):
        yield _recoveries(entries, size, oversampling, seeds)
    yield _recoveries({"ensemble": "rank-one"}, size // 5, 1.6, seeds // 2)

    small = _peak_bytes(entries, size)
    large = _peak_bytes(entries, 10 * size)
    detail = f"{large / 1e6:.0f} MB against {small / 1e6:.0f} MB"
    yield Row("Gauss-Newton's memory with ten times the entries", f"{large / small:.1f}×", "10×", detail)
