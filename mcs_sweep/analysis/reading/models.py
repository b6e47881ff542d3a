"""The model of a cell, for what a store does not hold: unstable branches, and lines between the grid's values."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np
import xarray as xr

from mcs_sweep.analysis.reading.configurations import (
    NotDescribed,
    configuration_of,
    for_each_cell,
    is_described,
    values_of,
)
from mcs_sweep.analysis.reading.selection import LINES, MARKS, ends_of_grid, has_rank_ratio
from mcs_sweep.configuration.resolve import Configuration
from mcs_sweep.configuration.settings import theory_settings
from mcs_sweep.configuration.theory import WITHOUT_THEORY, model_of_theory
from mcs_sweep.errors import InputError
from mcs_sweep.model.problem import Model
from mcs_sweep.spec.caveats import true_model
from mcs_sweep.theory.bayes_optimal.border import same_transition
from mcs_sweep.theory.catalog import solve_row, theory_of, why_no_theory
from mcs_sweep.theory.interface import Estimated, SeStatus
from mcs_sweep.theory.settings import SeSettings

# Without the models, a border that changes by this factor between neighbours is taken for another transition's.
_LEAP = 10.0
_SLOW_SECONDS = 0.2


class NoTheory(InputError):
    """No theory describes the selection's points."""


def model_of(one: xr.Dataset) -> Model:
    """Build the model of a selection that holds only one. It imports nothing that the store names.

    Raises NotDescribed unless the model gives the stored lines. If there are none, the spec must be beyond doubt.
    Raises NoTheory if none describes the selection.
    """
    configuration = configuration_of(one, "se")
    stored = _stored_marks(one)
    if WITHOUT_THEORY in configuration and np.isfinite(list(stored.values())).any():
        raise NotDescribed
    model = _model_with_theory(configuration)
    if is_without_theory(one):
        raise NotDescribed
    if np.isfinite(list(stored.values())).any():
        computed = marks_of(model, one)
        agrees = all(np.isclose(stored[name], computed[name], rtol=1e-3, atol=0, equal_nan=True) for name in stored)
    else:
        # Theory that has errors and no lines is that of a mismatched model.
        is_mismatched = "alpha_onset" in stored and "se_nmse" in one and one.se_nmse.notnull().any()
        agrees = is_described(one) and not (is_mismatched and model.bayes_optimal)
    if not agrees:
        raise NotDescribed
    return model


def _model_with_theory(configuration: Configuration) -> Model:
    """Build the model of a configuration of theory. Raises NoTheory if none describes it."""
    if WITHOUT_THEORY in configuration:
        raise NoTheory("There is no theory for the ensemble, the signal or the ranks of these points.")
    model = model_of_theory(configuration, imports=False)
    reason = why_no_theory(model)
    if reason:
        raise NoTheory(reason)
    return model


def is_without_theory(dataset: xr.Dataset) -> bool:
    """Whether the stored status says that some cell of the selection has no theory."""
    return bool(lacks_theory(dataset).any())


def lacks_theory(dataset: xr.Dataset) -> xr.DataArray:
    """Where the stored status says that no theory describes a cell."""
    return dataset.get("se_status", xr.DataArray(SeStatus.PENDING)) == SeStatus.NO_THEORY


def known_model(one: xr.Dataset) -> Model | None:
    """The selection's model, or None where `model_of` refuses."""
    try:
        return model_of(one)
    except InputError:
        return None


def optimal_model(one: xr.Dataset) -> Model | None:
    """The selection's model, if it is known and has exact lines."""
    model = known_model(one)
    return model if model and model.bayes_optimal else None


def models_along(one: xr.Dataset, name: str, values: np.ndarray, **changes: float) -> list[Model]:
    """The selection's model with a parameter at each of these values, and other changes. Empty unless all exist."""
    varied = one.drop_vars(name, errors="ignore").assign_coords({name: values})
    try:
        configurations = for_each_cell(varied, "se", dict, **changes)
        if set(configurations.dims) - {name}:
            return []
        return [_model_with_theory(each) for each in np.broadcast_to(configurations.values, values.shape)]
    except InputError:
        return []


def estimated(dataset: xr.Dataset) -> Estimated:
    """The most that theory only estimates in a selection: as stored, or else at both ends of the grid."""
    if "se_estimated" in dataset and dataset.se_estimated.max() >= 0:
        return Estimated(int(dataset.se_estimated.max()))
    if not (has_rank_ratio(dataset) or any(values_of(dataset, "symmetric"))):
        return Estimated.NOTHING
    models = map(known_model, ends_of_grid(dataset))
    return max((theory_of(model).estimated for model in models if model), default=Estimated.NOTHING)


def is_slow(model: Model) -> bool:
    """Whether the model's lines take too long to compute for each cell of a figure."""
    return theory_of(true_model(model)).estimate_seconds(1) > _SLOW_SECONDS


def marks_of(model: Model, one: xr.Dataset) -> dict[str, float]:
    """Compute a model's lines and border, with the selection's settings of theory.

    A mismatched model has no lines, and the border of its true distributions.
    """
    (marks,) = marks_of_each([model], one)
    return marks if model.bayes_optimal else marks | dict.fromkeys(LINES, math.nan)


def marks_of_each(models: Sequence[Model], one: xr.Dataset) -> list[dict[str, float]]:
    """Compute the lines and the border of each model's true distributions, with the selection's settings of theory."""
    settings = theory_settings(configuration_of(one, "se"))
    return [_solve(true_model(model), settings) for model in models]


@lru_cache(maxsize=4096)
def _solve(model: Model, settings: SeSettings) -> dict[str, float]:
    """Compute the marks of a Bayes-optimal model. They do not depend on α, so any will do."""
    row = solve_row(model, np.array([1.0]), settings)
    return {name: float(row[name]) for name in MARKS}


def exact_lines(one: xr.Dataset) -> dict[str, float]:
    """One model's lines and border: as stored, and computed where the selection lacks them."""
    stored = _stored_marks(one)
    if np.isnan(list(stored.values())).all():  # its theory is pending
        stored = {}
    model = optimal_model(one) if len(stored) < len(MARKS) else None
    if model:
        return marks_of(model, one) | stored

    marks = dict.fromkeys(MARKS, math.nan) | stored
    is_mismatched = math.isnan(stored.get("alpha_onset", 0))
    if is_mismatched:  # its crossover is that of the true distributions, and divides none of its own phases
        marks["alpha_crossover"] = math.nan
    return marks


def transition_changes(models: Sequence[Model | None], borders: Sequence[float]) -> np.ndarray:
    """For each pair of neighbouring models, whether their lines belong to different transitions."""
    changes = []
    for (model, next_model), (border, next_border) in zip(pairwise(models), pairwise(borders), strict=True):
        if model is None or next_model is None or is_slow(model):
            changes.append(border > _LEAP * next_border or next_border > _LEAP * border)
        else:
            changes.append(not same_transition(true_model(model), true_model(next_model)))
    return np.array(changes, bool)


def _stored_marks(one: xr.Dataset) -> dict[str, float]:
    """The lines and the border that the selection holds one value of."""
    held = [name for name in MARKS if name in one and one[name].size == 1]
    return {name: float(one[name].item()) for name in held}
