"""The phase lines from the fixed-point curve, against bisecting the iterated recursion."""

import math
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.integrate import quad

import mcs_sweep
from benchmarks.measure import Row
from mcs_sweep.model.parameters import build_model
from mcs_sweep.model.problem import Model
from mcs_sweep.theory.bayes_optimal.diagram import Diagram
from mcs_sweep.theory.catalog import solve_row
from mcs_sweep.theory.priors.matrices import matrix_tables
from mcs_sweep.theory.priors.tables import prior_tables
from mcs_sweep.theory.settings import SeSettings

DELTA = 1e-12


def plain_error(rho: float, precision: float) -> float:
    """The MSE of a Bernoulli-Gauss entry in Gaussian noise, by adaptive quadrature at SciPy's default tolerance."""
    gain = precision / (1 + precision)
    prior_odds = (1 - rho) / rho * math.sqrt(1 + precision)

    def doubt(x: float) -> float:  # x is in units of the noise
        odds = prior_odds * math.exp(-gain * x * x / 2)
        return x * x * math.exp(-x * x / (2 + 2 * precision)) * odds / (1 + odds)

    support = quad(doubt, 0, 14)[0] * math.sqrt(2 / math.pi)
    return rho / (1 + precision) * (1 + gain * support / math.sqrt(1 + precision))


def iterate(rho: float, delta: float, alpha: float, nmse: float, target: float = 0.0, change: float = 1e-7) -> float:
    """The paper's recursion for M = P, until the nMSE is under `target` or moves by a tiny share of itself."""
    for _ in range(100_000):
        last = nmse
        nmse = plain_error(rho, 2 * alpha * rho * (1 - nmse) / (delta + rho**2 * nmse * (2 - nmse))) / rho
        if nmse < target or abs(nmse - last) < change * nmse * (1 - nmse) or nmse > 1 - 1e-9:
            break
    return nmse


def bisect_easy_line(rho: float, width: float = 1e-3) -> float:
    """The least α at which the recursion gets from an uninformed start to a low error."""
    low, high = 0.5, 1.0
    while high - low > width:
        alpha = (low + high) / 2
        low, high = (low, alpha) if iterate(rho, DELTA, alpha, 1 - 1e-6, 1e-6) < 1e-6 else (alpha, high)
    return (low + high) / 2


def _time_each(function: Callable[[Model], Any], rhos: list[float]) -> tuple[float, list[Any]]:
    """Seconds for each ρ, its model and its tables included, and the results."""
    function(build_model({"rho": 0.5}))  # loads the compiled code
    prior_tables.cache_clear()
    start = time.process_time()
    results = [function(build_model({"rho": rho, "delta": DELTA})) for rho in rhos]
    return (time.process_time() - start) / len(rhos), results


def _diagram_seconds(axis: str, fixed: dict[str, float], count: int) -> tuple[float, float]:
    """A whole sweep into a store, and its theory alone. Each builds its tables anew."""
    values, alphas = np.linspace(0.01, 1, count).tolist(), np.linspace(0.015, 1.5, count)
    spec = {"model": fixed, "grid": {axis: values, "alpha": alphas}, "se": {}}
    with tempfile.TemporaryDirectory() as folder:
        jobs = (
            lambda: mcs_sweep.run(spec, f"{folder}/diagram.zarr", workers=1, progress=False),
            lambda: [solve_row(build_model(fixed | {axis: value}), alphas, SeSettings()) for value in values],
        )
        marks = [time.process_time()]
        for job in jobs:
            prior_tables.cache_clear()
            matrix_tables.cache_clear()
            job()
            marks.append(time.process_time())
    return marks[1] - marks[0], marks[2] - marks[1]


def run(quick: bool = False) -> Iterator[Row]:
    rhos, settings = np.linspace(0.005, 0.95, 200).tolist(), SeSettings()
    sampled = range(30, 200, 70) if quick else range(5, 200, 10)
    seconds = baseline = 0.0
    # The two methods take turns, so that a busy moment of the machine slows both.
    for k in sampled:
        each, lines = _time_each(lambda model: Diagram(model).lines(settings.informed_nmse), rhos)
        start = time.process_time()
        bisected = bisect_easy_line(rhos[k])
        baseline += (time.process_time() - start) / len(sampled)
        seconds += each / len(sampled)
        if not abs(bisected - lines[k].alpha_easy) < 1e-3:
            raise RuntimeError(f"At rho = {rhos[k]}, bisection gives {bisected} and the curve {lines[k].alpha_easy}.")
    yield Row(
        "All five lines for one ρ, over 200 values of ρ, against one line to 1e-3 by bisection",
        f"{baseline / seconds:.0f}×",
        "200×",
        f"{1e3 * seconds:.2f} ms against {1e3 * baseline:.0f} ms (the mean over {len(sampled)} of those ρ)",
    )
    alphas = np.linspace(0.001, 1, 1000)
    seconds, _ = _time_each(lambda model: solve_row(model, alphas, settings), rhos)
    yield Row(
        "One row of a theory diagram: the lines, and three errors at 1,000 values of α", f"{1e3 * seconds:.1f} ms"
    )
    for count in (2, 10 if quick else 100):  # the first round loads the code
        papers, ours = _diagram_seconds("rho", {}, count), _diagram_seconds("rank_ratio", {"rho": 0.4}, count)
    yield Row(
        f"A theory diagram of {count} rank ratios × {count} α at ρ = 0.4, against the paper's over ρ",
        f"{ours[0] / papers[0]:.1f}× the time; theory alone {ours[1] / papers[1]:.1f}×",
        "at most 50×",
        f"{ours[0]:.2f} s against {papers[0]:.2f} s; {ours[1]:.2f} s against {papers[1]:.2f} s",
    )
