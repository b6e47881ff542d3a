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
from mcs_sweep.solvers.interface import Estimate, Start, Status, Watcher
from mcs_sweep.solvers.run import Run, by_misfit
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.solvers.starts import informed_start, spectral_start
from mcs_sweep.solvers.time_limit import is_out_of_time, offer
from mcs_sweep.solvers.yields import SolverFault
from mcs_sweep.trials.choices import class_for, solver_of
from mcs_sweep.trials.cost import choose_storage, with_safe_step
from mcs_sweep.trials.instance import Instance, Stream, draw_instance, generator
from mcs_sweep.trials.metrics import errors_of, matrix_error_of
from mcs_sweep.trials.own_metrics import measured
from mcs_sweep.trials.preparation import Preparation
from mcs_sweep.trials.spending import ERRORS, Meter, Spent, TargetWatcher
from mcs_sweep.trials.success import is_judged_on_x, threshold_at

# A watcher's own time is not charged. But it empties the processor's caches, and keeps compiled code from making many
# iterations at once. That adds some tens of microseconds to each, which matters where they take less than this.
_QUICK_ITERATION_SECONDS = 1e-3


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
    # The solver's reports, the user's metrics and the costs to each target. Each is a variable of its own.
    reports: dict[str, float] = field(default_factory=dict)
    warnings: frozenset[str] = frozenset()


def run_trial(problem: Problem, settings: AmpSettings, cancelled: Callable[[], bool] = lambda: False) -> TrialResult:
    """Draw the problem's instance, solve it and judge the result. Raise Cancelled soon after `cancelled` turns true."""
    return run_prepared(problem, Preparation(problem, settings), cancelled)


def run_prepared(problem: Problem, prepared: Preparation, cancelled: Callable[[], bool]) -> TrialResult:
    """Do the same, with a preparation that was made for this problem at any seed."""
    settings = prepared.settings
    instance = draw_instance(problem, prepared.storage)
    run = set_up_run(instance, problem, settings, cancelled)
    solver = solver_of(settings)

    meter = Meter(run, prepared.reads_entries)
    watcher = TargetWatcher(instance, problem, settings.targets, meter)
    if settings.targets:
        run.watch = watcher
    offer(lambda: _result_so_far(run, instance, problem) | watcher.results())
    estimate = solver.run_all_starts(run)
    seconds = meter.seconds()
    spent = meter.read()  # before a metric or a second run adds to the products

    errors = _judge(instance, problem, settings, estimate.u, estimate.v)
    # The result may be none of the iterations, but for example their mean.
    for error in ERRORS:
        watcher.note(error, errors[error], spent)
    # A user's metric may hang. If the time limit then ends the trial, this much is kept.
    offer(lambda: errors | watcher.results() | {"starts": run.starts, "iterations": run.iterations})
    metrics, metric_faults = measured(settings.metrics, instance, estimate.u, estimate.v)
    stray_randomness = prepared.randomness.warnings(
        lambda short: solve_instance(instance, problem, short, cancelled)[0]
    )
    unwatched = time_unwatched(problem, settings, spent, cancelled) if settings.targets else None
    if unwatched:
        seconds, unwatched_spent = unwatched
        watcher.retime(spent, unwatched_spent)
        spent = unwatched_spent
    return TrialResult(
        **errors,
        threshold=prepared.threshold,
        solver=solver_code(estimate.solver or settings.method),
        starts=run.starts,
        iterations=run.iterations,
        seconds=seconds,
        status=estimate.status,
        operator=prepared.storage.kind,
        products=spent.products,
        cpu_seconds=spent.cpu_seconds,
        reports=estimate.reports | metrics | watcher.results(),
        warnings=estimate.warnings | metric_faults | stray_randomness,
    )


def time_unwatched(
    problem: Problem, settings: AmpSettings, watched: Spent, cancelled: Callable[[], bool]
) -> tuple[float, Spent] | None:
    """Make a run of quick iterations again without its watcher, and return its seconds and its costs.

    Return None if its iterations were slow, or if it takes another course this time.
    """
    if watched.cpu_seconds > _QUICK_ITERATION_SECONDS * watched.iterations or is_out_of_time():
        return None
    instance = draw_instance(problem, choose_storage(problem, settings))  # a lazy operator remembers its first run
    run = set_up_run(instance, problem, settings, cancelled)
    solver = solver_of(settings)
    meter = Meter(run, solver.reads_entries)
    try:
        solver.run_all_starts(run)
    except SolverFault:
        return None
    seconds = meter.seconds()
    spent = meter.read()
    if spent.iterations != watched.iterations:
        return None
    return seconds, watched._replace(cpu_seconds=spent.cpu_seconds)


def solve_instance(
    instance: Instance,
    problem: Problem,
    settings: AmpSettings,
    cancelled: Callable[[], bool],
    watch: Watcher | None = None,
) -> tuple[Estimate, int, int]:
    """Run the solver. Return the estimate that it chose, and how many starts and iterations it made."""
    run = set_up_run(instance, problem, settings, cancelled)
    run.watch = watch
    estimate = solver_of(settings).run_all_starts(run)
    return estimate, run.starts, run.iterations


def set_up_run(instance: Instance, problem: Problem, settings: AmpSettings, cancelled: Callable[[], bool]) -> Run:
    """Gather what the solver is given.

    Only two settings let the truth reach the solver: `init = "informed"` and `select = "truth"`.
    """
    takes_start = class_for("solver", settings.method).uses_setting("init")
    start_rng = generator(problem, Stream.STARTS)
    if isinstance(settings.threshold, str):
        settings = settings.model_copy(update={"threshold": threshold_at(problem, settings)})
    settings = with_safe_step(problem, settings)

    def given_start(number: int) -> Start | None:
        """The start that `init` names, if any. A spectral one is made once, as it would be the same again."""
        is_named = settings.init == "informed" or (settings.init == "spectral" and number == 0)
        if not (is_named and takes_start):
            return None
        # The solver may have calibrated its priors by now.
        as_solved = replace(instance, observation=run.observation)
        return named_start(as_solved, problem, settings, start_rng, cancelled)

    def by_truth(estimate: Estimate) -> tuple[float, bool]:
        """An estimate's true error, and whether that is a success."""
        errors = _judge(instance, problem, settings, estimate.u, estimate.v)
        return errors[_deciding_error(problem, settings)], bool(errors["success"])

    run = Run(
        instance.observation,
        settings,
        rng=generator(problem, Stream.STARTS),
        start_rng=start_rng,
        bayes_optimal=problem.model.bayes_optimal,
        given_start=given_start,
        judge=by_truth if settings.select == "truth" else by_misfit,
        cancelled=cancelled,
    )
    return run


def _result_so_far(run: Run, instance: Instance, problem: Problem) -> dict[str, float]:
    """What is kept if the time limit ends a run."""
    factors = run.latest_factors()
    if factors is None:
        return {}
    return {"iterations": run.iterations} | _judge(instance, problem, run.settings, *factors)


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
