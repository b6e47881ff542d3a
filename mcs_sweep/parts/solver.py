"""The part `[amp]`: a solver run on the instance at each point."""

import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.parameters import build_problem, problem_in
from mcs_sweep.model.problem import Model
from mcs_sweep.operators.interface import OperatorKind
from mcs_sweep.parts.interface import WARNINGS, Parameters, Part, RowCost, Step
from mcs_sweep.parts.variables import Variable, flags
from mcs_sweep.solvers.algorithm import IgnoredSetting
from mcs_sweep.solvers.interface import Status
from mcs_sweep.solvers.settings import AmpSettings
from mcs_sweep.solvers.time_limit import within
from mcs_sweep.trials.blas import one_blas_thread
from mcs_sweep.trials.choices import class_for, solver_of
from mcs_sweep.trials.corrections import CORRECTIONS
from mcs_sweep.trials.cost import check_trial, estimate_cost
from mcs_sweep.trials.own_metrics import short_name
from mcs_sweep.trials.trial import run_trial

# The keywords of xarray's `sel`. `amp_tolerance` is also an axis, and analysis or `TrialResult` uses the others.
_RESERVED = ("method", "tolerance", "drop", "indexers", "threshold", "on_x", "success_of_run", "reports", "warnings")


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
        Variable("amp_cpu_seconds", "solver processor time", extra_attrs={"units": "s"}, is_repeatable=False),
        Variable("amp_products", "products with A or its transpose, summed over starts"),
        Variable("amp_operator", "how the operator was held", "int8", flags(OperatorKind)),
        Variable("amp_version", "which of the `entries` in `versions` made the point", "int32", is_repeatable=False),
        Variable("amp_success", "recovered (1) or not (0)"),
    )
    status, error = Variable("amp_status", "outcome of the solver", "int8", flags(Status)), int(Status.ERROR)
    timed_out: ClassVar[Mapping[str, float]] = {"amp_status": Status.TIME_LIMIT, "amp_success": 0.0}
    rounding = 1e-9
    corrections = CORRECTIONS

    def variables(self, values: Mapping[str, list[Any]]) -> tuple[Variable, ...]:
        reported: dict[str, Variable] = {}
        for solver in values["solver"]:
            with suppress(InputError):  # only a store names the class, or `check` will refuse it
                reported |= self._reports(solver)
        metrics = (self.own_variable(short_name(name), "The metric", f"by {name}") for name in values["metrics"][0])
        *declared, status = super().variables(values)
        return *declared, *reported.values(), *metrics, status

    def _reports(self, solver: str) -> dict[str, Variable]:
        names = getattr(class_for("solver", solver, imports=False), "reports", ())
        if not isinstance(names, tuple | list):
            raise InputError(f'The reports of {solver} must be a tuple of names, such as ("loss",), with its comma.')
        return {name: self.own_variable(name, f"{solver}'s report", "reported by the solver") for name in names}

    def own_variable(self, name: str, what: str, meaning: str) -> Variable:
        """Where a user's own number is stored. Raises InputError if `what` cannot have that name."""
        # MATLAB takes names of up to 63 characters, and some file systems cannot tell upper case from lower.
        if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z]\w{0,58}", name, re.ASCII)):
            raise InputError(f"{what} {name!r} must be a letter and up to 58 letters, digits or underscores.")
        if name.lower() in _RESERVED or f"amp_{name.lower()}" in (each.name for each in (*self.declared, self.status)):
            raise InputError(f"{what} {name!r} has the name of a variable, an axis or a keyword of `sel`: rename it.")
        return Variable(f"amp_{name}", f"{name}, {meaning}")

    def ignored_settings(self, model: Model, settings: AmpSettings) -> Iterable[IgnoredSetting]:
        return solver_of(settings).ignored_settings(model, settings)

    def check(self, model: Model, parameters: Parameters, settings: AmpSettings) -> None:
        for name in self._reports(settings.method).keys() & map(short_name, settings.metrics):
            raise InputError(f"{name!r} is both a report of {settings.method} and a metric: rename one.")
        check_trial(problem_in(model, parameters), settings)

    def cost(self, model: Model, parameters: Parameters, settings: AmpSettings) -> RowCost:
        cost = estimate_cost(problem_in(model, parameters), settings)
        return RowCost(0.0, max(cost.seconds, 1e-6), cost.memory_bytes)

    def steps(
        self, parameters: Parameters, settings: AmpSettings, last_axis: Array, cancelled: Callable[[], bool]
    ) -> Iterable[Step]:
        problem = build_problem(parameters)

        def solve(seed: int) -> dict[str, Any]:
            result = run_trial(replace(problem, seed=seed), settings, cancelled)
            return vars(result) | result.reports

        def run(seed: int) -> dict[str, Any]:
            # The time limit has a thread of its own, and some libraries limit BLAS for each thread apart.
            timed = one_blas_thread()(partial(solve, seed))
            found = within(settings.timeout, timed) if settings.timeout else solve(seed)
            values = {f"amp_{name}": value for name, value in found.items()} | {WARNINGS: found.get("warnings", ())}
            return values if "status" in found else {**self.timed_out, "amp_seconds": settings.timeout, **values}

        return ((1, partial(run, seed)) for seed in last_axis.tolist())
