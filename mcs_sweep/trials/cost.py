"""What a trial needs, known from its parameters and settings alone."""

import bisect
import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mcs_sweep.errors import InputError
from mcs_sweep.model.problem import Problem
from mcs_sweep.operators.ensembles import BYTES_PER_SECOND, GaussianEnsemble
from mcs_sweep.operators.interface import OperatorKind
from mcs_sweep.operators.lazy import lazy_bytes
from mcs_sweep.solvers.algorithm import typical_iterations
from mcs_sweep.solvers.memory.algorithm import TYPICAL_ITERATIONS, bytes_per_start
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.solvers.starts import SPECTRAL_ITERATIONS
from mcs_sweep.trials.choices import ensemble_of, signal_of, solver_of
from mcs_sweep.trials.success import least_threshold, threshold_at

# Up to this size a stored operator is the faster one.
_SMALL_OPERATOR = 2**27
_AMPLE_ITERATIONS = 500
# A budget that affords fewer iterations than this is refused.
_FEWEST_ITERATIONS = 10
# Beyond these, the variances of z leave the range of a float or meet LEAST_VARIANCE.
_LEAST_POWER, _MOST_POWER = 1e-42, 1e51


@dataclass(frozen=True)
class Cost:
    """What a trial is expected to take on one core: the most memory, and a typical time."""

    operator: OperatorKind
    memory_bytes: int
    seconds: float
    # The most iterations, over all starts, that a lazy operator's memory budget affords.
    iteration_budget: int | None = None


class Storage(NamedTuple):
    """How a trial holds its operator."""

    kind: OperatorKind
    dtype: type[np.floating]
    lazy_budget: int


def check_trial(problem: Problem, settings: AmpSettings) -> None:
    """Raise InputError if the trial cannot run."""
    measurements, rows, columns = problem.shape
    if measurements < 1:
        raise InputError(f"alpha = {problem.alpha:g} gives no measurement at size {rows}: raise alpha or size.")
    for key, rank in (("rank", problem.rank), ("assumed_rank", problem.solver_rank)):
        if rank > min(rows, columns):
            raise InputError(f"{key} = {rank} does not fit a {rows} × {columns} matrix: lower it, or raise size.")
    signal_of(problem)
    if min(problem.model.true.prior_u.power, problem.model.true.prior_v.power) <= 0:
        raise InputError("A factor of zeros cannot be recovered: raise rho.")
    for prefix, laws in (("", problem.model.true), ("assumed_", problem.model.assumed)):
        for power in (laws.prior_u.power, laws.prior_v.power):
            if not _LEAST_POWER < power < _MOST_POWER:
                raise InputError(
                    f"The solver cannot work with factors whose mean square is {power:.3g}: "
                    f"bring {prefix}prior_variance, or {prefix}rho, nearer to 1."
                )
    _check_settings(problem, settings)
    _check_ensemble(problem, settings)
    problem = _as_told(problem)
    if choose_storage(problem, settings).kind is OperatorKind.LAZY:
        needed = min(_FEWEST_ITERATIONS, settings.max_iterations) + _spectral_iterations(settings)
        if _affordable(problem, settings) < needed:
            gigabytes = (_lazy_bytes(problem, settings, 100) + bytes_per_start(problem, settings)) / 1e9
            raise InputError(
                f"size = {rows} at rank {problem.rank} is too large for amp.memory_gb = {settings.memory_gb:g}: "
                f"100 iterations take {gigabytes:.3g} GB of memory. Raise amp.memory_gb, or lower size."
            )


def _as_told(problem: Problem) -> Problem:
    """A problem of the same shape, whose rank is the one that the solver is told. That rank sets the costs."""
    if (rank := problem.solver_rank) == problem.rank:
        return problem
    model = replace(problem.model, rank_ratio=None)
    return replace(problem, model=model, rank=rank, alpha=problem.alpha * problem.rank / rank)


def _check_settings(problem: Problem, settings: AmpSettings) -> None:
    solver = solver_of(settings)
    for ignored in solver.ignored_settings(problem.model, settings):
        raise InputError(ignored.refusal)
    solver.check_problem(problem, settings)
    stop = 10 * settings.stop_below / (1 + 1e-9)
    if stop > least_threshold(settings) and stop > (threshold := threshold_at(problem, settings)):
        raise InputError(
            f"amp.stop_below would stop runs short of success: keep it to a tenth of amp.threshold, {threshold:.3g}."
        )


def _check_ensemble(problem: Problem, settings: AmpSettings) -> None:
    ensemble = ensemble_of(problem)
    ensemble.check_problem(problem)
    if isinstance(ensemble, GaussianEnsemble):
        return
    needed = ensemble.estimate_cost(problem, np.dtype(_dtype(problem, settings)).itemsize).memory_bytes
    subject, cure = f"ensemble = {problem.ensemble.name!r}", "or lower size"
    if (solver := solver_of(settings)).forms_x:
        needed += solver.estimate_compact_demands(problem, settings).memory_bytes
        subject = f'amp.method = "{settings.method}" on {subject}'
    if ensemble.held_as is not OperatorKind.DENSE and solver.reads_entries:
        needed += 8 * math.prod(problem.shape)
        subject, cure = f'{subject}, written out for amp.method = "{settings.method}",', f"use another method, {cure}"
    if needed > 1e9 * settings.memory_gb:
        raise InputError(
            f"At size = {problem.size} and rank {problem.rank}, {subject} takes {needed / 1e9:.3g} GB of memory. "
            f"Raise amp.memory_gb, {cure}."
        )


