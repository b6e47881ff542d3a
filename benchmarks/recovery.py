"""Whether `recover`'s verdict can be trusted, on seeded cases from many families of operators."""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, linalg

from benchmarks.measure import Row
from mcs_sweep import recover
from mcs_sweep.model.arrays import Array

Rng = np.random.Generator
# From a generator, L, M and P to an operator of shape (L, M, P), or flat. Some cannot give as many as L measurements.
Family = Callable[[Rng, int, int, int], Array]


def _gaussian(rng: Rng, *shape: int) -> Array:
    return rng.standard_normal(shape)


def _ill_conditioned(rng: Rng, count: int, rows: int, columns: int) -> Array:
    left, values, right = np.linalg.svd(rng.standard_normal((count, rows * columns)), full_matrices=False)
    return (left * np.geomspace(1, rng.choice([1e-2, 1e-4]), len(values))) @ right


def _correlated(rng: Rng, count: int, rows: int, columns: int) -> Array:
    correlation = rng.choice([0.5, 0.8])
    left, right = (np.linalg.cholesky(linalg.toeplitz(correlation ** np.arange(n))) for n in (rows, columns))
    return left @ rng.standard_normal((count, rows, columns)) @ right.T


def _rank_one(rng: Rng, count: int, rows: int, columns: int) -> Array:
    return rng.standard_normal((count, rows, 1)) * rng.standard_normal((count, 1, columns))


def _some_rows(rng: Rng, count: int, matrix: Array) -> Array:
    return matrix[rng.permutation(len(matrix))[:count]]


def _convolution(rng: Rng, count: int, rows: int, columns: int) -> Array:
    """Of two signals from random subspaces, as in blind deconvolution."""
    left, right = (fft.fft(rng.standard_normal((count, n)), axis=0) for n in (rows, columns))
    return fft.ifft(left[:, :, None] * right[:, None, :], axis=0).real


def _symmetric(rng: Rng, count: int, rows: int, columns: int) -> Array:
    """If X is square, these cannot tell it from its transpose."""
    tensor = rng.standard_normal((count, max(rows, columns), max(rows, columns)))
    return (tensor + tensor.mT)[:, :rows, :columns]


def _blind(rng: Rng, count: int, rows: int, columns: int) -> Array:
    tensor = rng.standard_normal((count, rows, columns))
    return tensor - tensor.mean(axis=1, keepdims=True)


FAMILIES: dict[str, Family] = {
    "Gaussian": _gaussian,
    "masks of zeros and ones": lambda rng, *shape: 1.0 * (rng.random(shape) < 0.5),
    "sparse signs": lambda rng, *shape: rng.choice([-1.0, 0.0, 1.0], shape, p=[0.02, 0.96, 0.02]),
    "heavy tails": lambda rng, *shape: rng.standard_t(2, shape),
    "ill-conditioned rows": _ill_conditioned,
    "rows of unequal size": lambda rng, *shape: _gaussian(rng, *shape) * rng.lognormal(0, 1.5, (shape[0], 1, 1)),
    "entries of unequal gain": lambda rng, *shape: _gaussian(rng, *shape) * rng.lognormal(0, 1, shape[1:]),
    "correlated entries": _correlated,
    "rank-one": _rank_one,
    "sampled entries": lambda rng, count, m, p: _some_rows(rng, 2 * count, np.eye(m * p)),
    "sampled cosines": lambda rng, count, m, p: _some_rows(rng, count, fft.dct(np.eye(m * p), axis=0, norm="ortho")),
    "convolution": _convolution,
    "repeated rows": lambda rng, count, m, p: _gaussian(rng, count, m, p)[rng.integers(count, size=count)],
    "symmetric": _symmetric,
    "blind to column means": _blind,
}


class Outcome(NamedTuple):
    family: str
    status: str
    claimed: float
    error: float
    seconds: float
    is_told_noise: bool = False


