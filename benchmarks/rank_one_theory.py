"""Whether rank-one AMP meets its theory: its error at a large size, and its successes just above the line."""

from collections.abc import Iterator

import xarray as xr

import mcs_sweep
from benchmarks.measure import Point, Row

_SYMMETRIC = {"symmetric": True}
_ERRORS: dict[str, Point] = {
    "bilinear, ρ = 0.6": {"rho": 0.6, "alpha": 0.6},
    "bilinear, Δ = 0.1": {"delta": 0.1, "alpha": 1.033},
    "bilinear, M = 2P, ρ = 0.3 and 1": {"aspect": 2, "rho": 0.3, "rho_v": 1, "alpha": 0.55},
    "symmetric, rank 1": _SYMMETRIC | {"alpha": 1.014},
    "symmetric, rank 1, ρ = 0.5, Δ = 0.05": _SYMMETRIC | {"rho": 0.5, "delta": 0.05, "alpha": 1.5},
    "symmetric, rank 2, Δ = 0.25": _SYMMETRIC | {"rank": 2, "delta": 0.25, "alpha": 1.21},
}
# Each model, and how far above its line it is run.
_RECOVERIES: dict[str, tuple[Point, float]] = {
    "bilinear, ρ = 1": ({}, 0.1),
    "bilinear, ρ = 0.6": ({"rho": 0.6}, 0.1),
    "bilinear, ρ = 0.3": ({"rho": 0.3}, 0.1),
    "bilinear, ρ = 0.1": ({"rho": 0.1}, 0.1),
    "symmetric, rank 1": (_SYMMETRIC, 0.2),
    "symmetric, rank 1, ρ = 0.3": (_SYMMETRIC | {"rho": 0.3}, 0.2),
    "symmetric, rank 2": (_SYMMETRIC | {"rank": 2}, 0.1),
    "symmetric, rank 3": (_SYMMETRIC | {"rank": 3}, 0.1),
}


def _sweep(model: Point, seeds: int) -> xr.Dataset:
    """Run the default solver, with its default settings."""
    spec = {"model": model | {"ensemble": "rank-one"}, "grid": {"seed": {"count": seeds}}, "se": {}, "amp": {}}
    return mcs_sweep.run(spec, workers=1, progress=False)


def run(quick: bool = False) -> Iterator[Row]:
    size, seeds = (100, 2) if quick else (1500, 30)
    for name, model in _ERRORS.items():
        runs = _sweep(model | {"size": size}, seeds)
        error = runs.amp_nmse.mean().item()
        uncertainty = runs.amp_nmse.std(ddof=1).item() / seeds**0.5
        yield Row(
            f"The mean error of rank-one-amp less theory's: {name}, α = {model['alpha']}, M = {size}",
            f"{error - runs.se_nmse.item():+.3f} ± {uncertainty:.3f}",
            "within 0.04",
            f"{error:.3f} in {seeds} instances, and {runs.se_nmse.item():.3f}",
        )

    size, seeds = (60, 2) if quick else (400, 50)
    for name, (model, margin) in _RECOVERIES.items():
        line = mcs_sweep.branches(ensemble="rank-one", delta=0, **model).alpha_easy
        runs = _sweep(model | {"size": size, "alpha": line + margin}, seeds)
        yield Row(
            f"Recovered by rank-one-amp at {margin} above the line: {name}, M = {size}",
            f"{runs.amp_success.sum().item():.0f} of {seeds}",
            "nine in ten",
            f"the line is at α = {line:.3f}",
        )
