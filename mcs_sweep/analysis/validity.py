"""Where theory stops, and thresholds that theory rules out: said before a sweep, and beside its results."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from mcs_sweep.analysis.models import estimated, is_slow, known_model, true_model
from mcs_sweep.analysis.selection import spec_table, values_of
from mcs_sweep.analysis.thresholds import MIXED_ERRORS, factors_judged, mixes_errors
from mcs_sweep.model.parameters import NUMBERS, build_model
from mcs_sweep.model.problem import Model, Problem
from mcs_sweep.solvers.catalog import SOLVERS
from mcs_sweep.spec.grid import Grid, describe_point
from mcs_sweep.spec.spec import Spec
from mcs_sweep.theory.catalog import solve_row, theory_of
from mcs_sweep.theory.extensive_rank import NoTheory
from mcs_sweep.theory.interface import Estimated
from mcs_sweep.theory.settings import SeSettings
from mcs_sweep.trials.success import (
    DECIDING_KEYS,
    factors_in_error,
    is_point_judged_on_x,
    judged_error,
    theory_threshold,
)

# Runs leave theory near this share of the shorter side, and sparse ones near its square root: docs/studies/rank.md.
_HIGH_RANK = 0.05
BELOW_FLOOR = "below the noise floor"
FLOOR_NOTE = f'The threshold is {BELOW_FLOOR}, so good runs count as failures: try the threshold "theory".'
_ESTIMATES = {
    Estimated.HARD_PHASE: "The hard phase is an estimate: its lines are those of the theory for R ≪ M.",
    Estimated.EVERYTHING: "With a known U, theory is the paper's. That is an estimate unless R ≪ M.",
}
_MOST_MODELS, _MOST_SECONDS = 24, 1.0

Values = dict[str, list[Any]]  # what each parameter takes


def spec_warnings(spec: Spec) -> list[str]:
    """What a user should know before this sweep runs, a sentence or two each. It solves a few models at most."""
    values = {"size": [Problem.size]} | spec.values if spec.runs_solver else spec.values
    found = list(_high_rank(values))
    if "se" in spec.parts or "theory" in values["threshold"]:
        found += _other_problems(values)
        found += _without_theory(spec.grid) if "rank_ratio" in values else ()
    if spec.runs_solver:
        found += _rounded_ranks(values)
        convex = (name for name in values["solver"] if name in SOLVERS and SOLVERS[name].is_convex)
        if {*values["init"]} != {"random"}:
            found += [f"{name} is convex and ignores init: every start would end at the same point." for name in convex]
        # A user's own law may fail in theory, which must not stop a sweep that runs only the solver.
        with suppress(Exception):
            found += _threshold_warnings(spec.grid, values)
    return found


def limits_of_theory(dataset: xr.Dataset) -> list[str]:
    """What theory only estimates, and why it may not describe the selection's runs."""
    estimates = [_ESTIMATES[level]] if (level := estimated(dataset)) else []
    if not any(str(name).startswith("amp_") for name in dataset.data_vars):
        return estimates
    values = {
        name: values_of(dataset, name) for name in ("size", "rank", "aspect", "ensemble", "signal", "assumed_rank")
    }
    if "spec" in dataset.attrs and "size" not in spec_table(dataset, "grid"):
        values["size"] = values["size"] or [Problem.size]
    on_x = dataset.get("amp_on_x", xr.DataArray(False))
    loosest = float(dataset.amp_threshold.where(~on_x, 0).max()) if "amp_threshold" in dataset else 0.0
    found = [*estimates, *_high_rank(values), *_other_problems(values), *_met_by_chance(loosest, "", values)]
    return found + [f"Note: {MIXED_ERRORS}."] * mixes_errors(dataset)


def _numbers(values: Values, name: str) -> list[float]:
    return [value for value in values.get(name, []) if isinstance(value, int | float) and value > 0]


def _rank_and_side(values: Values) -> tuple[float, float]:
    """The highest rank, and the shortest side of any matrix."""
    side = min(_numbers(values, "size"), default=math.inf) / max([1, *_numbers(values, "aspect")])
    return max(_numbers(values, "rank"), default=1), side


def _high_rank(values: Values) -> Iterator[str]:
    rank, side = _rank_and_side(values)
    if rank > 1 and rank >= min(_HIGH_RANK * side, math.sqrt(side)):
        yield (
            f"Theory holds for a rank far below the size (R ≪ M), so it may not describe rank {rank:g} "
            f"in a matrix with a side of {round(side)}. For such a rank, set rank_ratio: "
            "it has its own theory, and the solver gamp-rie."
        )
    if rank >= side:
        yield (
            f"At rank {rank:g}, any estimate spans the whole space of a side of {round(side)}, so amp_nmse "
            "flatters it. Unless success_on says otherwise, such runs are judged on X."
        )


def _rounded_ranks(values: Values) -> Iterator[str]:
    side = round(_rank_and_side(values)[1])
    ranks = {ratio: max(round(ratio * side), 1) for ratio in _numbers(values, "rank_ratio")}
    if moved := [ratio for ratio, rank in ranks.items() if abs(rank - ratio * side) > 0.1 * rank]:
        yield (
            f"With a side of {side}, rank_ratio = {moved[0]:g} gives rank {ranks[moved[0]]}, which is a ratio of "
            f"{ranks[moved[0]] / side:.3g}. Theory is for the ratio as written: raise the size, or change the ratio."
        )


