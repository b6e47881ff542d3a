"""Whether `max_iterations = "auto"` sets a line, what its failures cost, and whether P-BiG-AMP stops when done."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from benchmarks.accuracy import solve_many
from benchmarks.measure import Point, Row
from mcs_sweep.model.parameters import build_problem
from mcs_sweep.solvers.settings import USUAL_ITERATIONS, AmpSettings
from mcs_sweep.trials.trial import run_trial

_CONDITIONING = Path(__file__).parent.parent / "data" / "conditioning.zarr"
_SLOW_DESCENT = "tests.solvers.own_methods:SlowDescent"
# A model, its solver, and evenly spaced values of α from where none is recovered to where nearly all are.
_LINES: dict[str, tuple[Point, str, np.ndarray]] = {
    "entries, rank 4": ({"ensemble": "entries", "size": 60, "rank": 4}, "memory", np.linspace(1.1, 1.9, 9)),
    "the paper's ρ = 0.6": ({"rho": 0.6, "size": 50}, "memory", np.linspace(0.7, 1.1, 5)),
    "a user's slow gradient descent": ({"size": 10}, _SLOW_DESCENT, np.linspace(1.0, 3.0, 5)),
}
_EXPERIMENTS = ({"rho": 0.6, "delta": 3.6e-11, "alpha": 0.75}, {"rho": 0.1, "delta": 1e-12, "alpha": 0.3})


def _line(model: Point, alphas: np.ndarray, seeds: int, **settings: object) -> float:
    """Estimate the mean α at which an instance turns from failure to success, from the area under the failures."""
    failures = 0
    for alpha in alphas:
        failures += sum(not run.success for run in solve_many(seeds, model | {"alpha": alpha}, **settings))
    spacing = alphas[1] - alphas[0]
    return float(alphas[0] + spacing * (failures / seeds - 0.5))


def lines(seeds: int) -> Iterator[Row]:
    """Compare each line under "auto" with that under twenty times the usual iterations."""
    for name, (model, method, alphas) in _LINES.items():
        usual, automatic, long = (
            _line(model, alphas, seeds, method=method, max_iterations=limit)
            for limit in (USUAL_ITERATIONS, "auto", 20 * USUAL_ITERATIONS)
        )
        detail = f'{automatic:.3f} under "auto", {long:.3f} with 20,000, {usual:.3f} with 1,000'
        yield Row(f"Line lost to the step limit: {name}", f"{automatic - long:.3f}", "≤ 0.02", detail)


def failures(seeds: int) -> Iterator[Row]:
    """Compare the iterations of the instances that fail under "auto" with those under the usual limit."""
    for point in _EXPERIMENTS:
        automatic, usual = (
            solve_many(seeds, point | {"size": 50}, method="memory", starts=5, max_iterations=limit)
            for limit in ("auto", USUAL_ITERATIONS)
        )
        failed = [seed for seed in range(seeds) if not automatic[seed].success]
        spent, allowed = (sum(runs[seed].iterations for seed in failed) for runs in (automatic, usual))
        detail = f"{spent:,} against {allowed:,}, in {len(failed)} failures"
        yield Row(f"Iterations of failures at ρ = {point['rho']}", f"{spent / max(allowed, 1):.3f}", "≤ 1", detail)


def products(seeds: int) -> Iterator[Row]:
    """Solve again the stored instances that scaled gradient recovers, and compare where P-BiG-AMP does too."""
    stored = xr.open_zarr(_CONDITIONING, consolidated=False, chunks=None)
    baseline = stored[["amp_success", "amp_products"]].sel(solver="scaled-gradient", seed=range(seeds))
    table = baseline.to_dataframe().reset_index()
    settings = AmpSettings(method="memory", max_iterations="auto", threshold=1e-6)
    ours = []
    theirs = []
    for row in table[table.amp_success == 1].to_dict("records"):
        point = {key: row[key] for key in ("alpha", "signal_condition", "assumed_rank", "seed")}
        result = run_trial(build_problem(point | {"size": 24, "rank": 2, "signal": "conditioned"}), settings)
        if result.success:
            ours.append(result.products)
            theirs.append(row["amp_products"])
    for name, average in (("Mean", np.mean), ("Median", np.median)):
        detail = f"{average(ours):,.0f} against {average(theirs):,.0f}, on {len(ours)} instances"
        yield Row(f"{name} products over scaled gradient's", f"{average(ours) / average(theirs):.2f}", "≤ 1", detail)


def run(quick: bool) -> Iterator[Row]:
    yield from products(1 if quick else 10)
    yield from failures(4 if quick else 40)
    yield from lines(2 if quick else 40)
