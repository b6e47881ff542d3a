"""The theories, and the one that a model takes."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from mcs_sweep.errors import Cancelled, InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.problem import Model
from mcs_sweep.theory.extensive_rank import ExtensiveRank, NoTheory
from mcs_sweep.theory.interface import Theory
from mcs_sweep.theory.low_rank import BayesOptimal, Mismatched
from mcs_sweep.theory.settings import SeSettings

# A model takes the first that describes it.
THEORIES: tuple[type[Theory], ...] = (ExtensiveRank, NoTheory, BayesOptimal, Mismatched)


def theory_of(model: Model) -> Theory:
    return next(kind for kind in THEORIES if kind.describes(model))(model)


def solve_row(
    model: Model, alphas: Array, settings: SeSettings, cancelled: Callable[[], bool] = lambda: False
) -> dict[str, Array | float]:
    """The Dataset's theory variables, for one model at many α."""
    alphas = np.asarray(alphas, dtype=float)
    if not (np.isfinite(alphas) & (alphas > 0)).all():
        raise InputError("Every alpha must be a number above 0.")
    if cancelled():
        raise Cancelled
    return theory_of(model).row(alphas, settings, cancelled)


@lru_cache(maxsize=4096)
def nmse_border(model: Model) -> float:
    return theory_of(model).border["nmse_border"]
