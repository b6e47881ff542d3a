"""How well the solver does, rather than how fast: its success rates, and its errors against state evolution."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.measure import Row
from mcs_sweep import recover
from mcs_sweep.model.parameters import build_model, build_problem
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.theory.catalog import solve_row
from mcs_sweep.theory.settings import SeSettings
from mcs_sweep.trials.trial import TrialResult, run_trial

Point = dict[str, Any]

MODELS: dict[str, Point] = {
    "sign channel": {"rho": 0.3, "alpha": 1.5, "channel": "sign"},
    "quantized channel": {"rho": 0.3, "alpha": 1.2, "channel": "quantized", "channel_step": 0.2},
    "discrete prior": {"rho": 0.5, "alpha": 1.3, "prior": "rademacher", "delta": 0.2},
    "M ≠ P": {"rho": 0.5, "alpha": 0.9, "aspect": 0.5, "delta": 0.02},
    "known U": {"rho": 0.4, "alpha": 0.45, "known": "u"},
    "known U, abs channel": {"alpha": 0.95, "known": "u", "channel": "abs"},
    "mismatched": {"rho": 0.3, "alpha": 0.9, "delta": 0.01, "assumed_rho": 0.6, "assumed_delta": 0.03},
}
_AIDS: dict[str, Point] = {
    "default": {},
    "adaptive damping": {"adaptive_damping": True},
    "spectral start": {"init": "spectral"},
    "EM of ρ, the power and Δ": {"learn": ["rho", "power", "delta"]},
    "informed start": {"init": "informed"},
    "no calibration": {"calibrate": False},
    "20 starts": {"starts": 20},
    "20 plain starts": {"starts": 20, "restless": False},
    "Algorithm 1": {"method": "paper", "max_iterations": 400},
}


def solve_many(count: int, point: Point, **settings: Any) -> list[TrialResult]:
    chosen = AmpSettings(**settings)
    return [run_trial(build_problem({**point, "seed": seed}), chosen) for seed in range(count)]


def theory_nmse(point: Point) -> float:
    return float(np.ravel(solve_row(build_model(point), np.array([point["alpha"]]), SeSettings())["se_nmse"])[0])


def _share(results: list[TrialResult]) -> float:
    return float(np.mean([result.success for result in results]))


def _mean_error(results: list[TrialResult]) -> str:
    errors = [result.nmse for result in results]
    return f"{np.mean(errors):.4g} ± {stats.sem(errors):.2g}"


def run(quick: bool = False) -> Iterator[Row]:
    share = 0.1 if quick else 1
    for part in (_aids, _ranks, _models, _large, _laws, _unknown_model):
        yield from part(share)


def _aids(share: float) -> Iterator[Row]:
    points = [(0.1, 0.5), (0.1, 0.7), (0.6, 0.9), (0.6, 1.0)]
    for name, settings in _AIDS.items():
        count = round(share * (50 if "method" in settings else 200))
        rates = (_share(solve_many(count, {"rho": rho, "alpha": alpha}, **settings)) for rho, alpha in points)
        yield Row(f"Recovered, M = 50: {name}", ", ".join(f"{rate:.3f}" for rate in rates), "", f"{count} at {points}")
    hard = solve_many(round(200 * share), {"rho": 0.6, "alpha": 0.62})
    yield Row("Recovered, M = 50, (0.6, 0.62)", f"{_share(hard):.3f}", "at most 0.02", f"{len(hard)} instances")


def _ranks(share: float) -> Iterator[Row]:
    for rank in (2, 3, 10):
        results = solve_many(round(50 * share), {"rho": 0.3, "alpha": 0.85, "size": 60, "rank": rank})
        yield Row(f"Recovered, M = 60, (0.3, 0.85), rank {rank}", f"{_share(results):.2f}", "", f"{len(results)} runs")


def _models(share: float) -> Iterator[Row]:
    for name, point in MODELS.items():
        results = solve_many(round(30 * share), {**point, "size": 30_000}, max_iterations=300)
        yield Row(
            f"nMSE, M = 30,000: {name}", _mean_error(results), f"{theory_nmse(point):.4g}", f"{len(results)} runs"
        )


def _large(share: float) -> Iterator[Row]:
    for rho, alpha in [(0.6, 0.7), (0.6, 0.77), (0.1, 0.45), (0.6, 0.85), (0.1, 0.6)]:
        point = {"rho": rho, "alpha": alpha, "size": 10_000}
        results = solve_many(round(20 * share), point)
        detail = f"{_share(results) * len(results):.0f} of {len(results)} recovered"
        yield Row(f"nMSE, M = 10,000, ({rho}, {alpha})", _mean_error(results), f"{theory_nmse(point):.4g}", detail)


def _laws(share: float) -> Iterator[Row]:
    point = {"rho": 0.3, "alpha": 0.62, "size": 100}
    lazy, dense = (
        solve_many(round(300 * share), point, operator=kind, max_iterations=120) for kind in ("lazy", "dense")
    )
    same = stats.ks_2samp(*([result.nmse for result in results] for results in (lazy, dense))).pvalue
    detail = f"nMSE {_mean_error(lazy)} and {_mean_error(dense)}; Kolmogorov-Smirnov p = {same:.2f}; {len(lazy)} runs"
    yield Row("Recovered, M = 100, (0.3, 0.62): lazy, dense", f"{_share(lazy):.3f}, {_share(dense):.3f}", "", detail)


def _unknown_model(share: float) -> Iterator[Row]:
    hits = []
    for seed in range(round(50 * share)):
        rng = np.random.default_rng(seed)
        u, v = rng.standard_normal((2, 100)) * (rng.random((2, 100)) < 0.3)
        x, operator = np.outer(u, v), rng.standard_normal((160, 100, 100)) / 100
        y = np.tensordot(operator, x) + 1e-6 * rng.standard_normal(160)
        found = recover(operator, y, starts=1), recover(operator, y, rho=0.3, delta=1e-12, starts=1)
        hits.append([np.sum((each.x - x) ** 2) < 1e-6 * np.sum(x**2) for each in found])
    rates = ", ".join(f"{rate:.2f}" for rate in np.mean(hits, axis=0))
    yield Row("recover, M = 100, (0.3, 0.8): ρ and Δ unknown, known", rates, "", f"{len(hits)} instances, one start")
