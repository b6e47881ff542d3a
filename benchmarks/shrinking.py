"""The speed of `gamp-rie` and `nuclear` on the fast ensemble, each beside a plain way to do the same."""

import importlib
import math
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import mcs_sweep
from benchmarks.measure import Point, Row
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.parameters import build_problem
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.theory.matrix_denoising import mmse, shrink
from mcs_sweep.trials.trial import TrialResult, run_trial

MODEL = {"rho": 1.0, "ensemble": "fast"}


def run(quick: bool = False) -> Iterator[Row]:
    yield _against_a_stored_tensor(*((30, 6) if quick else (100, 20)))
    yield _against_an_svd(*((32, 8) if quick else (256, 64)))
    yield _against_scs(*((10, 1) if quick else (50, 5)))


def solve(method: str, point: Point, **settings: int) -> TrialResult:
    return run_trial(build_problem(MODEL | point), AmpSettings.model_validate({"method": method, **settings}))


def _seconds(work: Callable[[], object], repeats: int) -> float:
    """The least processor time."""
    times = []
    for _ in range(repeats):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return min(times)


def _iteration(size: int, rank: int) -> float:
    """The mean over a whole recovery, most of which is in double precision. Drawing and scoring are counted in."""
    point = {"size": size, "rank": rank, "alpha": 1.1}
    return _seconds(partial(solve, "gamp-rie", point), 2) / solve("gamp-rie", point).iterations


def _plain_gamp_rie(matrix: Array, y: Array, size: int, ratio: float, iterations: int) -> None:
    x, residual, density, slope = np.zeros(size**2), np.zeros(len(y)), len(y) / size**2, 0.0
    for _ in range(iterations):
        residual = y - matrix @ x + slope / density * residual
        noise = float(np.mean(residual**2)) / density
        left, values, right = np.linalg.svd((x + residual @ matrix / density).reshape(size, size) / math.sqrt(size))
        x = math.sqrt(size) * ((left * shrink(values, noise, ratio, 1.0)) @ right).ravel()
        slope = mmse(noise, ratio, 1.0) / noise


def _against_a_stored_tensor(size: int, rank: int) -> Row:
    seen = mcs_sweep.instance(rho=1.0, size=size, rank=rank, alpha=1.1, method="gamp-rie").observation
    matrix = math.sqrt(rank) * seen.tensor().reshape(len(seen.y), -1)
    plain = _seconds(partial(_plain_gamp_rie, matrix, seen.y, size, rank / size, 10), 3) / 10
    ours = _iteration(size, rank)
    measure = f"An iteration of gamp-rie against NumPy on a stored tensor, M = {size}, R = {rank}"
    return Row(measure, f"{plain / ours:.0f}×", "20×", f"{1e3 * ours:.2f} ms against {1e3 * plain:.1f} ms")


def _against_an_svd(size: int, rank: int) -> Row:
    drawn = mcs_sweep.instance(**MODEL, size=size, rank=rank, alpha=1.1)
    svd, ours = _seconds(partial(np.linalg.svd, drawn.u @ drawn.v.T), 10), _iteration(size, rank)
    measure = f"An iteration of gamp-rie against one SVD of X, M = {size}, R = {rank}"
    return Row(measure, f"{svd / ours:.2f}×", "1×", f"{1e3 * ours:.1f} ms against {1e3 * svd:.1f} ms")


def _against_scs(size: int, rank: int) -> Row:
    measure, point = f"nuclear against CVXPY with SCS, M = {size}, R = {rank}", {"size": size, "rank": rank, "alpha": 2}
    try:
        cvxpy = importlib.import_module("cvxpy")
    except ImportError:
        return Row(measure, "not run", "50×", "run `pip install --target DIR cvxpy`, and put DIR on PYTHONPATH")
    drawn = mcs_sweep.instance(**MODEL, **point)
    y, truth, x = drawn.observation.y, drawn.u @ drawn.v.T, cvxpy.Variable((size, size))
    fits = drawn.observation.tensor().reshape(len(y), -1) @ cvxpy.vec(x, order="C") == y
    scs = _seconds(partial(cvxpy.Problem(cvxpy.Minimize(cvxpy.normNuc(x)), [fits]).solve, solver="SCS"), 1)
    ours = _seconds(partial(solve, "nuclear", point), 3)
    errors = f"{solve('nuclear', point).nmse_x:.0e} and {np.sum((x.value - truth) ** 2) / np.sum(truth**2):.0e}"
    return Row(measure, f"{scs / ours:.0f}×", "50×", f"{1e3 * ours:.0f} ms against {scs:.1f} s, to errors of {errors}")
