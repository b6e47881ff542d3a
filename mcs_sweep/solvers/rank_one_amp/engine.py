"""Running the starts of rank-one AMP on one instance: setting each up, and seeing it to its end."""

import math

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import GaussianChannel
from mcs_sweep.model.priors import MixtureFamily
from mcs_sweep.operators.rank_one import RankOneOperator
from mcs_sweep.solvers.interface import Estimate, Status
from mcs_sweep.solvers.rank_one_amp.factor import Factor, initial_factor
from mcs_sweep.solvers.rank_one_amp.iteration import Progress, Rules, advance
from mcs_sweep.solvers.rank_one_amp.likelihood import likelihood_of, unit_of_y
from mcs_sweep.solvers.rank_one_amp.spectral import spectral_directions
from mcs_sweep.solvers.run import Run
from mcs_sweep.solvers.step_limit import NOTE_EVERY, StepLimit
from mcs_sweep.solvers.stopping import is_solved
from mcs_sweep.solvers.time_limit import is_out_of_time

# The share of a factor's power with which a random or a spectral start begins. The rest is its variance.
START_POWER = 0.2
# Compiled code returns, so that a run can be cancelled, after about this many multiplications.
_WORK_PER_CALL = 10**9
# The vectors of a block of measurements take up to this much of the cache. Their number fills whole registers.
_BLOCK_BYTES = 640_000
_BLOCK_MULTIPLE = 32


class Engine:
    """Makes starts in turn. Only it knows both the units of the instance and those of the iteration."""

    def __init__(self, run: Run, step: float) -> None:
        self._run = run
        observation = run.observation
        assumed = observation.laws
        operator = observation.operator
        # `check_problem` has seen to these.
        assert isinstance(operator, RankOneOperator) and isinstance(assumed.channel, GaussianChannel)
        assert isinstance(assumed.prior_u, MixtureFamily) and isinstance(assumed.prior_v, MixtureFamily)
        self._operator = operator
        self._priors = observation.structure.of_free_factors(assumed.prior_u, assumed.prior_v)
        self._likelihood = likelihood_of(observation, assumed.channel.delta)
        self._misfit_unit = unit_of_y(observation) ** 2
        measurement_bytes = 4 * sum(observation.structure.of_free_factors(*observation.shape))
        block = _BLOCK_MULTIPLE * max(_BLOCK_BYTES // (_BLOCK_MULTIPLE * measurement_bytes), 1)
        self._rules = Rules(float(step), float(run.settings.numeric_tolerance), observation.operator.rounding, block)

    def run_starts(self, numbers: range) -> list[Estimate]:
        """Make these starts in turn."""
        return [self._run_start(number) for number in numbers]

    def _run_start(self, number: int) -> Estimate:
        """Iterate one start until it has converged or diverged, or has reached a limit."""
        run = self._run
        observation = run.observation
        factors = self._initial_factors(number)
        limit = StepLimit(observation, run.settings, run.settings.usual_iterations)
        z = np.zeros(len(observation.y))
        progress = Progress()
        status = Status.PENDING
        while status is Status.PENDING:
            run.check_cancelled()
            before = progress.iterations
            progress = advance(self._likelihood, factors, z, self._rules, progress, self._stretch_after(before))
            run.iterations += progress.iterations - before
            observation.tally.products += 2 * (progress.iterations - before)
            if run.watch:
                run.watch(number, *self._estimated_factors(factors))
            status = self._status(progress, limit)

        misfit = math.inf if status is Status.DIVERGED else self._misfit_unit * progress.misfit
        channel = observation.laws.channel
        solved = is_solved(channel, misfit, math.inf, observation.power, observation.operator.rounding)
        return Estimate(*self._estimated_factors(factors), status, misfit, solved, number)

    def _stretch_after(self, iterations: int) -> int:
        """Return how many iterations compiled code may make before something here must see them."""
        run = self._run
        if run.watch:
            return 1
        observation = run.observation
        work = len(observation.y) * observation.rank * sum(observation.shape)
        until_note = NOTE_EVERY - iterations % NOTE_EVERY
        return min(until_note, run.settings.most_iterations - iterations, math.ceil(_WORK_PER_CALL / work))

    def _status(self, progress: Progress, limit: StepLimit) -> Status:
        """Say why the start must end now. It is PENDING if it goes on."""
        if progress.status != Status.PENDING:
            return Status(progress.status)
        if limit.is_reached(progress.iterations, lambda: self._misfit_unit * progress.misfit):
            return Status.STEP_LIMIT
        return Status.TIME_LIMIT if is_out_of_time() else Status.PENDING

    def _initial_factors(self, number: int) -> tuple[Factor, ...]:
        """Set up the free factors of a start."""
        observation = self._run.observation
        passes = self._operator.passes
        vectors = observation.structure.of_free_factors(passes.a, passes.b)
        factors = []
        for index, (mean, variance) in enumerate(self._first_estimates(number)):
            first = index * observation.rank
            factors.append(
                initial_factor(vectors[index], self._priors[index], first, mean, variance, len(observation.y))
            )
        return tuple(factors)

    def _first_estimates(self, number: int) -> list[tuple[Array, float]]:
        """Return the mean and the variance at which each free factor begins, at unit power."""
        run = self._run
        observation = run.observation
        of_free_factors = observation.structure.of_free_factors
        if run.settings.init == "informed":
            start = run.start_or_random(number)
            given = of_free_factors((start.u, start.variance_u), (start.v, start.variance_v))
            return [
                (mean / math.sqrt(prior.power), variance / prior.power)
                for (mean, variance), prior in zip(given, self._priors, strict=True)
            ]

        if run.settings.init == "spectral" and number == 0:
            directions = spectral_directions(run, self._likelihood, of_free_factors(*self._operator.vectors))
        else:
            lengths = of_free_factors(*observation.shape)
            directions = [run.start_rng.standard_normal((observation.rank, length)) for length in lengths]
        return [(math.sqrt(START_POWER) * direction, 1 - START_POWER) for direction in directions]

    def _estimated_factors(self, factors: tuple[Factor, ...]) -> tuple[Array, Array]:
        """Return u and v, transposed, in the units of the instance."""
        means = []
        for prior, factor in zip(self._priors, factors, strict=True):
            means.append(math.sqrt(prior.power) * factor.mean[:, : factor.length])
        return means[0], means[-1]
