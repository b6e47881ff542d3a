"""Theory's phases, worked out from its stored errors for a target of the user's choice."""

import math

import xarray as xr

from mcs_sweep.analysis.reading.models import known_model
from mcs_sweep.analysis.reading.selection import at_labels, cells, require
from mcs_sweep.analysis.reading.thresholds import THEORY, Threshold, borders, read_threshold
from mcs_sweep.analysis.reading.tidy import tidy
from mcs_sweep.parts.variables import NOT_STORED
from mcs_sweep.spec.caveats import true_model
from mcs_sweep.store.schema import DECLARED
from mcs_sweep.theory.catalog import solve_row
from mcs_sweep.theory.interface import phases
from mcs_sweep.theory.settings import SeSettings


def phase(dataset: xr.Dataset, target: Threshold = None) -> xr.DataArray:
    """The phases for reaching an nMSE below `target`, or below each model's own border."""
    target = read_threshold(target, "target") or THEORY
    require(dataset, "se_nmse", "The phase")
    require(dataset, "se_nmse_optimal", "The phase")
    if target == THEORY:
        tidied = tidy(dataset)
        lines = [tidied.get(name, math.nan) for name in ("alpha", "alpha_easy", "alpha_it")]
        codes = _arranged_like(_phases(tidied, borders(tidied), *lines), dataset.se_nmse)
    else:
        codes = _phases(dataset, target)
    return codes.rename("phase").drop_attrs(deep=False).assign_attrs(DECLARED["phase"].attrs, target=target)


def _phases(dataset: xr.Dataset, limit: object, *lines: object) -> xr.DataArray:
    """Compare the error of an uninformed start, and the least of any method, with a limit."""
    found = dataset.se_nmse.fillna(dataset.get("se_nmse_x", math.nan))  # with rank_ratio there is only the latter
    return xr.apply_ufunc(phases, found, _least_errors(dataset), limit, *lines, dask="allowed")


def _least_errors(dataset: xr.Dataset) -> xr.DataArray:
    """The least error of any method: as stored, or else computed.

    For a model that has lines, it is `se_nmse_optimal`. For a mismatched one, it is that of the true distributions.
    """
    if "se_nmse_least" in dataset and NOT_STORED not in dataset.se_nmse_least.attrs:
        return dataset.se_nmse_least.fillna(dataset.se_nmse_optimal)
    if _has_lines(dataset):
        return dataset.se_nmse_optimal

    tidied = tidy(dataset)
    least = tidied.se_nmse_optimal.transpose(..., "alpha").copy()
    for index, one in cells(tidied, least.dims[:-1]):
        if _has_lines(one) or one.se_nmse_optimal.isnull().all():
            continue
        model = known_model(one)
        if model is None or one.alpha.isnull().any():
            least[index] = math.nan
        elif not model.bayes_optimal:
            least[index] = solve_row(true_model(model), one.alpha.values, SeSettings())["se_nmse_least"]
    return _arranged_like(least, dataset.se_nmse_optimal)


def _has_lines(dataset: xr.Dataset) -> bool:
    """Whether every model has stored lines, as only a Bayes-optimal one does."""
    return "alpha_onset" in dataset and bool(dataset.alpha_onset.notnull().all())


def _arranged_like(values: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
    """Undo `tidy`, so that the values fit into the user's own Dataset."""
    if "alpha" not in like.dims:
        values = values.isel(alpha=0, drop=True)
    numbered = {f"{dim}_index": dim for dim in like.dims if f"{dim}_index" in values.dims}
    values = values.drop_vars(numbered).rename(numbered)
    labelled = [dim for dim in like.unstack().dims if dim in values.indexes]
    values = at_labels(values, like, labelled)
    return like.copy(data=values.variable.set_dims(like.sizes).values)
