"""The solver's runs, judged by a threshold: the sweep's own, or one that the user gives afterwards."""

from contextlib import suppress
from dataclasses import replace
from operator import itemgetter

import numpy as np
import xarray as xr

from mcs_sweep.analysis.reading.configurations import (
    NotDescribed,
    claimed_spec,
    for_each_cell,
    is_described,
    theory_axes,
)
from mcs_sweep.analysis.reading.models import NoTheory, marks_of, model_of
from mcs_sweep.analysis.reading.selection import cells, is_averaged, require
from mcs_sweep.analysis.reading.tidy import tidy
from mcs_sweep.analysis.reading.wording import written
from mcs_sweep.configuration.classes import description_of
from mcs_sweep.configuration.resolve import Configuration
from mcs_sweep.errors import InputError
from mcs_sweep.model.checks import is_number
from mcs_sweep.model.parameters import build_model, build_theory_model, theory_rank_ratio
from mcs_sweep.model.problem import Model
from mcs_sweep.solvers.catalog import WITH_MEMORY
from mcs_sweep.solvers.interface import Status
from mcs_sweep.solvers.settings import LONG_START, USUAL_THRESHOLD
from mcs_sweep.spec.axes import unquoted
from mcs_sweep.spec.grid import is_model_key
from mcs_sweep.trials.choices import ROLES
from mcs_sweep.trials.success import LEAST_THEORY_THRESHOLD, border_for_runs, factors_in_error, judged_error

Threshold = float | str | None

THEORY = "theory"
STOPPED_EARLY = "ended runs before they could reach this threshold, so they count as failures"
MIXED_ERRORS = "some runs are judged on X and others on the factors, unless you judge all on x"
_RULE = ["amp_threshold", "amp_on_x"]


def prepared(dataset: xr.Dataset, threshold: Threshold = None, on: str | None = None) -> xr.Dataset:
    """Return the tidy selection as every analysis reads it. Success is judged anew if `threshold` or `on` is given.

    It gains the rule of success, if that is known: `amp_threshold`, the error to get below, and `amp_on_x`, which
    says whether that is the error of X.
    """
    threshold = read_threshold(threshold)
    on = _read_on(on)
    dataset = _with_rule_of_sweep(tidy(dataset))
    if threshold is None and on is None:
        return dataset
    return _judged_again(dataset, threshold, on)


def read_threshold(given: object, name: str = "threshold") -> Threshold:
    """Check a user's threshold: None, "theory" or a number, which may come as text."""
    if given is None:
        return None
    if str(given).strip().lower() == THEORY:
        return THEORY
    number = unquoted(given)
    if not (is_number(number) and 0 < float(number) < 1):
        raise InputError(f'{name} must be "theory", or an nMSE above 0 and below 1 such as 1e-3, not {given!r:.40}.')
    return float(number)


def _read_on(given: object) -> str | None:
    """Check a user's choice of the error that is judged."""
    if given is None:
        return None
    on = str(given).strip().lower()
    if on not in ("x", "factors", "auto"):
        raise InputError(f'on must be "x", "factors" or "auto", the error that decides success, not {given!r:.40}.')
    return on


def _with_rule_of_sweep(dataset: xr.Dataset) -> xr.Dataset:
    """Add the sweep's own rule, if it gives the selection's successes. A user may have replaced those."""
    if "is_new" in dataset.get("amp_threshold", dataset).attrs:  # an earlier analysis has put it there
        dataset = dataset.drop_vars("amp_threshold")
    if "amp_success" in dataset:
        with suppress(InputError):
            judged = _judged(dataset)
            agrees = (judged.amp_success == dataset.amp_success) | dataset.amp_success.isnull()
            if agrees.all():
                return dataset.assign(judged[_RULE])
    return dataset.drop_vars(_RULE, errors="ignore")


def _judged_again(dataset: xr.Dataset, threshold: Threshold, on: str | None) -> xr.Dataset:
    """Replace success and its rule. `amp_success_of_run` keeps what the sweep's own rule says."""
    if threshold is not None and dataset.sizes.get("threshold", 1) > 1:
        raise InputError("threshold is an axis of these results. Select one of its values, or give no other threshold.")
    if "amp_success" in dataset and is_averaged(dataset.amp_success):
        raise InputError("A threshold judges single runs, and these are averaged. Keep the seed dimension.")

    # A doubted spec may still say how runs are judged, if its rule has given all of the stored successes.
    is_rule_known = is_described(dataset) or "amp_on_x" in dataset
    try:
        judged = _judged(dataset if is_rule_known else dataset.drop_attrs(deep=False), threshold, on)
    except NotDescribed as error:
        raise InputError(f'{error} Or give a number as threshold, and "x" or "factors" as on.') from None
    judged.amp_threshold.attrs["is_new"] = 1
    with suppress(InputError):
        judged["amp_success_of_run"] = _judged(dataset).amp_success

    dataset = dataset.assign(judged)
    if threshold is not None:  # the sweep's own would be a false label
        dataset = dataset.isel(threshold=0, missing_dims="ignore").drop_vars("threshold", errors="ignore")
    return tidy(dataset)


