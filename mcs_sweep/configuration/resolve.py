"""`resolve`: the one function that says what a point computes.

A *point* is what a spec gives for one cell: some keys, of which others inherit, and some of which have no effect.
Its *configuration* has every key that matters and no other, with inheritance applied and every default written out.
A result depends on its configuration, α and seed, and on nothing else. Workers are sent no more than those.

A key that is wrongly left out would make two different points share one result. So where in doubt, a key stays.
"""

import json
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any

from mcs_sweep.configuration.classes import Classes, Description, description_of
from mcs_sweep.configuration.settings import (
    JUDGING_SETTINGS,
    SETTING_AXES,
    SHARED_SETTING,
    as_axis_value,
    solver_settings,
)
from mcs_sweep.configuration.solver import choose_solver
from mcs_sweep.configuration.theory import theory_keys
from mcs_sweep.errors import InputError
from mcs_sweep.model.classes import Role
from mcs_sweep.model.parameters import (
    DISTRIBUTION_ROLES,
    build_model,
    build_problem,
    distribution_choice,
    model_numbers,
)
from mcs_sweep.model.problem import Choice
from mcs_sweep.model.structure import is_key_of_v
from mcs_sweep.solvers.baselines.gauss_newton import ENSEMBLES_BY_PRODUCTS
from mcs_sweep.solvers.catalog import WITH_MEMORY
from mcs_sweep.solvers.settings import AUTO_TOLERANCE, COMMON_SETTINGS, DEFAULTS, USUAL_THRESHOLD
from mcs_sweep.trials.choices import ROLES, solver_of, without
from mcs_sweep.trials.success import (
    DECIDING_KEYS,
    DELICATE_THRESHOLD,
    LEAST_THEORY_THRESHOLD,
    is_judged_on_x,
    least_threshold,
    negligible_noise,
)

Point = Mapping[str, Any]
Configuration = dict[str, Any]

# `se.damping` is not among these: it changes no result.
_THEORY_SETTINGS = (SHARED_SETTING, "threshold", "max_iterations")
# The settings that a solver may ignore for some models, each with its default.
_OPTIONAL_SETTINGS = {key: as_axis_value(value) for key, value in DEFAULTS.items() if key not in COMMON_SETTINGS}


def resolve(part: str, point: Point, classes: Classes) -> Configuration:
    """Return the configuration of a point's theory (`part` is "se") or of its solver run ("amp").

    The point holds its parameters, and all settings of that part. `classes` describes the user's classes that it
    names. None of them is loaded, so the answer is the same in every process.
    """
    model = _resolve_model(point, classes)
    if point.get("symmetric"):
        model = {"symmetric": True} | {key: value for key, value in model.items() if not is_key_of_v(key)}
    if part == "se":
        return model | theory_keys(point, classes) | {key: point[key] for key in _THEORY_SETTINGS}
    return _resolve_run(point, model, classes)


def computation_of(part: str, configuration: Configuration, classes: Classes) -> Configuration:
    """Return a configuration without the keys that only judge its result. Cells that agree in this share one result."""
    steering = _steering_settings(configuration, classes) if part == "amp" else ()
    judging = [key for key in JUDGING_SETTINGS if key not in steering]
    return {key: value for key, value in configuration.items() if key not in judging}


def _resolve_model(point: Point, classes: Classes) -> Configuration:
    """Resolve the shape of X and the true distributions, and the assumed ones if they differ from those."""
    numbers = model_numbers(point)
    model = {"aspect": numbers["aspect"], "known": point.get("known", "none")}
    if "rank_ratio" in point:
        model["rank_ratio"] = point["rank_ratio"]

    true_roles = DISTRIBUTION_ROLES[:3]
    truths = [distribution_choice(role, point, numbers) for role in true_roles]
    true_keys: Configuration = {}
    for role, truth in zip(true_roles, truths, strict=True):
        true_keys |= _class_keys(role, truth, classes)
    if not any(key.startswith("assumed_") for key in point):
        return model | true_keys

    assumed_keys: Configuration = {}
    for role, truth in zip(DISTRIBUTION_ROLES[3:], truths, strict=True):
        assumed = distribution_choice(role, point, numbers)
        assumed_keys |= _class_keys(role, assumed, classes)
        is_gaussian_prior = "rho" in role.shared and assumed.name == "gaussian"
        if is_gaussian_prior and "variance" not in dict(assumed.fields):
            _match_power(assumed_keys, role, truth)
    is_matched = assumed_keys == {f"assumed_{key}": value for key, value in true_keys.items()}
    return model | true_keys if is_matched else model | true_keys | assumed_keys


def _match_power(keys: Configuration, role: Role, truth: Choice) -> None:
    """Give an assumed Gaussian prior its default variance, which is the power of the true prior.

    Only its own code knows the power of a user's prior. The key is then left out, and the worker finds the value.
    """
    del keys[f"{role.key}_variance"]
    if truth.name in role.built_in:
        with suppress(InputError):  # the point fails when it runs, with this cause
            keys[f"{role.key}_variance"] = role.build(truth).power


def _class_keys(role: Role, choice: Choice, classes: Classes) -> Configuration:
    """Write out a class and the value of each of its fields, as keys such as `channel` and `channel_levels`."""
    description = description_of(role, choice.name, classes)
    keys = {role.key: choice.name}
    for field, value in (description.defaults | dict(choice.fields)).items():
        if description.takes(field):
            keys[role.shared.get(field, f"{role.key}_{field}")] = value
    return keys


