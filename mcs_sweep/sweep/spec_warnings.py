"""What a user should know about a spec before its sweep runs."""

import math
from collections.abc import Iterator
from contextlib import suppress

from mcs_sweep.model.parameters import build_model
from mcs_sweep.model.problem import Model, Problem
from mcs_sweep.solvers.catalog import SOLVERS
from mcs_sweep.spec.caveats import (
    BELOW_FLOOR,
    Values,
    met_by_chance,
    noise_floor,
    numbers,
    shortest_side,
    true_model,
)
from mcs_sweep.spec.grid import Grid, describe_point
from mcs_sweep.spec.spec import Spec
from mcs_sweep.theory.catalog import theory_of
from mcs_sweep.trials.success import DECIDING_KEYS, threshold_for

_MOST_MODELS = 24
_MOST_SECONDS = 1.0


def spec_warnings(spec: Spec) -> list[str]:
    """Return the warnings about a spec, a sentence or two each. It solves a few models at most."""
    values = dict(spec.values)
    if spec.runs_solver:
        values.setdefault("size", [Problem.size])

    found: list[str] = []
    if spec.runs_solver:
        found += _rounded_ranks(values)
        found += _ignored_starts(values)
        # A user's own distribution may fail in theory, which must not stop a sweep that runs only the solver.
        with suppress(Exception):
            found += _bad_thresholds(spec, values)
    return found


def _rounded_ranks(values: Values) -> Iterator[str]:
    """Warn of the first `rank_ratio` that rounding to a whole rank moves by more than a tenth."""
    side = round(shortest_side(values))
    for ratio in numbers(values, "rank_ratio"):
        rank = max(round(ratio * side), 1)
        if abs(rank - ratio * side) > 0.1 * rank:
            yield (
                f"With a side of {side}, rank_ratio = {ratio:g} gives rank {rank}, which is a ratio of "
                f"{rank / side:.3g}. Theory is for the ratio as written: raise the size, or change the ratio."
            )
            return


def _ignored_starts(values: Values) -> Iterator[str]:
    """Warn of each convex solver that is given a start."""
    has_given_start = set(values["init"]) != {"random"}
    for name in values["solver"]:
        if has_given_start and name in SOLVERS and SOLVERS[name].is_convex:
            yield f"{name} is convex and ignores init: every start would end at the same point."


def _bad_thresholds(spec: Spec, values: Values) -> Iterator[str]:
    """Warn of a threshold that good runs cannot meet, or that failed runs can."""
    judged = _judged_errors(spec)
    given = numbers(values, "threshold")
    floors = []
    thresholds = [(number, "") for number in given]
    for model, where in _quick_models(spec.grid):
        floor = noise_floor(model, max(values["alpha"]), min(given), "x" in judged) if given else None
        if floor:
            floors.append((floor, where))
        for rule in {"auto", "theory"}.intersection(values["threshold"]):
            thresholds.append((threshold_for(rule, model, on_x=False), where))

    if floors:
        floor, where = max(floors)
        yield (
            f"amp.threshold = {min(given):g} is {BELOW_FLOOR}{where}: theory allows no nMSE under {floor.error:.2g} "
            f'up to alpha = {floor.alpha:.4g}, so good runs will count as failures. Set threshold = "theory" in [amp].'
        )
    # Chance gives a factor some overlap, but does not bring X any nearer.
    if thresholds and "factors" in judged:
        loosest, where = max(thresholds)
        yield from met_by_chance(loosest, where, values)


def _judged_errors(spec: Spec) -> set[str]:
    """The errors by which a sample of the runs is judged: "x", "factors" or both."""
    dims = [name for name in spec.grid.axes if name in DECIDING_KEYS]
    points = (spec.grid.coordinates(dims, cell) for cell in spec.grid.sample(dims, _MOST_MODELS))
    return {spec.configuration("amp", point)["success_on"] for point in points}


def _quick_models(grid: Grid) -> Iterator[tuple[Model, str]]:
    """Yield as many of the true models as theory solves in about a second, each with words that name it."""
    sample = grid.sample(grid.model_dims, _MOST_MODELS)
    step = math.ceil(len(sample) / (3 * _MOST_MODELS))
    seconds = 0.0
    # The last models have the most noise, so they come first while there is time.
    for cell in dict.fromkeys([*sample[::-step], sample[0]]):
        coordinates = grid.coordinates(grid.model_dims, cell)
        model = true_model(build_model(grid.fixed | coordinates))
        seconds += theory_of(model).estimate_seconds(1)
        if seconds > _MOST_SECONDS:
            return
        yield model, f" for {describe_point(coordinates)}" if coordinates else ""
