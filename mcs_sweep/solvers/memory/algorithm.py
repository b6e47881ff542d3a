"""The default method, as a sweep sees it."""

from collections.abc import Iterator
from dataclasses import dataclass

from mcs_sweep.model.channels import GaussianChannel
from mcs_sweep.model.priors import BernoulliGauss
from mcs_sweep.model.problem import Model, Problem
from mcs_sweep.operators.interface import OperatorKind
from mcs_sweep.solvers.algorithm import Algorithm, Context, Demands, IgnoredSetting, typical_iterations
from mcs_sweep.solvers.interface import Observation
from mcs_sweep.solvers.memory.learning import SCALABLE, calibrate_power
from mcs_sweep.solvers.memory.method import MemoryMethod
from mcs_sweep.solvers.memory.state import memory_length
from mcs_sweep.solvers.memory.tuning import MOST_STARTS_AT_ONCE, step_range
from mcs_sweep.solvers.settings import DEFAULTS, AmpSettings

# For estimates of cost only.
TYPICAL_ITERATIONS = 150


@dataclass(frozen=True)
class Memory(Algorithm):
    settings_used = frozenset(DEFAULTS)
    takes_safe_step_on = frozenset(OperatorKind)

    def make_method(self, observation: Observation, settings: AmpSettings, context: Context) -> MemoryMethod:
        automatic = context.bayes_optimal or bool(settings.learn)
        calibrated = automatic if settings.calibrate == "auto" else settings.calibrate
        observation = calibrate_power(observation) if calibrated else observation
        return MemoryMethod(observation, settings, calibrated, context.cancelled, context.watch)

    def estimate_demands(self, problem: Problem, settings: AmpSettings) -> Demands:
        _, rows, columns = problem.shape
        memory = min(settings.starts, MOST_STARTS_AT_ONCE) * (bytes_per_start(problem, settings) + 16 * rows * columns)
        # About half of the points of a sweep fail, and so use all of their starts, which share their passes.
        return Demands(memory, min(settings.max_iterations, TYPICAL_ITERATIONS) * (1 + (settings.starts - 1) / 8))

    def estimate_compact_demands(self, problem: Problem, settings: AmpSettings) -> Demands:
        """The starts run in turn."""
        return Demands(bytes_per_start(problem, settings), typical_iterations(settings, TYPICAL_ITERATIONS))

    def theory_damping(self, problem: Problem, settings: AmpSettings) -> float:
        return step_range(settings, problem.shape, problem.model.known_u)[1]

    def ignored_settings(self, model: Model, settings: AmpSettings) -> Iterator[IgnoredSetting]:
        yield from super().ignored_settings(model, settings)
        gaussian = type(model.assumed.channel) is GaussianChannel
        if settings.stop_below and not gaussian:
            yield IgnoredSetting("stop_below", "amp.stop_below needs the Gaussian channel: remove it.")
        if settings.give_up and not gaussian:
            yield IgnoredSetting("give_up", "amp.give_up needs the Gaussian channel: remove it.")
        if settings.rotate and model.known_u:
            yield IgnoredSetting("rotate", 'amp.rotate turns both factors: with known = "u", remove it.')
        priors = [model.assumed.prior_v, *([] if model.known_u else [model.assumed.prior_u])]
        learnable = {
            "delta": gaussian,
            "power": any(isinstance(prior, SCALABLE) for prior in priors),
            "rho": any(isinstance(prior, BernoulliGauss) and prior.rho < 1 for prior in priors),
        }
        yield from (
            IgnoredSetting("learn", _NOT_LEARNABLE[name], name) for name in settings.learn if not learnable[name]
        )


_NOT_LEARNABLE = {
    "delta": 'amp.learn can hold "delta" only if the assumed channel is Gaussian: remove it.',
    "power": 'amp.learn can hold "power" only for a bernoulli-gauss or gaussian assumed prior: remove it.',
    "rho": 'To learn "rho", assume a bernoulli-gauss prior and a first guess, assumed_rho, below 1.',
}


def bytes_per_start(problem: Problem, settings: AmpSettings) -> int:
    least_step, _ = step_range(settings, problem.shape, problem.model.known_u)
    measurements, rows, columns = problem.shape
    return 8 * (memory_length(least_step) + 16) * (measurements + problem.rank * (rows + columns))
