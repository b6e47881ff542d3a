"""The theory behind a selection, for what a store does not hold: unstable branches, and lines between grid values."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise

import numpy as np
import xarray as xr

from mcs_sweep.analysis.selection import (
    DOUBTED_SPEC,
    LINES,
    MARKS,
    doubting_spec,
    has_rank_ratio,
    parameters,
    spec_table,
    varying,
)
from mcs_sweep.errors import InputError
from mcs_sweep.model.parameters import build_model
from mcs_sweep.model.problem import Model
from mcs_sweep.spec.grid import is_model_key
from mcs_sweep.theory.border import same_transition
from mcs_sweep.theory.catalog import solve_row, theory_of
from mcs_sweep.theory.interface import Estimated
from mcs_sweep.theory.settings import SeSettings

# Without the models, a border that changes by this factor between neighbours is taken for another transition's.
_LEAP = 10.0
_SLOW_SECONDS = 0.2


class Contradicted(InputError):
    def __init__(self) -> None:
        super().__init__("The Dataset's spec attribute does not describe these results. Use one store at a time.")


def model_of(one: xr.Dataset) -> Model:
    """The model of a selection that holds only one. It imports nothing that the store names.

    The model must give the stored lines. Where the coordinates contradict the spec, only those lines can vouch for it.
    """
    is_doubted = DOUBTED_SPEC in one.attrs
    one = with_spec(one)
    known = parameters(one)
    axes, fixed = spec_table(one, "grid"), spec_table(one, "model")
    if not (axes or fixed):
        raise InputError("The Dataset has lost its spec attribute, which names the model. Keep the attributes.")
    if lost := sorted(filter(is_model_key, (axes.keys() | fixed.keys()) - known.keys())):
        raise InputError(f"The selection does not say which {lost[0]} it holds. Select one, without dropping it.")
    model = build_model(known, imports=False)
    stored = _stored_marks(one)
    if np.isfinite(list(stored.values())).any():
        computed = marks_of(model, one)
        agrees = all(np.isclose(stored[n], computed[n], rtol=1e-3, atol=0, equal_nan=True) for n in stored)
    else:
        is_mismatched = "alpha_onset" in stored and "se_nmse" in one and bool(one.se_nmse.notnull().any())
        agrees = not is_doubted and not (is_mismatched and model.bayes_optimal)
    if not agrees:
        raise Contradicted
    return model


def known_model(one: xr.Dataset) -> Model | None:
    try:
        return model_of(one)
    except InputError:
        return None


def optimal_model(one: xr.Dataset) -> Model | None:
    """The selection's model, if it is known and has exact lines."""
    model = known_model(one)
    return model if model is not None and model.bayes_optimal else None


def checked_against_theory(dataset: xr.Dataset) -> xr.Dataset:
    """The tidy selection, with its spec in doubt if that does not give the stored lines at both ends of the grid."""
    for end in (0, -1) if "spec" in dataset.attrs else ():
        try:
            model_of(dataset.isel(dict.fromkeys(varying(dataset, but=["alpha"]), end)))
        except Contradicted:
            return doubting_spec(dataset)
        except InputError:
            break
    return dataset


def estimated(dataset: xr.Dataset) -> Estimated:
    """The most that theory only estimates in a tidy selection: as stored, or else at both ends of the grid."""
    if "se_estimated" in dataset and (stored := dataset.se_estimated.max()) >= 0:
        return Estimated(int(stored))
    dims, ends = varying(dataset, but=["alpha"]), (0, -1) if has_rank_ratio(dataset) else ()
    models = filter(None, (known_model(dataset.isel(dict.fromkeys(dims, end))) for end in ends))
    return max((theory_of(model).estimated for model in models), default=Estimated.NOTHING)


def true_model(model: Model) -> Model:
    return replace(model, assumed=model.true)


def is_slow(model: Model) -> bool:
    return theory_of(true_model(model)).estimate_seconds(1) > _SLOW_SECONDS


def marks_of(model: Model, one: xr.Dataset) -> dict[str, float]:
    """A mismatched model has no lines, and the border of its true laws."""
    one = with_spec(one)
    start = (spec_table(one, "se") | parameters(one)).get("informed_nmse")
    settings = SeSettings(informed_nmse=start) if isinstance(start, float) and 0 < start < 1 else SeSettings()
    marks = _solve(true_model(model), settings)
    return marks if model.bayes_optimal else marks | dict.fromkeys(LINES, math.nan)


@lru_cache(maxsize=4096)
def _solve(model: Model, settings: SeSettings) -> dict[str, float]:
    row = solve_row(model, np.array([1.0]), settings)
    return {name: float(row[name]) for name in MARKS}


def model_with(one: xr.Dataset, changes: dict[str, float]) -> Model | None:
    """The selection's model with some parameters changed, if there is such a model."""
    try:
        return build_model(parameters(with_spec(one)) | changes, imports=False)
    except InputError:
        return None


def exact_lines(one: xr.Dataset) -> dict[str, float]:
    """One model's lines and border: as stored, and computed where the selection lacks them.

    The crossover of a mismatched model is left out: it is that of the true laws, and divides none of its own phases.
    """
    stored = _stored_marks(one)
    marks = dict.fromkeys(MARKS, math.nan) | stored
    is_empty = np.isnan(list(marks.values())).all()
    if (is_empty or len(stored) < len(MARKS)) and (model := optimal_model(one)):
        return marks_of(model, one) | ({} if is_empty else stored)
    is_mismatched = "alpha_onset" in stored and math.isnan(marks["alpha_onset"])
    return marks | {"alpha_crossover": math.nan} if is_mismatched else marks


def transition_changes(models: Sequence[Model | None], borders: Sequence[float]) -> np.ndarray:
    """For each pair of neighbouring models, whether their lines belong to different transitions."""
    changes = []
    for (first, second), (one, other) in zip(pairwise(models), pairwise(borders), strict=True):
        if first is None or second is None or is_slow(first):
            changes.append(one > _LEAP * other or other > _LEAP * one)
        else:
            changes.append(not same_transition(true_model(first), true_model(second)))
    return np.array(changes, bool)


def with_spec(one: xr.Dataset) -> xr.Dataset:
    """The selection with its spec attribute, even if that is in doubt."""
    return one.assign_attrs(spec=one.attrs[DOUBTED_SPEC]) if DOUBTED_SPEC in one.attrs else one


def _stored_marks(one: xr.Dataset) -> dict[str, float]:
    return {name: float(one.variables[name].values.item()) for name in MARKS if name in one and one[name].size == 1}
