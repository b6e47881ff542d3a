"""Thresholds that theory rules out. These are said before a sweep, and beside its results."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from mcs_sweep.model.problem import Model
from mcs_sweep.theory.catalog import solve_row, why_no_theory
from mcs_sweep.theory.settings import SeSettings
from mcs_sweep.trials.success import factors_in_error, judged_error

BELOW_FLOOR = "below the noise floor"

Values = Mapping[str, list[Any]]  # the values that each parameter takes


def numbers(values: Values, name: str) -> list[float]:
    """Those of a parameter's values that are positive numbers."""
    return [value for value in values.get(name, []) if isinstance(value, int | float) and value > 0]


def shortest_side(values: Values) -> float:
    """The shortest side of any matrix. It is infinite if the size is not known."""
    return min(numbers(values, "size"), default=math.inf) / max([1, *numbers(values, "aspect")])


def _highest_rank(values: Values) -> float:
    return max(numbers(values, "rank"), default=1)


def met_by_chance(threshold: float, where: str, values: Values) -> Iterator[str]:
    """Warn of a threshold on the factors that is so loose that failed runs meet it. `where` names its model."""
    side = shortest_side(values)
    # A blind guess has a squared cosine of about R/n with the truth, and a run that has failed gets a few times that.
    error_by_chance = 1 - (_highest_rank(values) + 9) / side
    if threshold > max(error_by_chance, 0.5):
        yield (
            f"The threshold is {threshold:.3g}{where}, so near 1 that runs can meet it by chance in a matrix with "
            f"a side of {round(side)}. Raise the size, or choose a lower threshold."
        )


def true_model(model: Model) -> Model:
    """The Bayes-optimal model with the same true distributions."""
    return replace(model, assumed=model.true)


class Floor(NamedTuple):
    """The least error that theory allows up to some α."""

    error: float
    alpha: float


@lru_cache(maxsize=4096)
def noise_floor(model: Model, alpha: float, threshold: float, on_x: bool) -> Floor | None:
    """Theory's least error, if noise keeps it above the threshold up to this α.

    Where α is too low for recovery at any noise, the error is taken at twice the transition instead.
    """
    if why_no_theory(model):
        return None
    row: dict[str, Any] = solve_row(model, np.array([alpha]), SeSettings())
    is_recoverable = row["se_nmse_least"][0] < row["nmse_border"]
    if not is_recoverable:
        alpha = 2 * float(np.nanmax([alpha, row["alpha_it"], row["alpha_crossover"]]))
    if not math.isfinite(alpha):
        return None
    # Right at a transition the error falls steeply, so a slightly larger α must miss the threshold too.
    least = solve_row(model, np.array([1, 1.02]) * alpha, SeSettings())["se_nmse_least"]
    error, error_beyond = judged_error(least, factors_in_error(model, on_x))
    return Floor(float(error), alpha) if error_beyond > threshold else None