def with_safe_step(problem: Problem, settings: AmpSettings) -> AmpSettings:
    """The settings, with the automatic step that the ensemble asks of the solver."""
    ensemble = ensemble_of(problem)
    is_wanted = settings.step == "auto" and ensemble.held_as in solver_of(settings).takes_safe_step_on
    return settings.model_copy(update={"step": ensemble.safe_step}) if is_wanted and ensemble.safe_step else settings


def choose_storage(problem: Problem, settings: AmpSettings) -> Storage:
    """Lazy where that is faster and its budget affords ample iterations, or where nothing else fits.

    That choice, and so `amp.operator`, exists only for the Gaussian ensemble.
    """
    dtype, ensemble = _dtype(problem, settings), ensemble_of(problem)
    if not isinstance(ensemble, GaussianEnsemble):
        return Storage(ensemble.held_as, dtype, 0)
    problem, budget = _as_told(problem), int(1e9 * settings.memory_gb)
    stored = np.dtype(dtype).itemsize * math.prod(problem.shape)
    if settings.operator != "auto" or "operator" not in solver_of(settings).settings_used:
        lazy = settings.operator == "lazy"
    else:
        wanted = settings.starts * min(settings.max_iterations, _AMPLE_ITERATIONS)
        lazy = stored > budget or (stored > _SMALL_OPERATOR and _affordable(problem, settings) >= wanted)
    kind = OperatorKind.LAZY if lazy else OperatorKind.DENSE
    return Storage(kind, dtype, _lazy_budget(problem, settings))


def _dtype(problem: Problem, settings: AmpSettings) -> type[np.floating]:
    if settings.precision != "auto" or "precision" not in solver_of(settings).settings_used:
        return np.float32 if settings.precision == "single" else np.float64
    true = problem.model.true
    power, delta = true.prior_u.power * true.prior_v.power, getattr(true.channel, "delta", 0.0)
    is_delicate = least_threshold(settings) < 1e-10 or 0 < delta < 5e-13 * power or not 1e-10 < power < 1e10
    return np.float64 if is_delicate else np.float32


def estimate_cost(problem: Problem, settings: AmpSettings) -> Cost:
    problem, settings = _as_told(problem), with_safe_step(problem, settings)
    storage = choose_storage(problem, settings)
    if storage.kind is OperatorKind.LAZY:
        affordable = _affordable(problem, settings)
        longest = settings.starts * settings.max_iterations + _spectral_iterations(settings)
        most = _lazy_bytes(problem, settings, longest) + bytes_per_start(problem, settings)
        iterations = min(round(typical_iterations(settings, TYPICAL_ITERATIONS)), affordable)
        seconds = iterations * (1e-3 + 2 * _lazy_bytes(problem, settings, iterations) / BYTES_PER_SECOND)
        return Cost(storage.kind, min(most, int(1e9 * settings.memory_gb)), seconds, affordable)
    solver = solver_of(settings)
    held, drawing, each_pass = ensemble_of(problem).estimate_cost(problem, np.dtype(storage.dtype).itemsize)
    is_compact = storage.kind is not OperatorKind.DENSE
    demands = (solver.estimate_compact_demands if is_compact else solver.estimate_demands)(problem, settings)
    if is_compact and solver.reads_entries:
        written, writing, each_pass = GaussianEnsemble().estimate_cost(problem, 8)
        held, drawing = held + written, drawing + writing
    return Cost(
        storage.kind, held + demands.memory_bytes, 5e-4 + drawing + demands.passes * each_pass + demands.seconds
    )


def _spectral_iterations(settings: AmpSettings) -> int:
    return SPECTRAL_ITERATIONS if settings.init == "spectral" else 0


def _lazy_bytes(problem: Problem, settings: AmpSettings, iterations: int) -> int:
    itemsize = np.dtype(_dtype(problem, settings)).itemsize
    return lazy_bytes(problem.shape, problem.rank, problem.model.known_u, itemsize, iterations)


def _lazy_budget(problem: Problem, settings: AmpSettings) -> int:
    """What `memory_gb` leaves for the operator itself."""
    return int(1e9 * settings.memory_gb) - bytes_per_start(problem, settings)


def _affordable(problem: Problem, settings: AmpSettings) -> int:
    budget = _lazy_budget(problem, settings)
    itemsize = np.dtype(_dtype(problem, settings)).itemsize
    return _iterations_within(budget, problem.shape, problem.rank, problem.model.known_u, itemsize)


@lru_cache(maxsize=4096)
def _iterations_within(budget: int, shape: tuple[int, int, int], rank: int, known_u: bool, itemsize: int) -> int:
    return bisect.bisect(range(1, 2**17), budget, key=lambda count: lazy_bytes(shape, rank, known_u, itemsize, count))
