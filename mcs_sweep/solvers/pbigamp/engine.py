"""Running the starts of P-BiG-AMP on one instance: setting them up, seeing them to their end, and retrying them."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import GaussianChannel
from mcs_sweep.model.problem import Distributions
from mcs_sweep.operators.dense import DenseOperator
from mcs_sweep.operators.interface import OutOfMemoryBudget
from mcs_sweep.solvers.interface import Estimate, Start, Status
from mcs_sweep.solvers.pbigamp import loops, tuning
from mcs_sweep.solvers.pbigamp.batch import Batch
from mcs_sweep.solvers.pbigamp.denoising import make_denoiser
from mcs_sweep.solvers.pbigamp.ending import Ending
from mcs_sweep.solvers.pbigamp.giving_up import initial_progress
from mcs_sweep.solvers.pbigamp.rotation import ROTATE_EVERY, BasisSearch
from mcs_sweep.solvers.pbigamp.rules import Rules, plain_rules, retry_rules
from mcs_sweep.solvers.pbigamp.stabilising import most_gap_feedback
from mcs_sweep.solvers.pbigamp.state import State, initial_state
from mcs_sweep.solvers.restarts import STARTS_IN_SECOND_ROUND
from mcs_sweep.solvers.run import Run
from mcs_sweep.solvers.starts import chance_overlap_start
from mcs_sweep.solvers.step_limit import NOTE_EVERY
from mcs_sweep.solvers.stopping import is_solved
from mcs_sweep.solvers.time_limit import is_out_of_time

# Compiled code returns, so that a run can be cancelled, after about this many multiplications by an entry of A.
_WORK_PER_CALL = 10**9
# What an iteration does beside its products counts as this many.
_LEAST_WORK = 50_000


class PBiGAMP:
    """Runs starts, up to `most_at_once` side by side, so that they share each pass over the operator.

    A `calibrated` run takes the noise level from the residual; docs/solver.md lists all that this changes.
    """

    def __init__(self, run: Run, calibrated: bool) -> None:
        self.run = run
        self.observation = observation = run.observation
        settings = run.settings
        channel = observation.laws.channel
        self._rules = plain_rules(observation, settings, calibrated)
        self._scoring = loops.scoring_of(channel, observation.y) if observation.operator.passes else None
        self._search = BasisSearch(observation.laws) if settings.rotate and observation.rank > 1 else None
        shares_passes = isinstance(observation.operator, DenseOperator) and not self._search
        self.most_at_once = tuning.MOST_STARTS_AT_ONCE if shares_passes else 1

        self._is_limit_automatic = settings.max_iterations == "auto"

        self._delta = 0.0
        is_noise_low = False
        if isinstance(channel, GaussianChannel):
            self._delta = channel.delta
            is_noise_low = channel.delta <= tuning.NEARLY_NOISELESS * observation.power
        # Restless starts wander until they meet the solution, which only low noise lets them recognise.
        must_search = observation.structure.is_bilinear and settings.init != "informed"
        self._restless = settings.restless and calibrated and is_noise_low and must_search
        # Of the early starts that are not restless. It tells `amp.give_up` how promising the instance is.
        self._least_log_misfit = math.inf

    def run_starts(self, numbers: range) -> list[Estimate]:
        """Run these starts until all have ended or one is final, and return those that ended."""
        starts = [self.run.start_or_random(number) for number in numbers]
        return self._run_batch(numbers, starts, self._rules)

    def run_from(self, start: Start) -> Estimate:
        """Run the next start from these factors."""
        return self._run_batch(self.run.begin_starts(1), [start], self._rules)[0]

    def _retry(self, number: int, start: Start, iterations: int) -> Estimate:
        """Run a start that broke down again, stabilised, for the iterations that it has left."""
        settings = self.run.settings
        step = tuning.stabilised_step(self.observation) if settings.step == "auto" else self._rules.step
        if settings.init != "informed":
            start = chance_overlap_start(start, self.observation)
        return self._run_batch(range(number, number + 1), [start], retry_rules(self._rules, step, iterations))[0]

    def _run_batch(self, numbers: range, starts: list[Start], rules: Rules) -> list[Estimate]:
        """Iterate starts side by side. `s` is the position of a start in the batch, and `numbers[s]` in the run."""
        run = self.run
        batch = self._make_batch(numbers, starts, rules)
        state = batch.state
        active = np.arange(len(starts))
        endings = []
        if self._is_limit_automatic:
            endings = [Ending(run, rules, state, s) for s in range(len(starts))]
            batch.rules = rules._replace(max_iterations=run.settings.most_iterations)
        estimates = []
        has_final = False
        counted = 0
        while len(active) and not has_final:
            run.check_cancelled()
            try:
                self._advance(batch, active, rules)
            except OutOfMemoryBudget:
                state.status[active] = Status.MEMORY_LIMIT
            if endings:
                for s in active:
                    endings[s].review()
            if is_out_of_time():
                state.status[state.status == Status.PENDING] = Status.TIME_LIMIT
            if run.watch:
                counted = self._count(state, counted)
                for s in active:
                    run.watch(numbers[s], state.u.mean[s], state.v.mean[s])

            has_ended = state.status[active] != Status.PENDING
            for s in active[has_ended]:
                estimate = self._estimate(batch, s, numbers[s], starts[s])
                estimates.append(estimate)
                has_final = has_final or run.is_final(estimate)
            active = active[~has_ended]

        if batch.progress and numbers[0] <= STARTS_IN_SECOND_ROUND:
            log_misfits = batch.progress.least_log_misfit[state.onsager_dropped == 0]
            self._least_log_misfit = float(log_misfits.min(initial=self._least_log_misfit))
        self._count(state, counted)
        return estimates

    def _count(self, state: State, counted: int) -> int:
        """Add to the run's counts what a batch has done beyond its first `counted` iterations. Return its total."""
        total = int(state.iterations.sum())
        self.run.iterations += total - counted
        self.observation.tally.products += 2 * (total - counted)  # one with A and one with its transpose
        return total

    def _make_batch(self, numbers: range, starts: list[Start], rules: Rules) -> Batch:
        """Set starts up for their first iteration."""
        observation = self.observation
        measurements = len(observation.y)
        onsager_dropped = np.zeros(len(numbers))
        if self._restless:
            onsager_dropped[:] = [tuning.onsager_dropped(number, measurements) for number in numbers]
        state = initial_state(starts, onsager_dropped, measurements, self._delta, rules)
        denoisers = _make_denoisers(observation.laws, state, self.run.settings.learn)

        batch = Batch(observation, rules, state, denoisers, self._scoring)
        if self.run.settings.give_up:
            is_late = np.array(numbers) > STARTS_IN_SECOND_ROUND
            batch.progress = initial_progress(is_late, onsager_dropped > 0, observation.y, self._least_log_misfit)
        if rules.stabilised and not rules.calibrated:
            batch.most_gap_feedback = most_gap_feedback(observation)
        return batch

    def _advance(self, batch: Batch, active: Array, rules: Rules) -> None:
        """Make one iteration if something here must see each, and otherwise as many as `_WORK_PER_CALL` allows."""
        state = batch.state
        search = self._search
        if search and search.is_on(state, rules):
            # The start may not converge or be given up meanwhile, since it may be held in a wrong basis.
            searching = replace(batch, rules=batch.rules._replace(tolerance=0.0), progress=None)
            if search.softens(state):
                searching.denoisers = _make_denoisers(search.softened, state, learn=())
            searching.advance(active, 1)
            if state.status[0] == Status.PENDING and state.iterations[0] % ROTATE_EVERY == 0:
                search.rotate(state)
        elif search or self.run.watch:
            batch.advance(active, 1)
        else:
            operator = self.observation.operator
            work = math.prod(operator.shape)
            if operator.passes:
                work = operator.passes.work(state.u.mean[0], state.v.mean[0])
            count = math.ceil(_WORK_PER_CALL / (len(active) * work + _LEAST_WORK))
            if self._is_limit_automatic:
                until_review = NOTE_EVERY - int(state.iterations[active[0]]) % NOTE_EVERY
                count = min(count, until_review)
            batch.advance(active, count)

    def _estimate(self, batch: Batch, s: int, number: int, start: Start) -> Estimate:
        """Say where and how the start at position `s` ended, and how to retry it if it broke down."""
        state, rules = batch.state, batch.rules
        status = Status(state.status[s])
        if status is Status.CONVERGED and state.broke_down[s]:
            status = Status.STEP_LIMIT  # it was cut short, and had not converged

        misfit = float(state.misfit[s])
        channel = self.observation.laws.channel
        small_misfit = rules.stop_misfit
        if rules.learns_delta:
            channel = GaussianChannel(float(state.delta[s]))
            # A learned Δ is too rough a yardstick, so a misfit that is small in itself counts too.
            small_misfit = max(small_misfit, tuning.NEARLY_NOISELESS * rules.power)
        solved = is_solved(channel, misfit, state.z_variance[s], rules.power, rules.rounding) or misfit < small_misfit
        if state.onsager_dropped[s] and not solved:
            misfit = math.inf  # without the whole Onsager term it flatters the estimate

        retry = None
        broke_down = status is Status.DIVERGED or state.broke_down[s]
        iterations_left = self._rules.max_iterations - int(state.iterations[s])
        if broke_down and iterations_left > 0 and not rules.stabilised:
            retry = partial(self._retry, number, start, iterations_left)
        return Estimate(state.u.mean[s], state.v.mean[s], status, misfit, solved, number, retry=retry)


def _make_denoisers(assumed: Distributions, state: State, learn: tuple[str, ...]) -> loops.Denoisers:
    return make_denoiser(assumed.prior_u, state.u, learn), make_denoiser(assumed.prior_v, state.v, learn)
