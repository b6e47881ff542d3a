"""The solver far from the paper's case: recovery at twice `alpha_easy`, and theory's error on random models."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from benchmarks.accuracy import Point, solve_many
from benchmarks.measure import Row
from benchmarks.properties import random_model, row
from mcs_sweep.model.parameters import build_model
from mcs_sweep.model.priors import kurtosis
from mcs_sweep.solvers.interface import Status

RHOS, ASPECTS = (0.002, 0.005, 0.02, 0.05, 0.2, 0.5, 1.0), (0.1, 1.0, 10.0)
CHANNELS = ("gaussian", "gaussian", "sign", "quantized")


def run(quick: bool = False) -> Iterator[Row]:
    count = 2 if quick else 40
    for rho in RHOS[::3] if quick else RHOS:
        shares = [recovered_at_twice_the_line(rho, aspect, count) for aspect in ASPECTS]
        detail = f"{count} instances at each aspect of {ASPECTS}; ten non-zeros in the shorter factor"
        yield Row(f"Recovered at twice alpha_easy, ρ = {rho}", ", ".join(f"{x:.2f}" for x in shares), "0.95", detail)
    for name, mismatched in (("Bayes-optimal", False), ("Δ overestimated by 1e-4", True)):
        cases = list(against_theory(3 if quick else 60, seed=1, mismatched=mismatched))
        off = [case for case in cases if not case.agrees]
        detail = "; ".join(f"{case.found:.3g} for {case.wanted:.3g} at {case.point}" for case in off)
        yield Row(
            f"Random models that end on theory's error: {name}", f"{len(cases) - len(off)} of {len(cases)}", "", detail
        )


def last_line(model: Point) -> float:
    """`alpha_easy`, or the crossover where the error has no jump."""
    lines = row(model)
    return float(lines["alpha_crossover"] if math.isnan(lines["alpha_easy"]) else lines["alpha_easy"])


def recovered_at_twice_the_line(rho: float, aspect: float, count: int) -> float:
    model = {"rho": rho, "aspect": aspect}
    point = {**model, "alpha": round(2 * last_line(model), 3), "size": round(10 / rho * max(aspect, 1))}
    operator = "lazy" if point["size"] * point["size"] / aspect > 20_000 else "dense"
    return float(
        np.mean([result.success for result in solve_many(count, point, operator=operator, max_iterations=200)])
    )


class Case(NamedTuple):
    point: Point
    wanted: float
    found: float
    status: Status

    @property
    def agrees(self) -> bool:
        """One instance scatters by a factor of two. Below 1e-9, a run may stop on its way down."""
        return max(self.found, 1e-9) / max(self.wanted, 1e-9) < 3 and self.wanted < 3 * max(self.found, 1e-4)


def against_theory(count: int, seed: int, *, mismatched: bool = False, largest: int = 30_000) -> Iterator[Case]:
    """Random models, well inside the easy phase, at a size that gives each factor enough non-zeros."""
    rng = np.random.default_rng(seed)
    while count:
        model = random_model(rng, CHANNELS[count % len(CHANNELS)])
        laws, aspect = build_model(model).true, model.get("aspect", 1.0)
        size = round(max(20 * kurtosis(laws.prior_u), 20 * kurtosis(laws.prior_v) * aspect, 200, 200 * aspect))
        if size + size / aspect > largest:
            continue
        alpha = 2 * last_line(model)
        if not (0 < alpha * (size + size / aspect) < 2 * largest):
            continue
        wanted = float(row(model, [alpha])["se_nmse"][0])
        point = {**model, "alpha": alpha, "size": size}
        point |= {"assumed_delta": 1.0001 * model["delta"]} if mismatched else {}
        (result,) = solve_many(1, point, operator="lazy", max_iterations=150)
        count -= 1
        yield Case(point, wanted, result.nmse, result.status)
