"""Rank-one AMP as a sweep sees it: the problems that it takes, its settings and its cost."""

from dataclasses import dataclass

from mcs_sweep.errors import InputError
from mcs_sweep.model.channels import GaussianChannel
from mcs_sweep.model.priors import MixtureFamily
from mcs_sweep.model.problem import Problem
from mcs_sweep.solvers.demands import Demands, typical_iterations
from mcs_sweep.solvers.interface import Estimate
from mcs_sweep.solvers.rank_one_amp.engine import Engine
from mcs_sweep.solvers.rank_one_amp.spectral import LANCZOS_STEPS
from mcs_sweep.solvers.rank_one_amp.squared_length import MOST_RANK
from mcs_sweep.solvers.restarts import best_of
from mcs_sweep.solvers.run import Run
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.solvers.solver import NO_ITERATE, Solver

# A factor's overall scale responds up to R + 2 times as strongly as its other directions, and oscillates once the step
# times that response exceeds 2. The automatic step keeps the product at this.
_STEP_TIMES_RESPONSE = 1.5
# For estimates of cost only: the iterations of a start at a step of 1, and the time to score one measurement.
_TYPICAL_ITERATIONS = 150
_SCORE_SECONDS = 5e-8


@dataclass(frozen=True)
class RankOneAmp(Solver):
    """Message passing for y = (aᵀu)(bᵀv) + noise, and for y = |Uᵀa|² + noise."""

    largest_array = "factors"
    settings_used = frozenset({"init", "step"})
    auto_tolerance_needs_fit = False
    iterate = NO_ITERATE

    def run_all_starts(self, run: Run) -> Estimate:
        """Make starts in turn, until one fits y."""
        engine = Engine(run, _step(run.settings, run.observation.rank))
        return best_of(run, engine.run_starts, run.settings.starts)

    def check_problem(self, problem: Problem, settings: AmpSettings) -> None:
        """Refuse what its likelihoods and its compiled denoiser do not cover."""
        model = problem.model
        priors = (model.assumed.prior_u, model.assumed.prior_v)
        most_rank = MOST_RANK if model.structure.is_symmetric else 1
        needs = {
            'ensemble = "rank-one"': problem.ensemble.name == "rank-one",
            "both factors to be unknown": model.structure.is_bilinear,
            f"a rank of 1, or of up to {MOST_RANK} with symmetric = true": problem.solver_rank <= most_rank,
            "to assume the Gaussian channel": type(model.assumed.channel) is GaussianChannel,
            "to assume built-in priors": all(isinstance(prior, MixtureFamily) for prior in priors),
        }
        for need, is_met in needs.items():
            if not is_met:
                raise InputError(f'amp.method = "rank-one-amp" needs {need}. For other problems, use "auto".')

    def estimate_compact_demands(self, problem: Problem, settings: AmpSettings) -> Demands:
        """Count a few copies of the projections and of the factors, and the basis of a spectral start."""
        measurements, rows, columns = problem.shape
        factor_entries = problem.rank * (rows + columns)
        numbers = (24 + 8 * problem.rank) * measurements + 16 * factor_entries
        iterations = typical_iterations(settings, round(_TYPICAL_ITERATIONS / _step(settings, problem.rank)))
        passes = iterations
        if settings.init == "spectral":
            basis_rows = LANCZOS_STEPS * problem.rank
            numbers += 3 * LANCZOS_STEPS * factor_entries + 4 * basis_rows**2
            passes += LANCZOS_STEPS
        return Demands(8 * numbers, passes, seconds=iterations * measurements * _SCORE_SECONDS)

    def theory_damping(self, problem: Problem, settings: AmpSettings) -> float:
        return _step(settings, problem.solver_rank)


def _step(settings: AmpSettings, rank: int) -> float:
    """Return the weight of a new field."""
    return _STEP_TIMES_RESPONSE / (rank + 2) if settings.step == "auto" else settings.step