def _judged(dataset: xr.Dataset, threshold: Threshold = None, on: str | None = None) -> xr.Dataset:
    """Work out success and its rule from the stored errors. What is not given comes from each cell's configuration."""
    on_x = _is_on_x(dataset, on)
    errors = _judged_errors(dataset, on_x)
    limits = _limits(dataset, threshold, on, on_x)
    # A run that met the time limit before any estimate has no error, and has failed.
    has_verdict = errors.notnull() | (dataset.get("amp_success") == 0)
    success = (errors < limits).where(has_verdict).drop_attrs()
    return xr.Dataset({"amp_success": success, "amp_threshold": limits, "amp_on_x": on_x})


def _is_on_x(dataset: xr.Dataset, on: str | None) -> xr.DataArray:
    """Where the threshold applies to the error of X, and not to that of the factors."""
    if on in ("x", "factors"):
        return xr.DataArray(on == "x")
    changes = {"success_on": on} if on else {}
    return for_each_cell(dataset, "amp", itemgetter("success_on"), **changes) == "x"


def _judged_errors(dataset: xr.Dataset, on_x: xr.DataArray) -> xr.DataArray:
    """The error of X where `on_x`, and that of the factors elsewhere."""
    if not on_x.all():
        require(dataset, "amp_nmse", "A threshold")
    if not on_x.any():
        return dataset.amp_nmse
    require(dataset, "amp_nmse_x", "A threshold")
    return dataset.amp_nmse_x.where(on_x, dataset.get("amp_nmse", np.nan))


def _limits(dataset: xr.Dataset, threshold: Threshold, on: str | None, on_x: xr.DataArray) -> xr.DataArray:
    """The error that the runs of each cell must get below. The attribute `rule` says if all are theory's."""
    stored = _stored_limits(dataset)
    if threshold is None:
        asked = for_each_cell(dataset, "amp", itemgetter("threshold"))
        # A configuration keeps "auto" for a user's distribution, even where the worker finds that recovery is exact.
        is_exact = (asked == "auto") & (stored == LEAST_THEORY_THRESHOLD)
        if is_exact.any():
            asked = xr.where(is_exact, LEAST_THEORY_THRESHOLD, asked)
    else:
        asked = xr.DataArray(threshold).astype(object)
    is_theorys = (asked == THEORY) | (asked == "auto")
    if not is_theorys.any():
        return asked.astype(float)

    is_stored = threshold is None and on is None and stored.notnull().all()
    of_theory = stored if is_stored else _limits_of_theory(dataset, on_x)
    limits = xr.where(is_theorys, of_theory, asked).astype(float).drop_attrs()
    return limits.assign_attrs(rule=THEORY) if is_theorys.all() else limits


def _limits_of_theory(dataset: xr.Dataset, on_x: xr.DataArray) -> xr.DataArray:
    """Work out the number that the threshold "theory" stands for in each cell."""
    border = borders(dataset)
    if border.isnull().any():
        border = border.fillna(for_each_cell(dataset, "amp", _gaussian_border).astype(float))
    return judged_error(border, factors_judged(dataset, on_x)).clip(min=LEAST_THEORY_THRESHOLD)


def _gaussian_border(run: Configuration) -> float:
    """The border by which a run without theory is judged: that of a Gaussian operator and independent factors."""
    return border_for_runs(build_theory_model(run, imports=False))


def _stored_limits(dataset: xr.Dataset) -> xr.DataArray:
    """The stored `amp_threshold`, with only the dimensions along which it differs. NaN where no run has one."""
    limits = dataset.get("amp_threshold", xr.DataArray(np.nan)).reset_coords(drop=True)
    for dim in limits.dims:
        highest = limits.max([dim])
        if highest.equals(limits.min([dim])):
            limits = highest
    return limits


def factors_judged(dataset: xr.Dataset, on_x: xr.DataArray) -> xr.DataArray:
    """For each cell, how many factors with theory's nMSE make up the error that is judged."""
    if not on_x.any():
        return xr.DataArray(1)

    def factors_in_x(run: Configuration) -> int:
        return factors_in_error(replace(shape_model(run), rank_ratio=theory_rank_ratio(run)), True)

    in_x = for_each_cell(dataset, "amp", factors_in_x)
    return xr.where(on_x, in_x.astype(int), 1)


def shape_model(configuration: Configuration) -> Model:
    """Build a model with this shape of X and the default distributions. That takes none of a user's classes."""
    keys = ("aspect", "known", "symmetric", "rank_ratio")
    return build_model({key: configuration[key] for key in keys if key in configuration})


