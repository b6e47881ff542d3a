"""The 50% line of the default solver beside that of each built-in one, on models of every kind."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

import mcs_sweep
from benchmarks.measure import Row
from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array

_FAST = {"ensemble": "fast"}
_ENTRIES = {"ensemble": "entries"}
_RANK_ONE = {"ensemble": "rank-one"}
# Each model at its quick size, and a range of α around the best solver's line.
_MODELS: dict[str, tuple[dict[str, Any], tuple[float, float]]] = {
    "dense, rank 1": ({"size": 30}, (0.9, 1.5)),
    "sparse, rank 1": ({"size": 30, "rho": 0.3}, (0.4, 1.0)),
    "dense, rank 2": (_FAST | {"size": 24, "rank": 2}, (0.85, 1.35)),
    "noise": ({"size": 30, "rho": 0.5, "delta": 1e-4}, (0.6, 1.2)),
    "known U": ({"size": 30, "rho": 0.4, "known": "u"}, (0.4, 1.0)),
    "sign channel": (_FAST | {"size": 30, "rho": 0.5, "channel": "sign"}, (0.5, 2.5)),
    "outliers": (_FAST | {"size": 30, "rho": 0.5, "channel": "outliers"}, (0.8, 1.8)),
    "dense, high rank": (_FAST | {"size": 16, "rank": 6}, (0.7, 1.2)),
    "sparse, rank ratio 0.3": (_FAST | {"size": 20, "rank_ratio": 0.3, "rho": 0.3}, (0.5, 1.0)),
    "noise, high rank": (_FAST | {"size": 16, "rank": 6, "delta": 1e-4}, (0.7, 1.2)),
    "abs channel, high rank": (_FAST | {"size": 12, "rank": 4, "channel": "abs"}, (1.0, 2.5)),
    "entries, rank 2": (_ENTRIES | {"size": 24, "rank": 2}, (1.2, 2.7)),
    "entries, high rank": (_ENTRIES | {"size": 16, "rank": 5}, (0.8, 1.4)),
    "rank-one, sparse": (_RANK_ONE | {"size": 30, "rho": 0.4}, (0.6, 1.6)),
    "phase retrieval": (_RANK_ONE | {"size": 30, "symmetric": True}, (1.0, 2.5)),
    "symmetric, sparse": (_FAST | {"size": 40, "rho": 0.4, "symmetric": True}, (0.5, 1.25)),
    "quadratic network": (_RANK_ONE | {"size": 16, "rank_ratio": 0.25, "symmetric": True}, (0.8, 1.55)),
    "entries, sparse": (_ENTRIES | {"size": 24, "rank": 2, "rho": 0.6}, (1.5, 4.5)),
    "entries, symmetric": (_ENTRIES | {"size": 30, "rank": 2, "symmetric": True}, (1.2, 3.2)),
    "entries, noise": (_ENTRIES | {"size": 24, "rank": 2, "delta": 1e-4}, (1.2, 2.7)),
    "rank-one, rank 2": (_RANK_ONE | {"size": 24, "rank": 2}, (0.9, 1.65)),
    "rank-one, high rank": (_RANK_ONE | {"size": 16, "rank": 4}, (0.8, 1.3)),
    "condition number 10": ({"size": 20, "rank": 2, "signal": "conditioned", "signal_condition": 10}, (0.9, 1.9)),
}
_SOLVERS = (
    *("memory", "gamp-rie", "gauss-newton", "scaled-gradient", "sparse-power"),
    *("belief-propagation", "rank-one-amp"),
)
# These two are the slowest, and no model is known on which they come first.
_SLOW_SOLVERS = ("paper", "nuclear")


def _line(model: dict[str, Any], solver: str, alphas: Array, seeds: int) -> float:
    """Estimate the 50% line from the area above the success curve, as Spearman and Kärber do.

    A solver that recovers nothing gets the end of the range, plus half a step.
    """
    spec = {"model": model, "grid": {"alpha": alphas.tolist(), "seed": {"count": seeds}}, "amp": {"method": solver}}
    rates = mcs_sweep.run(spec, workers=1, progress=False).amp_success.mean("seed").values
    step = alphas[1] - alphas[0]
    return float(alphas[0] - step / 2 + step * np.sum(1 - rates))


def run(quick: bool = False) -> Iterator[Row]:
    seeds = 12 if quick else 30
    solvers = _SOLVERS if quick else _SOLVERS + _SLOW_SOLVERS
    for name, (small, (low, high)) in _MODELS.items():
        model = small if quick else small | {"size": 2 * small["size"]}
        alphas = np.linspace(low, high, 6 if quick else 11)
        lines = {}
        for solver in solvers:
            with suppress(InputError):  # the solver does not take this model
                lines[solver] = _line(model, solver, alphas, seeds)
        default = _line(model, "auto", alphas, seeds)
        yield Row(
            f"The default solver's line less the best one's: {name}, M = {model['size']}",
            f"{default - min(lines.values()):+.2f}",
            "at most 0.05",
            ", ".join(f"{solver} {line:.2f}" for solver, line in ({"auto": default} | lines).items()),
        )
