"""The default method: P-BiG-AMP whose damping has memory."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from mcs_sweep.model.arrays import LEAST_VARIANCE, Array
from mcs_sweep.model.channels import GaussianChannel
from mcs_sweep.model.priors import MixtureFamily, Prior, kurtosis
from mcs_sweep.model.problem import Laws
from mcs_sweep.operators.dense import DenseOperator
from mcs_sweep.operators.folded import FoldedOperator
from mcs_sweep.operators.interface import OutOfMemoryBudget
from mcs_sweep.solvers.interface import Estimate, Method, Observation, Start, Status, Watcher
from mcs_sweep.solvers.memory import loops, tuning
from mcs_sweep.solvers.memory.giving_up import Progress, initial_progress
from mcs_sweep.solvers.memory.learning import LEARN_BELOW, learn_prior, likely_power
from mcs_sweep.solvers.memory.rotation import ROTATE_EVERY, BasisSearch
from mcs_sweep.solvers.memory.stabilising import follow_nishimori_gap, limit_power
from mcs_sweep.solvers.memory.state import Factor, Rules, State, initial_state
from mcs_sweep.solvers.restarts import STARTS_IN_SECOND_ROUND
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.solvers.starts import chance_overlap_start
from mcs_sweep.solvers.stopping import is_solved

# Compiled code returns, so that a run can be cancelled, after about this many multiplications by an entry of the
# operator. The rest of an iteration counts as the second number.
_WORK_PER_CALL, _LEAST_WORK = 10**9, 50_000


class MemoryMethod(Method):
    """Runs several starts side by side, so that they share each pass over the operator."""

    def __init__(
        self,
        observation: Observation,
        settings: AmpSettings,
        calibrated: bool,
        cancelled: Callable[[], bool],
        watch: Watcher | None = None,
    ) -> None:
        super().__init__(observation, settings, cancelled, watch)
        operator, laws, power = observation.operator, observation.laws, observation.power
        self._search = BasisSearch(laws) if settings.rotate and observation.rank > 1 else None
        if isinstance(operator, DenseOperator) and not self._search:
            self.most_at_once = tuning.MOST_STARTS_AT_ONCE
        self._learn, self._gaussian = settings.learn, type(laws.channel) is GaussianChannel
        known_u, y_power = observation.known_ut is not None, float(np.mean(observation.y**2))
        least_step, step = tuning.step_range(settings, operator.shape, known_u)
        self._length = operator.shape[1] if known_u else min(operator.shape[1:])
        may_overshoot = calibrated and settings.step == "auto" and tuning.is_high_rank(observation.rank, self._length)
        self._rules = Rules(
            known_u=known_u,
            calibrated=calibrated,
            stabilised=False,
            adapts_step=least_step < step,
            checks_misfit=self._gaussian and not calibrated,
            checks_overshoot=may_overshoot,
            checks_oscillation=may_overshoot and self._gaussian,
            grace_iterations=tuning.grace_iterations(settings),
            max_iterations=settings.max_iterations,
            step=step,
            least_step=least_step,
            gain=observation.gain,
            power=power,
            y_power=y_power,
            max_z_power=tuning.STABILISED_POWER * (y_power if self._gaussian else power),
            rounding=operator.rounding,
            # Far below the rounding error of z: it only keeps the fields finite.
            least_noise=max(1e-3 * operator.rounding * power, LEAST_VARIANCE),
            least_noise_share=tuning.least_noise_share(len(observation.y)),
            tolerance=float(settings.rest_tolerance),
            stop_misfit=settings.stop_below * power if settings.stop_below else -math.inf,
        )
        low_noise = isinstance(laws.channel, GaussianChannel) and laws.channel.delta <= tuning.NEARLY_NOISELESS * power
        self._restless = settings.restless and calibrated and low_noise and not known_u and settings.init != "informed"
        self._least_log_misfit = math.inf
        if not self._gaussian:
            self._least_power = max(self._rules.least_noise_share, tuning.LEAST_POWER_SHARE) * likely_power(observation)

    def run(self, starts: list[Start], is_final: Callable[[Estimate], bool]) -> list[Estimate]:
        return self._run(self._numbered(starts), self._rules, is_final)

    def retry(self, number: int) -> Estimate:
        observation, (start, left) = self.observation, self.breakdowns[number]
        is_automatic = self._settings.step == "auto"
        step = tuning.stabilised_step(observation.rank, self._length) if is_automatic else self._rules.step
        unchecked = self._rules._replace(checks_misfit=False, checks_overshoot=False, checks_oscillation=False)
        rules = unchecked._replace(stabilised=True, adapts_step=False, step=step, least_step=step, max_iterations=left)
        start = start if self._settings.init == "informed" else chance_overlap_start(start, observation)
        return self._run({number: start}, rules, lambda _: False)[0]

    @cached_property
    def _most_feedback(self) -> float:
        """A bound on how strongly the Nishimori gap acts on itself through the variances."""
        (measurements, rows, columns), laws = self.observation.operator.shape, self.observation.laws
        sides = (laws.prior_u, rows), (laws.prior_v, columns)
        return sum(kurtosis(prior) * measurements / (4 * self.observation.rank * n) for prior, n in sides)

    def _run(self, starts: dict[int, Start], rules: Rules, is_final: Callable[[Estimate], bool]) -> list[Estimate]:
        laws, measurements, numbers = self.observation.laws, len(self.observation.y), list(starts)
        delta = laws.channel.delta if isinstance(laws.channel, GaussianChannel) else 0.0
        dropped = np.array([tuning.onsager_dropped(n, measurements) if self._restless else 0.0 for n in numbers])
        state = initial_state(list(starts.values()), dropped, measurements, delta, rules)
        beliefs, progress = [laws] * len(starts), None
        if self._settings.give_up:
            progress = initial_progress(np.array(numbers), dropped > 0, self.observation.y, self._least_log_misfit)
        active, estimates, final = np.arange(len(starts)), [], False
        while len(active) and not final:
            self._check_cancelled()
            try:
                if self._search and self._search.is_on(state, rules):
                    self._advance_search(self._search, state, rules, beliefs)
                else:
                    self._advance(state, rules, progress, active, beliefs, self._iterations_per_call(len(active)))
            except OutOfMemoryBudget:
                state.status[active] = Status.MEMORY_LIMIT
            if self._watch:
                for s in map(int, active):
                    self._watch(numbers[s], state.u.mean[s], state.v.mean[s])
            ended = state.status[active] != Status.PENDING
            for s in map(int, active[ended]):
                left = rules.max_iterations - int(state.iterations[s])
                if state.status[s] == Status.CONVERGED and state.broke_down[s]:
                    state.status[s] = Status.STEP_LIMIT  # it was cut short, and had not converged
                if not rules.stabilised and left and (state.status[s] == Status.DIVERGED or state.broke_down[s]):
                    self.breakdowns[numbers[s]] = starts[numbers[s]], left
                estimates.append(self._estimate(state, s, numbers[s]))
                final = final or is_final(estimates[-1])
            active = active[~ended]
        if progress is not None and numbers[0] <= STARTS_IN_SECOND_ROUND:
            self._least_log_misfit = float(progress.least[dropped == 0].min(initial=self._least_log_misfit))
        self.iterations += int(state.iterations.sum())
        return estimates

    def _iterations_per_call(self, starts: int) -> int:
        operator = self.observation.operator
        if isinstance(operator, FoldedOperator):
            work = self.observation.rank * math.prod(operator.shape[1:]) + 10 * operator.folding.first.size
        else:
            work = starts * math.prod(operator.shape)
        return 1 if self._watch or self._search else math.ceil(_WORK_PER_CALL / (work + _LEAST_WORK))

    def _advance_search(self, search: BasisSearch, state: State, rules: Rules, beliefs: list[Laws]) -> None:
        """One iteration. The start may not come to rest meanwhile, since it may be held in a wrong basis."""
        soft = search.soft_laws(state)
        self._advance(state, rules._replace(tolerance=0.0), None, np.arange(1), [soft] if soft else beliefs, 1)
        if state.status[0] == Status.PENDING and state.iterations[0] % ROTATE_EVERY == 0:
            search.rotate(state)

    def _advance(
        self, state: State, rules: Rules, progress: Progress | None, active: Array, beliefs: list[Laws], count: int
    ) -> None:
        """One iteration, or up to `count` where whole iterations are compiled."""
        operator, y, laws = self.observation.operator, self.observation.y, beliefs[active[0]]
        mixtures = tuple(prior.components for prior in (laws.prior_u, laws.prior_v) if isinstance(prior, MixtureFamily))
        is_compiled = self._gaussian and len(mixtures) == 2 and not self._learn and not rules.stabilised
        if is_compiled and isinstance(operator, FoldedOperator):
            folded = loops.folded_workspace(operator.folding, state, mixtures)
            for s in active:
                loops.iterate_folded(state, rules, progress, s, y, folded, count)
            return
        if is_compiled and isinstance(operator, DenseOperator):
            work, tiles = operator.workspace(len(active), self.observation.rank)
            loops.iterate_dense(state, rules, progress, active, y, work, tiles, mixtures, count)
            return
        (self._gaussian_fields if self._gaussian else self._general_fields)(state, rules, active)
        for s in active[state.status[active] != Status.DIVERGED]:
            may_learn = state.misfit[s] < LEARN_BELOW * rules.y_power or not self._gaussian
            laws, learn = beliefs[s], self._learn if may_learn else ()
            prior_u = laws.prior_u if self._rules.known_u else _denoise(state.u, s, laws.prior_u, learn)
            beliefs[s] = replace(laws, prior_u=prior_u, prior_v=_denoise(state.v, s, laws.prior_v, learn))
            if progress is not None:
                loops.review_progress(state, progress, s)
            if rules.stabilised:
                limit_power(state, rules, s)
            if "delta" in learn:
                # Where EM steps for Δ come to rest while the estimate of z stands still.
                state.delta[s] = max(state.misfit[s] - state.z_variance[s], 0.0)

    def _gaussian_fields(self, state: State, rules: Rules, active: Array) -> None:
        targets = self.observation.y[None].repeat(len(active), axis=0)
        for s, target in zip(active, targets, strict=True):
            loops.add_onsager(state, s, target)
        z, back_u, back_v = self.observation.operator.residual_pass(targets, state.u.mean[active], state.v.mean[active])
        for k, s in enumerate(active):
            if rules.stabilised and not rules.calibrated:
                noise = max(state.z_variance[s] + state.delta[s], rules.least_noise)
                with np.errstate(all="ignore"):
                    follow_nishimori_gap(state, rules, s, (targets[k] - z[k]) / noise, 1 / noise, self._most_feedback)
            loops.gaussian_update(state, rules, s, z[k], targets[k], back_u[k], back_v[k])

    def _general_fields(self, state: State, rules: Rules, active: Array) -> None:
        observation = self.observation
        u, v = state.u.mean[active], state.v.mean[active]
        z = observation.operator.forward(u, v)
        onsager = np.zeros_like(z)
        for s, row in zip(active, onsager, strict=True):
            loops.add_onsager(state, s, row)
        mean, variance = z - onsager, state.z_variance[active, None] + rules.rounding * rules.power
        if rules.calibrated:
            # What z's mean does not explain is its variance. Without this floor both can shrink to zero together.
            variance = np.maximum(variance, self._least_power - np.mean(mean**2, axis=1, keepdims=True))
        with np.errstate(all="ignore"):  # `update` reports whatever is not finite as divergence
            scores = observation.laws.channel.score(observation.y, mean, variance)
            log_likelihood, g, curvature = (np.broadcast_to(part, z.shape).astype(float) for part in scores)
            back_u, back_v = observation.operator.backward(np.nan_to_num(g, posinf=0, neginf=0), u, v)
            curvature, misfit = curvature.mean(axis=1), -log_likelihood.mean(axis=1)
        for k, s in enumerate(active):
            if rules.stabilised and not rules.calibrated:
                follow_nishimori_gap(state, rules, s, g[k], curvature[k], self._most_feedback)
            loops.update(state, rules, s, z[k], g[k], curvature[k], misfit[k], back_u[k], back_v[k])

    def _estimate(self, state: State, s: int, number: int) -> Estimate:
        rules, misfit, learns_delta = self._rules, float(state.misfit[s]), "delta" in self._learn
        channel = GaussianChannel(float(state.delta[s])) if learns_delta else self.observation.laws.channel
        solved = is_solved(channel, misfit, state.z_variance[s], rules.power, rules.rounding)
        # A learned Δ is too rough a yardstick, so the misfit itself must be small.
        small = tuning.NEARLY_NOISELESS * rules.power if learns_delta else -math.inf
        solved = solved or misfit < max(rules.stop_misfit, small)
        if state.onsager_dropped[s] and not solved:
            misfit = math.inf  # without the whole Onsager term it flatters the estimate
        return Estimate(state.u.mean[s], state.v.mean[s], Status(state.status[s]), misfit, solved, number)


def _denoise(factor: Factor, s: int, prior: Prior, learn: tuple[str, ...]) -> Prior:
    """Update the estimate, and return the prior for the next iteration."""
    noise = 1 / factor.precision[s][:, None]
    observed = factor.field[s] * noise
    _, mean, variance = posterior = prior.denoise(observed, noise)
    for r, row in enumerate(zip(mean, np.broadcast_to(variance, mean.shape), strict=True)):
        loops.store_posterior(factor, s, r, *(np.array(part, dtype=float) for part in row))
    if {"rho", "power"} & set(learn) and np.isfinite(factor.variance[s]).all():
        return learn_prior(prior, learn, observed, noise, posterior)
    return prior
