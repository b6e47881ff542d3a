"""Errors judged by a threshold: the solver's successes, and theory's phases."""

import math
from contextlib import suppress

import numpy as np
import xarray as xr

from mcs_sweep.analysis.models import (
    checked_against_theory,
    exact_lines,
    is_slow,
    known_model,
    marks_of,
    model_of,
    true_model,
    with_spec,
)
from mcs_sweep.analysis.selection import (
    LINES,
    at_each_point,
    at_labels,
    cells,
    is_averaged,
    parameters,
    require,
    settings,
    spec_table,
    tidy,
)
from mcs_sweep.analysis.wording import written
from mcs_sweep.errors import InputError
from mcs_sweep.model.checks import is_number
from mcs_sweep.model.parameters import build_model
from mcs_sweep.parts.variables import NOT_STORED
from mcs_sweep.solvers.catalog import SOLVERS
from mcs_sweep.spec.axes import unquoted
from mcs_sweep.spec.grid import is_model_key
from mcs_sweep.store.schema import DECLARED
from mcs_sweep.store.upgrade import DEFAULT_THRESHOLDS
from mcs_sweep.theory.catalog import solve_row
from mcs_sweep.theory.interface import phases
from mcs_sweep.theory.settings import SeSettings
from mcs_sweep.trials.success import (
    DECIDING_KEYS,
    LEAST_THEORY_THRESHOLD,
    THEORY_KEYS,
    factors_in_error,
    is_point_judged_on_x,
    judged_error,
)

Threshold = float | str | None

THEORY = "theory"
STOPPED_EARLY = "ended runs before they could reach this threshold, so they count as failures"
MIXED_ERRORS = "some runs are judged on X and others on the factors, unless you judge all on x"


def prepared(dataset: xr.Dataset, threshold: Threshold = None, on: str | None = None) -> xr.Dataset:
    """The tidy selection as every analysis reads it, with success judged anew if `threshold` or `on` is given.

    It gains `amp_threshold`, the error that divides `amp_success`, and `amp_on_x`, which says whether that is an error
    of X, unless the errors do not bear them out.
    """
    threshold, on = read_threshold(threshold), _read_on(on)
    dataset = _with_current_phases(checked_against_theory(tidy(dataset)))
    if threshold is not None or on is not None:
        return _judged_again(dataset, threshold, on)
    dataset = dataset.drop_vars(["amp_threshold", "amp_on_x"], errors="ignore")
    if "amp_success" not in dataset:
        return dataset
    try:
        judged = _judged(dataset)
    except InputError:
        return dataset
    is_borne_out = (judged.amp_success == dataset.amp_success) | dataset.amp_success.isnull()
    return dataset.assign(judged[["amp_threshold", "amp_on_x"]]) if is_borne_out.all() else dataset


def _read_on(given: object) -> str | None:
    if given is not None and str(given).strip().lower() not in ("x", "factors", "auto"):
        raise InputError(f'on must be "x", "factors" or "auto", the error that decides success, not {given!r:.40}.')
    return None if given is None else str(given).strip().lower()


def read_threshold(given: object, name: str = "threshold") -> Threshold:
    """None, "theory" or a number, which may come as text."""
    if given is None or (isinstance(given, str) and given.strip().lower() == THEORY):
        return None if given is None else THEORY
    if not (is_number(number := unquoted(given)) and 0 < float(number) < 1):
        raise InputError(f'{name} must be "theory", or an nMSE above 0 and below 1 such as 1e-3, not {given!r:.40}.')
    return float(number)


def threshold_used(dataset: xr.Dataset) -> Threshold:
    """None if it is not known, or differs within the selection."""
    if (limits := dataset.get("amp_threshold")) is None:
        return None
    return THEORY if limits.attrs.get("rule") == THEORY else limits.item() if limits.size == 1 else None


def success_rule(dataset: xr.Dataset) -> str:
    """Such as "nMSE < 10⁻⁶", or nothing."""
    if (threshold := threshold_used(dataset)) is None or "amp_on_x" not in dataset:
        return ""
    on_x = dataset.amp_on_x
    error = "nMSE of X" if on_x.all() else "nMSE of X or of the factors" if on_x.any() else "nMSE"
    if threshold != THEORY:
        return f"{error} < {written(threshold)}"
    limits = np.unique(dataset.amp_threshold)
    return f"{error} < theory's border" + (f", {written(float(f'{limits[0]:.2g}'))}" if limits.size == 1 else "")


def mixes_errors(dataset: xr.Dataset) -> bool:
    return "amp_on_x" in dataset and np.unique(dataset.amp_on_x).size > 1


