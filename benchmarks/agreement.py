"""Whether the solver can tell the fast operator from a Gaussian one: at the 50% line, and against theory."""

import math
from collections.abc import Iterator

import numpy as np

from benchmarks.accuracy import solve_many, theory_nmse
from benchmarks.measure import Point, Row
from mcs_sweep.model.parameters import build_problem
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.trials.trial import run_trial

_EXACT = {"max_iterations": 150, "threshold": 1e-3, "stop_below": 1e-4}
# Signs never tell the factors exactly, so success is an error below this.
_ROUGH = {"max_iterations": 60, "threshold": 0.3}
MODELS: list[Point] = [
    *({"rho": rho, "size": 50} for rho in (0.05, 0.1, 0.3, 0.6, 1.0)),
    {"rho": 0.3, "size": 50, "rank": 3},
    {"rho": 0.1, "size": 30, "aspect": 0.3},
    {"rho": 0.1, "size": 50, "channel": "sign"},
    *({"rho": rho, "size": 100} for rho in (0.05, 0.3, 0.6, 1.0)),
    {"rho": 0.3, "size": 100, "rank": 3},
]
LARGE: list[Point] = [
    {"rho": 0.6, "alpha": 0.7},
    {"rho": 0.6, "alpha": 0.95},
    {"rho": 0.1, "alpha": 0.9, "delta": 1e-3},
    {"rho": 0.3, "alpha": 1.5, "channel": "sign"},
]


def run(quick: bool = False) -> Iterator[Row]:
    count, size = (50, 500) if quick else (1000, 5000)
    for model in MODELS[1:2] if quick else MODELS:
        alpha, gaussian, fast, error = compare(model, count, _ROUGH if "channel" in model else _EXACT)
        detail = f"{count} instances at α = {alpha}; the difference is {(fast - gaussian) / error:+.1f} standard errors"
        yield Row(f"Recovered, Gaussian and fast: {model}", f"{gaussian:.3f}, {fast:.3f}", "equal", detail)
    for point in LARGE:
        errors = [run.nmse for run in solve_many(4, {**point, "size": size, "ensemble": "fast"}, max_iterations=150)]
        found = f"{np.mean(errors):.3g} ± {np.std(errors, ddof=1) / 2:.1g}"
        yield Row(f"nMSE, fast, M = {size}: {point}", found, f"{theory_nmse(point):.3g}", "4 instances, against theory")


def compare(model: Point, count: int, settings: Point) -> tuple[float, float, float, float]:
    """The α of the 50% line, the two shares recovered there, and the standard error of their difference."""
    point = {**model, "alpha": _half_line(model, AmpSettings(**settings), round(0.6 * count))}
    gaussian, fast = (
        np.array([result.success for result in solve_many(count, {**point, "ensemble": name}, **settings)])
        for name in ("gaussian", "fast")
    )
    # Both get the same factors, so the comparison is paired.
    return point["alpha"], gaussian.mean(), fast.mean(), float(np.std(fast - gaussian, ddof=1)) / math.sqrt(count)


def _half_line(model: Point, settings: AmpSettings, steps: int) -> float:
    """By stochastic approximation, on seeds that the comparison does not use."""
    alphas = [model.get("alpha", 0.7)]
    for n in range(steps):
        problem = build_problem({**model, "alpha": alphas[-1], "ensemble": "fast", "seed": 10**6 + n})
        alphas.append(alphas[-1] * math.exp(2 / (n + 10) * (0.5 - run_trial(problem, settings).success)))
    return round(float(np.mean(alphas[steps // 2 :])), 3)
