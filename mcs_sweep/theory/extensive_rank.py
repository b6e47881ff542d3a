"""The theory for a rank in proportion to the size: Erba et al., arXiv 2410.18858. Every error is that of X."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.problem import Model
from mcs_sweep.theory.bayes_optimal.diagram import Diagram
from mcs_sweep.theory.interface import Estimated, IsCancelled, Variables
from mcs_sweep.theory.low_rank import BayesOptimal
from mcs_sweep.theory.priors.composition import is_gaussian
from mcs_sweep.theory.settings import SeSettings

_FACTOR_ERRORS = ("se_nmse", "se_nmse_informed", "se_nmse_optimal")
_TABLE_SECONDS = 0.012


class ExtensiveRank(BayesOptimal):
    """Message passing on X itself: compressed sensing with a denoiser for the whole matrix, and so again one curve.

    That denoiser shrinks singular values, which is optimal for Gaussian factors. Other factors may allow a lower
    error, which is estimated from the paper's theory for a low rank. For a symmetric X the denoiser shrinks
    eigenvalues, as in Maillard, Troiani, Martin, Krzakala and Zdeborová's work on quadratic networks.
    """

    @staticmethod
    def describes(model: Model) -> bool:
        return model.is_extensive and model.bayes_optimal

    @property
    def estimated(self) -> Estimated:
        true = self.model.true
        if is_gaussian(true.prior_u) and is_gaussian(true.prior_v):
            return Estimated.NOTHING
        return Estimated.HARD_PHASE

    @cached_property
    def _low_rank_diagram(self) -> Diagram:
        return Diagram(replace(self.model, rank_ratio=None))

    def lines(self, settings: SeSettings) -> dict[str, float]:
        lines = super().lines(settings)
        if self.estimated == Estimated.NOTHING:
            return lines
        low_rank = self._low_rank_diagram.lines(settings.informed_nmse)._asdict()
        for name in ("alpha_informed", "alpha_spinodal", "alpha_it"):
            if not math.isnan(low_rank[name]):
                lines[name] = float(np.nanmin([low_rank[name], lines[name], self.border["alpha_crossover"]]))
        if math.isnan(lines["alpha_it"]):
            lines["alpha_it"] = self._low_rank_crossing(settings)
        return lines

    def _low_rank_crossing(self, settings: SeSettings) -> float:
        """The α at which the low-rank error of X passes the border; NaN unless that is below the crossover."""

        def excess(alpha: float) -> float:
            errors = self._low_rank_diagram.errors(np.array([alpha]), settings.informed_nmse)
            return errors.optimal_x[0] - self.border["nmse_border"]

        crossover = self.border["alpha_crossover"]
        if excess(crossover) < 0:
            return brentq(excess, 1e-9 * crossover, crossover, rtol=1e-9)
        return math.nan

    def errors(self, alphas: Array, settings: SeSettings, cancelled: IsCancelled) -> Variables:
        errors = super().errors(alphas, settings, cancelled)
        if self.estimated != Estimated.NOTHING:
            low_rank = self._low_rank_diagram.errors(alphas, settings.informed_nmse)
            errors["se_nmse_least"] = np.minimum(errors["se_nmse_least"], low_rank.optimal_x)
        # The factors cannot be identified, so they have no error.
        return errors | dict.fromkeys(_FACTOR_ERRORS, alphas * np.nan)

    def estimate_seconds(self, count_of_alphas: int) -> float:
        return _TABLE_SECONDS + super().estimate_seconds(count_of_alphas)
