"""`recover` on a large table with holes, beside alternating least squares, and on matrices that are not of low rank."""

import math
import multiprocessing
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import svds
from threadpoolctl import threadpool_limits

from benchmarks.measure import Row, peak_bytes
from benchmarks.recovery import Outcome
from mcs_sweep import recover
from mcs_sweep.model.arrays import Array

RANK, SHARE = 5, 0.05
# The singular values beyond the leading ones, at k = 1, 2, ..., up to a factor.
TAILS: dict[str, Callable[[Array], Array]] = {
    "1/k": lambda k: 1 / k,
    "1/√k": lambda k: k**-0.5,
    "k^-1.5": lambda k: k**-1.5,
    "0.8^k": lambda k: 0.8**k,
    "linear": lambda k: 1 - k / (len(k) + 1),
}


def falling(tail: str, seed: int, is_table: bool, rank: Literal["given", "auto"]) -> Outcome:
    """One to three leading components, and a tail that holds from 1e-4 to 3e-2 of their power."""
    rng = np.random.default_rng([seed, list(TAILS).index(tail)])
    shape, leading = rng.integers(24, 45 if is_table else 31, 2), int(rng.integers(1, 4))
    strong, weak = np.geomspace(1, rng.uniform(0.2, 1), leading), TAILS[tail](np.arange(1.0, min(shape) - leading + 1))
    weak *= 10 ** rng.uniform(-2, -0.75) * np.linalg.norm(strong) / np.linalg.norm(weak)
    u, v = (np.linalg.qr(rng.standard_normal((length, min(shape)))).Q for length in shape)
    x, share = u * np.r_[strong, weak] @ v.T, rng.uniform(0.45, 0.7)
    if is_table:
        given, y = np.where(rng.random(x.shape) < share, x, np.nan), None
    else:
        given = rng.standard_normal((round(share * x.size), *x.shape))
        y = np.tensordot(given, x)
    began = time.process_time()
    found = recover(given, y, rank=leading if rank == "given" else rank, progress=False)
    return Outcome(tail, found.status, found.error, _error(found.x, x), time.process_time() - began)


def _error(estimate: Array, x: Array) -> float:
    return float(np.sum((estimate - x) ** 2) / np.sum(x**2))


def _claims(seeds: range) -> Iterator[Row]:
    ranks: tuple[Literal["given", "auto"], ...] = "given", "auto"
    for is_table, rank in product((True, False), ranks):
        # The claim was tuned on 1/k alone, and on other seeds.
        cases = [falling(tail, seed, is_table, rank) for tail in list(TAILS)[1:] for seed in seeds]
        claims = [case for case in cases if not math.isnan(case.claimed)]
        close = sum(case.claimed / 2 <= case.error <= 2 * case.claimed for case in claims)
        recovered = [case.error for case in cases if case.status == "recovered"]
        yield Row(
            f"Claims within a factor of 2, {'tables' if is_table else 'Gaussian A'}, rank {rank}",
            f"{close} of {len(claims)}",
            "≥ 90%",
            f'of {len(cases)} cases; the worst of {len(recovered)} "recovered" is {max(recovered, default=0):.1e}',
        )


def alternating(table: Array, is_batched: bool) -> Array:
    """From the leading singular vectors until the residual stops falling, with one solve for each row or for all."""
    rows, columns = np.nonzero(~np.isnan(table))
    known = sparse.csr_array((table[rows, columns], (rows, columns)), shape=table.shape)
    turned, v, before = known.T.tocsr(), svds(known, RANK, rng=0)[2].T, math.inf

    def fit(side: sparse.csr_array, other: Array) -> Array:
        if is_batched:
            mask = sparse.csr_array((np.ones(side.nnz), side.indices, side.indptr), shape=side.shape)
            grams = mask @ (other[:, :, None] * other[:, None]).reshape(len(other), -1)
            return np.linalg.solve(grams.reshape(-1, RANK, RANK), (side @ other)[..., None])[..., 0]
        parts = zip(
            np.split(other[side.indices], side.indptr[1:-1]), np.split(side.data, side.indptr[1:-1]), strict=True
        )
        return np.array([np.linalg.solve(seen.T @ seen, seen.T @ values) for seen, values in parts])

    while True:
        v = fit(turned, u := fit(known, v))
        misfit = np.sum((np.einsum("lr,lr->l", u[rows], v[columns]) - known.data) ** 2)
        if not 1e-28 * np.sum(known.data**2) < misfit < 0.999 * before:
            return u @ v.T
        before = misfit


def large_table(size: int, noise: float) -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    x = rng.standard_normal((size, RANK)) @ rng.standard_normal((RANK, size))
    noisy = x + math.sqrt(noise * RANK) * rng.standard_normal(x.shape)
    return np.where(rng.random(x.shape) < SHARE * 2000 / size, noisy, np.nan), x


def _race(size: int, noise: float) -> list[Row]:
    table, x = large_table(size, noise)
    methods: dict[str, Callable[[], Array]] = {
        "recover": lambda: recover(table, rank=RANK, progress=False).x,
        "row by row": lambda: alternating(table, is_batched=False),
        "batched": lambda: alternating(table, is_batched=True),
    }
    seconds, errors = dict.fromkeys(methods, math.inf), {}
    for name in [*methods] * 2:
        began = time.process_time()
        estimate = methods[name]()
        seconds[name], errors[name] = min(seconds[name], time.process_time() - began), _error(estimate, x)
    case, ours = f"{size} × {size}, noise {noise:g}", seconds.pop("recover")
    return [
        *(
            Row(
                f"{case}: time over alternating least squares, {name}",
                f"{ours / theirs:.1f}",
                "≤ 3" if name == "row by row" else "",
                f"{ours:.2f} s to an error of {errors['recover']:.1e}, against {theirs:.2f} s to {errors[name]:.1e}",
            )
            for name, theirs in seconds.items()
        ),
        Row(f"{case}: memory of the whole process", f"{peak_bytes() / 1e9:.2f} GB", "≤ 1 GB"),
    ]


def run(quick: bool = False) -> Iterator[Row]:
    for noise in (0, 1e-4):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), threadpool_limits, (1,)) as pool:
            yield from pool.submit(_race, 300 if quick else 2000, noise).result()
    yield from _claims(range(100, 101 if quick else 106))
