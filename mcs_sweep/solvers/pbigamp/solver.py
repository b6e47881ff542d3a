"""P-BiG-AMP as a sweep sees it: its settings and its cost."""

from collections.abc import Iterator
from dataclasses import dataclass

from mcs_sweep.model.channels import GaussianChannel
from mcs_sweep.model.priors import BernoulliGauss
from mcs_sweep.model.problem import Model, Problem
from mcs_sweep.operators.interface import OperatorKind
from mcs_sweep.solvers.centring import centred
from mcs_sweep.solvers.demands import Demands, typical_iterations
from mcs_sweep.solvers.interface import Estimate
from mcs_sweep.solvers.pbigamp.calibration import SCALABLE, calibrate_power
from mcs_sweep.solvers.pbigamp.engine import PBiGAMP
from mcs_sweep.solvers.pbigamp.state import memory_length
from mcs_sweep.solvers.pbigamp.tuning import MOST_STARTS_AT_ONCE, step_range
from mcs_sweep.solvers.restarts import best_of
from mcs_sweep.solvers.run import Run
from mcs_sweep.solvers.settings import DEFAULTS, AmpSettings, IgnoredSetting
from mcs_sweep.solvers.solver import NO_ITERATE, Solver

# For estimates of cost only.
TYPICAL_ITERATIONS = 150
_NOT_LEARNABLE = {
    "delta": 'amp.learn can hold "delta" only if the assumed channel is Gaussian: remove it.',
    "power": 'amp.learn can hold "power" only for a bernoulli-gauss or gaussian assumed prior: remove it.',
    "rho": 'To learn "rho", assume a bernoulli-gauss prior and a first guess, assumed_rho, below 1.',
}


@dataclass(frozen=True)
class Memory(Solver):
    """P-BiG-AMP whose damping has memory."""

    settings_used = frozenset(DEFAULTS)
    auto_tolerance_needs_fit = False
    takes_safe_step_on = frozenset(OperatorKind)
    iterate = NO_ITERATE

    def run_all_starts(self, run: Run) -> Estimate:
        """Calibrate the priors if that is wanted, and run the starts, side by side where they can be."""
        settings = run.settings
        run.observation = centred(run.observation)
        calibrated = settings.calibrate
        if calibrated == "auto":
            calibrated = run.bayes_optimal or bool(settings.learn)
        if calibrated:
            run.observation = calibrate_power(run.observation)
        engine = PBiGAMP(run, calibrated)
        return best_of(run, engine.run_starts, settings.starts, engine.most_at_once)

    def ignored_settings(self, model: Model, settings: AmpSettings) -> Iterator[IgnoredSetting]:
        """Add the settings that need another channel, prior or structure."""
        yield from super().ignored_settings(model, settings)
        is_gaussian = type(model.assumed.channel) is GaussianChannel
        for key in ("stop_below", "give_up"):
            if getattr(settings, key) and not is_gaussian:
                yield IgnoredSetting(key, f"amp.{key} needs the Gaussian channel: remove it.")
        if settings.rotate and not model.structure.is_bilinear:
            yield IgnoredSetting("rotate", 'amp.rotate turns both factors: with known = "u", remove it.')

        priors = model.structure.of_free_factors(model.assumed.prior_u, model.assumed.prior_v)
        is_learnable = {
            "delta": is_gaussian,
            "power": any(isinstance(prior, SCALABLE) for prior in priors),
            "rho": any(isinstance(prior, BernoulliGauss) and prior.rho < 1 for prior in priors),
        }
        for name in settings.learn:
            if not is_learnable[name]:
                yield IgnoredSetting("learn", _NOT_LEARNABLE[name], item=name)

    def estimate_demands(self, problem: Problem, settings: AmpSettings) -> Demands:
        """Count the starts as running side by side."""
        _, rows, columns = problem.shape
        at_once = min(settings.starts, MOST_STARTS_AT_ONCE)
        memory_bytes = at_once * (bytes_per_start(problem, settings) + 16 * rows * columns)
        # About half of the points of a sweep fail, and so use all of their starts, which share their passes.
        passes = min(settings.usual_iterations, TYPICAL_ITERATIONS) * (1 + (settings.starts - 1) / 8)
        return Demands(memory_bytes, passes)

    def estimate_compact_demands(self, problem: Problem, settings: AmpSettings) -> Demands:
        """Count the starts as running in turn."""
        return Demands(bytes_per_start(problem, settings), typical_iterations(settings, TYPICAL_ITERATIONS))

    def theory_damping(self, problem: Problem, settings: AmpSettings) -> float:
        return step_range(settings, problem.shape[1:], problem.model.structure).most


def bytes_per_start(problem: Problem, settings: AmpSettings) -> int:
    """Estimate the memory of one start: its past, and sixteen more copies of the factors and of y."""
    measurements, rows, columns = problem.shape
    steps = step_range(settings, (rows, columns), problem.model.structure)
    copies = memory_length(steps.least) + 16
    return 8 * copies * (measurements + problem.rank * (rows + columns))
