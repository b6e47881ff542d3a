"""Which error decides whether a run is a success, and the threshold that it must get below."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

from mcs_sweep.errors import InputError
from mcs_sweep.model.channels import AbsChannel, GaussianChannel, OutliersChannel
from mcs_sweep.model.priors import BernoulliGauss, Gaussian, Prior
from mcs_sweep.model.problem import Distributions, Model, Problem
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.theory.catalog import nmse_border

# The paper's threshold. Without noise theory's border can be far lower, where rounding would decide.
LEAST_THEORY_THRESHOLD = 1e-6
# Noise is negligible up to this share of the power that z would have with no zeros in the factors. The paper has 1e-12.
_NEGLIGIBLE_NOISE = 1e-10
# Single precision cannot reach a threshold below this one.
DELICATE_THRESHOLD = 1e-10
# All that `is_judged_on_x` depends on.
DECIDING_KEYS = ("success_on", "size", "aspect", "known", "symmetric", "rank", "rank_ratio", "assumed_rank", "signal")


def is_judged_on_x(problem: Problem, success_on: str) -> bool:
    """Whether success depends on the error of X, and not on that of the factors.

    With "auto", it does wherever the spaces that the factors span say little about X.
    """
    if success_on != "auto":
        return success_on == "x"
    _, rows, columns = problem.shape
    has_full_rank = problem.rank >= min(rows, columns)
    return not problem.is_standard or problem.theory_model.rank_ratio is not None or has_full_rank


def factors_in_error(model: Model, on_x: bool) -> int:
    """Return how many factors with theory's nMSE make up the judged error. With `rank_ratio`, that nMSE is X's own."""
    if on_x and model.rank_ratio is None and model.structure.is_bilinear:
        return 2
    return 1


def judged_error(nmse: Any, factors: Any) -> Any:
    """Turn theory's nMSE into the error that is judged: 1 − (1 − nMSE)² for two factors. It takes numbers or arrays."""
    return nmse * (factors - (factors - 1) * nmse)


def least_threshold(threshold: float | str) -> float:
    """Return the lowest number that the setting `threshold` can stand for. That takes no theory."""
    return LEAST_THEORY_THRESHOLD if isinstance(threshold, str) else threshold


def theory_threshold(model: Model, on_x: bool) -> float:
    """Return the number that the threshold "theory" stands for: the model's border, as the error that is judged."""
    border = judged_error(border_for_runs(model), factors_in_error(model, on_x))
    return max(border, LEAST_THEORY_THRESHOLD)


def border_for_runs(model: Model) -> float:
    """Return a model's border. If theory cannot take a prior, such as one with a mean, Gaussian ones stand in."""
    with suppress(InputError):
        return nmse_border(model)
    true = model.true
    stand_in = Distributions(Gaussian(true.prior_u.power), Gaussian(true.prior_v.power), true.channel)
    try:
        return nmse_border(replace(model, true=stand_in, assumed=stand_in))
    except InputError as error:
        raise InputError(f"{error} Or give a number as amp.threshold, which then needs no theory.") from None


def allows_exact_recovery(model: Model) -> bool:
    """Whether enough measurements give X exactly, up to a negligible noise, as they do in the paper."""
    return getattr(model.true.channel, "delta", 0.0) <= negligible_noise(model)


def negligible_noise(model: Model) -> float:
    """Return the largest Δ at which recovery counts as exact. It is −∞ for a channel that never allows that."""
    true = model.true
    if type(true.channel) not in (GaussianChannel, AbsChannel, OutliersChannel):
        return -math.inf
    return _NEGLIGIBLE_NOISE * _power_of_nonzeros(true.prior_u) * _power_of_nonzeros(true.prior_v)


def _power_of_nonzeros(prior: Prior) -> float:
    return prior.power / prior.rho if isinstance(prior, BernoulliGauss) else prior.power


def threshold_for(threshold: float | str, model: Model, on_x: bool) -> float:
    """Return the number that the setting `threshold` stands for, where theory takes the problem to be `model`."""
    if not isinstance(threshold, str):
        return threshold
    if threshold == "auto" and allows_exact_recovery(model):
        return LEAST_THEORY_THRESHOLD
    return theory_threshold(model, on_x)


def threshold_at(problem: Problem, settings: AmpSettings) -> float:
    """Return the error that a run must get below."""
    return threshold_for(settings.threshold, problem.theory_model, is_judged_on_x(problem, settings.success_on))
