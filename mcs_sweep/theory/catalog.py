"""The list of theories, and the way from a model to its results."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from mcs_sweep.errors import Cancelled, InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.priors import Prior
from mcs_sweep.model.problem import Model
from mcs_sweep.theory.extensive_rank import ExtensiveRank
from mcs_sweep.theory.interface import IsCancelled, SeStatus, Theory
from mcs_sweep.theory.low_rank import BayesOptimal, Mismatched
from mcs_sweep.theory.rank_one_measurements import Bilinear, Quadratic, why_no_rank_one_theory
from mcs_sweep.theory.settings import SeSettings

THEORIES: tuple[type[Theory], ...] = (Quadratic, Bilinear, ExtensiveRank, BayesOptimal, Mismatched)
# All that a sweep stores for a point that no theory describes. Its other variables stay blank.
NO_RESULTS: dict[str, Array | float] = {"se_status": SeStatus.NO_THEORY}


def why_no_theory(model: Model) -> str:
    """Say why no theory describes a model. The answer is empty if one does."""
    if model.is_extensive and not model.bayes_optimal:
        return (
            "At a high rank with an unknown U, there is no theory for a wrong assumed model: "
            "drop the assumed_ parameters."
        )
    priors = (model.true.prior_u, model.true.prior_v, model.assumed.prior_u, model.assumed.prior_v)
    if any(map(_has_mean, priors)):
        return "There is no theory for a prior whose mean is not zero."
    return why_no_rank_one_theory(model) if model.operator == "rank-one" else ""


def _has_mean(prior: Prior) -> bool:
    """Whether a prior's mean is not zero. Under a noise that drowns x, the posterior mean is the prior's."""
    _, mean, _ = prior.denoise(np.zeros(1), np.full(1, 1e6 * prior.power))
    return bool(np.abs(mean).max() > 1e-3 * math.sqrt(prior.power))


def theory_of(model: Model) -> Theory:
    """The first of `THEORIES` that is for this kind of model. Ask `why_no_theory` whether its results hold."""
    kind = next(kind for kind in THEORIES if kind.describes(model))
    return kind(model)


def solve_row(
    model: Model, alphas: Array, settings: SeSettings, cancelled: IsCancelled = lambda: False
) -> dict[str, Array | float]:
    """The Dataset's theory variables, for one model at many α."""
    alphas = np.asarray(alphas, dtype=float)
    is_valid = np.isfinite(alphas) & (alphas > 0)
    if not is_valid.all():
        raise InputError("Every alpha must be a number above 0.")
    if cancelled():
        raise Cancelled
    if why_no_theory(model):
        return NO_RESULTS
    return theory_of(model).row(alphas, settings, cancelled)


@lru_cache(maxsize=4096)
def nmse_border(model: Model) -> float:
    """The error that divides recovery from failure in this model. Without a theory, it is the Gaussian operator's."""
    if model.operator != "gaussian" and why_no_theory(model):
        model = replace(model, operator="gaussian", rank=1)
    return theory_of(model).border["nmse_border"]
