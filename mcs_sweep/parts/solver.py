"""The part `[amp]`: a solver run on the instance at each point."""

import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from mcs_sweep.configuration.resolve import Configuration
from mcs_sweep.configuration.settings import solver_settings
from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.parameters import build_problem, build_theory_model
from mcs_sweep.model.problem import Problem
from mcs_sweep.operators.interface import OperatorKind
from mcs_sweep.parts.interface import WARNINGS, Part, Results, RowCost, Step
from mcs_sweep.parts.variables import Variable, flags
from mcs_sweep.solvers.catalog import CODED_SOLVERS
from mcs_sweep.solvers.interface import Status
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.solvers.time_limit import within
from mcs_sweep.trials.blas import one_blas_thread
from mcs_sweep.trials.choices import class_for, solver_of, without
from mcs_sweep.trials.cost import check_trial, estimate_cost
from mcs_sweep.trials.instance import check_signal
from mcs_sweep.trials.own_metrics import short_name
from mcs_sweep.trials.preparation import Preparation
from mcs_sweep.trials.spending import CostToTarget, costs_to
from mcs_sweep.trials.success import threshold_for
from mcs_sweep.trials.trial import run_prepared

# The keywords of xarray's `sel`. `amp_tolerance` is also an axis, and analysis or `TrialResult` uses the others.
_RESERVED = ("method", "tolerance", "drop", "indexers", "on_x", "success_of_run", "reports", "warnings")
_SOLVER_FLAGS = {"flag_values": list(range(len(CODED_SOLVERS))), "flag_meanings": " ".join(CODED_SOLVERS)}


def trial_of(row: Configuration) -> tuple[Problem, AmpSettings]:
    """Build the problem of a configuration that also holds `alpha`, and the settings that its solver takes there."""
    problem = build_problem(row)
    given = solver_settings(row)
    ignored = solver_of(given).ignored_settings(problem.model, given)
    return problem, without(given, ignored)


def threshold_of(configuration: Configuration) -> float:
    """Return the error that a run must get below. No class is imported for it."""
    threshold = configuration["threshold"]
    if not isinstance(threshold, str):
        return float(threshold)
    model = build_theory_model(configuration, imports=False)
    return threshold_for(threshold, model, on_x=configuration["success_on"] == "x")


def target_variable(recorded: CostToTarget) -> Variable:
    """Declare the variable for one cost to one of `amp.targets`."""
    meaning = f"amp_{recorded.cost} when amp_{recorded.error} first fell below {recorded.target!r}, or infinity"
    return Variable(f"amp_{recorded.name}", meaning, is_repeatable=recorded.cost != "cpu_seconds")