def _without_theory(grid: Grid) -> Iterator[str]:
    for cell in grid.sample(grid.model_dims, _MOST_MODELS):
        if isinstance(theory_of(build_model(grid.parameters(grid.model_dims, cell))), NoTheory):
            yield (
                "With rank_ratio and an unknown U, there is no theory for wrong beliefs. Where the assumed_ "
                "parameters differ from the truth, theory's errors and lines will be NaN. A solver still runs."
            )
            return


def _other_problems(values: Values) -> Iterator[str]:
    if others := ", ".join(str(name) for name in values.get("ensemble", []) if name not in ("gaussian", "fast")):
        yield f"Theory is the Gaussian reference: it is derived for a Gaussian operator, not for ensemble {others}."
    beyond = [f"signal {name}" for name in values.get("signal", []) if name != Problem.signal.name]
    if (assumed := values.get("assumed_rank")) and len({*assumed, *(values.get("rank") or [Problem.rank])}) > 1:
        beyond.append("another assumed rank")
    if beyond:
        yield f"Theory is only a reference: it is for independent factors of a known rank, not {' or '.join(beyond)}."


def _met_by_chance(threshold: float, where: str, values: Values) -> Iterator[str]:
    rank, side = _rank_and_side(values)
    # A blind guess has a squared cosine of about R/n with the truth, and a run that has failed gets a few times that.
    if threshold > max(1 - (rank + 9) / side, 0.5):
        yield (
            f"The threshold is {threshold:.3g}{where}, so near 1 that runs can meet it by chance in a matrix with "
            f"a side of {round(side)}. Raise the size, or choose a lower threshold."
        )


def _threshold_warnings(grid: Grid, values: Values) -> Iterator[str]:
    strictest = min(_numbers(values, "threshold"), default=None)
    floors, thresholds, seconds = [], [], 0.0
    ends = {
        key: {values[key][0], values[key][-1]} if key in NUMBERS else values[key]
        for key in DECIDING_KEYS
        if key in values
    }
    judgings = {is_point_judged_on_x(dict(zip(ends, each, strict=True))) for each in product(*ends.values())}
    places = grid.sample(grid.model_dims, _MOST_MODELS)
    # The last models have the most noise, so they come first while there is time.
    for cell in dict.fromkeys([*places[:: -math.ceil(len(places) / (3 * _MOST_MODELS))], places[0]]):
        model = true_model(build_model(grid.parameters(grid.model_dims, cell)))
        if (seconds := seconds + theory_of(model).estimate_seconds(1)) > _MOST_SECONDS:
            break
        where = f" for {describe_point(grid.coordinates(grid.model_dims, cell))}" if grid.model_dims else ""
        if strictest is not None and (floor := noise_floor(model, max(values["alpha"]), strictest, any(judgings))):
            floors.append((*floor, where))
        if "theory" in values["threshold"]:
            thresholds.append((theory_threshold(model, on_x=False), where))
    if floors:
        error, alpha, where = max(floors)
        yield (
            f"amp.threshold = {strictest:g} is {BELOW_FLOOR}{where}: theory allows no nMSE under {error:.2g} "
            f'up to alpha = {alpha:.4g}, so good runs will count as failures. Set threshold = "theory" in [amp].'
        )
    if not all(judgings):  # chance gives a factor some overlap, but does not bring X any nearer
        thresholds += [(number, "") for number in _numbers(values, "threshold")]
        yield from _met_by_chance(*max(thresholds, default=(0.0, "")), values)


@lru_cache(maxsize=4096)
def noise_floor(model: Model, alpha: float, threshold: float, on_x: bool) -> tuple[float, float] | None:
    """Theory's least error and its α, if noise keeps that above the threshold up to this α.

    Where α is too low for recovery at any noise, the error is taken at twice the transition instead.
    """
    row: dict[str, Any] = solve_row(model, np.array([alpha]), SeSettings())
    if not row["se_nmse_least"][0] < row["nmse_border"]:
        alpha = 2 * float(np.nanmax([alpha, row["alpha_it"], row["alpha_crossover"]]))
    if not math.isfinite(alpha):
        return None
    # Right at a transition, a slightly larger α is the cure.
    least = np.ravel(solve_row(model, np.array([1, 1.02]) * alpha, SeSettings())["se_nmse_least"])
    error, beyond = judged_error(least, factors_in_error(model, on_x))
    return (float(error), alpha) if beyond > threshold else None


def floor_reason(one: xr.Dataset) -> str:
    """For one success curve that stays low: a threshold below what theory allows, if that is so."""
    if "amp_threshold" not in one or "amp_on_x" not in one or one.amp_threshold.size * one.amp_on_x.size > 1:
        return ""
    threshold, floor = one.amp_threshold.item(), None
    if (model := known_model(one)) is not None and not is_slow(model):
        floor = noise_floor(true_model(model), float(one.alpha[-1]), threshold, bool(one.amp_on_x))
    elif "se_nmse_optimal" in one and "nmse_border" in one and one.se_nmse_optimal.dims == ("alpha",):
        least = float(one.se_nmse_optimal.min())
        error = judged_error(least, factors_judged(one, one.amp_on_x).item())
        floor = (error, float(one.alpha[-1])) if threshold < error and least < one.nmse_border.item() else None
    if floor is None:
        return ""
    return (
        f"the threshold, {threshold:.3g}, is {BELOW_FLOOR}: theory allows no nMSE under {floor[0]:.2g} "
        f"up to alpha = {floor[1]:.4g}, so try the threshold 'theory'"
    )
