"""A theory diagram of 100 ρ × 100 α for a symmetric X and for rank-one measurements, against the paper's."""

import tempfile
import time
from collections.abc import Iterator

import numpy as np

import mcs_sweep
from benchmarks.measure import Point, Row
from mcs_sweep.model.parameters import build_theory_model
from mcs_sweep.theory.catalog import solve_row
from mcs_sweep.theory.priors.matrices import symmetric_matrix_tables
from mcs_sweep.theory.priors.tables import prior_tables
from mcs_sweep.theory.rank_one.coupling import rank_one_coupling
from mcs_sweep.theory.rank_one.information import information_of
from mcs_sweep.theory.settings import SeSettings

MODELS: dict[str, Point] = {
    "symmetric X, Gaussian operator": {"symmetric": True},
    "symmetric X, rank_ratio = 0.25": {"symmetric": True, "rank_ratio": 0.25},
    "phase retrieval": {"symmetric": True, "ensemble": "rank-one"},
    "phase retrieval at rank 3, Δ = 0.01": {"symmetric": True, "ensemble": "rank-one", "rank": 3, "delta": 0.01},
    "bilinear": {"ensemble": "rank-one"},
    "bilinear, Δ = 0.01": {"ensemble": "rank-one", "delta": 0.01},
    "bilinear, aspect = 2": {"ensemble": "rank-one", "aspect": 2},
    "bilinear, rho_v = 0.5, Δ = 0.01": {"ensemble": "rank-one", "rho_v": 0.5, "delta": 0.01},
}


def _forget_tables() -> None:
    for cached in (prior_tables, symmetric_matrix_tables, rank_one_coupling, information_of):
        cached.cache_clear()


def _diagram_seconds(model: Point, count: int) -> tuple[float, float]:
    """The time of a whole sweep into a store, and of its theory alone. Each builds all its tables anew."""
    rhos = np.linspace(0.01, 1, count).tolist()
    alphas = np.linspace(0.015, 1.5, count)
    spec = {"model": model, "grid": {"rho": rhos, "alpha": alphas}, "se": {}}

    _forget_tables()
    with tempfile.TemporaryDirectory() as folder:
        start = time.process_time()
        mcs_sweep.run(spec, f"{folder}/diagram.zarr", workers=1, progress=False)
        of_sweep = time.process_time() - start

    _forget_tables()
    start = time.process_time()
    for rho in rhos:
        solve_row(build_theory_model(model | {"rho": rho}), alphas, SeSettings())
    return of_sweep, time.process_time() - start


def run(quick: bool = False) -> Iterator[Row]:
    count = 5 if quick else 100
    _diagram_seconds(MODELS["bilinear"], 2)  # loads the compiled code
    for name, model in MODELS.items():
        # The two take turns, so that a busy moment of the machine slows both.
        papers_sweep, papers_theory = _diagram_seconds({}, count)
        sweep, theory = _diagram_seconds(model, count)
        yield Row(
            f"A theory diagram of {count} ρ × {count} α, against the paper's: {name}",
            f"{sweep / papers_sweep:.1f}× the time; theory alone {theory / papers_theory:.1f}×",
            "at most 20×",
            f"{sweep:.2f} s against {papers_sweep:.2f} s; {theory:.2f} s against {papers_theory:.2f} s",
        )
