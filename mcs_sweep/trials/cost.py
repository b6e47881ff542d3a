"""What a trial needs, known from its parameters and settings alone: how it holds its operator, what that costs, and
whether it can run at all.
"""

import bisect
import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mcs_sweep.errors import InputError
from mcs_sweep.model.problem import Problem
from mcs_sweep.model.structure import Structure
from mcs_sweep.operators.ensembles import BYTES_PER_SECOND, GaussianEnsemble
from mcs_sweep.operators.interface import OperatorKind, Shape
from mcs_sweep.operators.lazy import lazy_bytes
from mcs_sweep.solvers.demands import typical_iterations
from mcs_sweep.solvers.in_turn import InTurn
from mcs_sweep.solvers.pbigamp.solver import TYPICAL_ITERATIONS, bytes_per_start
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.solvers.starts import SPECTRAL_ITERATIONS
from mcs_sweep.trials.choices import ensemble_of, signal_of, solver_of
from mcs_sweep.trials.success import DELICATE_THRESHOLD, least_threshold, threshold_at

# Up to this many bytes, a stored operator is faster than a lazy one.
_SMALL_OPERATOR = 2**27
# A lazy operator is preferred if its memory affords this many iterations for each start.
_AMPLE_ITERATIONS = 500
# A budget that affords fewer iterations than this is refused.
_FEWEST_ITERATIONS = 10
# Beyond these powers of a factor, the variances of z leave the range of a float or meet LEAST_VARIANCE.
_LEAST_POWER = 1e-42
_MOST_POWER = 1e51
# Rough times for estimates: that of any trial, and that of a lazy operator's bookkeeping in each iteration.
_TRIAL_SECONDS = 5e-4
_LAZY_ITERATION_SECONDS = 1e-3
# A machine may be this many times faster or slower than the estimates assume.
_SPEED_MARGIN = 2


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
    # The bytes to which a lazy operator may grow.
    lazy_budget: int


class _LazyMemory(NamedTuple):
    """The memory of a trial on a lazy operator, which grows with every iteration."""

    shape: Shape
    rank: int
    structure: Structure
    itemsize: int
    # The solver's own share of `memory_gb`, and what that leaves for the operator.
    solver_bytes: int
    budget: int

    def bytes_after(self, iterations: int) -> int:
        """What the operator holds after this many iterations."""
        return lazy_bytes(self.shape, self.rank, self.structure, self.itemsize, iterations)


def _lazy_memory(problem: Problem, settings: AmpSettings) -> _LazyMemory:
    """Gather what the memory of this trial would depend on, if its operator were lazy."""
    problem = _at_solver_rank(problem)
    itemsize = np.dtype(_choose_dtype(problem, settings)).itemsize
    solver_bytes = bytes_per_start(problem, settings)
    budget = _allowed_bytes(settings) - solver_bytes
    return _LazyMemory(problem.shape, problem.rank, problem.model.structure, itemsize, solver_bytes, budget)


@lru_cache(maxsize=4096)
def _affordable_iterations(memory: _LazyMemory) -> int:
    """The most iterations after which a lazy operator is still within its budget."""
    return bisect.bisect(range(1, 2**17), memory.budget, key=memory.bytes_after)


def _allowed_bytes(settings: AmpSettings) -> int:
    return int(1e9 * settings.memory_gb)


def _spectral_iterations(settings: AmpSettings) -> int:
    return SPECTRAL_ITERATIONS if settings.init == "spectral" else 0


def _at_solver_rank(problem: Problem) -> Problem:
    """A problem of the same shape, whose rank is the one that the solver is told. That rank sets the costs."""
    rank = problem.solver_rank
    if rank == problem.rank:
        return problem
    model = replace(problem.model, rank_ratio=None)
    return replace(problem, model=model, rank=rank, alpha=problem.alpha * problem.rank / rank)


def with_safe_step(problem: Problem, settings: AmpSettings) -> AmpSettings:
    """The settings, with an automatic step replaced by the shorter one that the ensemble asks of this solver."""
    ensemble = ensemble_of(problem)
    is_asked_for = settings.step == "auto" and ensemble.safe_step
    if is_asked_for and ensemble.held_as in solver_of(settings).takes_safe_step_on:
        return settings.model_copy(update={"step": ensemble.safe_step})
    return settings


def choose_storage(problem: Problem, settings: AmpSettings) -> Storage:
    """Choose how the operator is held. Only the Gaussian ensemble has a choice, between dense and lazy."""
    dtype = _choose_dtype(problem, settings)
    ensemble = ensemble_of(problem)
    if not isinstance(ensemble, GaussianEnsemble):
        return Storage(ensemble.held_as, dtype, lazy_budget=0)
    memory = _lazy_memory(problem, settings)
    kind = OperatorKind.LAZY if _is_lazy(memory, settings) else OperatorKind.DENSE
    return Storage(kind, dtype, memory.budget)


