"""`Solver`, the public way to add an algorithm: it yields its estimates, and the sweep does the rest."""

import math
from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from mcs_sweep.errors import Cancelled
from mcs_sweep.fingerprint import names_used_by
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import GaussianChannel
from mcs_sweep.model.faults import error_text
from mcs_sweep.model.problem import Problem
from mcs_sweep.operators.dense import DenseOperator
from mcs_sweep.solvers.algorithm import Algorithm, Context, Demands, typical_iterations
from mcs_sweep.solvers.interface import NO_START, Estimate, GivenStart, Method, Observation, Start, Status, Tally
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.solvers.stopping import BLOWN_UP, ROUNDING_MARGIN, is_solved
from mcs_sweep.solvers.time_limit import is_out_of_time
from mcs_sweep.solvers.yields import Iterate, Reports, SolverFault, as_factors, read_yield, real_number, size_and_change

# Nothing is known of the algorithm, which may pause, so it must rest for long, and far below the tolerance.
_RESTING_ITERATIONS, _CAUTION = 10, 0.01
# A misfit below this share of y's power is a fit even without noise. Slow methods get little further in doubles.
_EXACT_FIT = 1e-22
# A solver gives no variance of z, so a small share of z² stands in for it.
_BLUR, _FINER_BLURS = 0.01, (1e-6, 1e-10)
_TYPICAL_ITERATIONS = 200
# Those that the test of rest keeps, and as many again for the solver.
_MATRICES_HELD = 2 * _RESTING_ITERATIONS


@dataclass(frozen=True)
class Solver(Algorithm):
    """Subclass this as a frozen dataclass, and name it in a spec as "package.module:Class".

    The class attribute `reports` names the numbers that `iterate` may report. Each is stored as `amp_<name>`.
    """

    reports: ClassVar[tuple[str, ...]] = ()
    settings_used = frozenset({"init"})

    @abstractmethod
    def iterate(self, observation: Observation, rng: np.random.Generator) -> Iterator[Array | tuple[object, ...]]:
        """One start. Yield the estimate after each iteration; return to stop sooner.

        The estimate is u, v of the shapes (M, K) and (P, K), for any K, or the M × P matrix x. A dict of reports may
        follow it.

        Parameters
        ----------
        observation
            y, the operator, the assumed laws and the start: all that an algorithm may know.
        rng
            The source of all randomness.
        """

    def objective(self, observation: Observation, u: Array, v: Array) -> float:
        """Optional. With it, every start is made, and the one with the least value is kept.

        Parameters
        ----------
        observation
            As for `iterate`.
        u, v
            Where a start ended. A matrix comes as factors whose product uvᵀ it is.
        """
        raise NotImplementedError

    def make_method(self, observation: Observation, settings: AmpSettings, context: Context) -> Method:
        if not isinstance(observation.operator, DenseOperator):  # no room may have been reserved for a tensor
            observation = replace(observation, tensor_gb=settings.memory_gb)
        return SolverMethod(self, observation, settings, context)

    def estimate_demands(self, problem: Problem, settings: AmpSettings) -> Demands:
        """Room for `observation.tensor()`, and for a few Jacobians."""
        measurements, rows, columns = problem.shape
        memory = 8 * measurements * (rows * columns + 4 * problem.rank * (rows + columns))
        return Demands(memory, 2 * typical_iterations(settings, _TYPICAL_ITERATIONS))

    def estimate_compact_demands(self, problem: Problem, settings: AmpSettings) -> Demands:
        """Room for the tensor, or for matrices, only if the class's code names them, and within `memory_gb`."""
        (measurements, rows, columns), names = problem.shape, names_used_by(type(self))
        with_tensor, passes, _ = self.estimate_demands(problem, settings)
        held = rows * columns if names & {"apply", "adjoint"} else problem.rank * (rows + columns)
        memory = with_tensor if "tensor" in names else 8 * _MATRICES_HELD * (measurements + held)
        return Demands(min(memory, int(1e9 * settings.memory_gb)), passes)


