"""Which theory describes a point: the paper's, that of a high rank, or none.

Both theories are for a Gaussian operator, and for independent factors whose rank the solver knows. Whether the priors
and the assumed model suit them takes real objects to tell, so `theory.catalog.why_no_theory` decides that.
"""

from collections.abc import Mapping
from typing import Any

from mcs_sweep.configuration.classes import Classes, description_of
from mcs_sweep.model.parameters import build_problem, theory_rank_ratio
from mcs_sweep.model.problem import Problem
from mcs_sweep.trials.choices import ROLES

# The keys beyond the model's that can decide which theory describes a point. Each has the value that it takes if it is
# left out, if that is a constant. The fields of an ensemble or a signal count too.
INSTANCE_DEFAULTS = {
    "ensemble": Problem.ensemble.name,
    "signal": Problem.signal.name,
    "rank": Problem.rank,
    "size": Problem.size,
    "assumed_rank": None,
}
THEORY_CHOOSING_KEYS = ("known", "rank_ratio", "aspect", *INSTANCE_DEFAULTS)
# A configuration has this key if no theory describes its instances.
WITHOUT_THEORY = "without_theory"
# A point has this key if it is to get the theory of its model alone, as in a store of an earlier numerics version.
IGNORES_INSTANCE = "theory_ignores_instance"

_SHAPE_KEYS = ("known", "symmetric", "rank_ratio", "aspect", "size", "rank", "assumed_rank")


def theory_keys(point: Mapping[str, Any], classes: Classes) -> dict[str, Any]:
    """Return what a point's instance adds to the configuration of its theory. For the paper's, that is nothing."""
    if IGNORES_INSTANCE in point:
        return {}
    if unsuited_key(point, classes):
        return {WITHOUT_THEORY: True}
    ratio = theory_rank_ratio(point)
    return {} if ratio is None else {"rank_ratio": ratio}


def unsuited_key(point: Mapping[str, Any], classes: Classes) -> str | None:
    """Return the key whose value leaves a point without theory, or None if there is no such key."""
    if not declares_theory("ensemble", point, classes):
        return "ensemble"
    if not (declares_theory("signal", point, classes) or _has_equal_strengths(point)):
        return "signal"
    if "rank" not in point and "assumed_rank" not in point:
        return None

    problem = build_problem({key: point[key] for key in _SHAPE_KEYS if key in point} | {"alpha": 1.0})
    _, rows, columns = problem.shape
    if problem.solver_rank != problem.rank:
        return "assumed_rank"
    # α then counts more unknowns than it does at any rank_ratio.
    exceeds_side = problem.rank > max(min(rows, columns), 1)
    return "rank" if exceeds_side else None


def declares_theory(key: str, point: Mapping[str, Any], classes: Classes) -> bool:
    """Whether the point's ensemble, or its signal, declares that the Gaussian theory holds for it."""
    role = ROLES[key]
    return description_of(role, point.get(key, role.default), classes).has_gaussian_theory


def _has_equal_strengths(point: Mapping[str, Any]) -> bool:
    """Whether the signal is a "conditioned" one that leaves the factors as they were drawn."""
    has_one_component = "rank_ratio" not in point and point.get("rank", Problem.rank) == 1
    return point["signal"] == "conditioned" and (has_one_component or point.get("signal_condition") == 1)
