"""A stored run, made again and watched."""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcs_sweep.analysis.reading.configurations import configuration_of, run_of
from mcs_sweep.analysis.results.cost import COST_NAMES
from mcs_sweep.analysis.single_point.theory_functions import trajectory
from mcs_sweep.configuration.theory import WITHOUT_THEORY
from mcs_sweep.digests.user_code import digest, running
from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.classes import is_users_code
from mcs_sweep.model.problem import Choice, Model, Problem
from mcs_sweep.parts.solver import trial_of
from mcs_sweep.solvers.clocks import uncharged
from mcs_sweep.solvers.interface import Estimate, Status
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.solvers.yields import SolverFault
from mcs_sweep.trials.blas import one_blas_thread
from mcs_sweep.trials.choices import METRIC, ROLES, class_for, solver_of
from mcs_sweep.trials.cost import check_trial, choose_storage, with_safe_step
from mcs_sweep.trials.instance import Instance, draw_instance
from mcs_sweep.trials.metrics import errors_of, matrix_error_of
from mcs_sweep.trials.own_metrics import measured
from mcs_sweep.trials.randomness import RandomnessCheck
from mcs_sweep.trials.spending import Meter, Spent
from mcs_sweep.trials.trial import set_up_run, solve_instance, time_unwatched


class _Step(NamedTuple):
    """What is recorded at one iteration."""

    nmse: float
    nmse_x: float
    spent: Spent  # by all starts so far
    reports: dict[str, float]  # the solver's own numbers, and the user's metrics


class _Replay(NamedTuple):
    """A run that has been watched."""

    instance: Instance
    estimate: Estimate
    starts: int
    steps: list[_Step]  # of the start that was chosen
    warnings: list[str]


def replay_with_instance(dataset: xr.Dataset) -> tuple[xr.Dataset, Instance]:
    """Run a selection's one point again. Return its error at each iteration and its estimate, and its instance."""
    several = [f"{name} ({length})" for name, length in dataset.sizes.items() if length != 1]
    if several:
        raise InputError(
            f"Replay takes one run, and the selection has several values of {', '.join(several)}. Select one."
        )
    if np.any(dataset.get("amp_status") == Status.TIME_LIMIT):
        raise InputError("That run hit the time limit, so it cannot be made again. Finish it first: --retry-failed.")
    run = run_of(dataset)

    # What a user's code changes as it runs, such as a cache, must not look like an edit to a later sweep.
    with running():
        for role in ROLES.keys() & run.keys():
            _load(role, run[role])
        metrics = list(_loaded_metrics(run["metrics"]))
        problem, settings = trial_of(run)
        check_trial(problem, settings)
        replay = _watch(problem, settings, metrics, stored=dataset.get("amp_nmse"))
        history = _as_dataset(replay, problem, settings, dataset)
    for warning in replay.warnings:
        warnings.warn(warning, RuntimeWarning, stacklevel=3)
    return history, replay.instance


def _load(role: str, name: str) -> None:
    """Find code that a store names, without importing it, and take a user's digest before that code runs."""
    code = class_for(role, name, imports=False)
    if is_users_code(name):
        digest(code)


def _loaded_metrics(names: Iterable[str]) -> Iterator[str]:
    """Yield the metrics whose modules are imported, and warn of the others."""
    for name in names:
        try:
            _load(METRIC.key, name)
        except InputError as error:
            warnings.warn(f"The replay leaves a metric out. {error}", RuntimeWarning, stacklevel=4)
        else:
            yield name


def _watch(problem: Problem, settings: AmpSettings, metrics: list[str], stored: xr.DataArray | None) -> _Replay:
    """Make the run, and record each iteration. Its last error is compared with the `stored` one."""
    randomness = RandomnessCheck(settings)
    steps_by_start: dict[int, list[_Step]] = defaultdict(list)

    def step_at(u: Array, v: Array, spent: Spent, reports: dict[str, float]) -> _Step:
        return _Step(errors_of(instance, u, v)[0], matrix_error_of(instance, problem, u, v), spent, reports)

    def record(start: int, u: Array, v: Array, /, **reports: float) -> None:
        with uncharged():
            values, _ = measured(metrics, twin, u, v)
            steps_by_start[start].append(step_at(u, v, meter.read(), reports | values))

    with one_blas_thread():  # as in a sweep: the order of a sum decides its last bits
        storage = choose_storage(problem, settings)
        instance = draw_instance(problem, storage)
        # What a metric asks of a lazy operator would change the rest of the run.
        twin = draw_instance(problem, storage) if metrics else instance
        solver = solver_of(settings)
        run = set_up_run(instance, problem, settings, lambda: False)
        run.watch = record
        meter = Meter(run, solver.reads_entries)
        try:
            estimate = solver.run_all_starts(run)
        except SolverFault as fault:
            raise InputError(f"The run fails: {fault}") from fault
        total = meter.read()

        # The last step is that of the estimate itself, measured as a sweep does.
        steps = steps_by_start[estimate.start_number]
        last = steps.pop() if steps else _Step(np.nan, np.nan, total, {})
        values, faults = measured(metrics, instance, estimate.u, estimate.v)
        steps.append(step_at(estimate.u, estimate.v, last.spent, last.reports | values))
        stray_draws = randomness.warnings(lambda short: solve_instance(instance, problem, short, lambda: False)[0])

        unwatched = time_unwatched(problem, settings, total, lambda: False)
        if unwatched:
            _, unwatched_total = unwatched
            steps = [step._replace(spent=meter.retimed(step.spent, total, unwatched_total)) for step in steps]

    # Random numbers from another generator already explain any other result.
    doubts = stray_draws or _disagreement(stored, steps[-1].nmse, settings.method)
    return _Replay(instance, estimate, run.starts, steps, [*estimate.warnings, *faults, *doubts])


