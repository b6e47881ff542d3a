"""The paper's theories, for a rank far below the size: with right beliefs, and with wrong ones."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import BinnedChannel, GaussianChannel
from mcs_sweep.model.priors import MixtureFamily
from mcs_sweep.model.problem import Model
from mcs_sweep.theory.border import border_of
from mcs_sweep.theory.channels import ADDITIVE, SCALE_FREE
from mcs_sweep.theory.diagram import Diagram, Lines
from mcs_sweep.theory.equations import Equations
from mcs_sweep.theory.interface import FixedPoint, Theory
from mcs_sweep.theory.settings import SeSettings
from mcs_sweep.theory.settling import SeStatus, settle_from_each_start
from mcs_sweep.theory.trajectories import general_path, nishimori_path

ERRORS = ("se_nmse", "se_nmse_informed", "se_nmse_optimal", "se_nmse_x", "se_nmse_least")


class DiagramTheory(Theory):
    """It rests on the diagram of the true laws, and has its border."""

    @cached_property
    def diagram(self) -> Diagram:
        return Diagram(self.model)

    @cached_property
    def border(self) -> dict[str, float]:
        return border_of(self.diagram)._asdict()

    def _costly_laws(self) -> tuple[bool, bool, bool]:
        """Whether a prior is a user's own, whether a channel is not Gaussian, and whether y must be integrated."""
        laws, channel = (self.model.true, self.model.assumed), self.model.true.channel
        is_additive = all(type(each.channel) in ADDITIVE for each in laws)
        return (
            not all(isinstance(prior, MixtureFamily) for each in laws for prior in (each.prior_u, each.prior_v)),
            not all(type(each.channel) is GaussianChannel for each in laws),
            not (isinstance(channel, BinnedChannel) or len(channel.outcomes) or is_additive),
        )


class BayesOptimal(DiagramTheory):
    """One curve holds every fixed point, at every α."""

    solves_all_alphas_at_once = True

    @staticmethod
    def describes(model: Model) -> bool:
        return model.bayes_optimal

    def lines(self, settings: SeSettings) -> dict[str, float]:
        return self.diagram.lines(settings.informed_nmse)._asdict()

    def errors(self, alphas: Array, settings: SeSettings, cancelled: Callable[[], bool]) -> dict[str, Array]:
        found = self.diagram.errors(alphas, settings.informed_nmse)
        errors = dict(zip(ERRORS, (*found[:4], found.optimal), strict=True))
        return errors | {"se_status": np.full(alphas.size, SeStatus.CONVERGED, np.int8)}

    def fixed_points(self, alpha: float) -> tuple[list[FixedPoint], bool]:
        is_trivial_unstable = 0 < self.diagram.onset < alpha
        points = [FixedPoint(1.0, float(not self.model.known_u), 1.0, 0.0, False)] * is_trivial_unstable
        for branch in self.diagram.branches:
            if branch.low < alpha <= branch.high:
                solution = np.ravel(self.diagram.solutions(branch, np.array([alpha])))
                points.append(FixedPoint._make([*solution, branch.stable]))
        return points, True

    def path(self, alpha: float, start_nmse: float, steps: int, damping: float) -> Array:
        return nishimori_path(self.model, alpha, start_nmse, steps, damping)

    def estimate_seconds(self, count_of_alphas: int) -> float:
        own_prior, other_channel, continuous = self._costly_laws()
        is_integrated = other_channel and type(self.model.true.channel) not in SCALE_FREE
        return 0.002 + 0.1 * own_prior + is_integrated * (5.0 if continuous else 0.1) + 1e-6 * count_of_alphas


class Mismatched(DiagramTheory):
    """The general equations are followed to rest from a few starts, at each α. That gives no lines."""

    solves_all_alphas_at_once = False

    @staticmethod
    def describes(model: Model) -> bool:
        return not model.bayes_optimal

    def lines(self, settings: SeSettings) -> dict[str, float]:
        return Lines()._asdict()

    def errors(self, alphas: Array, settings: SeSettings, cancelled: Callable[[], bool]) -> dict[str, Array]:
        equations, errors = Equations(self.model), np.empty((len(ERRORS), alphas.size))
        errors[-1] = self.diagram.errors(alphas, settings.informed_nmse).optimal
        status = np.empty(alphas.size, np.int8)
        for k, alpha in enumerate(alphas.tolist()):
            rests = settle_from_each_start(equations, self.diagram, alpha, settings, cancelled)
            status[k] = next((rest.status for rest in rests if rest.status), SeStatus.CONVERGED)
            best = math.nan if status[k] else max(rests, key=lambda rest: rest.free_entropy).nmse
            errors[:-1, k] = rests[0].nmse, rests[1].nmse, best, rests[0].nmse_x
        return dict(zip(ERRORS, errors, strict=True)) | {"se_status": status}

    def fixed_points(self, alpha: float) -> tuple[list[FixedPoint], bool]:
        rests = settle_from_each_start(Equations(self.model), self.diagram, alpha, SeSettings())
        converged = [rest for rest in rests if rest.status == SeStatus.CONVERGED]
        points: list[FixedPoint] = []
        for rest in sorted(converged, key=lambda rest: -rest.nmse):
            if not (points and math.isclose(points[-1].nmse, rest.nmse, rel_tol=1e-3)):
                points.append(FixedPoint(rest.nmse, rest.nmse_u, rest.nmse_v, rest.free_entropy, True))
        return points, len(converged) == len(rests)

    def path(self, alpha: float, start_nmse: float, steps: int, damping: float) -> Array:
        return general_path(self.model, alpha, start_nmse, steps, damping, 0.0)

    def estimate_seconds(self, count_of_alphas: int) -> float:
        own_prior, other_channel, continuous = self._costly_laws()
        return count_of_alphas * (0.05 + 2.0 * own_prior + other_channel * (5.0 if continuous else 0.5))
