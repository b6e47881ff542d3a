"""Matrix completion by the default solver, on 1,000 × 1,000 matrices of rank 5 with orthogonal factors."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from statistics import median
from typing import Any

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

import mcs_sweep
from benchmarks.measure import Row
from mcs_sweep.model.arrays import Array
from mcs_sweep.solvers.belief_propagation.solver import BeliefPropagation
from mcs_sweep.solvers.interface import Observation

RANK = 5
_THRESHOLD = 1e-6


@dataclass(frozen=True)
class Orthogonal(mcs_sweep.Signal):
    """Orthogonal factors, and singular values that fall geometrically by `condition` in all."""

    condition: float = 10.0

    def sample(self, rng: np.random.Generator, u: Array, v: Array) -> tuple[Array, Array]:
        strengths = np.geomspace(1, 1 / self.condition, u.shape[1])
        strengths /= np.sqrt(np.mean(strengths**2))
        return np.linalg.qr(u).Q * np.sqrt(len(u) * strengths), np.linalg.qr(v).Q * np.sqrt(len(v) * strengths)


def model_at(size: int, oversampling: float, condition: float = 10.0) -> dict[str, Any]:
    """The keys of a square matrix with more than R entries in each row and column."""
    alpha = oversampling * (1 - RANK / (2 * size))
    signal = {"signal": f"{__name__}:Orthogonal", "signal_condition": condition}
    mask = {"ensemble": "entries", "ensemble_min_entries": RANK + 1}
    return {"size": size, "rank": RANK, "alpha": alpha} | mask | signal


def _sweep(model: dict[str, Any], seeds: int, **amp: Any) -> xr.Dataset:
    spec = {"model": model, "grid": {"seed": {"count": seeds}}, "amp": amp}
    return mcs_sweep.run(spec, workers=1, progress=False)


def _plain_iterations(observation: Observation, rng: np.random.Generator) -> Iterator[list[Array]]:
    """Belief propagation as one would first write it in NumPy, which inverts a matrix for each message."""
    assert observation.indices is not None
    y = observation.y
    count = len(y)
    identity = np.eye(RANK)
    sums = [csr_array((np.ones(count), (lines, np.arange(count)))) for lines in observation.indices]
    means = [0.3 * rng.standard_normal((count, RANK)) for _ in "uv"]
    covariances = [np.tile(identity, (count, 1, 1)) for _ in "uv"]
    precisions = [np.zeros((count, RANK, RANK)) for _ in "uv"]
    fields = [np.zeros((count, RANK)) for _ in "uv"]
    while True:
        factors = []
        for own, other in (0, 1), (1, 0):
            noise = np.einsum("lr,lrs,ls->l", means[own], covariances[other], means[own])
            noise += np.einsum("lrs,lrs->l", covariances[own], covariances[other])
            weighted = means[other] / noise[:, None]
            precisions[own] += 0.5 * (weighted[:, :, None] * means[other][:, None, :] - precisions[own])
            fields[own] += 0.5 * (weighted * y[:, None] - fields[own])

            lines = observation.indices[own]
            row_precisions = (sums[own] @ precisions[own].reshape(count, -1)).reshape(-1, RANK, RANK) + identity
            row_fields = sums[own] @ fields[own]
            covariances[own] = np.linalg.inv(row_precisions[lines] - precisions[own])
            means[own] = np.einsum("lrs,ls->lr", covariances[own], row_fields[lines] - fields[own])
            factors.append(np.einsum("mrs,ms->mr", np.linalg.inv(row_precisions), row_fields))
        yield factors


def _iteration_seconds(iterations: Iterator[object], count: int) -> float:
    """The median processor time of so many iterations. The first, which sets up, is left out."""
    clock = [time.process_time() for _ in islice(iterations, count + 1)]
    return float(np.median(np.diff(clock)))


def _rate(size: int, oversampling: float, condition: float, seeds: int) -> Row:
    runs = _sweep(model_at(size, oversampling, condition), seeds)
    worst = runs.amp_nmse_x.max().item()
    return Row(
        f"Recovered at condition {condition:g} and oversampling {oversampling}",
        f"{int(runs.amp_success.sum())} of {seeds}",
        "nine in ten",
        f"the worst error is {worst:.1e}; the median run has {runs.amp_iterations.median().item():.0f} iterations",
    )


def _iteration(size: int) -> Row:
    observation = mcs_sweep.instance(**model_at(size, 1.5)).observation
    rng = np.random.default_rng(0)
    ours = median(_iteration_seconds(BeliefPropagation().iterate(observation, rng), 15) for _ in range(3))
    plain = median(_iteration_seconds(_plain_iterations(observation, rng), 15) for _ in range(3))
    detail = f"{1e3 * ours:.2f} ms against {1e3 * plain:.1f} ms"
    return Row("An iteration: times quicker than plain NumPy", f"{plain / ours:.1f}", "≥ 15", detail)


def _race(size: int, seeds: int) -> Iterator[Row]:
    """Compare the median times: until the error is first below the threshold, and until the solver ends by itself."""
    model = model_at(size, 1.6)
    ours, theirs = (_sweep(model, seeds, method=method, targets=[_THRESHOLD]) for method in ("auto", "gauss-newton"))
    recovered = f"they recover {int(ours.amp_success.sum())} and {int(theirs.amp_success.sum())} of {seeds}"
    times = {
        f"to an error of {_THRESHOLD:g}": [runs.mcs.cost().cpu_seconds.item() for runs in (ours, theirs)],
        "the whole run": [runs.amp_cpu_seconds.median().item() for runs in (ours, theirs)],
    }
    for name, (quick, slow) in times.items():
        yield Row(
            f"A recovery at oversampling 1.6, {name}: times quicker than Gauss-Newton",
            f"{slow / quick:.1f}",
            "≥ 30",
            f"{1e3 * quick:.0f} ms against {1e3 * slow:.0f} ms; {recovered}",
        )


def run(quick: bool = False) -> Iterator[Row]:
    size, seeds = (200, 3) if quick else (1000, 20)
    yield _rate(size, 1.1, 10, seeds)
    yield _rate(size, 1.5, 1e5, seeds)
    yield _iteration(size)
    yield from _race(size, seeds)