def _is_lazy(memory: _LazyMemory, settings: AmpSettings) -> bool:
    """Whether the operator is lazy: on request, where nothing else fits, or where that is faster and lasts long."""
    is_automatic = settings.operator == "auto" and solver_of(settings).uses_setting("operator")
    if not is_automatic:
        return settings.operator == "lazy"
    dense_bytes = memory.itemsize * math.prod(memory.shape)
    if dense_bytes > _allowed_bytes(settings):
        return True
    if isinstance(solver_of(settings), InTurn):  # its second solver needs a stored operator
        return False
    ample = settings.starts * min(settings.usual_iterations, _AMPLE_ITERATIONS)
    return dense_bytes > _SMALL_OPERATOR and _affordable_iterations(memory) >= ample


def _choose_dtype(problem: Problem, settings: AmpSettings) -> type[np.floating]:
    """Choose the operator's precision: single, which is faster, unless its rounding or its range could matter."""
    is_automatic = settings.precision == "auto" and solver_of(settings).uses_setting("precision")
    if not is_automatic:
        return np.float32 if settings.precision == "single" else np.float64
    true = problem.model.true
    power = true.prior_u.power * true.prior_v.power
    is_threshold_fine = least_threshold(settings.threshold) < DELICATE_THRESHOLD
    is_noise_below_rounding = 0 < getattr(true.channel, "delta", 0.0) < 5e-13 * power
    is_scale_extreme = not 1e-10 < power < 1e10
    return np.float64 if is_threshold_fine or is_noise_below_rounding or is_scale_extreme else np.float32


def estimate_cost(problem: Problem, settings: AmpSettings) -> Cost:
    """Estimate a trial's memory and time, as those of its operator plus those of its solver."""
    settings = with_safe_step(problem, settings)
    problem = _at_solver_rank(problem)
    storage = choose_storage(problem, settings)
    if storage.kind is OperatorKind.LAZY:
        return _lazy_cost(_lazy_memory(problem, settings), settings)

    solver = solver_of(settings)
    memory_bytes, draw_seconds, pass_seconds = ensemble_of(problem).estimate_cost(
        problem, np.dtype(storage.dtype).itemsize
    )
    if storage.kind is OperatorKind.DENSE:
        demands = solver.estimate_demands(problem, settings)
    else:
        demands = solver.estimate_compact_demands(problem, settings)
        if solver.reads_entries:  # the tensor is written out, and the solver works on that
            written_out = GaussianEnsemble().estimate_cost(problem, itemsize=8)
            memory_bytes += written_out.memory_bytes
            draw_seconds += written_out.draw_seconds
            pass_seconds = written_out.pass_seconds
    seconds = _TRIAL_SECONDS + draw_seconds + demands.passes * pass_seconds + demands.seconds
    return Cost(storage.kind, memory_bytes + demands.memory_bytes, seconds)


def seconds_range(problem: Problem, settings: AmpSettings) -> tuple[float, float]:
    """Estimate a trial's time if its first start soon succeeds, and if every start uses its usual iterations."""
    storage = choose_storage(problem, settings)

    def one_start(iterations: int) -> float:
        """The time of one start. Estimates are linear in the iterations, up to a solver's typical number."""
        changes = {"starts": 1, "max_iterations": iterations}
        return estimate_cost(problem, settings.model_copy(update=changes)).seconds

    starts = 1 if solver_of(settings).is_convex else settings.starts
    iterations = starts * settings.usual_iterations
    if storage.kind is OperatorKind.LAZY:
        memory = _lazy_memory(problem, settings)
        longest = _lazy_seconds(memory, min(iterations, _affordable_iterations(memory)))
    else:
        settings = settings.model_copy(update={"operator": "dense"})  # a short run alone might get a lazy one
        longest = one_start(1) + iterations * (one_start(2) - one_start(1))
    typical = estimate_cost(problem, settings).seconds
    shortest = one_start(min(_FEWEST_ITERATIONS, settings.usual_iterations))
    return min(shortest, typical) / _SPEED_MARGIN, max(longest, typical) * _SPEED_MARGIN


def _lazy_cost(memory: _LazyMemory, settings: AmpSettings) -> Cost:
    """Estimate the cost on a lazy operator: the memory of the longest run, and the time of a typical one."""
    longest = settings.starts * settings.most_iterations + _spectral_iterations(settings)
    most_bytes = min(memory.bytes_after(longest) + memory.solver_bytes, _allowed_bytes(settings))
    affordable = _affordable_iterations(memory)
    typical = min(round(typical_iterations(settings, TYPICAL_ITERATIONS)), affordable)
    return Cost(OperatorKind.LAZY, most_bytes, _lazy_seconds(memory, typical), affordable)


