"""Two solvers in turn, for the models on which neither is always the better: P-BiG-AMP, and another if it fails.

Whether it has failed, and whose estimate is kept, is told from the fit to y.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import Channel, GaussianChannel
from mcs_sweep.model.problem import Problem
from mcs_sweep.model.structure import Structure
from mcs_sweep.operators.interface import Shape
from mcs_sweep.solvers.baselines.gauss_newton import ENSEMBLES_BY_PRODUCTS, GaussNewton, works_by_products
from mcs_sweep.solvers.baselines.scaled_gradient import ScaledGradient
from mcs_sweep.solvers.demands import Demands
from mcs_sweep.solvers.driver.misfit import misfit_of, predicted, score_by_fit
from mcs_sweep.solvers.gamp_rie import GampRie
from mcs_sweep.solvers.interface import Estimate, Observation, Status
from mcs_sweep.solvers.pbigamp.solver import Memory
from mcs_sweep.solvers.run import Run
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.solvers.solver import Solver
from mcs_sweep.solvers.time_limit import is_out_of_time

_SECOND_SOLVERS: dict[str, Solver] = {
    "gamp-rie": GampRie(),
    "gauss-newton": GaussNewton(),
    "scaled-gradient": ScaledGradient(),
}
# GAMP-RIE and scaled gradient hold up to about this many M × P matrices.
_MATRICES_HELD = 16
# Where Gauss-Newton writes the operator out, each of its iterations takes seconds beyond this many bytes.
_LARGEST_TENSOR = 2**28


class Outline(NamedTuple):
    """What the choice of a second solver depends on. It is known both before a run and in it."""

    shape: Shape
    rank: int
    structure: Structure
    channel: Channel
    # Whether Gauss-Newton needs only the operator's products.
    is_by_products: bool
    # The bytes that the solver may use.
    room: float


@dataclass(frozen=True)
class InTurn(Memory):
    """P-BiG-AMP, with all its settings, and then a second solver unless its estimate fits y."""

    @abstractmethod
    def _name_second(self, outline: Outline) -> str | None:
        """Name the second solver for a problem. None if it could not help."""

    def run_all_starts(self, run: Run) -> Estimate:
        """Give the second solver its turn if the first has failed, and return the better estimate."""
        observation = run.observation  # P-BiG-AMP replaces it by one with calibrated priors
        first = replace(super().run_all_starts(run), solver="memory")
        outline = Outline(
            observation.operator.shape,
            observation.rank,
            observation.structure,
            observation.laws.channel,
            is_by_products=works_by_products(observation),
            room=1e9 * run.settings.memory_gb,
        )
        name = self._name_second(outline)
        # A lazy operator exists only along the directions that P-BiG-AMP has asked about.
        if name is None or observation.operator.is_lazy or _is_solution(run, observation, first):
            return first
        if is_out_of_time():
            return replace(first, status=Status.TIME_LIMIT)

        run.latest = first.u.T, first.v.T  # the result, should the second solver hang
        second = _run_second(name, run, observation)
        # Where least squares finds no solution it fits y closely with a wild estimate, which must not be kept.
        is_trusted = _is_solution(run, observation, second) or not _SECOND_SOLVERS[name].fits_least_squares
        is_better = _score(run, observation, second) < _score(run, observation, first)
        kept = second if is_trusted and is_better else first
        return replace(kept, status=Status.TIME_LIMIT) if second.status is Status.TIME_LIMIT else kept

    def estimate_demands(self, problem: Problem, settings: AmpSettings) -> Demands:
        """Add the second solver's demands to those of P-BiG-AMP."""
        first = super().estimate_demands(problem, settings)
        second = self._second_for(problem, settings)
        return _in_turn(first, second.estimate_demands(problem, settings)) if second else first

    def estimate_compact_demands(self, problem: Problem, settings: AmpSettings) -> Demands:
        """Add them likewise where the ensemble stores no tensor."""
        first = super().estimate_compact_demands(problem, settings)
        second = self._second_for(problem, settings)
        return _in_turn(first, second.estimate_compact_demands(problem, settings)) if second else first

    def _second_for(self, problem: Problem, settings: AmpSettings) -> Solver | None:
        """Return the second solver at a point, if there is one."""
        outline = Outline(
            problem.shape,
            problem.solver_rank,
            problem.model.structure,
            problem.model.assumed.channel,
            is_by_products=problem.ensemble.name in ENSEMBLES_BY_PRODUCTS,
            room=1e9 * settings.memory_gb,
        )
        name = self._name_second(outline)
        return _SECOND_SOLVERS[name] if name else None


