"""The part `[se]`: state evolution for each model and α."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import ClassVar

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.parameters import build_model
from mcs_sweep.model.problem import Model
from mcs_sweep.parts.interface import Correction, Parameters, Part, RowCost, Step
from mcs_sweep.parts.variables import Variable, flags
from mcs_sweep.theory.catalog import solve_row, theory_of
from mcs_sweep.theory.interface import Estimated, Phase
from mcs_sweep.theory.nuclear import alpha_nuclear
from mcs_sweep.theory.settings import SeSettings
from mcs_sweep.theory.settling import SeStatus

_MEMORY_BYTES = 64 * 2**20


def _nuclear_line(parameters: Parameters) -> float:
    return alpha_nuclear(parameters.get("rank_ratio"), parameters.get("aspect", 1.0), parameters.get("known") == "u")


def _is_mismatched(parameters: Parameters, settings: SeSettings, stored: Mapping[str, Array]) -> Array:
    """Every Bayes-optimal model has an onset."""
    return np.isnan(stored["alpha_onset"])


class TheoryPart(Part):
    name, title, noun, settings = "se", "theory", "theory point", SeSettings
    draws_instances, last_dim, fewest_cells = False, "alpha", 16384
    declared = (
        Variable("alpha_onset", "α above which the trivial fixed point is unstable", is_line=True),
        Variable("alpha_easy", "α above which an uninformed start reaches the low-error branch", is_line=True),
        Variable("alpha_informed", "α above which an informed start reaches the low-error branch", is_line=True),
        Variable("alpha_spinodal", "α above which the low-error branch exists", is_line=True),
        Variable("alpha_it", "α above which the low-error branch has the highest free entropy", is_line=True),
        Variable("alpha_crossover", "α at which an error with no jump falls most steeply", is_line=True),
        Variable("nmse_border", "nMSE that divides recovery from failure", is_line=True),
        Variable(
            "alpha_nuclear",
            "α above which the least nuclear norm recovers X from noiseless linear measurements",
            is_line=True,
            derive=_nuclear_line,
        ),
        Variable(
            "se_estimated",
            "what is only an estimate; hard_phase means alpha_it, alpha_informed, alpha_spinodal and se_nmse_least",
            "int8",
            flags(Estimated),
            is_line=True,
            only_with=("rank_ratio",),
        ),
        Variable("se_nmse", "state-evolution nMSE from an uninformed start"),
        Variable("se_nmse_informed", "state-evolution nMSE from an informed start"),
        Variable("se_nmse_optimal", "nMSE at the global maximum of the free entropy"),
        Variable("se_nmse_x", "state-evolution nMSE of the matrix, from an uninformed start"),
        Variable(
            "se_nmse_least",
            "least nMSE of any method, with the true laws; with rank_ratio, that of the matrix",
            only_with=("assumed_", "rank_ratio"),
        ),
        Variable("phase", "phase", "int8", flags(Phase, least=Phase.IMPOSSIBLE)),
    )
    status, error = Variable("se_status", "outcome of state evolution", "int8", flags(SeStatus)), int(SeStatus.ERROR)
    rounding = 1e-6  # some of its values are iterated to about seven digits
    corrections: ClassVar[Mapping[int, list[Correction]]] = {
        1: [("they lack nmse_border and se_nmse_x, and phases and mismatched errors are corrected", lambda *_: True)],
        2: [("wrong beliefs may have been called impossible, where right ones recover X", _is_mismatched)],
    }

    def cost(self, model: Model, parameters: Parameters, settings: SeSettings) -> RowCost:
        one, two = map(theory_of(model).estimate_seconds, (1, 2))
        return RowCost(max(2 * one - two, 0.0), max(two - one, 1e-9), _MEMORY_BYTES)

    def steps(
        self, parameters: Parameters, settings: SeSettings, last_axis: Array, cancelled: Callable[[], bool]
    ) -> Iterable[Step]:
        model = build_model(parameters)
        pieces = [last_axis] if theory_of(model).solves_all_alphas_at_once else last_axis[:, None]
        return ((len(alphas), partial(solve_row, model, alphas, settings, cancelled)) for alphas in pieces)
