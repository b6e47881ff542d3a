"""One point of a sweep: draw the instance, solve it, and compare with the truth."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import AbsChannel
from mcs_sweep.model.priors import Gaussian
from mcs_sweep.model.problem import Laws, Problem
from mcs_sweep.operators.interface import OperatorKind
from mcs_sweep.solvers.algorithm import Context
from mcs_sweep.solvers.clocks import processor_clock, wall_clock
from mcs_sweep.solvers.interface import NO_START, Estimate, Start, Status, Watcher
from mcs_sweep.solvers.restarts import best_of, by_misfit
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.solvers.solver import Solver
from mcs_sweep.solvers.starts import informed_start, random_start, spectral_start
from mcs_sweep.solvers.time_limit import offer
from mcs_sweep.solvers.yields import balance
from mcs_sweep.trials.choices import solver_of
from mcs_sweep.trials.cost import check_trial, choose_storage, with_safe_step
from mcs_sweep.trials.instance import Instance, Stream, draw_instance, generator, strongest_components
from mcs_sweep.trials.metrics import factor_errors, has_vanished, matrix_error
from mcs_sweep.trials.own_metrics import measured
from mcs_sweep.trials.randomness import RandomnessCheck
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
    # The solver's reports and the user's metrics. Each is a variable of its own.
    reports: dict[str, float] = field(default_factory=dict)
    warnings: frozenset[str] = frozenset()


def run_trial(problem: Problem, settings: AmpSettings, cancelled: Callable[[], bool] = lambda: False) -> TrialResult:
    """Raises Cancelled soon after `cancelled` turns true."""
    check_trial(problem, settings)
    storage = choose_storage(problem, settings)
    instance = draw_instance(problem, storage)
    threshold_at(problem, settings)  # it may need theory, whose time is not the solver's
    randomness = RandomnessCheck(settings)
    began = wall_clock(), processor_clock()
    estimate, starts, iterations = solve_instance(instance, problem, settings, cancelled)
    seconds, cpu_seconds = wall_clock() - began[0], processor_clock() - began[1]
    products = np.nan if solver_of(settings).reads_entries else instance.observation.tally.products
    errors = judged(instance, problem, settings, estimate.u, estimate.v)
    offer(lambda: errors | {"starts": starts, "iterations": iterations})  # a metric may hang too
    metrics, faults = measured(settings.metrics, instance, estimate.u, estimate.v)
    warnings = (
        estimate.warnings
        | faults
        | randomness.warnings(lambda short: solve_instance(instance, problem, short, cancelled)[0])
    )
    return TrialResult(
        **errors,
        starts=starts,
        iterations=iterations,
        seconds=seconds,
        status=estimate.status,
        operator=storage.kind,
        products=products,
        cpu_seconds=cpu_seconds,
        reports=estimate.reports | metrics,
        warnings=warnings,
    )


def solve_instance(
    instance: Instance,
    problem: Problem,
    settings: AmpSettings,
    cancelled: Callable[[], bool],
    watch: Watcher | None = None,
) -> tuple[Estimate, int, int]:
    """The chosen estimate, and the starts and iterations made. Only two settings, both named here, use the truth."""
    model, solver, rng = problem.model, solver_of(settings), generator(problem, Stream.STARTS)
    if settings.threshold == "theory":
        settings = settings.model_copy(update={"threshold": threshold_at(problem, settings)})
    settings = with_safe_step(problem, settings)
    # The solver's own draws leave the starts alone, so that every solver gets the same ones.
    context = Context(generator(problem, Stream.STARTS), cancelled, model.bayes_optimal, watch)
    method = solver.make_method(instance.observation, settings, context)

    def make_start(number: int) -> Start:
        if "init" not in solver.settings_used:
            return NO_START
        if settings.init == "informed" or (settings.init == "spectral" and number == 0):
            return named_start(replace(instance, observation=method.observation), problem, settings, rng, cancelled)
        return NO_START if isinstance(solver, Solver) else random_start(method.observation, rng)

    def by_truth(estimate: Estimate) -> tuple[float, bool]:
        u, v, on_x = estimate.u, estimate.v, is_judged_on_x(problem, settings.success_on)
        error = matrix_error_of(instance, problem, u, v) if on_x else errors_of(instance, u, v)[0]
        return error, error < threshold_at(problem, settings)

    def so_far() -> dict[str, float]:
        if (factors := method.latest_factors()) is None:
            return {}
        return {"iterations": method.iterations} | judged(instance, problem, settings, *factors)

    offer(so_far)
    most = 1 if solver.is_convex else settings.starts
    estimate, starts = best_of(method, make_start, most, by_truth if settings.select == "truth" else by_misfit)
    return estimate, starts, method.iterations


def judged(instance: Instance, problem: Problem, settings: AmpSettings, u: Array, v: Array) -> dict[str, float]:
    """An estimate's errors and its success, by their names in `TrialResult`."""
    (nmse, nmse_paper), nmse_x = errors_of(instance, u, v), matrix_error_of(instance, problem, u, v)
    success = (nmse_x if is_judged_on_x(problem, settings.success_on) else nmse) < threshold_at(problem, settings)
    return {"nmse": nmse, "nmse_paper": nmse_paper, "nmse_x": nmse_x, "success": float(success)}


def named_start(
    instance: Instance, problem: Problem, settings: AmpSettings, rng: np.random.Generator, cancelled: Callable[[], bool]
) -> Start:
    """The spectral or the informed start."""
    if settings.init == "spectral":
        return spectral_start(instance.observation, rng, cancelled)
    (u, v), laws = strongest_components(instance.u, instance.v, problem.solver_rank), problem.model.true
    if not problem.is_standard:  # the priors' denoisers would pull these factors away from the truth
        laws = Laws(Gaussian(float(np.mean(u**2))), Gaussian(float(np.mean(v**2))), laws.channel)
    return informed_start(u, v, laws, settings.informed_nmse, problem.model.known_u, rng)


def matrix_error_of(instance: Instance, problem: Problem, u: Array, v: Array) -> float:
    # The magnitudes cannot tell X from −X.
    return matrix_error(instance.u, instance.v, u, v, either_sign=isinstance(problem.model.true.channel, AbsChannel))


def errors_of(instance: Instance, u: Array, v: Array) -> tuple[float, float]:
    if has_vanished(instance.u, instance.v, u, v, instance.observation.power):
        return 1.0, 1.0
    rank, is_u_known = instance.rank, instance.observation.known_ut is not None
    true_u, true_v = (strongest_components if is_u_known else _leading_vectors)(instance.u, instance.v, rank)
    u, v = _leading_vectors(u, v, rank)
    pairs = [(true_v, v), *([] if is_u_known else [(true_u, u)])]
    nmse, nmse_paper = np.mean([factor_errors(*pair) for pair in pairs], axis=0)
    return float(nmse), float(nmse_paper)


def _leading_vectors(u: Array, v: Array, rank: int) -> tuple[Array, Array]:
    """Factors that span the leading singular vectors of their product."""
    if len(u) > rank and np.isfinite(u).all() and np.isfinite(v).all():
        # Unit size keeps a diverged estimate from overflowing.
        u, v = (factor.T for factor in balance(u.T / np.abs(u).max(), v.T / np.abs(v).max()))
    return u[:rank], v[:rank]