def _resolve_run(point: Point, model: Configuration, classes: Classes) -> Configuration:
    """Add to a model what a solver run depends on: the instance, the solver and its settings."""
    configuration = dict(model)
    point = {**point, "solver": choose_solver(point)}
    for key in ("signal", "ensemble", "solver"):
        role = ROLES[key]
        configuration |= _class_keys(role, Choice.among(point, key, role.default), classes)
    if point["solver"] == "gauss-newton" and configuration["ensemble"] not in ENSEMBLES_BY_PRODUCTS:
        del configuration["solver_step_accuracy"]  # its steps are exact there
    solver = description_of(ROLES["solver"], point["solver"], classes)

    deciding = tuple((key, point[key]) for key in DECIDING_KEYS if key in point)
    sizes, on_x = _resolve_sizes(deciding)
    configuration |= sizes
    if not solver.uses_rank:
        del configuration["assumed_rank"]

    configuration |= _resolve_settings(point, solver)
    configuration["success_on"] = "x" if on_x else "factors"
    if configuration["threshold"] == "auto" and _is_known_to_be_exact(model):
        configuration["threshold"] = LEAST_THEORY_THRESHOLD
    return _without_ignored_settings(configuration)


def _is_known_to_be_exact(model: Configuration) -> bool:
    """Whether a model allows exact recovery. For a user's distribution, only the worker can tell."""
    if any(model[role.key] not in role.built_in for role in DISTRIBUTION_ROLES[:3] if role.key in model):
        return False
    without_noise = {key: value for key, value in model.items() if key != "delta" and not key.startswith("assumed_")}
    try:
        return model.get("delta", 0.0) <= _negligible_noise(json.dumps(without_noise))
    except (InputError, TypeError):  # a value is wrong, and the point fails when it runs
        return False


@lru_cache(maxsize=4096)
def _negligible_noise(model_as_json: str) -> float:
    """`negligible_noise` from a model's keys. Building the model would double the time of resolving a point."""
    return negligible_noise(build_model(json.loads(model_as_json)))


@lru_cache(maxsize=4096)
def _resolve_sizes(deciding: tuple[tuple[str, Any], ...]) -> tuple[Configuration, bool]:
    """From the DECIDING_KEYS of a point: its size and ranks, and whether success is judged on X."""
    keys = dict(deciding)
    problem = build_problem(keys | {"alpha": 1.0})
    sizes = {"size": problem.size, "assumed_rank": problem.solver_rank}
    if "rank_ratio" not in keys:
        sizes["rank"] = problem.rank
    return sizes, is_judged_on_x(problem, keys["success_on"])


def _resolve_settings(point: Point, solver: Description) -> Configuration:
    """Pick the settings that the solver takes. Where two values have one effect, write the same one for both."""
    settings = {axis: point[axis] for axis, key in SETTING_AXES.items() if key in solver.settings}
    if settings.get("init") != "informed":
        del settings[SHARED_SETTING]
    if solver.is_convex:
        settings["starts"] = 1
    if settings["amp_tolerance"] == "auto" and not solver.auto_tolerance_needs_fit:
        settings["amp_tolerance"] = AUTO_TOLERANCE
    # Only the Gaussian operator can be held in two ways.
    if point.get("ensemble", "gaussian") != "gaussian":
        settings.pop("operator", None)
    return settings


def _without_ignored_settings(configuration: Configuration) -> Configuration:
    """Put back to their defaults the settings that the solver ignores for this model, as `rotate` with a known U.

    Asking the solver takes real objects, so the settings stay if a class is a user's. The worker then drops them.
    """
    has_options = any(configuration.get(key, default) != default for key, default in _OPTIONAL_SETTINGS.items())
    roles = [role for role in (*DISTRIBUTION_ROLES, ROLES["solver"]) if role.key in configuration]
    if not has_options or any(configuration[role.key] not in role.built_in for role in roles):
        return configuration
    try:
        given = solver_settings(configuration)
        used = without(given, solver_of(given).ignored_settings(build_model(configuration), given))
    except InputError:  # the point fails when it runs, with this cause
        return configuration
    options = [key for key in _OPTIONAL_SETTINGS if key in configuration]
    return configuration | {key: as_axis_value(getattr(used, key)) for key in options}


def _steering_settings(configuration: Configuration, classes: Classes) -> tuple[str, ...]:
    """Return those of the JUDGING_SETTINGS that also change the run itself."""
    if configuration["select"] == "truth":  # the search for a start ends at the first success
        return JUDGING_SETTINGS
    threshold = configuration["threshold"]
    solver = description_of(ROLES["solver"], configuration["solver"], classes)
    least = least_threshold(threshold)
    sets_precision = configuration.get("precision") == "auto" and least < DELICATE_THRESHOLD
    # `stop_below` must be a tenth of the threshold at most, or runs may fail only because they were stopped.
    stops_short = 10 * configuration.get("stop_below", 0) > least * (1 + 1e-9)
    may_skip_slow_descent = configuration["solver"] in WITH_MEMORY and configuration["max_iterations"] == "auto"
    prolongs_descent = may_skip_slow_descent and least < USUAL_THRESHOLD
    if not (solver.reads_threshold or sets_precision or stops_short or prolongs_descent):
        return ()
    # Theory's threshold depends on which error is judged.
    return JUDGING_SETTINGS if isinstance(threshold, str) else ("threshold",)