def borders(dataset: xr.Dataset) -> xr.DataArray:
    """Each model's `nmse_border`: as stored, or else computed. It is NaN where there is no theory."""
    if "nmse_border" in dataset and dataset.nmse_border.notnull().all():
        return dataset.nmse_border
    dims = [dim for dim in map(str, dataset.dims) if is_model_key(dim) or dim in theory_axes(dataset)]
    values = np.empty([dataset.sizes[dim] for dim in dims])
    for index, one in cells(dataset, dims):
        try:
            values[index] = marks_of(model_of(one), one)["nmse_border"]
        except NoTheory:
            values[index] = np.nan
        except InputError as error:
            raise InputError(f"Theory's border is not stored, and cannot be computed. {error}") from None
    return xr.DataArray(values, dims=dims)


def threshold_used(dataset: xr.Dataset) -> Threshold:
    """The threshold of a prepared selection. None if it is not known, or differs within the selection."""
    if "amp_threshold" not in dataset:
        return None
    limits = dataset.amp_threshold
    if limits.attrs.get("rule") == THEORY:
        return THEORY
    return limits.item() if limits.size == 1 else None


def success_rule(dataset: xr.Dataset) -> str:
    """Write the rule of a prepared selection, such as "nMSE < 10⁻⁶". It is empty unless there is one rule."""
    threshold = threshold_used(dataset)
    if threshold is None or "amp_on_x" not in dataset:
        return ""
    error = "nMSE of X" if dataset.amp_on_x.any() else "nMSE"
    if mixes_errors(dataset):
        error += " or of the factors"
    if threshold != THEORY:
        return f"{error} < {written(threshold)}"

    rule = f"{error} < theory's border"
    limits = np.unique(dataset.amp_threshold)
    if limits.size == 1:
        rounded = float(f"{limits[0]:.2g}")
        rule += f", {written(rounded)}"
    return rule


def mixes_errors(dataset: xr.Dataset) -> bool:
    """Whether some runs of a prepared selection are judged on X, and others on the factors."""
    return "amp_on_x" in dataset and np.unique(dataset.amp_on_x).size > 1


def _may_skip_slow_descent(configuration: Configuration) -> bool:
    """Whether a run may have ended once its error was well below the usual threshold, and fell only slowly."""
    return configuration["solver"] in WITH_MEMORY and configuration["max_iterations"] == "auto"


def stops_at_step_limit(dataset: xr.Dataset) -> dict[str, int]:
    """Count the failed runs that a number in `max_iterations` ended on their way to success, for each such number.

    A run was on its way if its error was at least halfway to the threshold, on a logarithmic scale. Where a limit sets
    a line, the runs just below that line are.
    """
    if not {"amp_status", "amp_on_x", "amp_threshold"} <= dataset.variables.keys():
        return {}
    counts = {}
    with suppress(InputError):  # the settings or the errors are not known
        limits = for_each_cell(dataset, "amp", itemgetter("max_iterations"))
        was_on_its_way = _judged_errors(dataset, dataset.amp_on_x) < np.sqrt(dataset.amp_threshold)
        was_cut_short = (dataset.amp_success == 0) & (dataset.amp_status == Status.STEP_LIMIT) & was_on_its_way
        for limit in sorted(set(limits.values.flat) - {"auto"}):
            note = f"max_iterations = {limit} ended runs that were close to success, so it may set the line"
            counts[note] = int((was_cut_short & (limits == limit)).sum())
    return counts


def early_stops(dataset: xr.Dataset) -> dict[str, int]:
    """Count the runs that fail a new threshold and might have met it had they run on, by what ended them."""
    is_judged_anew = "amp_on_x" in dataset and "is_new" in dataset.amp_threshold.attrs
    if not is_judged_anew:
        return {}

    def ends_at_success(configuration: Configuration) -> bool:
        solver = description_of(ROLES["solver"], configuration["solver"], claimed_spec(dataset).classes)
        return solver.reads_threshold or configuration["select"] == "truth"

    ended = {}
    with suppress(InputError):  # the settings are not known
        stops = for_each_cell(dataset, "amp", lambda configuration: configuration.get("stop_below", 0)).astype(float)
        is_near_stop = _judged_errors(dataset, dataset.amp_on_x) < 10 * stops  # the margin that a spec must keep
        for stop in np.unique(stops):
            ended[f"stop_below = {stop:g}"] = is_near_stop & (stops == stop)
        skips_slow_descent = for_each_cell(dataset, "amp", _may_skip_slow_descent).astype(bool)
        was_nearly_exact = _judged_errors(dataset, dataset.amp_on_x) < USUAL_THRESHOLD
        was_long = dataset.get("amp_iterations", 0) > LONG_START
        ended['max_iterations = "auto"'] = skips_slow_descent & was_nearly_exact & was_long
        was_steered = for_each_cell(dataset, "amp", ends_at_success).astype(bool)
        ended["the sweep's own threshold"] = was_steered & (dataset.get("amp_success_of_run") == 1)

    has_failed = dataset.amp_success == 0
    counts = {cause: int((has_failed & runs).sum()) for cause, runs in ended.items()}
    return {f"{cause} {STOPPED_EARLY}": count for cause, count in counts.items() if count}
