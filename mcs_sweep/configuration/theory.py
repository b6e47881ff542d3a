"""Which theory describes a point: the paper's, that of a high rank, that of rank-one measurements, or none.

All are for independent factors whose rank the solver knows. Whether the priors and the assumed model suit them takes
real objects to tell, so `theory.catalog.why_no_theory` decides that.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mcs_sweep.configuration.classes import Classes, description_of
from mcs_sweep.model.parameters import build_model, build_problem, theory_rank_ratio
from mcs_sweep.model.problem import Model, Problem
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
THEORY_CHOOSING_KEYS = ("known", "rank_ratio", "aspect", "channel", *INSTANCE_DEFAULTS)
# A configuration has this key if no theory describes its instances.
WITHOUT_THEORY = "without_theory"
# A point has this key if it is to get the theory of its model alone, as in a store of an earlier numerics version.
IGNORES_INSTANCE = "theory_ignores_instance"

_INSTANCE_KEYS = ("known", "symmetric", "rank_ratio", "aspect", "signal_condition", *INSTANCE_DEFAULTS)


def theory_keys(point: Mapping[str, Any], classes: Classes) -> dict[str, Any]:
    """Return what a point's instance adds to the configuration of its theory. For the paper's, that is nothing."""
    if IGNORES_INSTANCE in point:
        return {}
    if unsuited_key(point, classes):
        return {WITHOUT_THEORY: True}
    ratio = theory_rank_ratio(point)
    if ratio is not None:
        return {"rank_ratio": ratio}
    if point.get("ensemble") == "rank-one":
        return {"ensemble": "rank-one", "rank": point.get("rank", Problem.rank)}
    return {}


def model_of_theory(configuration: Mapping[str, Any], *, imports: bool = True) -> Model:
    """Build the model of a configuration of theory. Pass `imports=False` for names read from a store."""
    model = build_model(configuration, imports=imports)
    if "ensemble" in configuration:
        return replace(model, operator=configuration["ensemble"], rank=configuration["rank"])
    return model


def unsuited_key(point: Mapping[str, Any], classes: Classes) -> str | None:
    """Return the key whose value leaves a point without theory, or None if there is no such key."""
    if not (acts_as_gaussian(point, classes) or _has_own_rank_one_theory(point)):
        return "ensemble"
    if not (_declares_theory("signal", point, classes) or _instance_of(point).has_plain_factors):
        return "signal"
    if "rank" not in point and "assumed_rank" not in point:
        return None

    problem = _instance_of(point)
    _, rows, columns = problem.shape
    if problem.solver_rank != problem.rank:
        return "assumed_rank"
    # α then counts more unknowns than it does at any rank_ratio.
    exceeds_side = problem.rank > max(min(rows, columns), 1)
    return "rank" if exceeds_side else None


def acts_as_gaussian(point: Mapping[str, Any], classes: Classes) -> bool:
    """Whether the Gaussian operator's theory holds for the point's ensemble."""
    if point.get("ensemble") != "rank-one":
        return _declares_theory("ensemble", point, classes)
    # At a high rank |Uᵀa|² is Gaussian, but its mean grows with the rank. Only added noise is blind to that.
    has_added_noise = point.get("channel", "gaussian") in ("gaussian", "outliers")
    return bool(point.get("symmetric")) and has_added_noise and theory_rank_ratio(point) is not None


def _has_own_rank_one_theory(point: Mapping[str, Any]) -> bool:
    """Whether the point has rank-one measurements, and an instance and a channel that their theories are for."""
    if point.get("ensemble") != "rank-one" or point.get("channel", "gaussian") != "gaussian":
        return False
    return _instance_of(point).theory_model.operator == "rank-one"


def _instance_of(point: Mapping[str, Any]) -> Problem:
    """Build the point with the default distributions, which takes none of a user's classes."""
    return build_problem({key: point[key] for key in _INSTANCE_KEYS if key in point} | {"alpha": 1.0})


def _declares_theory(key: str, point: Mapping[str, Any], classes: Classes) -> bool:
    """Whether the point's ensemble, or its signal, declares that the Gaussian theory holds for it."""
    role = ROLES[key]
    return description_of(role, point.get(key, role.default), classes).has_gaussian_theory
