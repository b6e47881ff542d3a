"""Which error decides whether a run is a success, and the threshold that it must get below."""

from collections.abc import Mapping
from typing import Any

from mcs_sweep.model.parameters import build_problem
from mcs_sweep.model.problem import Model, Problem
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.theory.catalog import nmse_border

# The paper's threshold. Without noise theory's border can be far lower, where rounding would decide.
LEAST_THEORY_THRESHOLD = 1e-6
# All that `is_judged_on_x` depends on.
DECIDING_KEYS = ("success_on", "size", "aspect", "rank", "rank_ratio", "assumed_rank", "signal")
# All that `factors_in_error` depends on.
THEORY_KEYS = ("known", "rank_ratio")


def is_judged_on_x(problem: Problem, success_on: str) -> bool:
    """Automatically so wherever the spans of the factors say little about X."""
    if success_on != "auto":
        return success_on == "x"
    is_usual = problem.signal.name == Problem.signal.name and problem.assumed_rank is None
    return not is_usual or problem.model.rank_ratio is not None or problem.rank >= min(problem.shape[1:])


def is_point_judged_on_x(values: Mapping[str, Any]) -> bool:
    """`is_judged_on_x` from a point's keys. It builds none of the classes that they name."""
    problem = build_problem({key: values[key] for key in DECIDING_KEYS if key in values} | {"alpha": 1.0})
    return is_judged_on_x(problem, values.get("success_on", "auto"))


def factors_in_error(model: Model, on_x: bool) -> int:
    """How many factors with theory's nMSE make up the judged error. With `rank_ratio`, theory's is that of X."""
    return 2 if on_x and not model.known_u and model.rank_ratio is None else 1


def judged_error(nmse: Any, factors: Any) -> Any:
    """Theory's nMSE as the error that is judged: 1 − (1 − nMSE)² for two factors. It takes numbers or arrays."""
    return nmse * (factors - (factors - 1) * nmse)


def least_threshold(settings: AmpSettings) -> float:
    """A bound that needs no theory."""
    return LEAST_THEORY_THRESHOLD if settings.threshold == "theory" else settings.threshold


def theory_threshold(model: Model, on_x: bool) -> float:
    return max(judged_error(nmse_border(model), factors_in_error(model, on_x)), LEAST_THEORY_THRESHOLD)


def threshold_at(problem: Problem, settings: AmpSettings) -> float:
    if settings.threshold != "theory":
        return settings.threshold
    return theory_threshold(problem.model, is_judged_on_x(problem, settings.success_on))
