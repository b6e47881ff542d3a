"""The theories of rank-one measurements at a low rank: y = |Uᵀa|² for a symmetric X, and y = (aᵀu)(bᵀv) at rank 1.

Here z is no Gaussian, so the operator changes what a measurement tells. The fixed points still lie on one curve.
"""

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import GaussianChannel
from mcs_sweep.model.problem import Model
from mcs_sweep.theory.interface import Estimated
from mcs_sweep.theory.low_rank import BayesOptimal
from mcs_sweep.theory.priors.composition import is_gaussian
from mcs_sweep.theory.rank_one.coupling import is_gentle, unequal_path

_EQUAL_SECONDS = 0.003
_UNEQUAL_SECONDS = 0.04


def why_no_rank_one_theory(model: Model) -> str:
    """Say why neither theory describes a model with rank-one measurements. The answer is empty if one does."""
    if not (Quadratic.describes(model) or Bilinear.describes(model)):
        return "There is no theory for rank-one measurements of this X."
    if type(model.true.channel) is not GaussianChannel:
        return "There is no theory for rank-one measurements through any channel but the Gaussian one."
    if not model.bayes_optimal:
        return "There is no theory for rank-one measurements with a wrong assumed model: drop the assumed_ parameters."
    if not (model.has_equal_factors or (is_gentle(model.true.prior_u) and is_gentle(model.true.prior_v))):
        return "There is no theory for rank-one measurements of unequal factors, if a prior has nearly discrete values."
    return ""


def _has_rank_one_measurements(model: Model) -> bool:
    """Whether the measurements are of rank one, and X is a product of unknowns of a low rank."""
    return model.operator == "rank-one" and model.rank_ratio is None and model.structure.is_bilinear


class Quadratic(BayesOptimal):
    """A symmetric X, whose rank matters: real phase retrieval at rank 1, and in effect complex at rank 2."""

    @staticmethod
    def describes(model: Model) -> bool:
        return _has_rank_one_measurements(model) and model.structure.is_symmetric

    @property
    def estimated(self) -> Estimated:
        # One overlap stands for an R × R matrix of them, which is exact if no rotation of U's columns can be told.
        if self.model.rank == 1 or is_gaussian(self.model.true.prior_u):
            return Estimated.NOTHING
        return Estimated.EVERYTHING

    def estimate_seconds(self, count_of_alphas: int) -> float:
        return _EQUAL_SECONDS + super().estimate_seconds(count_of_alphas)


class Bilinear(BayesOptimal):
    """Two free factors of rank 1, as in blind deconvolution."""

    @staticmethod
    def describes(model: Model) -> bool:
        return _has_rank_one_measurements(model) and not model.structure.is_symmetric and model.rank == 1

    def path(self, alpha: float, start_nmse: float, steps: int, damping: float) -> Array:
        if self.model.has_equal_factors:
            return super().path(alpha, start_nmse, steps, damping)
        return unequal_path(self.model, alpha, start_nmse, steps, damping)

    def estimate_seconds(self, count_of_alphas: int) -> float:
        coupling_seconds = _EQUAL_SECONDS if self.model.has_equal_factors else _UNEQUAL_SECONDS
        return coupling_seconds + super().estimate_seconds(count_of_alphas)