def _disagreement(stored: xr.DataArray | None, replayed: float, solver: str) -> Iterator[str]:
    """Warn if the replay ends more than 1% from the stored error, and list the possible causes."""
    error = np.nan if stored is None else stored.item()
    if abs(replayed - error) > 0.01 * error:
        opening = "The"
        if is_users_code(solver):
            opening = f"{solver} has been edited, or draws from np.random or random and not from its `rng`. Or else the"
        yield (
            f"The replay ends at an nMSE of {replayed:.3g}, and the Dataset holds {error:.3g}. {opening} run was made "
            "on another kind of processor or by other code, or the Dataset's attributes are those of another sweep."
        )


def _as_dataset(replay: _Replay, problem: Problem, settings: AmpSettings, selection: xr.Dataset) -> xr.Dataset:
    """Gather the errors beside state evolution's, the estimate beside the truth, and the reports and metrics."""
    if replay.estimate.solver:  # of two solvers in turn, show the one whose estimate was kept
        settings = settings.with_solver(Choice(replay.estimate.solver))
    solver = solver_of(settings)
    model = solver.theory_model(problem)
    damping = solver.theory_damping(problem, with_safe_step(problem, settings))
    steps = replay.steps
    theory = np.full(len(steps), np.nan)
    if WITHOUT_THEORY not in configuration_of(selection, "se"):
        theory = _theory(model, problem, settings, damping, len(steps))
    # At an extensive rank, theory knows only the error of X.
    of_factors = np.full(len(steps), np.nan) if model.is_extensive else theory

    variables: dict[str, Any] = {
        "nmse": ("iteration", [step.nmse for step in steps], {"long_name": "solver nMSE of the factors, 1 − cos²"}),
        "se_nmse": ("iteration", of_factors, {"long_name": "state-evolution nMSE, at the same damping"}),
        "nmse_x": ("iteration", [step.nmse_x for step in steps], {"long_name": "solver nMSE of the matrix"}),
        **_factors(replay, problem.rank, solver.forms_x),
    }
    for name in ("products", "cpu_seconds"):
        spent = [getattr(step.spent, name) for step in steps]
        variables[name] = "iteration", spent, {"long_name": f"{COST_NAMES[name]} so far, with those of other starts"}
    if model.is_extensive:
        variables["se_nmse_x"] = "iteration", theory, {"long_name": "state-evolution nMSE of the matrix"}

    point = {name: coordinate.item() for name, coordinate in selection.coords.items()}
    attrs = {
        "solver": settings.method,
        "ensemble": problem.ensemble.name,
        "problem": "standard" if problem.is_standard else "other",
        "status": replay.estimate.status.name.lower(),
        "start": replay.estimate.start_number + 1,
        "starts": replay.starts,
        "damping": damping,
    }
    history = xr.Dataset(variables, point | {"iteration": np.arange(1, len(steps) + 1)}, attrs)

    taken = {*history.variables, *history.dims, "y", "A"}  # the command adds those two to its file
    for name in dict.fromkeys([*solver.reports, *steps[-1].reports]):
        values = [step.reports.get(name, np.nan) for step in steps]
        history[f"amp_{name}" if name in taken else name] = "iteration", values, {"long_name": name}
    return history


def _factors(replay: _Replay, rank: int, forms_x: bool) -> dict[str, Any]:
    """The variables for the estimated factors and the true ones, and for X if the solver works on that."""
    u = replay.estimate.u
    v = replay.estimate.v
    of_x = {}
    if forms_x:
        of_x["x"] = ("row", "column"), u.T @ v, {"long_name": "estimate of X"}
        # Its factors are the R leading components, with zeros for those that it lacks.
        u, v = (np.pad(factor, ((0, rank), (0, 0)))[:rank] for factor in (u, v))
    components = "component" if len(u) == rank else "estimated_component"
    return {
        "u": (("row", components), u.T, {"long_name": "estimate of U"}),
        "v": (("column", components), v.T, {"long_name": "estimate of V"}),
        "u_true": (("row", "component"), replay.instance.u.T, {"long_name": "U"}),
        "v_true": (("column", "component"), replay.instance.v.T, {"long_name": "V"}),
        **of_x,
    }


def _theory(model: Model, problem: Problem, settings: AmpSettings, damping: float, steps: int) -> Array:
    """State evolution's error after each step, from the error of the run's own start."""
    if settings.init == "informed":
        start = settings.informed_nmse
    elif model.structure.is_bilinear and not model.is_extensive:
        # A random start of both factors has the overlap that chance gives, about R/M.
        _, rows, columns = problem.shape
        start = 1 - min(problem.rank / min(rows, columns), 0.5)
    else:
        start = 1 - 1e-6
    smooth = not model.bayes_optimal  # whole steps of the general equations can overshoot
    try:
        path = trajectory(model, alpha=problem.alpha, start_nmse=start, steps=steps, damping=damping, smooth=smooth)
    except InputError:  # there is no theory, or it cannot integrate a user's distribution
        return np.full(steps, np.nan)
    return path.nmse.values[1:]
