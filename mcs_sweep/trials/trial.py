"""One point of a sweep: draw the instance, solve it, and compare with the truth."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.factors import strongest_components
from mcs_sweep.model.priors import Gaussian
from mcs_sweep.model.problem import Distributions, Problem
from mcs_sweep.operators.interface import OperatorKind
from mcs_sweep.solvers.catalog import solver_code
from mcs_sweep.solvers.clocks import processor_clock, wall_clock
from mcs_sweep.solvers.interface import Estimate, Start, Status, Watcher
from mcs_sweep.solvers.run import Run, by_misfit
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.solvers.starts import informed_start, spectral_start
from mcs_sweep.solvers.time_limit import offer
from mcs_sweep.trials.choices import solver_of
from mcs_sweep.trials.cost import with_safe_step
from mcs_sweep.trials.instance import Instance, Stream, draw_instance, generator
from mcs_sweep.trials.metrics import errors_of, matrix_error_of
from mcs_sweep.trials.own_metrics import measured
from mcs_sweep.trials.preparation import Preparation
from mcs_sweep.trials.success import is_judged_on_x, threshold_at


@dataclass(frozen=True)
class TrialResult:
    """One instance, solved and compared with its truth. Field `x` is the Dataset's `amp_x`."""

    nmse: float
    nmse_paper: float
    nmse_x: float
    success: float
    starts: int
    iterations: int
    seconds: float
    status: Status
    operator: OperatorKind
    products: float = np.nan
    cpu_seconds: float = np.nan
    threshold: float = np.nan
    # The code of the solver whose estimate was kept.
    solver: int = 0
    # The solver's reports and the user's metrics. Each is a variable of its own.
    reports: dict[str, float] = field(default_factory=dict)
    warnings: frozenset[str] = frozenset()


def run_trial(problem: Problem, settings: AmpSettings, cancelled: Callable[[], bool] = lambda: False) -> TrialResult:
    """Draw the problem's instance, solve it and judge the result. Raise Cancelled soon after `cancelled` turns true."""
    return run_prepared(problem, Preparation(problem, settings), cancelled)


def run_prepared(problem: Problem, prepared: Preparation, cancelled: Callable[[], bool]) -> TrialResult:
    """Do the same, with a preparation that was made for this problem at any seed."""
    settings = prepared.settings
    instance = draw_instance(problem, prepared.storage)

    wall_began = wall_clock()
    processor_began = processor_clock()
    estimate, starts, iterations = solve_instance(instance, problem, settings, cancelled)
    seconds = wall_clock() - wall_began
    cpu_seconds = processor_clock() - processor_began
    # Read the count before a metric or a second run adds to it.
    products = np.nan if prepared.reads_entries else instance.observation.tally.products

    errors = _judge(instance, problem, settings, estimate.u, estimate.v)
    # A user's metric may hang. If the time limit then ends the trial, this much is kept.
    offer(lambda: errors | {"starts": starts, "iterations": iterations})
    metrics, metric_faults = measured(settings.metrics, instance, estimate.u, estimate.v)
    stray_randomness = prepared.randomness.warnings(
        lambda short: solve_instance(instance, problem, short, cancelled)[0]
    )
    return TrialResult(
        **errors,
        threshold=prepared.threshold,
        solver=solver_code(estimate.solver or settings.method),
        starts=starts,
        iterations=iterations,
        seconds=seconds,
        status=estimate.status,
        operator=prepared.storage.kind,
        products=products,
        cpu_seconds=cpu_seconds,
        reports=estimate.reports | metrics,
        warnings=estimate.warnings | metric_faults | stray_randomness,
    )


def solve_instance(
    instance: Instance,
    problem: Problem,
    settings: AmpSettings,
    cancelled: Callable[[], bool],
    watch: Watcher | None = None,
) -> tuple[Estimate, int, int]:
    """Run the solver. Return the estimate that it chose, and how many starts and iterations it made.

    Only two settings let the truth reach the solver: `init = "informed"` and `select = "truth"`.
    """
    solver = solver_of(settings)
    start_rng = generator(problem, Stream.STARTS)
    if isinstance(settings.threshold, str):
        settings = settings.model_copy(update={"threshold": threshold_at(problem, settings)})
    settings = with_safe_step(problem, settings)

    def given_start(number: int) -> Start | None:
        """The start that `init` names, if any. A spectral one is made once, as it would be the same again."""
        is_named = settings.init == "informed" or (settings.init == "spectral" and number == 0)
        if not (is_named and solver.uses_setting("init")):
            return None
        # The solver may have calibrated its priors by now.
        as_solved = replace(instance, observation=run.observation)
        return named_start(as_solved, problem, settings, start_rng, cancelled)

    def by_truth(estimate: Estimate) -> tuple[float, bool]:
        """An estimate's true error, and whether that is a success."""
        errors = _judge(instance, problem, settings, estimate.u, estimate.v)
        return errors[_deciding_error(problem, settings)], bool(errors["success"])

    def result_so_far() -> dict[str, float]:
        """What is kept if the time limit ends the run."""
        factors = run.latest_factors()
        if factors is None:
            return {}
        return {"iterations": run.iterations} | _judge(instance, problem, settings, *factors)

    run = Run(
        instance.observation,
        settings,
        rng=generator(problem, Stream.STARTS),
        start_rng=start_rng,
        bayes_optimal=problem.model.bayes_optimal,
        given_start=given_start,
        judge=by_truth if settings.select == "truth" else by_misfit,
        cancelled=cancelled,
        watch=watch,
    )
    offer(result_so_far)
    estimate = solver.run_all_starts(run)
    return estimate, run.starts, run.iterations


def named_start(
    instance: Instance, problem: Problem, settings: AmpSettings, rng: np.random.Generator, cancelled: Callable[[], bool]
) -> Start:
    """Make the start that `init` names: the spectral one, or the informed one, which is the truth plus noise."""
    if settings.init == "spectral":
        return spectral_start(instance.observation, rng, cancelled)
    u, v = strongest_components(instance.u, instance.v, problem.solver_rank)
    priors = problem.model.true
    if not problem.is_standard:  # the priors' denoisers would pull these factors away from the truth
        priors = Distributions(Gaussian(float(np.mean(u**2))), Gaussian(float(np.mean(v**2))), priors.channel)
    return informed_start(u, v, priors, settings.informed_nmse, problem.model.structure, rng)


def _judge(instance: Instance, problem: Problem, settings: AmpSettings, u: Array, v: Array) -> dict[str, float]:
    """Compute an estimate's errors and its success, by their names in `TrialResult`."""
    nmse, nmse_paper = errors_of(instance, u, v)
    errors = {"nmse": nmse, "nmse_paper": nmse_paper, "nmse_x": matrix_error_of(instance, problem, u, v)}
    is_success = errors[_deciding_error(problem, settings)] < threshold_at(problem, settings)
    return errors | {"success": float(is_success)}


def _deciding_error(problem: Problem, settings: AmpSettings) -> str:
    """The name of the error that must fall below the threshold."""
    return "nmse_x" if is_judged_on_x(problem, settings.success_on) else "nmse"
