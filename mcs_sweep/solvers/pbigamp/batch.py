"""Advancing a batch of starts: wholly in compiled code where that is possible, and otherwise step by step."""

from dataclasses import dataclass

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import GaussianChannel
from mcs_sweep.model.priors import MixtureFamily, Prior
from mcs_sweep.operators.dense import DenseOperator
from mcs_sweep.solvers.interface import Observation
from mcs_sweep.solvers.pbigamp import loops
from mcs_sweep.solvers.pbigamp.giving_up import Progress
from mcs_sweep.solvers.pbigamp.rules import Rules
from mcs_sweep.solvers.pbigamp.stabilising import follow_nishimori_gap, limit_power
from mcs_sweep.solvers.pbigamp.state import DIVERGED, Factor, State


@dataclass
class Batch:
    """Starts that iterate side by side. `active` holds the positions `s` in the state of those that have not ended."""

    observation: Observation
    rules: Rules
    state: State
    denoisers: loops.Denoisers
    # Unless the channel has no kernel, or the operator no compiled passes.
    scoring: loops.Scoring | None
    # With `amp.give_up`.
    progress: Progress | None = None
    # For a retry that is not calibrated, which follows the Nishimori gap: a bound on the gap's feedback.
    most_gap_feedback: float | None = None

    def advance(self, active: Array, count: int) -> None:
        """Make one iteration, or up to `count` where whole iterations are compiled."""
        state, rules, progress = self.state, self.rules, self.progress
        operator = self.observation.operator
        y = self.observation.y
        assumed = self.observation.laws
        is_gaussian = type(assumed.channel) is GaussianChannel
        free = self.observation.structure.of_free_factors((state.u, assumed.prior_u), (state.v, assumed.prior_v))
        with_own_prior = [(factor, prior) for factor, prior in free if not isinstance(prior, MixtureFamily)]
        needs_python = bool(with_own_prior) or rules.stabilised

        if not needs_python and operator.passes and (is_gaussian or self.scoring):
            for s in active:
                loops.iterate(state, rules, progress, s, y, operator.passes, self.scoring, self.denoisers, count)
            return
        if not needs_python and isinstance(operator, DenseOperator) and is_gaussian:
            work, space = operator.workspace(len(active), self.observation.rank)
            loops.iterate_dense(state, rules, progress, active, y, work, space, self.denoisers, count)
            return

        if is_gaussian:
            self._update_gaussian_fields(active)
        else:
            self._update_fields(active)
        for s in active[state.status[active] != DIVERGED]:
            loops.conclude(state, rules, progress, s, self.denoisers)
            for factor, prior in with_own_prior:
                _denoise(factor, s, prior)
            if rules.stabilised:
                limit_power(state, rules, s)

    def _update_gaussian_fields(self, active: Array) -> None:
        """Update the fields under Gaussian noise, where both products can share one pass over the operator."""
        state, rules = self.state, self.rules
        targets = self.observation.y[None].repeat(len(active), axis=0)
        for s, target in zip(active, targets, strict=True):
            loops.add_onsager(state, s, target)
        z, back_u, back_v = self.observation.operator.residual_pass(targets, state.u.mean[active], state.v.mean[active])
        for k, s in enumerate(active):
            if self.most_gap_feedback is not None:
                noise = max(state.z_variance[s] + state.delta[s], rules.least_noise)
                with np.errstate(all="ignore"):
                    g = (targets[k] - z[k]) / noise
                    follow_nishimori_gap(state, rules, s, g, 1 / noise, self.most_gap_feedback)
            loops.gaussian_update(state, rules, s, z[k], targets[k], back_u[k], back_v[k])

    def _update_fields(self, active: Array) -> None:
        """Update the fields under any channel: predict z, score it against y, and send the scores back."""
        state, rules = self.state, self.rules
        observation = self.observation
        u, v = state.u.mean[active], state.v.mean[active]
        z = observation.operator.forward(u, v)
        mean = np.empty_like(z)
        variance = np.empty((len(active), 1))
        for k, s in enumerate(active):
            variance[k] = loops.predict(state, rules, s, z[k], mean[k])

        with np.errstate(all="ignore"):  # `update` reports whatever is not finite as divergence
            scores = observation.laws.channel.score(observation.y, mean, variance)
            # A user's channel may give one number for all measurements, or another type.
            log_likelihood, g, curvatures = (np.broadcast_to(part, z.shape).astype(float) for part in scores)
            back_u, back_v = observation.operator.backward(np.nan_to_num(g, posinf=0, neginf=0), u, v)
            curvature = curvatures.mean(axis=1)
            misfit = -log_likelihood.mean(axis=1)

        for k, s in enumerate(active):
            if self.most_gap_feedback is not None:
                follow_nishimori_gap(state, rules, s, g[k], curvature[k], self.most_gap_feedback)
            loops.update(state, rules, s, z[k], g[k], curvature[k], misfit[k], back_u[k], back_v[k])


def _denoise(factor: Factor, s: int, prior: Prior) -> None:
    """Update a factor's posterior under a user's own prior. One variance is kept for each column."""
    noise = 1 / factor.precision[s][:, None]
    _, mean, variance = prior.denoise(factor.field[s] * noise, noise)
    factor.variance[s] = np.broadcast_to(variance, mean.shape).mean(axis=1, dtype=float)
    for column, new_mean in zip(factor.mean[s], mean, strict=True):
        loops.store_mean(column, np.array(new_mean, dtype=float))
