"""The paper's theories, for a rank far below the size: one where the assumed model is true, and one where it is not.

A symmetric X has the same equations as two equal factors, so they describe it too.
"""

import math
from functools import cached_property

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import BinnedChannel, GaussianChannel
from mcs_sweep.model.priors import MixtureFamily
from mcs_sweep.model.problem import Model
from mcs_sweep.theory.bayes_optimal.border import border_of
from mcs_sweep.theory.bayes_optimal.diagram import Diagram, Lines
from mcs_sweep.theory.channels.integrals import ADDITIVE
from mcs_sweep.theory.channels.tables import SCALE_FREE
from mcs_sweep.theory.interface import FixedPoint, IsCancelled, SeStatus, Theory, Variables
from mcs_sweep.theory.recursion.convergence import converge_from_each_start, status_of_all
from mcs_sweep.theory.recursion.equations import Equations
from mcs_sweep.theory.recursion.trajectories import general_path
from mcs_sweep.theory.settings import SeSettings


class DiagramTheory(Theory):
    """A theory that takes its border from the Bayes-optimal diagram of the true model. By default it has no lines."""

    @cached_property
    def diagram(self) -> Diagram:
        return Diagram(self.model)

    @cached_property
    def border(self) -> dict[str, float]:
        return border_of(self.diagram)._asdict()

    def lines(self, settings: SeSettings) -> dict[str, float]:
        return Lines()._asdict()


class BayesOptimal(DiagramTheory):
    """The assumed model is the true one. All results are read off the diagram, and nothing is iterated."""

    @staticmethod
    def describes(model: Model) -> bool:
        return model.bayes_optimal

    def lines(self, settings: SeSettings) -> dict[str, float]:
        return self.diagram.lines(settings.informed_nmse)._asdict()

    def errors(self, alphas: Array, settings: SeSettings, cancelled: IsCancelled) -> Variables:
        errors = self.diagram.errors(alphas, settings.informed_nmse)
        return {
            "se_nmse": errors.uninformed,
            "se_nmse_informed": errors.informed,
            "se_nmse_optimal": errors.optimal,
            "se_nmse_x": errors.uninformed_x,
            "se_nmse_least": errors.optimal,
            "se_status": np.full(alphas.size, SeStatus.CONVERGED, np.int8),
        }

    def fixed_points(self, alpha: float) -> tuple[list[FixedPoint], bool]:
        points = []
        for branch in self.diagram.branches_with_unstable_trivial():
            if branch.low < alpha <= branch.high:
                solution = branch.solutions(np.array([alpha])).ravel()
                points.append(FixedPoint._make([*solution, branch.stable]))
        return points, True

    def path(self, alpha: float, start_nmse: float, steps: int, damping: float) -> Array:
        return self.diagram.curve.path(alpha, start_nmse, steps, damping)

    def estimate_seconds(self, count_of_alphas: int) -> float:
        seconds = 0.002 + 1e-6 * count_of_alphas
        if _has_user_prior(self.model):
            seconds += 0.1
        needs_channel_table = type(self.model.true.channel) not in (GaussianChannel, *SCALE_FREE)
        if needs_channel_table:
            seconds += 5.0 if _integrates_over_y(self.model) else 0.1
        return seconds


class Mismatched(DiagramTheory):
    """The assumed model is wrong. At each α the general equations are iterated from a few starts."""

    solves_all_alphas_at_once = False

    @staticmethod
    def describes(model: Model) -> bool:
        return not model.bayes_optimal

    def errors(self, alphas: Array, settings: SeSettings, cancelled: IsCancelled) -> Variables:
        equations = Equations(self.model)
        uninformed, informed, optimal, uninformed_x = np.full((4, alphas.size), np.nan)
        status = np.empty(alphas.size, np.int8)
        for k, alpha in enumerate(alphas.tolist()):
            ends = converge_from_each_start(equations, self.diagram, alpha, settings, cancelled)
            uninformed[k] = ends[0].nmse
            uninformed_x[k] = ends[0].nmse_x
            informed[k] = ends[1].nmse
            status[k] = status_of_all(ends)
            # A start that did not converge might have had the greatest free entropy.
            if status[k] == SeStatus.CONVERGED:
                optimal[k] = max(ends, key=lambda end: end.free_entropy).nmse
        return {
            "se_nmse": uninformed,
            "se_nmse_informed": informed,
            "se_nmse_optimal": optimal,
            "se_nmse_x": uninformed_x,
            "se_nmse_least": self.diagram.errors(alphas, settings.informed_nmse).optimal,
            "se_status": status,
        }

    def fixed_points(self, alpha: float) -> tuple[list[FixedPoint], bool]:
        ends = converge_from_each_start(Equations(self.model), self.diagram, alpha, SeSettings())
        converged = [end for end in ends if end.status == SeStatus.CONVERGED]
        points: list[FixedPoint] = []
        for end in sorted(converged, key=lambda end: -end.nmse):
            is_new = not points or not math.isclose(points[-1].nmse, end.nmse, rel_tol=1e-3)
            if is_new:
                points.append(FixedPoint(end.nmse, end.nmse_u, end.nmse_v, end.free_entropy, stable=True))
        return points, len(converged) == len(ends)

    def path(self, alpha: float, start_nmse: float, steps: int, damping: float) -> Array:
        return general_path(self.model, alpha, start_nmse, steps, damping, perturbation=0.0)

    def estimate_seconds(self, count_of_alphas: int) -> float:
        seconds_per_alpha = 0.05
        if _has_user_prior(self.model):
            seconds_per_alpha += 2.0
        if _channel_types(self.model) != {GaussianChannel}:
            seconds_per_alpha += 5.0 if _integrates_over_y(self.model) else 0.5
        return count_of_alphas * seconds_per_alpha


def _has_user_prior(model: Model) -> bool:
    """Whether some prior is no Gaussian mixture, so that its averages need adaptive integrals."""
    priors = (model.true.prior_u, model.true.prior_v, model.assumed.prior_u, model.assumed.prior_v)
    return not all(isinstance(prior, MixtureFamily) for prior in priors)


def _channel_types(model: Model) -> set[type]:
    return {type(model.true.channel), type(model.assumed.channel)}


def _integrates_over_y(model: Model) -> bool:
    """Whether the channel's averages need an integral over y inside the one over z's estimate, which is slow."""
    channel = model.true.channel
    is_discrete = isinstance(channel, BinnedChannel) or len(channel.outcomes) > 0
    return not (is_discrete or _channel_types(model) <= ADDITIVE)