class SolverPart(Part):
    """Solver runs. A row holds the seeds of one configuration and α."""

    name = "amp"
    title = "solver"
    noun = "solver run"
    settings = AmpSettings
    last_dim = "seed"
    fewest_cells = 2048
    declared = (
        Variable("amp_nmse", "solver nMSE of the factors, 1 − cos²"),
        Variable("amp_nmse_paper", "solver nMSE of the factors, 1 − |cos|"),
        Variable("amp_nmse_x", "solver nMSE of the matrix"),
        Variable("amp_starts", "starts made"),
        Variable("amp_iterations", "iterations, summed over starts"),
        Variable("amp_seconds", "solver time", extra_attrs={"units": "s"}, is_repeatable=False),
        Variable("amp_cpu_seconds", "solver processor time", extra_attrs={"units": "s"}, is_repeatable=False),
        Variable("amp_products", "products with A or its transpose, summed over starts"),
        Variable("amp_operator", "how the operator was held", "int8", flags(OperatorKind)),
        Variable("amp_solver", "the solver whose result was kept", "int8", _SOLVER_FLAGS),
        Variable("amp_version", "which of the `entries` in `versions` made the point", "int32", is_repeatable=False),
        Variable("amp_threshold", "the error that a success is below"),
        Variable("amp_success", "recovered (1) or not (0)"),
    )
    status = Variable("amp_status", "outcome of the solver", "int8", flags(Status))
    error = int(Status.ERROR)
    timed_out: ClassVar[Mapping[str, float]] = {"amp_status": Status.TIME_LIMIT, "amp_success": 0.0}
    rounding = 1e-9
    numerics = 4

    def variables(self, values: Mapping[str, list[Any]]) -> tuple[Variable, ...]:
        """Return the declared variables, and those for the reports of a user's solver, the metrics and the targets."""
        reports: dict[str, Variable] = {}
        for solver in values["solver"]:
            with suppress(InputError):  # only a store names the class, or `check` will refuse it
                reports |= self._reports(solver)
        metrics = [self._own_variable(short_name(name), "The metric", f"by {name}") for name in values["metrics"][0]]
        costs = map(target_variable, costs_to(values["targets"][0]))
        *declared, status = super().variables(values)
        return *declared, *reports.values(), *metrics, *costs, status

    def _reports(self, solver: str) -> dict[str, Variable]:
        """Return the variable for each number that a solver reports, by the name of that number."""
        names = class_for("solver", solver, imports=False).reports
        if not isinstance(names, tuple | list):
            raise InputError(f'The reports of {solver} must be a tuple of names, such as ("loss",), with its comma.')
        return {name: self._own_variable(name, f"{solver}'s report", "reported by the solver") for name in names}

    def _own_variable(self, name: str, what: str, meaning: str) -> Variable:
        """Declare the variable for a user's own number. If it cannot have that name, the refusal calls it `what`."""
        # MATLAB takes names of up to 63 characters.
        if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z]\w{0,58}", name, re.ASCII)):
            raise InputError(f"{what} {name!r} must be a letter and up to 58 letters, digits or underscores.")
        # Some file systems cannot tell upper case from lower.
        taken = [variable.name.removeprefix("amp_") for variable in (*self.declared, self.status)]
        if name.lower() in (*_RESERVED, *taken) or CostToTarget.named(name.lower()):
            raise InputError(f"{what} {name!r} has the name of a variable, an axis or a keyword of `sel`: rename it.")
        return Variable(f"amp_{name}", f"{name}, {meaning}")

    def check(self, row: Configuration) -> None:
        """Refuse a row that cannot run, or in which a report and a metric have one name."""
        problem, settings = trial_of(row)
        clashes = self._reports(settings.method).keys() & map(short_name, settings.metrics)
        if clashes:
            raise InputError(f"{min(clashes)!r} is both a report of {settings.method} and a metric: rename one.")
        check_trial(problem, settings)
        check_signal(problem)

    def cost(self, row: Configuration) -> RowCost:
        """Estimate the cost of one run. The seeds share nothing."""
        cost = estimate_cost(*trial_of(row))
        return RowCost(0.0, max(cost.seconds, 1e-6), cost.memory_bytes)

    def steps(self, row: Configuration, last_axis: Array, cancelled: Callable[[], bool]) -> Iterable[Step]:
        """Return one step for each seed."""
        problem, settings = trial_of(row)
        prepared = Preparation(problem, settings)
        problems = (replace(problem, seed=seed) for seed in last_axis.tolist())
        return (Step(1, partial(self._run, each, prepared, cancelled)) for each in problems)

    def _run(self, problem: Problem, prepared: Preparation, cancelled: Callable[[], bool]) -> dict[str, Any]:
        """Make one run within its time limit, and return its variables."""
        settings = prepared.settings

        def solve() -> dict[str, Any]:
            result = run_prepared(problem, prepared, cancelled)
            return vars(result) | result.reports

        # The time limit has a thread of its own, and some libraries limit BLAS for each thread apart.
        found = within(settings.timeout, one_blas_thread()(solve)) if settings.timeout else solve()

        values = {f"amp_{name}": value for name, value in found.items()}
        values[WARNINGS] = found.get("warnings", ())
        was_stuck = "status" not in found
        if was_stuck:
            limits = {"amp_seconds": settings.timeout, "amp_threshold": prepared.threshold}
            return {**self.timed_out, **limits, **values}
        return values

    def judge_again(self, results: Results, configurations: list[Configuration], which: np.ndarray) -> Results:
        """Work out `amp_success` from the stored errors. A run that left no error has failed."""
        thresholds = np.array([threshold_of(configuration) for configuration in configurations])
        is_on_x = np.array([configuration["success_on"] == "x" for configuration in configurations])
        errors = np.where(is_on_x[which], results["amp_nmse_x"], results["amp_nmse"])
        return {"amp_success": errors < thresholds[which], "amp_threshold": thresholds[which]}
