"""Whether solvers can tell the fast ensemble from the Gaussian one where L/(MP) is above 0.15: at their 50% lines."""

from collections.abc import Iterator

from benchmarks.agreement import compare
from benchmarks.measure import Point, Row
from mcs_sweep.model.parameters import build_problem

_SMALL = {"size": 19, "rank": 5}
# The settings, the model with a first guess of α, and the number of instances.
CASES: list[tuple[Point, Point, int]] = [
    ({"method": "memory", "max_iterations": 200}, {"size": 30, "rank": 4, "rho": 1, "alpha": 1.0}, 500),
    ({"method": "memory", "max_iterations": 200}, {"size": 30, "rank": 4, "rho": 0.3, "alpha": 0.7}, 500),
    ({"method": "memory", "max_iterations": 200}, {"size": 20, "rank": 6, "rho": 0.15, "alpha": 0.7}, 500),
    (
        {"method": "memory", "max_iterations": 60, "threshold": 0.1},
        _SMALL | {"channel": "sign", "rho": 1, "alpha": 3},
        200,
    ),
    ({"method": "gauss-newton", "max_iterations": 40}, _SMALL | {"rho": 1, "alpha": 0.95}, 150),
    ({"method": "sparse-power", "max_iterations": 40}, {"size": 19, "rank": 3, "rho": 0.3, "alpha": 1.2}, 100),
    ({"method": "nuclear", "max_iterations": 200}, _SMALL | {"rho": 1, "alpha": 1.3}, 100),
    ({"method": "nuclear", "max_iterations": 200}, _SMALL | {"rho": 0.3, "alpha": 1.3}, 100),
    ({"method": "gamp-rie", "max_iterations": 150, "threshold": 1e-3}, _SMALL | {"rho": 0.4, "alpha": 1.0}, 100),
]


def run(quick: bool = False) -> Iterator[Row]:
    for settings, model, count in [(*CASES[0][:2], 10)] if quick else CASES:
        alpha, gaussian, fast, error = compare(model, count, settings)
        measurements, rows, columns = build_problem(model | {"alpha": alpha}).shape
        detail = f"{count} instances at α = {alpha}, L/(MP) = {measurements / (rows * columns):.2f}; ± {error:.3f}"
        name = f"Recovered by {settings['method']}, Gaussian and fast: {model}"
        yield Row(name, f"{gaussian:.3f}, {fast:.3f}", "equal", detail)