def early_stops(one: xr.Dataset) -> dict[str, int]:
    """Why some failures of one solver and its settings might have succeeded, had they run on, and how many."""
    if "amp_on_x" not in one or "amp_threshold" not in one or "is_new" not in one.amp_threshold.attrs:
        return {}
    used = settings(with_spec(one)) | parameters(one)
    solver, ended = SOLVERS.get(str(used.get("solver"))), {}
    if isinstance(stop := used.get("stop_below"), float) and (solver is None or "stop_below" in solver.settings_used):
        ended[f"stop_below = {stop:g}"] = _errors(one, one.amp_on_x) < 10 * stop  # the margin that a spec must keep
    if "amp_success_of_run" in one and (used.get("solver") == "nuclear" or used.get("select") == "truth"):
        ended["the sweep's own threshold"] = one.amp_success_of_run == 1
    counts = {why: int(((one.amp_success == 0) & early).sum()) for why, early in ended.items()}
    return {f"{why} {STOPPED_EARLY}": count for why, count in counts.items() if count}


def _judged_again(dataset: xr.Dataset, threshold: Threshold, on: str | None) -> xr.Dataset:
    if threshold is not None and dataset.sizes.get("threshold", 1) > 1:
        raise InputError("threshold is an axis of these results. Select one of its values, or give no other threshold.")
    if "amp_success" in dataset and is_averaged(dataset.amp_success):
        raise InputError("A threshold judges single runs, and these are averaged. Keep the seed dimension.")
    with suppress(InputError):
        dataset = dataset.assign(amp_success_of_run=_judged(dataset).amp_success)
    if threshold is not None:
        dataset = dataset.squeeze("threshold") if "threshold" in dataset.dims else dataset
        dataset = dataset.drop_vars("threshold", errors="ignore")
    judged = _judged(dataset, threshold, on)
    judged.amp_threshold.attrs["is_new"] = 1
    return tidy(dataset.assign(judged))


def _judged(dataset: xr.Dataset, threshold: Threshold = None, on: str | None = None) -> xr.Dataset:
    """Success, and the rule behind it. What is not given is as in the sweep."""
    on_x = _on_x(dataset, on)
    errors = _errors(dataset, on_x)
    if threshold is None and dataset.sizes.get("threshold", 1) > 1:
        each = [_limits(dataset, read_threshold(value), on_x) for value in dataset.threshold.values.tolist()]
        limits = xr.concat(xr.broadcast(*each), dataset.threshold, coords="minimal", compat="override").drop_attrs()
    else:
        own = (settings(dataset) | parameters(dataset)).get("threshold")
        limits = _limits(dataset, threshold or read_threshold(own), on_x)
    # A run that met the time limit before any estimate has no error, and has failed.
    success = (errors < limits).where(errors.notnull() | (dataset.get("amp_success") == 0)).drop_attrs()
    return xr.Dataset({"amp_success": success, "amp_threshold": limits, "amp_on_x": on_x})


def _on_x(dataset: xr.Dataset, on: str | None = None) -> xr.DataArray:
    """Where the threshold applies to the error of X: by `on`, or else as in the sweep."""
    given = {} if on is None else {"success_on": on}
    return at_each_point(with_spec(dataset), DECIDING_KEYS, lambda point: is_point_judged_on_x(point | given))


def _errors(dataset: xr.Dataset, on_x: xr.DataArray) -> xr.DataArray:
    names = ["amp_nmse_x"] * bool(on_x.any()) + ["amp_nmse"] * (not on_x.all())
    for name in names:
        require(dataset, name, "A threshold")
    return dataset[names[0]] if len(names) == 1 else dataset.amp_nmse_x.where(on_x, dataset.amp_nmse)


def _limits(dataset: xr.Dataset, threshold: Threshold, on_x: xr.DataArray) -> xr.DataArray:
    if threshold is None:
        raise InputError("The Dataset does not say which threshold its runs were judged by. Give one.")
    if threshold != THEORY:
        return xr.DataArray(threshold)
    limits = judged_error(borders(dataset), factors_judged(dataset, on_x))
    return limits.clip(min=LEAST_THEORY_THRESHOLD).drop_attrs().assign_attrs(rule=THEORY)


def factors_judged(dataset: xr.Dataset, on_x: xr.DataArray) -> xr.DataArray:
    in_x = at_each_point(with_spec(dataset), THEORY_KEYS, lambda point: factors_in_error(build_model(point), True))
    return xr.where(on_x, in_x, 1)


def borders(dataset: xr.Dataset) -> xr.DataArray:
    """Each model's `nmse_border`: as stored, or else computed."""
    if "nmse_border" in dataset and dataset.nmse_border.notnull().all():
        return dataset.nmse_border
    dims = [dim for dim in dataset.dims if is_model_key(str(dim))]
    values = np.empty([dataset.sizes[dim] for dim in dims])
    for place, one in cells(dataset, dims):
        try:
            values[place] = marks_of(model_of(one), one)["nmse_border"]
        except InputError as error:
            raise InputError(f"Theory's border is not stored, and cannot be computed. {error}") from None
    return xr.DataArray(values, {dim: dataset[dim].values for dim in dims}, dims)


