"""What a sweep knows of any method: the settings that it uses, the problems that it takes, its cost, how to run it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from mcs_sweep.model.problem import Model, Problem
from mcs_sweep.operators.interface import OperatorKind
from mcs_sweep.solvers.interface import Method, Observation, Watcher
from mcs_sweep.solvers.settings import COMMON_SETTINGS, DEFAULTS, AmpSettings


class Context(NamedTuple):
    """What surrounds a run."""

    rng: np.random.Generator
    cancelled: Callable[[], bool]
    bayes_optimal: bool
    watch: Watcher | None = None


class Demands(NamedTuple):
    """A run's working memory, and its typical number of passes over the operator, all starts together."""

    memory_bytes: int
    passes: float
    # Of the work between the passes, where that counts.
    seconds: float = 0.0


class IgnoredSetting(NamedTuple):
    """A setting that has no effect at some point, or one item of a setting that is a list."""

    key: str
    refusal: str
    item: str | None = None


def typical_iterations(settings: AmpSettings, per_start: int) -> float:
    """Over all starts, run in turn. About half of the points of a sweep fail, and so use all of their starts."""
    return min(settings.max_iterations, per_start) * (1 + settings.starts) / 2


@dataclass(frozen=True)
class Algorithm(ABC):
    """A spec sets a subclass's fields as `solver_<field>`."""

    # Beyond COMMON_SETTINGS. With "operator" it can run on a lazy one, and with "precision" in single precision.
    settings_used: ClassVar[frozenset[str]] = frozenset()
    # Every start would end at the same point.
    is_convex: ClassVar[bool] = False
    # It looks at `observation.rank`.
    uses_rank: ClassVar[bool] = True
    # It works on the whole tensor, however the ensemble holds it.
    reads_entries: ClassVar[bool] = False
    # It holds M × P matrices, which can take far more memory than the operator.
    forms_x: ClassVar[bool] = False
    # Its automatic step is tuned for measurements of equal variance, and gives way to these ensembles' `safe_step`.
    takes_safe_step_on: ClassVar[frozenset[OperatorKind]] = frozenset()

    @abstractmethod
    def make_method(self, observation: Observation, settings: AmpSettings, context: Context) -> Method: ...

    @abstractmethod
    def estimate_demands(self, problem: Problem, settings: AmpSettings) -> Demands:
        """Without the operator itself."""

    def estimate_compact_demands(self, problem: Problem, settings: AmpSettings) -> Demands:
        """`estimate_demands` on an operator that is not held as a tensor."""
        return self.estimate_demands(problem, settings)

    def check_problem(self, problem: Problem, settings: AmpSettings) -> None:  # noqa: B027  (most take any)
        """Raise InputError if the algorithm cannot work on it."""

    def theory_model(self, problem: Problem) -> Model:
        """The model whose state evolution is drawn beside a run."""
        return problem.model

    def theory_damping(self, problem: Problem, settings: AmpSettings) -> float:
        """The damping at which state evolution is drawn beside a run."""
        return 1.0

    @classmethod
    def uses_setting(cls, key: str) -> bool:
        return key in COMMON_SETTINGS or key in cls.settings_used

    def unused_settings(self, settings: AmpSettings) -> Iterator[IgnoredSetting]:
        """Those that were set, and that this algorithm never looks at."""
        method = f'amp.method = "{settings.method}"'
        for key, default in DEFAULTS.items():
            if self.uses_setting(key) or getattr(settings, key) == default:
                continue
            if key != "operator":
                yield IgnoredSetting(key, f"amp.{key} has no effect on {method}: remove one of them.")
            elif settings.operator == "lazy":
                yield IgnoredSetting(key, f'{method} needs a stored operator: set amp.operator = "dense".')

    def ignored_settings(self, model: Model, settings: AmpSettings) -> Iterator[IgnoredSetting]:
        """`unused_settings`, and those that mean nothing for this model."""
        yield from self.unused_settings(settings)
        if settings.init == "spectral" and model.known_u:
            yield IgnoredSetting("init", 'A spectral start looks for both factors: with known = "u", remove amp.init.')
