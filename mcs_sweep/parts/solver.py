"""The part `[amp]`: a solver run on the instance at each point."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.parameters import build_problem, problem_in
from mcs_sweep.model.problem import Model
from mcs_sweep.operators.interface import OperatorKind
from mcs_sweep.parts.interface import Parameters, Part, RowCost, Step
from mcs_sweep.parts.variables import Variable, flags
from mcs_sweep.solvers.algorithm import IgnoredSetting
from mcs_sweep.solvers.interface import Status
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.trials.choices import solver_of
from mcs_sweep.trials.corrections import CORRECTIONS
from mcs_sweep.trials.cost import check_trial, estimate_cost
from mcs_sweep.trials.trial import run_trial


class SolverPart(Part):
    name, title, noun, settings = "amp", "solver", "solver run", AmpSettings
    draws_instances, last_dim, fewest_cells = True, "seed", 2048
    declared = (
        Variable("amp_nmse", "solver nMSE of the factors, 1 − cos²"),
        Variable("amp_nmse_paper", "solver nMSE of the factors, 1 − |cos|"),
        Variable("amp_nmse_x", "solver nMSE of the matrix"),
        Variable("amp_starts", "starts made", "int32"),
        Variable("amp_iterations", "iterations, summed over starts", "int64"),
        Variable("amp_seconds", "solver time", extra_attrs={"units": "s"}, is_repeatable=False),
        Variable("amp_operator", "how the operator was held", "int8", flags(OperatorKind)),
        Variable("amp_success", "recovered (1) or not (0)"),
    )
    status, error = Variable("amp_status", "outcome of the solver", "int8", flags(Status)), int(Status.ERROR)
    rounding = 1e-9
    corrections = CORRECTIONS

    def ignored_settings(self, model: Model, settings: AmpSettings) -> Iterable[IgnoredSetting]:
        return solver_of(settings).ignored_settings(model, settings)

    def check(self, model: Model, parameters: Parameters, settings: AmpSettings) -> None:
        check_trial(problem_in(model, parameters), settings)

    def cost(self, model: Model, parameters: Parameters, settings: AmpSettings) -> RowCost:
        cost = estimate_cost(problem_in(model, parameters), settings)
        return RowCost(0.0, max(cost.seconds, 1e-6), cost.memory_bytes)

    def steps(
        self, parameters: Parameters, settings: AmpSettings, last_axis: Array, cancelled: Callable[[], bool]
    ) -> Iterable[Step]:
        problem = build_problem(parameters)

        def run(seed: int) -> dict[str, float]:
            result = run_trial(replace(problem, seed=seed), settings, cancelled)
            return {f"amp_{field}": value for field, value in vars(result).items()}

        return ((1, partial(run, seed)) for seed in last_axis.tolist())
