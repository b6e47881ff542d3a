"""The loop over what `Solver.iterate` yields."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from mcs_sweep.errors import Cancelled
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.faults import error_text
from mcs_sweep.operators.dense import DenseOperator
from mcs_sweep.solvers.clocks import uncharged
from mcs_sweep.solvers.driver.convergence import ConvergenceTest
from mcs_sweep.solvers.driver.misfit import misfit_of_estimate, score_by_fit
from mcs_sweep.solvers.interface import Estimate, GivenStart, Observation, Status
from mcs_sweep.solvers.run import Run
from mcs_sweep.solvers.step_limit import StepLimit
from mcs_sweep.solvers.time_limit import is_out_of_time
from mcs_sweep.solvers.yields import Iterate, Reports, SolverFault, as_factors, read_yield, real_number


@dataclass
class Driver:
    """Makes the starts of a solver that has `iterate`, ends each, and scores it. `Solver` explains the fields."""

    run: Run
    iterate: Callable[[Observation, np.random.Generator], Iterator[object]]
    objective: Callable[[Observation, Array, Array], float] | None
    reports: tuple[str, ...]
    # A stationary start ends only if it fits y.
    must_fit: bool
    fits_least_squares: bool
    # Of all starts so far.
    warnings: set[str] = field(default_factory=set)

    def run_starts(self, numbers: range) -> list[Estimate]:
        """Make these starts in turn."""
        return [self._run_start(number) for number in numbers]

    def _run_start(self, number: int) -> Estimate:
        """Make one start, and score where it ended."""
        settings = self.run.settings
        start = self.run.given_start(number)
        given = GivenStart(start.u.T, start.v.T) if start else None
        observation = replace(self.run.observation, start_number=number, given_start=given)
        if not isinstance(observation.operator, DenseOperator):
            # No more room than this has been reserved for a tensor.
            observation = replace(observation, tensor_gb=settings.memory_gb)

        last, reports, status = self._iterate_to_the_end(observation)
        if given and not given.was_read:
            self.warnings.add(
                f'{settings.method} ignores the start that init = "{settings.init}" gives it, so its '
                "results are those of its own start. Begin at `observation.start` where that is not None."
            )

        u, v = as_factors(last)
        solved = False
        if status is Status.DIVERGED:
            score = math.inf
        elif self.objective:
            with self._blaming_solver(lambda: "after a start"):
                value = self.objective(_with_own_y(observation), u.copy(), v.copy())
                score = real_number(value, "its objective")
                if math.isnan(score):
                    raise SolverFault("gave NaN as its objective")
        else:
            score, solved = score_by_fit(observation, (u, v), self.fits_least_squares)
        return Estimate(u.T, v.T, status, score, solved, number, reports, frozenset(self.warnings))

    def _iterate_to_the_end(self, observation: Observation) -> tuple[Iterate, Reports, Status]:
        """Return one start's last estimate, the last value of each report, and why it ended."""
        run = self.run
        test = ConvergenceTest(observation, run.settings.numeric_tolerance, self.must_fit)
        limit = StepLimit(observation, run.settings, run.settings.usual_iterations)
        reports: Reports = {}
        iterations = 0
        with self._blaming_solver(lambda: f"in iteration {iterations + 1}"):
            for yielded in self.iterate(_with_own_y(observation), run.rng):
                run.check_cancelled()
                estimate, reported = read_yield(yielded, observation.shape, self.reports)
                has_blown_up = test.has_blown_up(estimate)
                iterations += 1
                run.iterations += 1
                run.latest = estimate
                reports |= reported
                if run.watch:
                    with uncharged():  # splitting a matrix may take longer than its iteration did
                        u, v = as_factors(estimate)
                        run.watch(observation.start_number, u.T, v.T, **reported)

                if has_blown_up:
                    return estimate, reports, Status.DIVERGED
                if test.has_converged(estimate):
                    break
                misfit = partial(misfit_of_estimate, observation, estimate, self.fits_least_squares)
                if limit.is_reached(iterations, misfit):
                    return estimate, reports, Status.STEP_LIMIT
                if is_out_of_time():
                    return estimate, reports, Status.TIME_LIMIT
        if iterations == 0:
            raise SolverFault(f"{run.settings.method} yielded no estimate")
        return estimate, reports, Status.CONVERGED

    @contextmanager
    def _blaming_solver(self, where: Callable[[], str]) -> Iterator[None]:
        """Turn an error in the solver's code into a SolverFault that names the solver, and says `where` it was."""
        try:
            yield
        except (Cancelled, MemoryError):
            raise
        except (Exception, SystemExit) as error:
            fault = str(error) if isinstance(error, SolverFault) else f"raised {error_text(error)}"
            raise SolverFault(f"{self.run.settings.method}, {where()}, {fault}") from error


def _with_own_y(observation: Observation) -> Observation:
    """Return the observation with a copy of y, which the solver may overwrite."""
    return replace(observation, y=observation.y.copy())
