"""The rivals and `recover` on the same instances, at M = 50 with no noise."""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks.measure import Row
from mcs_sweep import recover
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import GaussianChannel
from mcs_sweep.model.priors import BernoulliGauss
from mcs_sweep.model.problem import Distributions
from mcs_sweep.operators.dense import DenseOperator
from mcs_sweep.solvers.catalog import SOLVERS
from mcs_sweep.solvers.interface import Observation
from mcs_sweep.solvers.run import Run
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.solvers.starts import draw_factor

SIZE, THRESHOLD = 50, 1e-6
STARTS = {"gauss-newton": 1, "scaled-gradient": 1, "sparse-power": 12}


class Setting(NamedTuple):
    """`condition` is the ratio of X's greatest singular value to its least."""

    rho: float
    alpha: float
    rank: int = 1
    condition: float = 1


# Recovered of 20 by plain NumPy versions of the published algorithms; sparse power was told the true sparsities.
PLAIN_VERSIONS = {
    Setting(0.1, 0.5): {"sparse-power": 19},
    Setting(0.6, 0.9): {},
    Setting(1, 1.1): {"gauss-newton": 6, "scaled-gradient": 15},
    Setting(1, 1.3): {"gauss-newton": 20, "scaled-gradient": 20},
    Setting(1, 1.1, 3, 10): {},
    Setting(1, 1.3, 3, 100): {"gauss-newton": 13, "scaled-gradient": 13},
}


def draw(setting: Setting, seed: int) -> tuple[Array, Array, Array]:
    """A, y and X."""
    rho, alpha, rank, condition = setting
    rng = np.random.default_rng([seed, round(100 * alpha), rank])
    u, v = (draw_factor(BernoulliGauss(rho), rng, rank, SIZE).T for _ in range(2))
    if rank > 1:
        u, v = SIZE * np.linalg.qr(u).Q * np.geomspace(1, 1 / condition, rank), np.linalg.qr(v).Q
    tensor = rng.standard_normal((round(alpha * rank * 2 * SIZE), SIZE, SIZE)) / (SIZE * math.sqrt(rank))
    return tensor, np.tensordot(tensor, u @ v.T), u @ v.T


def by_rival(name: str, setting: Setting, tensor: Array, y: Array, **fields: Any) -> Array:
    prior, rng = BernoulliGauss(setting.rho), np.random.default_rng(0)
    # The default Δ lets the restarts end at the first solution.
    observation = Observation(
        DenseOperator(tensor, 1.0), y, Distributions(prior, prior, GaussianChannel()), setting.rank
    )
    solver = SOLVERS[name](**fields)
    estimate = solver.run_all_starts(Run(observation, AmpSettings(method=name, starts=STARTS[name]), rng))
    return estimate.u.T @ estimate.v


def by_recover(setting: Setting, tensor: Array, y: Array) -> Array:
    return recover(tensor, y, rank=setting.rank).x


def score(solve: Callable[[Setting, Array, Array], Array], setting: Setting, count: int) -> tuple[int, float]:
    """How many instances are recovered, and the median CPU seconds."""
    recovered, seconds = 0, []
    for seed in range(count):
        tensor, y, x = draw(setting, seed)
        began = time.process_time()
        estimate = solve(setting, tensor, y)
        seconds.append(time.process_time() - began)
        recovered += int(np.sum((estimate - x) ** 2) < THRESHOLD * np.sum(x**2))
    return recovered, float(np.median(seconds))


def run(quick: bool = False) -> Iterator[Row]:
    count = 2 if quick else 20
    for setting in [Setting(1, 1.3)] if quick else PLAIN_VERSIONS:
        name = "ρ = {}, α = {}, rank {}, condition {}".format(*setting)
        rivals = [rival for rival in STARTS if setting.rho < 1 or rival != "sparse-power"]
        scores = {rival: score(partial(by_rival, rival), setting, count) for rival in rivals}
        for rival, (recovered, seconds) in scores.items():
            target = f"{PLAIN_VERSIONS[setting].get(rival, 0)} of 20"
            yield Row(f"{rival}, {name}", f"{recovered} of {count}", target, f"{seconds:.3f} s")
        most, least_seconds = max(scores.values(), key=lambda pair: (pair[0], -pair[1]))
        recovered, seconds = score(by_recover, setting, count)
        yield Row(
            f"recover, {name}",
            f"{recovered} of {count}, in {seconds / least_seconds:.1f} times the best rival's time",
            f"{most} of {count}" + (", in at most 3 times" if most == count else ""),
            f"{seconds:.3f} s",
        )
