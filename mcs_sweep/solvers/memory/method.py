"""The default method: P-BiG-AMP whose damping has memory."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from mcs_sweep.model.arrays import LEAST_VARIANCE, Array
from mcs_sweep.model.channels import GaussianChannel
from mcs_sweep.model.priors import Prior, kurtosis
from mcs_sweep.model.problem import Laws
from mcs_sweep.operators.dense import DenseOperator
from mcs_sweep.operators.interface import OutOfMemoryBudget
from mcs_sweep.solvers.interface import Estimate, Method, Observation, Start, Status, Watcher
from mcs_sweep.solvers.memory import loops, tuning
from mcs_sweep.solvers.memory.denoising import initial_belief
from mcs_sweep.solvers.memory.giving_up import Progress, initial_progress
from mcs_sweep.solvers.memory.learning import least_power
from mcs_sweep.solvers.memory.loops import Beliefs
from mcs_sweep.solvers.memory.rotation import ROTATE_EVERY, BasisSearch
from mcs_sweep.solvers.memory.stabilising import follow_nishimori_gap, limit_power
from mcs_sweep.solvers.memory.state import Factor, Rules, State, initial_state
from mcs_sweep.solvers.restarts import STARTS_IN_SECOND_ROUND
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.solvers.starts import chance_overlap_start
from mcs_sweep.solvers.stopping import is_solved
from mcs_sweep.solvers.time_limit import is_out_of_time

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
        self._gaussian = type(laws.channel) is GaussianChannel
        self._scoring = loops.scoring_of(laws.channel, observation.y) if operator.passes else None
        known_u, y_power = observation.known_ut is not None, float(np.mean(observation.y**2))
        least_step, step = tuning.step_range(settings, operator.shape, known_u)
        self._length = operator.shape[1] if known_u else min(operator.shape[1:])
        self._retry_step = tuning.stabilised_step(observation.rank, self._length, is_assumed=observation.gain != 1)
        may_overshoot = calibrated and settings.step == "auto" and self._retry_step < tuning.USUAL_STEP
        self._rules = Rules(
            known_u=known_u,
            calibrated=calibrated,
            stabilised=False,
            adapts_step=least_step < step,
            learns_delta="delta" in settings.learn,
            learn_below=tuning.LEARN_BELOW * y_power if self._gaussian else math.inf,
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
            least_z_power=least_power(observation) if calibrated and not self._gaussian else 0.0,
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

    def run(self, starts: list[Start], is_final: Callable[[Estimate], bool]) -> list[Estimate]:
        return self._run(self._numbered(starts), self._rules, is_final)

    def retry(self, number: int) -> Estimate:
        observation, (start, left) = self.observation, self.breakdowns[number]
        is_automatic = self._settings.step == "auto"
        step = self._retry_step if is_automatic else self._rules.step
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
        beliefs, progress = _initial_beliefs(laws, state, self._settings.learn), None
        if self._settings.give_up:
            progress = initial_progress(np.array(numbers), dropped > 0, self.observation.y, self._least_log_misfit)
        active, estimates, final = np.arange(len(starts)), [], False
        while len(active) and not final:
            self._check_cancelled()
            try:
                if self._search and self._search.is_on(state, rules):
                    self._advance_search(self._search, state, rules, beliefs)
                else:
                    self._advance(state, rules, progress, active, beliefs, self._iterations_per_call(state, active))
            except OutOfMemoryBudget:
                state.status[active] = Status.MEMORY_LIMIT
            if is_out_of_time():
                state.status[state.status == Status.PENDING] = Status.TIME_LIMIT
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
        self.observation.tally.products += 2 * int(state.iterations.sum())  # one with A and one with its transpose
        return estimates

    def _iterations_per_call(self, state: State, active: Array) -> int:
        passes, shape = self.observation.operator.passes, self.observation.operator.shape
        work = len(active) * (passes.work(state.u.mean[0], state.v.mean[0]) if passes else math.prod(shape))
        return 1 if self._watch or self._search else math.ceil(_WORK_PER_CALL / (work + _LEAST_WORK))

    def _advance_search(self, search: BasisSearch, state: State, rules: Rules, beliefs: Beliefs) -> None:
        """One iteration. The start may not come to rest meanwhile, since it may be held in a wrong basis."""
        if soft := search.soft_laws(state):
            beliefs = _initial_beliefs(soft, state, ())
        self._advance(state, rules._replace(tolerance=0.0), None, np.arange(1), beliefs, 1)
        if state.status[0] == Status.PENDING and state.iterations[0] % ROTATE_EVERY == 0:
            search.rotate(state)

    def _advance(
        self, state: State, rules: Rules, progress: Progress | None, active: Array, beliefs: Beliefs, count: int
    ) -> None:
        """One iteration, or up to `count` where whole iterations are compiled."""
        operator, y, laws = self.observation.operator, self.observation.y, self.observation.laws
        sides = list(zip((state.u, state.v), (laws.prior_u, laws.prior_v), beliefs, strict=True))[rules.known_u :]
        own_priors = [(factor, prior) for factor, prior, belief in sides if not belief.components.size]
        is_compiled = not (own_priors or rules.stabilised)
        if is_compiled and operator.passes and (self._gaussian or self._scoring):
            for s in active:
                loops.iterate(state, rules, progress, s, y, operator.passes, self._scoring, beliefs, count)
            return
        if is_compiled and isinstance(operator, DenseOperator) and self._gaussian:
            work, space = operator.workspace(len(active), self.observation.rank)
            loops.iterate_dense(state, rules, progress, active, y, work, space, beliefs, count)
            return
        (self._gaussian_fields if self._gaussian else self._general_fields)(state, rules, active)
        for s in active[state.status[active] != Status.DIVERGED]:
            loops.conclude(state, rules, progress, s, beliefs)
            for factor, prior in own_priors:
                _denoise(factor, s, prior)
            if rules.stabilised:
                limit_power(state, rules, s)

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
        mean = np.empty_like(z)
        variance = np.array([[loops.predict(state, rules, s, z[k], mean[k])] for k, s in enumerate(active)])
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
        rules, misfit, learns_delta = self._rules, float(state.misfit[s]), self._rules.learns_delta
        channel = GaussianChannel(float(state.delta[s])) if learns_delta else self.observation.laws.channel
        solved = is_solved(channel, misfit, state.z_variance[s], rules.power, rules.rounding)
        # A learned Δ is too rough a yardstick, so the misfit itself must be small.
        small = tuning.NEARLY_NOISELESS * rules.power if learns_delta else -math.inf
        solved = solved or misfit < max(rules.stop_misfit, small)
        if state.onsager_dropped[s] and not solved:
            misfit = math.inf  # without the whole Onsager term it flatters the estimate
        return Estimate(state.u.mean[s], state.v.mean[s], Status(state.status[s]), misfit, solved, number)


def _initial_beliefs(laws: Laws, state: State, learn: tuple[str, ...]) -> Beliefs:
    return initial_belief(laws.prior_u, state.u, learn), initial_belief(laws.prior_v, state.v, learn)


def _denoise(factor: Factor, s: int, prior: Prior) -> None:
    """Update the estimate under a user's own prior. One variance is kept for each column."""
    noise = 1 / factor.precision[s][:, None]
    _, mean, variance = prior.denoise(factor.field[s] * noise, noise)
    factor.variance[s] = np.broadcast_to(variance, mean.shape).mean(axis=1, dtype=float)
    for column, new in zip(factor.mean[s], mean, strict=True):
        loops.store_mean(column, np.array(new, dtype=float))