@dataclass(frozen=True)
class MemoryThenGampRie(InTurn):
    """For a high rank, where P-BiG-AMP can use sparsity but may leave its theory, and GAMP-RIE does neither."""

    def _name_second(self, outline: Outline) -> str | None:
        return "gamp-rie" if outline.structure.is_bilinear and _matrices_fit(outline) else None


@dataclass(frozen=True)
class MemoryThenLeastSquares(InTurn):
    """For an operator or factors that are not as message passing assumes. Least squares assumes nothing of them."""

    def _name_second(self, outline: Outline) -> str | None:
        measurements, rows, columns = outline.shape
        # With fewer measurements many matrices fit y, so that a fit says nothing.
        is_determined = measurements >= outline.structure.degrees_of_freedom(rows, columns, outline.rank)
        if not is_determined or type(outline.channel) is not GaussianChannel:
            return None
        tensor_is_small = 8 * math.prod(outline.shape) <= min(_LARGEST_TENSOR, outline.room)
        if outline.is_by_products or tensor_is_small:
            return "gauss-newton"
        return "scaled-gradient" if _matrices_fit(outline) else None


def _matrices_fit(outline: Outline) -> bool:
    """Whether there is room for a solver that holds M × P matrices."""
    _, rows, columns = outline.shape
    return 8 * _MATRICES_HELD * rows * columns <= outline.room


def _in_turn(first: Demands, second: Demands) -> Demands:
    """Combine two solvers' demands. About half of the points of a sweep fail, and so need the second."""
    memory_bytes = max(first.memory_bytes, second.memory_bytes)
    return Demands(memory_bytes, first.passes + second.passes / 2, first.seconds + second.seconds / 2)


def _run_second(name: str, run: Run, observation: Observation) -> Estimate:
    """Run a solver as if it were alone, and count its starts and iterations after those that the run has made."""
    earlier_starts = run.starts
    earlier_iterations = run.iterations
    watch = run.watch

    def watch_later(start_number: int, u: Array, v: Array, /, **reports: float) -> None:
        run.iterations = earlier_iterations + turn.iterations
        if watch:
            watch(earlier_starts + start_number, u, v, **reports)

    turn = replace(run, observation=observation, starts=0, iterations=0, watch=watch_later if watch else None)
    estimate = _SECOND_SOLVERS[name].run_all_starts(turn)
    run.starts += turn.starts
    run.iterations = earlier_iterations + turn.iterations
    return replace(estimate, solver=name, start_number=earlier_starts + estimate.start_number)


def _is_solution(run: Run, observation: Observation, estimate: Estimate) -> bool:
    """Whether an estimate is final, or leaves no more of y unexplained than the truth would."""
    if run.is_final(estimate):
        return True
    channel = observation.laws.channel
    if run.settings.select == "truth" or not isinstance(channel, GaussianChannel):
        return False
    misfit = misfit_of(observation, predicted(observation, (estimate.u.T, estimate.v.T)))
    # The noise's own mean square is within three standard deviations of Δ.
    return misfit <= channel.delta * (1 + 3 * math.sqrt(2 / len(observation.y)))


def _score(run: Run, observation: Observation, estimate: Estimate) -> float:
    """Score an estimate in the same way for any solver. Less is better."""
    if run.settings.select == "truth":
        score, _ = run.judge(estimate)
    else:
        score, _ = score_by_fit(observation, (estimate.u.T, estimate.v.T), fits_least_squares=True)
    return math.inf if math.isnan(score) else score
