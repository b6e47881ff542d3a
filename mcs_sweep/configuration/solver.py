"""Which built-in solver `amp.method = "auto"` gives a point. `benchmarks/default_solver.py` measures the choice.

It goes by names and numbers alone, so it is quick and loads none of a user's classes.
"""

from collections.abc import Mapping
from typing import Any

from mcs_sweep.configuration.settings import AUTOMATIC_SOLVER, SETTING_AXES, as_axis_value
from mcs_sweep.model.parameters import model_numbers, theory_rank_ratio
from mcs_sweep.model.priors import PRIORS
from mcs_sweep.model.structure import structure_of
from mcs_sweep.solvers.catalog import SOLVERS
from mcs_sweep.solvers.rank_one_amp.squared_length import MOST_RANK
from mcs_sweep.solvers.settings import COMMON_SETTINGS, DEFAULTS

_PRIOR_KEYS = ("prior", "prior_v", "assumed_prior", "assumed_prior_v")
# The settings that only some solvers take. As axes they have the same names.
_OPTIONAL_SETTINGS = tuple(key for key in SETTING_AXES.values() if key not in COMMON_SETTINGS)
# All that the choice depends on.
SOLVER_CHOOSING_KEYS = (
    *("solver", "known", "symmetric", "rank_ratio", "rank", "assumed_rank", "size", "aspect", "ensemble", "signal"),
    *("rho", "rho_v", "channel", "assumed_channel", *_PRIOR_KEYS, *_OPTIONAL_SETTINGS),
)

_ENSEMBLES_LIKE_GAUSSIAN = ("gaussian", "fast")
_PRIORS_WITHOUT_MEAN = ("bernoulli-gauss", "gaussian", "rademacher")
# Belief propagation needs α above 1. Beyond this ratio of rank to size, least squares needs clearly less.
_MOST_RANK_RATIO_OF_PROPAGATION = 0.1


def choose_solver(point: Mapping[str, Any]) -> str:
    """Return the solver that a point names, or else the built-in one that suits its model."""
    if point["solver"] != AUTOMATIC_SOLVER:
        return str(point["solver"])
    ensemble = point.get("ensemble", "gaussian")
    is_linear = point.get("assumed_channel", point.get("channel", "gaussian")) == "gaussian"

    if ensemble == "entries" and is_linear and _suits_belief_propagation(point):
        return "belief-propagation"
    if ensemble == "rank-one" and is_linear and _suits_rank_one_amp(point):
        return "rank-one-amp"

    # At a high rank only X can be inferred, and GAMP-RIE works on X. It cannot use a factor that is known.
    has_high_rank = theory_rank_ratio(point) is not None and structure_of(point).is_bilinear
    # On entries, it converges to matrices that fit y and are not X.
    suits_gamp_rie = has_high_rank and not (ensemble == "entries" and is_linear)
    if suits_gamp_rie:
        # P-BiG-AMP can use sparsity. And at a plain rank, which may be as low as 2, it has settings that users give.
        # At such a rank, the matrices aaᵀ of a symmetric X act like Gaussian ones.
        is_like_gaussian = ensemble in _ENSEMBLES_LIKE_GAUSSIAN or (ensemble == "rank-one" and point.get("symmetric"))
        is_optimal = "rank_ratio" in point and is_like_gaussian and _has_gaussian_factors(point)
        return "gamp-rie" if is_optimal else "memory+gamp-rie"
    if is_linear and not _is_what_message_passing_assumes(point):
        return "memory+least-squares"
    return "memory"


def _suits_belief_propagation(point: Mapping[str, Any]) -> bool:
    """Whether both factors are unknown, the rank is low, and no setting asks for another solver."""
    has_low_rank = (theory_rank_ratio(point) or 0.0) <= _MOST_RANK_RATIO_OF_PROPAGATION
    return structure_of(point).is_bilinear and has_low_rank and _takes_settings("belief-propagation", point)


def _suits_rank_one_amp(point: Mapping[str, Any]) -> bool:
    """Whether that solver takes the point, and the factors are as it assumes."""
    structure = structure_of(point)
    rank = point.get("rank", 1)
    most_rank = MOST_RANK if structure.is_symmetric else 1
    has_low_rank = theory_rank_ratio(point) is None and rank <= most_rank
    signal = point.get("signal", "independent")
    # One component has no condition number.
    has_plain_factors = signal == "independent" or (signal == "conditioned" and rank == 1)
    return (
        structure.is_bilinear
        and has_low_rank
        and point.get("assumed_rank", rank) == rank
        and has_plain_factors
        and _priors(point).issubset(PRIORS)
        and _takes_settings("rank-one-amp", point)
    )


def _takes_settings(solver: str, point: Mapping[str, Any]) -> bool:
    """Whether a solver takes every setting to which the point gives another value than the default."""
    given = (key for key in _OPTIONAL_SETTINGS if key in point and point[key] != as_axis_value(DEFAULTS[key]))
    return all(map(SOLVERS[solver].uses_setting, given))


def _priors(point: Mapping[str, Any]) -> set[str]:
    """The names of the priors that a point gives. Any other is inherited from those, or is Bernoulli-Gauss."""
    return {point[key] for key in _PRIOR_KEYS if key in point}


def _has_gaussian_factors(point: Mapping[str, Any]) -> bool:
    """Whether the priors hold nothing that GAMP-RIE would leave unused."""
    numbers = model_numbers(point)
    is_dense = numbers["rho"] == 1 and numbers["rho_v"] == 1
    return is_dense and _priors(point) <= {"bernoulli-gauss", "gaussian"}


def _is_what_message_passing_assumes(point: Mapping[str, Any]) -> bool:
    """Whether the operator is like a Gaussian one, and the factors are independent and surely have no mean."""
    return (
        point.get("ensemble", "gaussian") in _ENSEMBLES_LIKE_GAUSSIAN
        and point.get("signal", "independent") == "independent"
        and _priors(point).issubset(_PRIORS_WITHOUT_MEAN)
    )