def draw(family: str, seed: int) -> tuple[Array, Array, Array, int, float | None]:
    """A, y, X, the rank, and the noise variance if `recover` is told it."""
    rng = np.random.default_rng([seed, list(FAMILIES).index(family)])
    rows, columns = ((20, 20), (24, 16), (14, 26))[rng.integers(3)]
    rank, rho, noise = int(rng.choice([1, 1, 2])), rng.choice([0.3, 1.0]), rng.choice([0, 0, 0, 1e-8, 1e-4, 1e-3, 1e-2])
    u, v = (rng.standard_normal((n, rank)) * (rng.random((n, rank)) < rho) for n in (rows, columns))
    u[:rank] += np.eye(rank) * ~u.any(axis=0)
    v[:rank] += np.eye(rank) * ~v.any(axis=0)
    x = (u * rng.choice([1, 0.1]) ** np.arange(rank)) @ v.T
    count = round(rng.choice([0.5, 0.9, 1.3, 2, 3, 4]) * rank * (rows + columns))
    tensor = FAMILIES[family](rng, count, rows, columns).reshape(-1, rows, columns)
    z = np.tensordot(tensor, x)
    delta = noise * np.mean(z**2)
    y = z + math.sqrt(delta) * rng.standard_normal(len(z))
    return tensor, y, x, rank, delta if rng.random() < 0.3 and delta < np.mean(y**2) else None


def try_case(family: str, seed: int, **options: Any) -> Outcome:
    tensor, y, x, rank, delta = draw(family, seed)
    if not y.any():
        return Outcome(family, "refused", math.nan, 1.0, 0.0)
    began = time.process_time()
    found = recover(tensor, y, rank=rank, delta=delta, progress=False, **options)
    error = float(np.sum((found.x - x) ** 2) / np.sum(x**2))
    return Outcome(family, found.status, found.error, error, time.process_time() - began, delta is not None)


def summarise(outcomes: list[Outcome]) -> Iterator[Row]:
    def share(cases: list[Outcome], holds: Callable[[Outcome], bool]) -> str:
        count = sum(map(holds, cases))
        return f"{count} of {len(cases)} ({count / max(len(cases), 1):.1%})"

    recovered = [case for case in outcomes if case.status == "recovered"]
    worst = max((case.error for case in recovered), default=0)
    yield Row(
        'Worst true error of a "recovered"', f"{worst:.1e}", "≤ 3e-3", f"{len(recovered)} of {len(outcomes)} cases"
    )
    claims = [case for case in outcomes if not math.isnan(case.claimed) and max(case.claimed, case.error) > 1e-20]
    for is_told in (True, False):
        some, kind = [case for case in claims if case.is_told_noise == is_told], "given" if is_told else "not given"
        too_low = share(some, lambda case: case.error > 10 * case.claimed)
        too_high = share(some, lambda case: case.error < case.claimed / 10)
        yield Row(f"Claims 10 times too low, noise {kind}", too_low, "≤ 5%", f"too high: {too_high}; above 1e-20")
    refused = share([case for case in outcomes if case.error < 1e-3], lambda case: math.isnan(case.claimed))
    yield Row("Right answers refused", refused, "≤ 5%", 'error below 1e-3, and neither "recovered" nor "approximate"')
    unconfirmed = share([case for case in outcomes if case.error < 1e-4], lambda case: case.status != "recovered")
    yield Row('Errors below 1e-4 that are not "recovered"', unconfirmed, "≤ 5%")
    for family in dict.fromkeys(case.family for case in outcomes):
        cases = [case for case in outcomes if case.family == family]
        counts = [sum(case.status == status for case in cases) for status in ("recovered", "approximate")]
        seconds = f"median {np.median([case.seconds for case in cases]):.2f} s"
        yield Row(family, f"{counts[0]} recovered and {counts[1]} approximate, of {len(cases)}", "", seconds)


def run(quick: bool = False) -> Iterator[Row]:
    # Fewer iterations than the default shorten the hopeless cases, which take most of the time.
    seeds = range(1 if quick else 36)
    yield from summarise([try_case(family, seed, max_iterations=150) for family in FAMILIES for seed in seeds])
