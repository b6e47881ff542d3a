"""`Solver`, the public way to add an algorithm: it yields its estimates, and the sweep does the rest."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from mcs_sweep.errors import Cancelled
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.channels import GaussianChannel
from mcs_sweep.model.problem import Problem
from mcs_sweep.solvers.algorithm import Algorithm, Context, Demands, typical_iterations
from mcs_sweep.solvers.interface import Estimate, Method, Observation, Start, Status
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.solvers.stopping import BLOWN_UP, ROUNDING_MARGIN, is_solved

# Nothing is known of the algorithm, which may pause, so it must rest for long, and far below the tolerance.
_RESTING_ITERATIONS, _CAUTION = 10, 0.01
_TYPICAL_ITERATIONS = 200


class SolverFault(Exception):
    """A `Solver` has raised, or has yielded something that is no estimate."""


@dataclass(frozen=True)
class Solver(Algorithm):
    """Subclass this as a frozen dataclass, and name it in a spec as "package.module:Class"."""

    @abstractmethod
    def iterate(self, observation: Observation, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        """One start. Yield u, of shape (M, R), and v, of shape (P, R), after each iteration; return to stop sooner.

        Parameters
        ----------
        observation
            y, the operator and the assumed laws: all that an algorithm may know.
        rng
            The source of all randomness.
        """

    def make_method(self, observation: Observation, settings: AmpSettings, context: Context) -> Method:
        return _SolverMethod(self, observation, settings, context)

    def estimate_demands(self, problem: Problem, settings: AmpSettings) -> Demands:
        """Room for `observation.tensor()`, and for a few Jacobians."""
        measurements, rows, columns = problem.shape
        memory = 8 * measurements * (rows * columns + 4 * problem.rank * (rows + columns))
        return Demands(memory, 2 * typical_iterations(settings, _TYPICAL_ITERATIONS))


class _SolverMethod(Method):
    def __init__(self, solver: Solver, observation: Observation, settings: AmpSettings, context: Context) -> None:
        super().__init__(observation, settings, context.cancelled, context.watch)
        self._solver, self._rng = solver, context.rng

    def run(self, starts: list[Start], is_final: Callable[[Estimate], bool]) -> list[Estimate]:
        (number,) = self._numbered(starts)
        observation, tolerance = self.observation, self._settings.tolerance
        rounding = ROUNDING_MARGIN * observation.operator.rounding
        scale = max(observation.power, float(np.mean(observation.y**2)))
        status, resting, last = Status.CONVERGED, 0, None
        for count, (u, v) in enumerate(self._estimates(number), 1):
            self.iterations += 1
            if self._watch:
                self._watch(number, u.T, v.T)
            (size, change), last = _size_and_change((u, v), last), (u, v)
            if not size < BLOWN_UP * scale:
                status = Status.DIVERGED
                break
            allowed = _CAUTION * tolerance
            rests = change <= allowed * size and change <= max(allowed * self._misfit(u, v), rounding * size)
            resting = resting + 1 if rests and tolerance > 0 else 0
            if resting >= _RESTING_ITERATIONS:
                break
            if count >= self._settings.max_iterations:
                status = Status.STEP_LIMIT
                break
        if last is None:
            raise SolverFault(f"{self._settings.method} yielded no estimate")
        u, v = last
        misfit = math.inf if status is Status.DIVERGED else self._misfit(u, v)
        solved = is_solved(observation.laws.channel, misfit, math.inf, observation.power, observation.operator.rounding)
        return [Estimate(u.T, v.T, status, misfit, solved, number)]

    def _estimates(self, number: int) -> Iterator[tuple[Array, Array]]:
        """What the solver yields, checked and copied. It gets its own y, which it may overwrite."""
        given = replace(self.observation, y=self.observation.y.copy(), start_number=number)
        count = 1
        try:
            for yielded in self._solver.iterate(given, self._rng):
                self._check_cancelled()
                yield self._checked(yielded)
                count += 1
        except (Cancelled, MemoryError):
            raise
        except (Exception, SystemExit) as error:
            fault = str(error) if isinstance(error, SolverFault) else f"raised {type(error).__name__}: {error}"
            raise SolverFault(f"{self._settings.method}, in iteration {count}, {fault}") from error

    def _checked(self, yielded: object) -> tuple[Array, Array]:
        wanted = [(length, self.observation.rank) for length in self.observation.shape]
        if not isinstance(yielded, tuple | list) or len(yielded) != 2:
            raise SolverFault(f"gave {type(yielded).__name__}, where it must yield the pair u, v")
        if (shapes := [np.shape(factor) for factor in yielded]) != wanted:
            raise SolverFault(f"yielded the shapes {shapes[0]} and {shapes[1]}, not {wanted[0]} and {wanted[1]}")
        if any(np.iscomplexobj(factor) for factor in yielded):
            raise SolverFault("yielded complex numbers")
        u, v = (np.array(factor, dtype=float) for factor in yielded)
        if not (np.isfinite(u).all() and np.isfinite(v).all()):
            raise SolverFault("yielded NaN or infinity")
        return u, v

    def _misfit(self, u: Array, v: Array) -> float:
        y, channel, z = self.observation.y, self.observation.laws.channel, self.observation.forward(u, v)
        if isinstance(channel, GaussianChannel):
            return float(np.mean((y - z) ** 2))
        # A solver gives no variance of z, so a small one stands in for it.
        blur = np.full(len(z), 0.01 * (np.mean(z**2) or self.observation.power))
        return -float(np.mean(channel.score(y, z, blur)[0]))


def _size_and_change(new: tuple[Array, Array], old: tuple[Array, Array] | None) -> tuple[float, float]:
    """The mean z² of the new uvᵀ, and of its difference from the old one. Neither matrix is formed."""
    rank = new[0].shape[1]
    left, right = (np.linalg.qr(np.hstack(pair)).R for pair in zip(new, old or new, strict=True))
    with np.errstate(over="ignore", invalid="ignore"):
        x, before = left[:, :rank] @ right[:, :rank].T, left[:, rank:] @ right[:, rank:].T
        entries = rank * len(new[0]) * len(new[1])
        return float(np.sum(x**2)) / entries, float(np.sum((x - before) ** 2)) / entries if old else math.inf
