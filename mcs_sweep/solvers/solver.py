"""`Solver`: all that a solver declares and does. A user's solver and the built-in ones are its subclasses."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.problem import Model, Problem
from mcs_sweep.operators.interface import OperatorKind
from mcs_sweep.solvers.demands import Demands, typical_iterations
from mcs_sweep.solvers.driver.convergence import STATIONARY_WINDOW
from mcs_sweep.solvers.driver.loop import Driver
from mcs_sweep.solvers.interface import Estimate, Observation
from mcs_sweep.solvers.restarts import best_of
from mcs_sweep.solvers.run import Run
from mcs_sweep.solvers.settings import COMMON_SETTINGS, DEFAULTS, AmpSettings, IgnoredSetting

# A solver that replaces `run_all_starts` has no use for `iterate`, and says so with `iterate = NO_ITERATE`.
NO_ITERATE: Any = None

_TYPICAL_ITERATIONS = 200
# The estimates that the test of convergence keeps, and as many again for the solver.
_ESTIMATES_HELD = 2 * STATIONARY_WINDOW


@dataclass(frozen=True)
class Solver(ABC):
    """An algorithm that estimates X = UVᵀ from its measurements.

    Subclass it as a frozen dataclass, write `iterate`, and name it in a spec as "package.module:Class". The spec sets
    its fields as `solver_<field>`. All else has a default that suits a solver of which nothing is known.

    Attributes
    ----------
    reports
        The names of the numbers that `iterate` may report. Each is stored as `amp_<name>`.
    largest_array
        What the solver holds, so that a sweep can reserve memory for it: "tensor" if it calls `observation.tensor()`,
        "matrix" if it holds M × P matrices, and "factors" if it holds nothing larger than u, v and y.
    settings_used
        The keys of `[amp]` that it reads, beyond those that all solvers take. Points that differ only in other keys
        share one result. With "operator" it can run on a lazy operator, and with "precision" in single precision.
    uses_rank
        Whether its result depends on `observation.rank`.
    reads_threshold
        Whether its own iterations depend on `amp.threshold`, which otherwise only judges their result.
    is_convex
        Whether every start ends at the same point, so that one is enough.
    auto_tolerance_needs_fit
        Whether a stationary start must also fit y before `tolerance = "auto"` ends it, because it may be pausing at a
        saddle. If not, "auto" is exactly 1e-6.
    fits_least_squares
        Whether its starts are ranked by their mean square residual even where the residuals show outliers.
    reads_entries
        Whether a sweep must write out the whole tensor for it, however the ensemble holds A.
    forms_x
        Whether it estimates X itself, at any rank. A problem whose M × P matrices exceed `memory_gb` is refused.
    takes_safe_step_on
        The kinds of operator on which its automatic step gives way to the ensemble's `safe_step`.
    """

    reports: ClassVar[tuple[str, ...]] = ()
    largest_array: ClassVar[Literal["tensor", "matrix", "factors"]] = "tensor"
    settings_used: ClassVar[frozenset[str]] = frozenset({"init"})
    uses_rank: ClassVar[bool] = True
    reads_threshold: ClassVar[bool] = False
    is_convex: ClassVar[bool] = False
    auto_tolerance_needs_fit: ClassVar[bool] = True
    fits_least_squares: ClassVar[bool] = False
    reads_entries: ClassVar[bool] = False
    forms_x: ClassVar[bool] = False
    takes_safe_step_on: ClassVar[frozenset[OperatorKind]] = frozenset()

    # How it solves.

    @abstractmethod
    def iterate(self, observation: Observation, rng: np.random.Generator) -> Iterator[Array | tuple[object, ...]]:
        """Make one start, and yield the estimate after each iteration. Return to stop sooner.

        The estimate is u, v of the shapes (M, K) and (P, K), for any K, or the M × P matrix x. A dict of reports may
        follow it.

        Parameters
        ----------
        observation
            y, the operator, the assumed distributions and the start: all that an algorithm may know.
        rng
            The source of all randomness.
        """

    def objective(self, observation: Observation, u: Array, v: Array) -> float:
        """Score a start. It is optional: with it, every start is made, and the one with the least value is kept.

        Parameters
        ----------
        observation
            As for `iterate`.
        u, v
            Where a start ended. A matrix comes as factors whose product uvᵀ it is.
        """
        raise NotImplementedError

    def run_all_starts(self, run: Run) -> Estimate:
        """Solve one instance: call `iterate` for each start, end it when it has converged, and return the best.

        A built-in solver replaces this if it has its own test of convergence, or runs its starts side by side.

        Parameters
        ----------
        run
            The observation and the settings, and the counts of starts and iterations, which this advances.
        """
        # A subclass may also have a field of that name, which is no method.
        has_objective = type(self).objective is not Solver.objective and callable(self.objective)
        driver = Driver(
            run,
            iterate=self.iterate,
            objective=self.objective if has_objective else None,
            reports=self.reports,
            must_fit=self.auto_tolerance_needs_fit and run.settings.tolerance == "auto",
            fits_least_squares=self.fits_least_squares,
        )
        most_starts = 1 if self.is_convex else run.settings.starts
        return best_of(run, driver.run_starts, most_starts)

    # Which problems and settings it takes.

    def check_problem(self, problem: Problem, settings: AmpSettings) -> None:  # noqa: B027  (most take any)
        """Raise InputError if the solver cannot work on a point.

        Parameters
        ----------
        problem, settings
            The point.
        """

    @classmethod
    def uses_setting(cls, key: str) -> bool:
        """Whether a setting can change the solver's result.

        Parameters
        ----------
        key
            A key of `[amp]`.
        """
        return key in COMMON_SETTINGS or key in cls.settings_used

    def ignored_settings(self, model: Model, settings: AmpSettings) -> Iterator[IgnoredSetting]:
        """Yield the settings that were given and have no effect, on this solver or with this model.

        Parameters
        ----------
        model, settings
            Those of the point.
        """
        yield from self.unused_settings(settings)
        if settings.init == "spectral" and not model.structure.is_bilinear:
            yield IgnoredSetting("init", 'A spectral start looks for both factors: with known = "u", remove amp.init.')

    def unused_settings(self, settings: AmpSettings) -> Iterator[IgnoredSetting]:
        """Yield the settings that were given, and that this solver never reads.

        Parameters
        ----------
        settings
            Those of the point.
        """
        method = f'amp.method = "{settings.method}"'
        for key, default in DEFAULTS.items():
            if self.uses_setting(key) or getattr(settings, key) == default:
                continue
            if key != "operator":
                yield IgnoredSetting(key, f"amp.{key} has no effect on {method}: remove one of them.")
            elif settings.operator == "lazy":  # "dense" is what it gets anyway
                yield IgnoredSetting(key, f'{method} needs a stored operator: set amp.operator = "dense".')

    # What it costs.

    def estimate_demands(self, problem: Problem, settings: AmpSettings) -> Demands:
        """Estimate the memory and the work of a run on a stored tensor, without that tensor.

        The default has room for the copy that `observation.tensor()` gives, and for four Jacobians.

        Parameters
        ----------
        problem, settings
            The point.
        """
        measurements, rows, columns = problem.shape
        tensor_entries = measurements * rows * columns
        jacobian_entries = measurements * problem.rank * (rows + columns)
        memory_bytes = 8 * (tensor_entries + 4 * jacobian_entries)
        return Demands(memory_bytes, passes=2 * typical_iterations(settings, _TYPICAL_ITERATIONS))

    def estimate_compact_demands(self, problem: Problem, settings: AmpSettings) -> Demands:
        """Estimate the same where the ensemble stores no tensor. The default follows `largest_array`.

        Parameters
        ----------
        problem, settings
            The point.
        """
        measurements, rows, columns = problem.shape
        demands = self.estimate_demands(problem, settings)
        budget = int(1e9 * settings.memory_gb)
        # `observation.tensor()` refuses to make a larger one.
        tensor_fits = 8 * measurements * rows * columns <= budget
        if self.largest_array == "factors":
            memory_bytes = 8 * _ESTIMATES_HELD * (measurements + problem.rank * (rows + columns))
        else:
            memory_bytes = 8 * _ESTIMATES_HELD * (measurements + rows * columns)
        if self.largest_array == "tensor" and tensor_fits:
            memory_bytes = demands.memory_bytes
        return demands._replace(memory_bytes=min(memory_bytes, budget))

    # Which state evolution a replay draws beside it.

    def theory_model(self, problem: Problem) -> Model:
        """Return the model whose state evolution describes a run.

        Parameters
        ----------
        problem
            That of the point.
        """
        return problem.theory_model

    def theory_damping(self, problem: Problem, settings: AmpSettings) -> float:
        """Return the damping of that state evolution.

        Parameters
        ----------
        problem, settings
            The point.
        """
        return 1.0