class SolverMethod(Method):
    """Runs a `Solver`'s starts in turn, ends each, and says how good it is."""

    def __init__(self, solver: Solver, observation: Observation, settings: AmpSettings, context: Context) -> None:
        super().__init__(observation, settings, context.cancelled, context.watch)
        self._solver, self._rng = solver, context.rng
        self._warnings: set[str] = set()
        self._latest: Iterate | None = None
        # ‖X‖² over this is the mean z².
        self._entries = observation.rank * math.prod(observation.shape) / observation.gain
        self._most_size = BLOWN_UP * self._entries * max(observation.power, float(np.mean(observation.y**2)))

    def run(self, starts: list[Start], is_final: Callable[[Estimate], bool]) -> list[Estimate]:
        ((number, start),) = self._numbered(starts).items()
        given = None if start is NO_START else GivenStart(start.u.T, start.v.T)
        observation = replace(self.observation, start_number=number, given_start=given)
        last, reports, status = self._follow(observation)
        if given and not given.was_read:
            self._warnings.add(
                f'{self._settings.method} ignores the start that init = "{self._settings.init}" gives it, so its '
                "results are those of its own start. Begin at `observation.start` where that is not None."
            )
        u, v = as_factors(last)
        demerit, solved = (math.inf, False) if status is Status.DIVERGED else self._judge(observation, u, v)
        return [Estimate(u.T, v.T, status, demerit, solved, number, reports, frozenset(self._warnings))]

    def latest_factors(self) -> tuple[Array, Array] | None:
        if self._latest is None:
            return None
        u, v = as_factors(self._latest)
        return u.T, v.T

    def _follow(self, observation: Observation) -> tuple[Iterate, Reports, Status]:
        """One start's last estimate, the last value of each report, and why it ended."""
        recent, reports = deque[Iterate](maxlen=_RESTING_ITERATIONS + 1), Reports()
        # One iteration that moves rules out an end at any of the next nine, so most need no test.
        due = _RESTING_ITERATIONS + 1 if self._settings.rest_tolerance else math.inf
        made, shape = 0, observation.shape
        with self._blaming_solver(lambda: f"in iteration {made + 1}"):
            # It gets its own y, which it may overwrite.
            for yielded in self._solver.iterate(replace(observation, y=observation.y.copy()), self._rng):
                self._check_cancelled()
                iterate, reported = read_yield(yielded, shape, self._solver.reports)
                has_blown_up = self._has_blown_up(iterate)
                made, self.iterations = made + 1, self.iterations + 1
                recent.append(iterate)
                self._latest = iterate
                reports |= reported
                if self._watch:
                    self._watch(observation.start_number, *(factor.T for factor in as_factors(iterate)), **reported)
                if has_blown_up:
                    return iterate, reports, Status.DIVERGED
                if made >= due and (due := made + self._iterations_until_rest(recent)) == made:
                    break
                if made >= self._settings.max_iterations:
                    return iterate, reports, Status.STEP_LIMIT
                if is_out_of_time():
                    return iterate, reports, Status.TIME_LIMIT
        if not recent:
            raise SolverFault(f"{self._settings.method} yielded no estimate")
        return recent[-1], reports, Status.CONVERGED

    @contextmanager
    def _blaming_solver(self, where: Callable[[], str]) -> Iterator[None]:
        try:
            yield
        except (Cancelled, MemoryError):
            raise
        except (Exception, SystemExit) as error:
            fault = str(error) if isinstance(error, SolverFault) else f"raised {error_text(error)}"
            raise SolverFault(f"{self._settings.method}, {where()}, {fault}") from error

    def _has_blown_up(self, iterate: Iterate) -> bool:
        # ‖uvᵀ‖ ≤ ‖u‖‖v‖, which is cheap, and nearly always settles it.
        if math.prod([float(np.vdot(array, array)) for array in iterate]) < self._most_size:
            return False
        if not all(np.isfinite(array).all() for array in iterate):
            raise SolverFault("yielded NaN or infinity")
        return not size_and_change(iterate, iterate)[0] < self._most_size

    def _iterations_until_rest(self, recent: deque[Iterate]) -> int:
        """The fewest further iterations after which the start may end."""
        allowed, rounding = _CAUTION * self._settings.rest_tolerance, self.observation.operator.rounding
        most = self._most_misfit_at_rest
        for newer in range(_RESTING_ITERATIONS, 0, -1):
            size, change = (total / self._entries for total in size_and_change(recent[newer], recent[newer - 1]))
            is_rounding = change <= ROUNDING_MARGIN * rounding * size
            # The misfit costs a product, so the most that it may be stands in for it first.
            if change > allowed * size or not (is_rounding or change <= allowed * most):
                return newer
            misfit = self._misfit(self._predicted(recent[newer]))
            if misfit > most or not (is_rounding or change <= allowed * misfit):
                return newer
        return 0

    @cached_property
    def _most_misfit_at_rest(self) -> float:
        """Short of a fit, rest may be a pause at a saddle. Only Gaussian noise says what a fit is."""
        if self._settings.tolerance != "auto":
            return math.inf
        y, channel = self.observation.y, self.observation.laws.channel
        return channel.delta + _EXACT_FIT * (y @ y) / len(y) if isinstance(channel, GaussianChannel) else -math.inf

    def _judge(self, observation: Observation, u: Array, v: Array) -> tuple[float, bool]:
        """A start's demerit, and whether no other start could do better."""
        if type(self._solver).objective is not Solver.objective and callable(self._solver.objective):
            with self._blaming_solver(lambda: "after a start"):
                value = self._solver.objective(replace(observation, y=observation.y.copy()), u.copy(), v.copy())
                if math.isnan(value := real_number(value, "its objective")):
                    raise SolverFault("gave NaN as its objective")
            return value, False
        z, channel = self._predicted((u, v)), observation.laws.channel
        misfit = self._misfit(z)
        solved = is_solved(channel, misfit, math.inf, observation.power, observation.operator.rounding)
        if isinstance(channel, GaussianChannel):
            return self._mean_square(observation.y - z), solved
        # Under a density, the usual blur alone would hide an exact fit among near ones.
        finer = () if len(channel.outcomes) else _FINER_BLURS
        return min([misfit, *(self._misfit(z, blur) for blur in finer)]), solved

    def _mean_square(self, residual: Array) -> float:
        """Where Laplace's law fits the residuals better, as with outliers, that of a Gaussian of the same entropy.

        Least squares alone would prefer a wrong start that leans towards the outliers.
        """
        return min(float(np.mean(residual**2)), 2 * math.e / math.pi * float(np.mean(np.abs(residual))) ** 2)

    def _predicted(self, iterate: Iterate) -> Array:
        uncounted = replace(self.observation, tally=Tally())  # the sweep's checks are no cost of the solver's
        return uncounted.forward(*iterate) if len(iterate) == 2 else uncounted.apply(*iterate)

    def _misfit(self, z: Array, blur: float = _BLUR) -> float:
        y, channel = self.observation.y, self.observation.laws.channel
        if isinstance(channel, GaussianChannel):
            return float(np.mean((y - z) ** 2))
        variance = np.full(len(z), blur * (np.mean(z**2) or self.observation.power))
        return -float(np.mean(channel.score(y, z, variance)[0]))