def _lazy_seconds(memory: _LazyMemory, iterations: int) -> float:
    """Estimate the time of this many iterations on a lazy operator."""
    iteration_seconds = _LAZY_ITERATION_SECONDS + 2 * memory.bytes_after(iterations) / BYTES_PER_SECOND
    return iterations * iteration_seconds


def check_trial(problem: Problem, settings: AmpSettings) -> None:
    """Raise InputError if the trial cannot run."""
    _check_shape(problem)
    signal_of(problem)  # building it checks its fields
    _check_powers(problem)
    _check_settings(problem, settings)
    ensemble = ensemble_of(problem)
    ensemble.check_problem(problem)
    if not isinstance(ensemble, GaussianEnsemble):
        _check_ensemble_fits(problem, settings)
    elif choose_storage(problem, settings).kind is OperatorKind.LAZY:
        _check_lazy_fits(_lazy_memory(problem, settings), settings)


def _check_shape(problem: Problem) -> None:
    """Refuse a problem with no measurement, or with a rank above the size."""
    measurements, rows, columns = problem.shape
    if measurements < 1:
        raise InputError(f"alpha = {problem.alpha:g} gives no measurement at size {rows}: raise alpha or size.")
    for key, rank in (("rank", problem.rank), ("assumed_rank", problem.solver_rank)):
        if rank > min(rows, columns):
            raise InputError(f"{key} = {rank} does not fit a {rows} × {columns} matrix: lower it, or raise size.")


def _check_powers(problem: Problem) -> None:
    """Refuse priors whose scale is beyond a solver's arithmetic."""
    for prefix, priors in (("", problem.model.true), ("assumed_", problem.model.assumed)):
        for power in (priors.prior_u.power, priors.prior_v.power):
            if not _LEAST_POWER < power < _MOST_POWER:
                raise InputError(
                    f"The solver cannot work with factors whose mean square is {power:.3g}: "
                    f"bring {prefix}prior_variance, or {prefix}rho, nearer to 1."
                )


def _check_settings(problem: Problem, settings: AmpSettings) -> None:
    """Refuse settings that the solver would ignore, and a `stop_below` that ends runs before they succeed."""
    solver = solver_of(settings)
    ignored = next(solver.ignored_settings(problem.model, settings), None)
    if ignored:
        raise InputError(ignored.refusal)
    solver.check_problem(problem, settings)

    threshold_needed = 10 * settings.stop_below / (1 + 1e-9)  # exactly a tenth must pass, despite rounding
    # Try the bound first: the threshold itself may need theory, which is slow.
    if threshold_needed <= least_threshold(settings.threshold):
        return
    threshold = threshold_at(problem, settings)
    if threshold_needed > threshold:
        raise InputError(
            f"amp.stop_below would stop runs short of success: keep it to a tenth of amp.threshold, {threshold:.3g}."
        )


def _check_ensemble_fits(problem: Problem, settings: AmpSettings) -> None:
    """Refuse an operator that exceeds `memory_gb`, together with the large arrays that the solver makes of it."""
    ensemble = ensemble_of(problem)
    solver = solver_of(settings)
    itemsize = np.dtype(_choose_dtype(problem, settings)).itemsize
    operator_bytes = ensemble.estimate_cost(problem, itemsize).memory_bytes
    needed = operator_bytes
    if solver.forms_x:
        needed += solver.estimate_compact_demands(problem, settings).memory_bytes
    if solver.reads_entries and ensemble.held_as is not OperatorKind.DENSE:
        needed += 8 * math.prod(problem.shape)
    if needed > _allowed_bytes(settings):
        hint = "or lower size" if operator_bytes > _allowed_bytes(settings) else "use another method, or lower size"
        raise InputError(
            f'At size = {problem.size} and rank {problem.rank}, amp.method = "{settings.method}" on '
            f"ensemble = {problem.ensemble.name!r} takes {needed / 1e9:.3g} GB of memory. Raise amp.memory_gb, {hint}."
        )


def _check_lazy_fits(memory: _LazyMemory, settings: AmpSettings) -> None:
    """Refuse a lazy operator whose memory would run out in the first few iterations."""
    needed = min(_FEWEST_ITERATIONS, settings.usual_iterations) + _spectral_iterations(settings)
    if _affordable_iterations(memory) < needed:
        gigabytes = (memory.bytes_after(100) + memory.solver_bytes) / 1e9
        raise InputError(
            f"size = {memory.shape[1]} at rank {memory.rank} is too large for amp.memory_gb = {settings.memory_gb:g}: "
            f"100 iterations take {gigabytes:.3g} GB of memory. Raise amp.memory_gb, or lower size."
        )
