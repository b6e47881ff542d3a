"""The part `[se]`: state evolution for each model and α."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from mcs_sweep.configuration.resolve import Configuration
from mcs_sweep.configuration.settings import theory_settings
from mcs_sweep.configuration.theory import WITHOUT_THEORY, model_of_theory
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.parameters import theory_rank_ratio
from mcs_sweep.model.problem import Model
from mcs_sweep.parts.interface import Part, Results, RowCost, Step
from mcs_sweep.parts.variables import OUTDATED, Variable, flags
from mcs_sweep.theory.catalog import NO_RESULTS, solve_row, theory_of
from mcs_sweep.theory.interface import Estimated, Phase, SeStatus
from mcs_sweep.theory.settings import SeSettings

_MEMORY_BYTES = 64 * 2**20


class TheoryPart(Part):
    """State evolution. A row holds the α of one configuration."""

    name = "se"
    title = "theory"
    noun = "theory point"
    settings = SeSettings
    last_dim = "alpha"
    fewest_cells = 16384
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
        ),
        Variable(
            "se_estimated",
            "what is only an estimate; hard_phase means alpha_it, alpha_informed, alpha_spinodal and se_nmse_least",
            "int8",
            flags(Estimated),
            is_line=True,
            only_with=("rank_ratio", "symmetric"),
        ),
        Variable("se_nmse", "state-evolution nMSE from an uninformed start"),
        Variable("se_nmse_informed", "state-evolution nMSE from an informed start"),
        Variable("se_nmse_optimal", "nMSE at the global maximum of the free entropy"),
        Variable("se_nmse_x", "state-evolution nMSE of the matrix, from an uninformed start"),
        Variable(
            "se_nmse_least",
            "least nMSE of any method, with the true distributions; with rank_ratio, that of the matrix",
            only_with=("assumed_", "rank_ratio"),
            otherwise="se_nmse_optimal",
        ),
        Variable("phase", "phase", "int8", flags(Phase, least=Phase.IMPOSSIBLE)),
    )
    status = Variable("se_status", "outcome of state evolution", "int8", flags(SeStatus))
    error = int(SeStatus.ERROR)
    rounding = 1e-6  # some of its values are iterated to about seven digits
    numerics = 4

    def variables(self, values: Mapping[str, list[Any]]) -> tuple[Variable, ...]:
        """Return the variables of a spec. One with a high `rank` has those of a spec with `rank_ratio`."""
        extremes = {"rank": max, "size": min, "aspect": max}
        highest = {key: extreme(values[key]) for key, extreme in extremes.items() if key in values}
        ratio = theory_rank_ratio(highest)
        return super().variables(values if ratio is None else {**values, "rank_ratio": [ratio]})

    def check(self, row: Configuration) -> None:
        """Refuse a row whose model cannot be built."""
        model_of_theory(row)

    def cost(self, row: Configuration) -> RowCost:
        """Estimate the cost from the times for one α and for two."""
        model = model_of_theory(row)
        if _is_plainly_without_theory(row, model):
            return RowCost(1e-4, 1e-9, _MEMORY_BYTES)
        theory = theory_of(model)
        for_one = theory.estimate_seconds(1)
        each = theory.estimate_seconds(2) - for_one
        return RowCost(max(for_one - each, 0.0), max(each, 1e-9), _MEMORY_BYTES)

    def steps(self, row: Configuration, last_axis: Array, cancelled: Callable[[], bool]) -> Iterable[Step]:
        """Return one step for all α if the theory solves them at once, and otherwise one for each."""
        model = model_of_theory(row)
        if _is_plainly_without_theory(row, model):
            return [Step(len(last_axis), NO_RESULTS.copy)]
        settings = theory_settings(row)
        pieces = [last_axis] if theory_of(model).solves_all_alphas_at_once else last_axis[:, None]
        return (Step(len(alphas), partial(solve_row, model, alphas, settings, cancelled)) for alphas in pieces)

    def judge_again(self, results: Results, configurations: list[Configuration], which: np.ndarray) -> Results:
        """Mark the points as outdated. `phase` can depend on more than is stored, and theory is quick."""
        return {self.status.name: np.full(len(which), OUTDATED)}


def _is_plainly_without_theory(row: Configuration, model: Model) -> bool:
    """Whether a row has no theory, as far as that shows without running a user's prior."""
    return WITHOUT_THEORY in row or (model.is_extensive and not model.bayes_optimal)
