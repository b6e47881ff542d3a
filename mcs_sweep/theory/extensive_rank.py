"""The theory for a rank in proportion to the size: Erba et al., arXiv 2410.18858. Every error is that of X."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.problem import Model
from mcs_sweep.theory.diagram import Diagram, Lines
from mcs_sweep.theory.interface import Estimated, FixedPoint
from mcs_sweep.theory.low_rank import ERRORS, BayesOptimal, DiagramTheory
from mcs_sweep.theory.priors import is_gaussian
from mcs_sweep.theory.settings import SeSettings
from mcs_sweep.theory.settling import SeStatus

NO_THEORY = "With rank_ratio and an unknown U, there is no theory for wrong beliefs: drop the assumed_ parameters."
_TABLE_SECONDS = 0.012


class ExtensiveRank(BayesOptimal):
    """Message passing on X itself is compressed sensing with the whole matrix's denoiser, so one curve holds it too.

    That denoiser ignores the basis. It is the best for Gaussian factors; what others allow is taken from the paper.
    """

    @staticmethod
    def describes(model: Model) -> bool:
        return model.is_extensive and model.bayes_optimal

    @property
    def estimated(self) -> Estimated:
        laws = self.model.true
        return Estimated.NOTHING if is_gaussian(laws.prior_u) and is_gaussian(laws.prior_v) else Estimated.HARD_PHASE

    @cached_property
    def _low_rank(self) -> Diagram:
        return Diagram(replace(self.model, rank_ratio=None))

    def lines(self, settings: SeSettings) -> dict[str, float]:
        lines = super().lines(settings)
        if self.estimated:
            papers = self._low_rank.lines(settings.informed_nmse)._asdict()
            for name in ("alpha_informed", "alpha_spinodal", "alpha_it"):
                if not math.isnan(papers[name]):
                    lines[name] = float(np.nanmin([papers[name], lines[name], self.border["alpha_crossover"]]))
            if math.isnan(lines["alpha_it"]):
                lines["alpha_it"] = self._papers_crossing(settings)
        return lines

    def _papers_crossing(self, settings: SeSettings) -> float:
        """Where the paper's error of X, which has no jump, passes the border; NaN unless that is before the curve."""

        def excess(alpha: float) -> float:
            return self._low_rank.errors(np.array([alpha]), settings.informed_nmse).optimal_x[0] - border

        border, crossover = self.border["nmse_border"], self.border["alpha_crossover"]
        return brentq(excess, 1e-9 * crossover, crossover, rtol=1e-9) if excess(crossover) < 0 else math.nan

    def errors(self, alphas: Array, settings: SeSettings, cancelled: Callable[[], bool]) -> dict[str, Array]:
        errors = super().errors(alphas, settings, cancelled)
        if self.estimated:
            papers = self._low_rank.errors(alphas, settings.informed_nmse).optimal_x
            errors["se_nmse_least"] = np.minimum(errors["se_nmse_least"], papers)
        return errors | dict.fromkeys(("se_nmse", "se_nmse_informed", "se_nmse_optimal"), alphas * np.nan)

    def estimate_seconds(self, count_of_alphas: int) -> float:
        return _TABLE_SECONDS + super().estimate_seconds(count_of_alphas)


class NoTheory(DiagramTheory):
    """Wrong beliefs at such a rank. The border is that of the true laws, so that runs can still be judged by it."""

    solves_all_alphas_at_once = True

    @staticmethod
    def describes(model: Model) -> bool:
        return model.is_extensive

    def lines(self, settings: SeSettings) -> dict[str, float]:
        return Lines()._asdict()

    def errors(self, alphas: Array, settings: SeSettings, cancelled: Callable[[], bool]) -> dict[str, Array]:
        return dict.fromkeys(ERRORS, alphas * np.nan) | {"se_status": np.full(alphas.size, SeStatus.NO_THEORY, np.int8)}

    def fixed_points(self, alpha: float) -> tuple[list[FixedPoint], bool]:
        raise InputError(NO_THEORY)

    def path(self, alpha: float, start_nmse: float, steps: int, damping: float) -> Array:
        raise InputError(NO_THEORY)

    def estimate_seconds(self, count_of_alphas: int) -> float:
        return ExtensiveRank(self.model).estimate_seconds(count_of_alphas)