def phase(dataset: xr.Dataset, target: Threshold = None) -> xr.DataArray:
    """The phases for reaching an nMSE below `target`, or below each model's own border."""
    target = read_threshold(target, "target")
    for name in ("se_nmse", "se_nmse_optimal"):
        require(dataset, name, "The phase")
    if isinstance(target, float):
        return _phases(dataset, _least_errors(dataset), target).assign_attrs(target=target)
    tidied = checked_against_theory(tidy(dataset))
    lines = [tidied[name] for name in ("alpha", "alpha_easy", "alpha_it") if name in tidied]
    own = _phases(tidied, _least_errors(tidied), borders(tidied), *(lines if len(lines) == 3 else ()))
    return _arranged_like(own, dataset.se_nmse).assign_attrs(own.attrs)


def _arranged_like(values: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
    """Undo `tidy`, so that the result fits into the user's own Dataset."""
    values = values if "alpha" in like.dims else values.isel(alpha=0, drop=True)
    numbered = {f"{dim}_index": dim for dim in like.dims if f"{dim}_index" in values.dims}
    values = values.drop_vars(list(numbered)).rename(numbered)
    values = at_labels(values, like, [dim for dim in like.unstack().dims if dim in values.indexes])
    return like.copy(data=values.variable.set_dims(like.sizes).values).drop_attrs(deep=False).rename("phase")


def _least_errors(dataset: xr.Dataset) -> xr.DataArray:
    """The optimum of each true model. Stores of the releases lack it where the beliefs are wrong, so it is computed."""
    if "se_nmse_least" in dataset and NOT_STORED not in dataset.se_nmse_least.attrs:
        return dataset.se_nmse_least.fillna(dataset.se_nmse_optimal)
    if not any(key.startswith("assumed_") for table in ("model", "grid") for key in spec_table(dataset, table)):
        return dataset.se_nmse_optimal
    tidied = tidy(dataset)
    least = tidied.se_nmse_optimal.broadcast_like(tidied.alpha).transpose(..., "alpha").copy()
    for place, one in cells(tidied, least.dims[:-1]):
        if math.isnan(exact_lines(one)["alpha_onset"]):
            model = None if one.alpha.isnull().any() else known_model(one)
            least[place] = (
                solve_row(true_model(model), one.alpha.values, SeSettings())["se_nmse_least"] if model else math.nan
            )
    return _arranged_like(least, dataset.se_nmse_optimal)


def _phases(dataset: xr.Dataset, best: xr.DataArray, limit: xr.DataArray | float, *lines: xr.DataArray) -> xr.DataArray:
    found = dataset.se_nmse.fillna(dataset.get("se_nmse_x", math.nan))  # with rank_ratio there is only the latter
    codes = xr.apply_ufunc(phases, found, best, limit, *lines, dask="allowed")
    return codes.rename("phase").drop_attrs(deep=False).assign_attrs(DECLARED["phase"].attrs)


def _with_current_phases(dataset: xr.Dataset) -> xr.Dataset:
    """Store format 1 divided the phases of models without lines by a fixed error. They get their own border here."""
    is_old = (
        dataset.attrs.get("format_version") == 1 and spec_table(dataset, "se").get("threshold") in DEFAULT_THRESHOLDS
    )
    if not is_old or not {"phase", "alpha_it", "se_nmse", "se_nmse_optimal"} <= set(dataset.data_vars):
        return dataset
    fixed = DEFAULT_THRESHOLDS[-1]
    has_lines = dataset.alpha_it.notnull()
    is_as_stored = (
        (_phases(dataset, dataset.se_nmse_optimal, fixed) == dataset.phase) | has_lines | dataset.phase.isnull()
    ).all()
    if has_lines.all() or not is_as_stored or "target" in dataset.phase.attrs:
        return dataset
    marks = {
        "nmse_border": xr.full_like(dataset.alpha_it, fixed),
        "alpha_crossover": xr.full_like(dataset.alpha_it, np.nan),
    }
    lines = dataset[[name for name in LINES if name in dataset]]
    for place, one in cells(lines, dataset.alpha_it.dims):
        if not has_lines.values[place] and (model := known_model(one)) and not is_slow(model):
            for name, values in marks.items():
                values.values[place] = marks_of(model, one)[name]
    crossover = marks["alpha_crossover"].assign_attrs(DECLARED["alpha_crossover"].attrs)
    if (has_lines | crossover.notnull()).all():
        dataset = dataset.assign(alpha_crossover=crossover)
    return dataset.assign(
        phase=dataset.phase.where(has_lines, _phases(dataset, _least_errors(dataset), marks["nmse_border"]))
    )
