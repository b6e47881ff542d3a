"""A stored run, made again and watched."""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np
import xarray as xr

from mcs_sweep.analysis.exploration import trajectory
from mcs_sweep.analysis.points import stored_trial
from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.problem import Model, Problem
from mcs_sweep.solvers.interface import Status
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.solvers.yields import SolverFault
from mcs_sweep.trials.blas import one_blas_thread
from mcs_sweep.trials.choices import METRIC, solver_of
from mcs_sweep.trials.cost import choose_storage, with_safe_step
from mcs_sweep.trials.instance import Instance, draw_instance
from mcs_sweep.trials.own_metrics import measured
from mcs_sweep.trials.randomness import RandomnessCheck
from mcs_sweep.trials.trial import errors_of, matrix_error_of, solve_instance


def replay_with_instance(dataset: xr.Dataset) -> tuple[xr.Dataset, Instance]:
    """The error at each iteration of the start that was chosen, beside state evolution's, and the estimate."""
    problem, settings = stored_trial(dataset)
    if np.any(dataset.get("amp_status") == Status.TIME_LIMIT):
        raise InputError("That run hit the time limit, so it cannot be made again. Finish it first: --retry-failed.")
    errors: dict[int, list[float]] = defaultdict(list)
    reported: dict[int, list[dict[str, float]]] = defaultdict(list)
    errors_x: dict[int, list[float]] = defaultdict(list)
    model = solver_of(settings).theory_model(problem)
    randomness, metrics = RandomnessCheck(settings), list(_loaded(settings.metrics))

    def watch(start: int, u: Array, v: Array, /, **reports: float) -> None:
        errors[start].append(errors_of(instance, u, v)[0])
        errors_x[start].append(matrix_error_of(instance, problem, u, v))
        reported[start].append(reports | measured(metrics, twin, u, v)[0])

    with one_blas_thread():  # as in a sweep: the order of a sum decides its last bits
        instance = draw_instance(problem, choose_storage(problem, settings))
        # What a metric asks of a lazy operator would change the rest of the run.
        twin = draw_instance(problem, choose_storage(problem, settings)) if metrics else instance
        try:
            estimate, starts, _ = solve_instance(instance, problem, settings, lambda: False, watch)
        except SolverFault as fault:
            raise InputError(f"The run fails: {fault}") from fault
        path, path_x = errors[estimate.start_number], errors_x[estimate.start_number]
        path_x[-1:] = [matrix_error_of(instance, problem, estimate.u, estimate.v)]
        path[-1:] = [errors_of(instance, estimate.u, estimate.v)[0]]
        last, faults = measured(metrics, instance, estimate.u, estimate.v)
        steps = reported[estimate.start_number] or [{}]
        steps[-1] |= last
        strays = randomness.warnings(lambda short: solve_instance(instance, problem, short, lambda: False)[0])
    for warning in [*estimate.warnings, *faults, *(strays or _disagreement(dataset, path[-1], settings.method))]:
        warnings.warn(warning, RuntimeWarning, stacklevel=3)
    damping = solver_of(settings).theory_damping(problem, with_safe_step(problem, settings))
    theory = _theory(model, problem, settings, damping, len(path))
    u, v, forms_x = estimate.u, estimate.v, solver_of(settings).forms_x
    if forms_x:  # its R leading components, with zeros for those that it lacks
        u, v = (np.pad(factor, ((0, problem.rank), (0, 0)))[: problem.rank] for factor in (u, v))
    components = "component" if len(u) == len(instance.u) else "estimated_component"
    variables = {
        "nmse": ("iteration", path, {"long_name": "solver nMSE of the factors, 1 − cos²"}),
        "se_nmse": ("iteration", theory, {"long_name": "state-evolution nMSE, at the same damping"}),
        "nmse_x": ("iteration", path_x, {"long_name": "solver nMSE of the matrix"}),
        "u": (("row", components), u.T, {"long_name": "estimate of U"}),
        "v": (("column", components), v.T, {"long_name": "estimate of V"}),
        "u_true": (("row", "component"), instance.u.T, {"long_name": "U"}),
        "v_true": (("column", "component"), instance.v.T, {"long_name": "V"}),
    }
    if forms_x:
        variables["x"] = ("row", "column"), estimate.u.T @ estimate.v, {"long_name": "estimate of X"}
    if model.is_extensive:  # that theory knows only the error of X
        variables["se_nmse_x"] = "iteration", theory.copy(), {"long_name": "state-evolution nMSE of the matrix"}
        theory[:] = np.nan
    point = {name: coordinate.item() for name, coordinate in dataset.coords.items()}
    taken = {*variables, *point, "iteration", "row", "column", "component", components, "y", "A"}
    for name in (*getattr(solver_of(settings), "reports", ()), *last):
        values = [reports.get(name, np.nan) for reports in steps]
        variables[f"amp_{name}" if name in taken else name] = "iteration", values, {"long_name": name}
    attrs = {
        "solver": settings.method,
        "ensemble": problem.ensemble.name,
        "problem": "standard" if problem.is_standard else "other",
        "status": estimate.status.name.lower(),
        "start": estimate.start_number + 1,
        "starts": starts,
        "damping": damping,
    }
    return xr.Dataset(variables, point | {"iteration": np.arange(1, len(path) + 1)}, attrs), instance


def _loaded(metrics: Iterable[str]) -> Iterator[str]:
    for name in metrics:
        try:
            METRIC.find(name, imports=False)
        except InputError as error:
            warnings.warn(f"The replay leaves a metric out. {error}", RuntimeWarning, stacklevel=4)
        else:
            yield name


def _theory(model: Model, problem: Problem, settings: AmpSettings, damping: float, steps: int) -> Array:
    """A random start of both factors has the overlap that chance gives, about R/M."""
    chance = 1e-6 if model.known_u or model.is_extensive else min(problem.rank / min(problem.shape[1:]), 0.5)
    start = settings.informed_nmse if settings.init == "informed" else 1 - chance
    try:
        smooth = not model.bayes_optimal  # whole steps of the general equations can overshoot
        path = trajectory(model, alpha=problem.alpha, start_nmse=start, steps=steps, damping=damping, smooth=smooth)
    except InputError:  # a user's law that theory cannot integrate
        return np.full(steps, np.nan)
    return path.nmse.values[1:]


def _disagreement(dataset: xr.Dataset, replayed: float, solver: str) -> Iterator[str]:
    stored = dataset.amp_nmse.item() if "amp_nmse" in dataset else np.nan
    if abs(replayed - stored) > 0.01 * stored:
        own = f"{solver} has been edited, or draws from np.random or random and not from its `rng`. Or else the"
        yield (
            f"The replay ends at an nMSE of {replayed:.3g}, and the Dataset holds {stored:.3g}. "
            f"{own if ':' in solver else 'The'} run was made on another kind of processor or by other code, or the "
            "Dataset's attributes are those of another sweep."
        )
